"""What a model's compiled rules offer, and the errors that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from .._core.errors import RuleError, ViolationError, listing
from .._rules.check import FALSE, report
from .._rules.skips import Routing
from .._rules.tree import Rule
from .._table.columns import Column
from .._table.encoding import Cells, Encoding
from .follow_ups import FollowUps

MOST_EXPLAINED = 50


class Region(ABC):
    """The rows that some rules allow, in the form that one model's sampler needs."""

    follow_ups: FollowUps | None = None

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        self.table, self.rules, self.routing = table, rules, Routing(rules)

    @property
    def editable(self) -> list[Column]:
        return self.follow_ups.editable(self.table) if self.follow_ups else self.table.modelled

    @abstractmethod
    def stuck_rows(self) -> np.ndarray:
        """The positions of the rows that have no allowed completion."""

    @abstractmethod
    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        """Whether each row is stuck once these cells of the editable columns are blanked.

        If `roughly`, a close case may count as not stuck.
        """

    @abstractmethod
    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        """A test of whether some of the rules allow this row a completion, or allow any row."""

    @abstractmethod
    def describe(self) -> str: ...

    def cautions(self) -> list[str]:
        """What to warn of."""
        return []

    def uncapped(self) -> Encoding | None:
        """The table without those inferred caps that leave some row no completion, if any do."""
        return None

    def like(self, table: Encoding) -> "Region":
        """The same rules for other rows."""
        return type(self)(table, self.rules)

    @abstractmethod
    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole table's arrays, from those of the kernel."""

    @abstractmethod
    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        """A draw's cells, from the kernel's arrays."""

    def unsampled(self, cells: Cells) -> Cells:
        """These cells of constant columns, blank where they are skipped."""
        if not self.follow_ups:
            return cells
        applies = self.follow_ups.verdicts(self.table, self.rules) != FALSE
        return self.follow_ups.blanked(self.table, cells, applies)

    def conflict(self, row: int | None) -> list[Rule]:
        """A set of rules that leave nothing allowed, and from which none can be dropped."""
        possible = self.completable(row)

        def narrow(kept: list[Rule], candidates: list[Rule]) -> list[Rule]:
            if not possible(kept):
                return []
            if len(candidates) == 1:
                return candidates
            first, second = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
            needed = narrow(kept + first, second)
            return narrow(kept + needed, first) + needed

        return narrow([], list(self.rules))

    def check_consistent(self) -> None:
        if not self.completable(None)(self.rules):
            raise RuleError(
                "the rules contradict each other, for no row can meet "
                + listing(self.conflict(None), 10)
            )

    def violation(self, found: list[tuple[int, Rule]], advise: bool) -> ViolationError:
        """The error for these broken rules, and for the rows that no value could complete."""
        rows, index = {row for row, _ in found}, self.table.data.index
        stuck = [row for row in self.stuck_rows() if row not in rows]
        conflicts = {row: self.conflict(row) for row in stuck[:MOST_EXPLAINED]}
        by_rule: dict[Rule, list[int]] = {}
        for row, rule in found:
            by_rule.setdefault(rule, []).append(row)
        parts = [
            f"{rule!r} is broken in rows {listing(index[own])}" for rule, own in by_rule.items()
        ]
        parts = parts[:3] + [f"{len(parts) - 3} more rules are broken"] * (len(parts) > 3)
        for row in stuck[:3]:
            parts.append(
                f"row {listing(index[[row]])} cannot be completed under {listing(conflicts[row])}"
            )
        if stuck[3:]:
            parts.append(f"nor can rows {listing(index[stuck[3:]])}")
        every = found + [(row, rule) for row, conflict in conflicts.items() for rule in conflict]
        advice = (
            "Correct them, or let on_violation='blank' do so"
            if advise
            else "Blanking cannot mend them all"
        )
        return ViolationError(
            f"{len(rows) + len(stuck):,} of the rows cannot meet the rules: "
            f"{'; '.join(parts)}. {advice}",
            report(sorted(every, key=lambda violation: violation[0]), index),
        )

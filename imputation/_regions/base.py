"""The interface of rules that are compiled for a sampler, and the errors that all forms share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from imputax.models._constraints.circuit import Circuit
from imputax.models._constraints.recorded_amounts import RecordedAmounts

from .._core.errors import RuleError, ViolationError, listing
from .._rules.check import FALSE, report
from .._rules.skips import Routing
from .._rules.tree import Rule
from .._table.columns import Column, Numbers
from .._table.encoding import Cells, Encoding
from .follow_ups import FollowUps

MOST_EXPLAINED = 50  # stuck rows, for which the conflicting rules are worked out


class Region(ABC):
    """The feasible region: the rows that some rules allow, in the form that one sampler needs.

    A *completion* of a row is a value for each of its gaps. A row is *stuck* if none of its
    completions meets all the rules, even though its observed cells may break no single one.
    """

    follow_ups: FollowUps | None = None
    allows_padding = True  # whether blank rows may be added without changing the posterior

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        self.table = table
        self.rules = rules
        self.routing = Routing(rules)

    @property
    def editable(self) -> list[Column]:
        """The columns in which error localisation may blank a cell."""
        return self.follow_ups.editable(self.table) if self.follow_ups else self.table.modelled

    @property
    def balance_rules(self) -> list[Rule]:
        """The rules that hold an equality among amounts, if the region tells them apart."""
        return []

    @abstractmethod
    def stuck_rows(self) -> np.ndarray:
        """Return the positions of the rows that have no allowed completion."""

    @abstractmethod
    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        """Return whether each of these rows is stuck once some more of its cells are blanked.

        `blanks` is a mask of rows × editable columns. If `roughly`, a quicker test may be used,
        which can take a borderline row as not stuck.
        """

    @abstractmethod
    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        """Return a test of whether a subset of the rules allows this row a completion.

        For `None`, the test is of whether the subset allows any row at all.
        """

    @abstractmethod
    def describe(self) -> str:
        """Return a sentence or two on the rules, for the run's summary."""

    def cautions(self) -> list[str]:
        """Return the warnings that these rules call for."""
        return []

    def wider_ends(self) -> dict[Hashable, tuple[float, float]]:
        """Return new bounds for the columns whose inferred ones the rules force a row to pass."""
        held = ((column, column.ends_holding(forced)) for column, forced in self.forced_amounts())
        return {column.name: ends for column, ends in held if ends != column.scale.ends}

    def forced_amounts(self) -> Iterable[tuple[Numbers, np.ndarray]]:
        """Yield numeric columns, each with the amounts that the rules force on some rows.

        A column's inferred bounds must be widened to hold them, or those rows would be stuck.
        """
        return ()

    def like(self, table: Encoding) -> "Region":
        """Return the same rules for other rows of the same columns."""
        return type(self)(table, self.rules)

    def for_editing(self) -> "Region":
        """Return the region in the form that reads the draws of a sampler that edits."""
        return self

    def compiled_rules(self) -> tuple[RecordedAmounts, Circuit, np.ndarray]:
        """Return the rules as editing needs them: the map from the sampler's values to amounts,
        the test of a row, and the categorical columns that the sampler draws.
        """
        raise NotImplementedError

    @abstractmethod
    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole table's level codes and numeric values, from the sampler's arrays.

        The sampler's may lack columns that equalities determine, and hold extra ones for skips.
        If the sampler has `device_cells`, they may be JAX's arrays under `jit`.
        """

    @abstractmethod
    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        """Return one table's imputed cells, which meet the rules exactly, from the same arrays."""

    def unsampled(self, cells: Cells) -> Cells:
        """Return the imputed cells of constant columns, made blank where they are skipped."""
        if not self.follow_ups:
            return cells
        applies = self.follow_ups.verdicts(self.table, self.rules) != FALSE
        return self.follow_ups.blanked(self.table, cells, applies)

    def conflict(self, row: int | None) -> list[Rule]:
        """Return a minimal set of rules that leave this row, or any row, no completion.

        It is found by halving the candidates, as in Junker's QuickXplain.
        """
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
        """Refuse rules that no row at all could meet."""
        if not self.completable(None)(self.rules):
            raise RuleError(
                "the rules contradict each other, for no row can meet "
                + listing(self.conflict(None), 10)
            )

    def violation(self, violations: list[tuple[int, Rule]], advise: bool) -> ViolationError:
        """Return the error that names these violations, and the rows that are stuck.

        If `advise`, it suggests `on_violation="blank"`; otherwise it says that blanking has failed.
        """
        rows = {row for row, _ in violations}
        index = self.table.data.index
        stuck = [row for row in self.stuck_rows() if row not in rows]
        conflicts = {row: self.conflict(row) for row in stuck[:MOST_EXPLAINED]}
        by_rule: dict[Rule, list[int]] = {}
        for row, rule in violations:
            by_rule.setdefault(rule, []).append(row)
        parts = [
            f"{rule!r} is broken in rows {listing(index[positions])}"
            for rule, positions in by_rule.items()
        ]
        if len(parts) > 3:
            parts[3:] = [f"{len(parts) - 3} more rules are broken"]
        for row in stuck[:3]:
            parts.append(
                f"row {listing(index[[row]])} cannot be completed under {listing(conflicts[row])}"
            )
        if stuck[3:]:
            parts.append(f"nor can rows {listing(index[stuck[3:]])}")
        listed = violations + [
            (row, rule) for row, conflict in conflicts.items() for rule in conflict
        ]
        advice = (
            "Correct them, or let on_violation='blank' do so"
            if advise
            else "Blanking cannot mend them all"
        )
        return ViolationError(
            f"{len(rows) + len(stuck):,} of the rows cannot meet the rules: "
            f"{'; '.join(parts)}. {advice}",
            report(sorted(listed, key=lambda violation: violation[0]), index),
        )

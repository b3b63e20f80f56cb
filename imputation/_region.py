"""What a model's compiled rules offer, and the errors that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from imputax._encoding import Encoding
from imputax._errors import RuleError, ViolationError, listing
from imputax._rule_check import bind, broken, report
from imputax._rule_tree import Rule

MOST_EXPLAINED = 50


class Region(ABC):
    """The rows that some rules allow, in the form that one model's sampler needs."""

    rules: Sequence[Rule]

    @abstractmethod
    def stuck_rows(self) -> np.ndarray:
        """The positions of the rows that have no allowed completion."""

    @abstractmethod
    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        """A test of whether some of the rules allow this row a completion, or allow any row."""

    @abstractmethod
    def describe(self) -> str: ...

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


def check_rows(table: Encoding, rules: Sequence[Rule], region: Region) -> None:
    """Stop if a row breaks a rule, or has gaps that no value could complete."""
    found = broken(rules, bind(rules, table.data))
    rows = {row for row, _ in found}
    stuck = [row for row in region.stuck_rows() if row not in rows]
    if not found and not stuck:
        return
    explained = {row: region.conflict(row) for row in stuck[:MOST_EXPLAINED]}
    index, parts = table.data.index, []
    for rule in dict.fromkeys(rule for _, rule in found):
        parts.append(
            f"{rule!r} is broken in rows {listing(index[[r for r, x in found if x is rule]])}"
        )
    parts = parts[:3] + [f"{len(parts) - 3} more rules are broken"] * (len(parts) > 3)
    for row in stuck[:3]:
        parts.append(
            f"row {listing(index[[row]])} cannot be completed under {listing(explained[row])}"
        )
    if stuck[3:]:
        parts.append(f"nor can rows {listing(index[stuck[3:]])}")
    found += [(row, rule) for row, conflict in explained.items() for rule in conflict]
    raise ViolationError(
        f"{len(rows) + len(stuck):,} of the rows cannot meet the rules: {'; '.join(parts)}. "
        "Correct or blank the cells at fault",
        report(sorted(found, key=lambda violation: violation[0]), index),
    )

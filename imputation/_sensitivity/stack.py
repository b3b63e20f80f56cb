"""The rows that a shift touches, from all m tables at once, and the test of which are allowed."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._completed.derived_cells import in_dtype
from .._core.errors import warn
from .._core.series import as_amounts, blank, filled, is_missing
from .._formulas.parsing import as_operand
from .._plan.plan import Plan
from .._rules.check import FALSE, TRUE, RowTruths, bind
from .._rules.skips import Routing
from .._rules.tree import names
from .._table.columns import match_levels


class Stack:
    """Some rows of each completed table, one table after another.

    Args:
        plan: the table's columns and rules.
        tables: the completed tables.
        gaps: the positions of their imputed cells.
        rows: the positions of the rows.
        rng: picks the answers of follow-ups that a shift makes apply.

    Attributes:
        frame: the rows, as they stand.
        positions: each one's position in its table.
    """

    def __init__(
        self,
        plan: Plan,
        tables: Sequence[pd.DataFrame],
        gaps: Mapping[Hashable, np.ndarray],
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.plan, self._gaps, self._routing = plan, gaps, Routing(plan.rules)
        self.frame = pd.concat([table.iloc[rows] for table in tables], ignore_index=True)
        self.frame.attrs = plan.table.data.attrs
        self.positions = np.tile(rows, len(tables))
        self._follow_ups = [plan.table.by_text[name].name for name in self._routing.conditions]
        first = tables[0]
        self._answers = {name: self._spare_answers(name, first, rng) for name in self._follow_ups}

    def is_imputed(self, name: Hashable) -> np.ndarray:
        """Return whether each row's cell in this column was imputed, or was changed by editing."""
        is_gap, reported = (
            np.isin(self.positions, self._gaps.get(name, ())),
            self.plan.table.data[name],
        )
        if self.plan.editing is None:
            return is_gap
        cells = (
            each.astype(object).where(each.notna(), None)
            for each in (reported.iloc[self.positions], self.frame[name])
        )
        return is_gap & np.not_equal(*(each.to_numpy() for each in cells))

    def warn_if_held(self, name: Hashable, is_held: np.ndarray) -> None:
        """Warn if most of the cells that are to be shifted cannot move."""
        if is_held.sum() > len(is_held) / 2:
            warn(
                f"rules or bounds hold {is_held.mean():.0%} of the imputed {name!r} in place, so "
                "the shift does little; shift a column that is free to move"
            )

    def dependents(self, name: Hashable) -> set[Hashable]:
        """Return a column with the follow-ups and derived columns that depend on it.

        They give its value away, so they must not be used to predict it.
        """
        table, found = self.plan.table, {name}
        for text, conditions in self._routing.conditions.items():
            if any(table.by_text[n].name in found for tree in conditions for n in names(tree)):
                found.add(table.by_text[text].name)
        derived = table.derivations
        seasons = {each for each, helper in table.helpers.items() if name in helper.follows_blanks}
        return (
            found | seasons | {each for each in derived.by_name if found & {*derived.inputs(each)}}
        )

    def completed(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """Update the skips and derived cells of rows whose other cells were changed.

        Return those rows, and a mask of the ones that meet every rule, nest and interval.
        """
        frame, table, rules = frame.copy(), self.plan.table, self.plan.rules

        def truths() -> RowTruths:
            values = bind(rules, table.with_known_levels(frame, is_part=True))
            return RowTruths(self._routing, values, False)

        for name in self._follow_ups:
            now = truths()
            asked = now.every(map(now.asked, self._routing.conditions[str(name)])) == TRUE
            is_imputed, is_blank = self.is_imputed(name), is_missing(frame[name])
            if len(new := np.flatnonzero(is_imputed & asked & is_blank)):
                frame[name] = filled(frame[name], new, self._answers[name].array.take(new))
            if len(skipped := np.flatnonzero(is_imputed & ~asked & ~is_blank)):
                frame[name] = blank(frame[name], skipped)
        passes, now = self._update_derived(frame), truths()
        for rule in rules:
            passes &= now.of(rule) != FALSE
        for fine, coarser in table.nests.items():
            codes = match_levels(fine.labels, frame[fine.name])
            for column, fixed in coarser.items():
                wanted, own = fixed[codes], match_levels(column.labels, frame[column.name])
                passes &= (wanted == own) | (np.minimum(codes, np.minimum(wanted, own)) < 0)
        for name, ends in table.intervals.items():
            values, (low, high) = as_amounts(frame[name]), ends[:, self.positions]
            passes &= ~((values < low) | (values > high))
        return frame, passes

    def _update_derived(self, frame: pd.DataFrame) -> np.ndarray:
        """Compute the derived gaps again. Return whether the recorded values and ranges hold."""
        table, passes = self.plan.table, np.ones(len(frame), bool)
        derivations = table.derivations
        operands = {name: as_operand(frame[name]) for name in derivations.inputs()}
        operands |= {name: table.operands[name][self.positions] for name in derivations.by_name}
        for name, expression in derivations.expressions.items():
            low, high = derivations.ends(name, table.operands)[:, self.positions]
            values, slack = expression.evaluate(operands), derivations.by_name[name].noise
            passes &= ~((values + slack < low) | (values - slack > high))
            values = derivations.recorded(name).evaluate(operands)
            rows = np.flatnonzero(self.is_imputed(name))
            frame[name] = filled(frame[name], rows, in_dtype(frame[name], values[rows]))
        return passes

    def _spare_answers(
        self, name: Hashable, first: pd.DataFrame, rng: np.random.Generator
    ) -> pd.Series:
        """Return the answer that each row gets if a shift makes this follow-up apply to it.

        It is the row's own from another table if there is one, and else another respondent's.
        """
        cells, answered = self.frame[name], first[name].dropna()
        shuffled = cells.iloc[order := rng.permutation(len(cells))].reset_index(drop=True)
        own = shuffled.groupby(self.positions[order]).transform("first").iloc[np.argsort(order)]
        own = own.reset_index(drop=True).astype(cells.dtype)
        lacking = np.flatnonzero(is_missing(own))
        if not len(answered):
            return own
        return filled(
            own, lacking, answered.array.take(rng.integers(len(answered), size=len(lacking)))
        )

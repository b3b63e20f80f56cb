"""Bringing a table's cells into line with its recorded lagged values.

A recorded lag is checked against its source. If one cell that it reads is missing and follows from
it, that cell is solved. Gaps that recorded differences tie only to each other are drawn, and then
moved together. No other tie between gaps can be kept.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, ViolationError, listing
from ..._core.series import blank, holding, holds_numbers, is_missing
from ..._facts.solving import solution
from ..._formulas.lags import Lag, check_lagged, differenced, earlier_rows, lagged_operands, lags_in
from ..._formulas.parsing import as_operand
from ..._rules.check import report
from ..._rules.tree import IMPLIED, Missing, Rule
from ..._table.derivations import (
    Derivation,
    Derivations,
    Operands,
    is_single_precision,
    single_precision_error,
)
from ..._table.encoding import Blanked
from ..._table.lags import Lags
from .derived_values import with_known_values
from .faulty_cells import list_changes
from .looked_up import Found, with_cells
from .set_aside import with_dependent_cells


def read_lags(
    texts: Mapping[Hashable, str],
    data: pd.DataFrame,
    derivations: Derivations,
    previous: np.ndarray,
) -> Lags:
    """Check the user's lagged columns, and find the precision to which each was recorded."""
    columns = [*data, *derivations.by_name]
    stated, found = Lags({name: Derivation(text) for name, text in texts.items()}, columns), {}
    known = with_known_values(data, derivations, {})
    operands = {name: as_operand(known[name]) for name in stated.sources()}
    for name, derivation in stated.by_name.items():
        expression, subject = stated.expressions[name], f"in the derived column {name!r}"
        given = lagged_operands(expression, operands, previous)
        check_lagged(expression, operands, subject)
        operands[name] = computed = expression.evaluate(given)
        if name in data and not is_missing(data[name]).all():
            recorded = as_operand(data[name])
            if (recorded.dtype == object) != (computed.dtype == object):
                what = "labels" if computed.dtype == object else "numbers"
                raise DataError(f"the derived column {name!r} must hold {what}, as its source does")
            if recorded.dtype != object:
                derivation = derivation.recorded_as(recorded, computed)
                read = (name, *stated.sources(name))
                if (
                    any(is_single_precision(known[each]) for each in read)
                    and not expression.is_test
                ):
                    derivation = derivation._replace(
                        noise=single_precision_error(expression, given)
                    )
        found[name] = derivation
    return Lags(found, columns)


class LaggedValues:
    """A table whose solvable cells are solved, and whose contradicting lagged values are blanked.

    Args:
        data: the table.
        lags: its lagged columns.
        derivations: its other derived columns.
        previous: the row before each in its unit, or −1.
        may_blank: whether to blank a lagged value that cannot be kept, and not raise an error.

    Attributes:
        rows: the table with any absent lagged columns added.
        found: the solved cells.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        lags: Lags,
        derivations: Derivations,
        previous: np.ndarray,
        may_blank: bool,
    ) -> None:
        needed = (name for name in lags.sources() if name not in derivations.by_name)
        if absent := [name for name in needed if name not in data]:
            raise DataError(f"the rows lack the columns {listing(absent)}; add them, if only blank")
        self._lags, self._derivations, self._previous = lags, derivations, previous
        self._blanked: dict[Hashable, np.ndarray] = {}
        self.rows = _with_lagged_columns(data, lags)
        while True:
            self.found: Found = []
            self._solved = self.rows
            while self._solve_more():
                continue
            if not (faults := self._faults(may_blank)):
                break
            for name, rows in faults.items():
                self._blanked[name] = np.union1d(self._blanked.get(name, rows), rows)

    def blanked(self, others: Blanked) -> Blanked:
        """Return the recorded lagged cells that were not kept, or rest on some `others`."""
        others = with_dependent_cells(others, self._derivations)
        found = dict(self._blanked)
        for name, rows in self._lags.reading(others, self._previous).items():
            if len(rows := rows[~is_missing(self.rows[name])[rows]]):
                found[name] = np.union1d(found.get(name, rows), rows)
        return found

    def changes(self, others: Blanked) -> pd.DataFrame:
        """Return those cells as `Imputations.changes` lists them."""
        blanked, reasons = self.blanked(others), dict[int, list[Rule]]()
        for name, rows in blanked.items():
            for row in rows.tolist():
                reasons.setdefault(row, []).append(self._identity(name))
        return list_changes(self.rows, blanked, reasons)

    def _read(self, name: Hashable) -> tuple[Operands, np.ndarray]:
        """Return what a lagged column reads, and its recorded values where it has rows to read."""
        known = with_known_values(self._solved, self._derivations, {})
        operands = self._lags.completed(known, self._blanked, self._previous)
        expression = self._lags.expressions[name]
        recorded = as_operand(self.rows[name], self._blanked.get(name))
        recorded[earlier_rows(self._previous, max(e.steps for e in lags_in(expression))) < 0] = (
            np.nan
        )
        return lagged_operands(expression, operands, self._previous), recorded

    def _solve_more(self) -> bool:
        """Fill the gaps that one recorded value fixes by itself. Return whether there were any."""
        count, computed = len(self.found), {*self._lags.by_name, *self._derivations.by_name}
        for name, expression in self._lags.expressions.items():
            for each in (each for each in lags_in(expression) if each.name not in computed):
                given, recorded = self._read(name)
                is_alone = np.sum([*map(pd.isna, given.values())], 0) == 1
                rows = np.flatnonzero(is_alone & pd.isna(given[each]) & ~pd.isna(recorded))
                rows, cells = self._solutions(name, each, given, recorded, rows)
                if len(rows):
                    found = each.name, earlier_rows(self._previous, each.steps)[rows], cells
                    self.found.append(found)
                    self._solved = with_cells(self._solved, [found])
        return len(self.found) > count

    def _solutions(
        self, name: Hashable, unknown: Lag, given: Operands, recorded: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """Solve a recorded lagged value for its one unknown. Return the rows solved, and values."""
        expression, source = self._lags.expressions[name], self._solved[unknown.name]
        if not expression.parts:
            return rows, self.rows[name].array.take(rows)
        if not (len(rows) and holds_numbers(source) and unknown in expression.solvable()):
            return rows[:0], None
        ends = recorded + [[-1], [1]] * self._lags.by_name[name].tolerance(recorded)
        given = {each: cells[rows] for each, cells in given.items()}
        values, _ = solution(expression, unknown, given, ends[:, rows], as_operand(source))
        return rows[~np.isnan(values)], pd.array(values[~np.isnan(values)], float)

    def _faults(self, may_blank: bool) -> Blanked:
        """Return the recorded values that contradict their sources, or tie gaps together."""
        wrong, loose = {}, {}
        for name, expression in self._lags.expressions.items():
            given, recorded = self._read(name)
            values, is_recorded = expression.evaluate(given), ~pd.isna(recorded)
            if object in (values.dtype, recorded.dtype):
                differs = values != recorded
            else:
                differs = np.abs(values - recorded) > self._lags.by_name[name].tolerance(recorded)
            gaps = np.sum([*map(pd.isna, given.values())], 0)
            source = differenced(expression)
            is_drawn = source in self.rows and source not in self._lags.by_name
            is_moved = (gaps == 2) & (is_drawn and source not in self._derivations.by_name)
            wrong[name] = np.flatnonzero(is_recorded & ~pd.isna(values) & differs)
            loose[name] = np.flatnonzero(is_recorded & pd.isna(values) & (gaps > 0) & ~is_moved)
        wrong, loose = (
            {n: rows for n, rows in each.items() if len(rows)} for each in (wrong, loose)
        )
        index, advice = self.rows.index, "or let on_violation='blank' compute them again"
        if wrong and not may_blank:
            pairs = [(row, self._identity(name)) for name in wrong for row in wrong[name].tolist()]
            parts = (
                f"{self._identity(n)!r} cannot hold in rows {listing(index[wrong[n]])}"
                for n in wrong
            )
            raise ViolationError(
                f"{'; '.join(parts)}. Correct them, {advice}",
                report(sorted(pairs, key=lambda pair: pair[0]), index),
            )
        for name, rows in () if may_blank else loose.items():
            raise DataError(
                f"in rows {listing(index[rows])}, the recorded {name!r} limits gaps of other rows "
                f"without fixing them, which cannot be kept; blank those values, {advice}"
            )
        return wrong or loose

    def _identity(self, name: Hashable) -> Rule:
        return Rule(f"{name} == {self._lags.by_name[name].text}", IMPLIED, Missing(str(name)))


def _with_lagged_columns(data: pd.DataFrame, lags: Lags) -> pd.DataFrame:
    """Return the table with every lagged column, in a dtype that can hold any label it copies."""
    data = data.copy()
    for name, expression in lags.expressions.items():
        source = None if expression.parts else data.get(lags.read_by(name)[0])
        if source is None or as_operand(source).dtype != object:
            data[name] = data.get(name, np.nan)
        elif name in data and not is_missing(data[name]).all():
            data[name] = holding(data[name], source.dropna().unique())[0]
        else:
            data[name] = blank(source, np.arange(len(data)))
    return data

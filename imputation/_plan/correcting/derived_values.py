"""Bringing a table's cells into line with its recorded derived values.

A recorded derived value is checked against its inputs. If just one of those is missing and follows
from it, that cell is *solved* here, and the model sees it as observed. Any other gaps that it
limits are left to the sampler.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import DataError, ViolationError, counted, listing
from ..._core.series import as_amounts, filled, holds_numbers, numbers_like
from ..._facts.solving import Faults, solve
from ..._regions.ranges import range_limits
from ..._rules.check import report
from ..._rules.tree import IMPLIED, Missing, Rule
from ..._table.derivations import Derivations, Operands
from ..._table.encoding import Blanked, Encoding
from ..._table.limit_search import meet_limits
from ..request import FaultBlanking

PLAUSIBLE = 4  # robust standard deviations from a column's median


class DerivedValues:
    """A table whose solvable cells are solved, and whose contradicting ones are blanked.

    Args:
        data: the table.
        derivations: its derived columns.
        blanking: how to blank cells that contradict them, or `None` to raise a `ViolationError`.
        passed_through: the columns whose gaps must stay.

    Attributes:
        rows: the table with the solved cells, and with any absent derived columns added.
        solved: the positions of those cells.
        blanked: those of the cells that contradicted a derived value.
        reasons: by row, the definitions that it contradicted.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        derivations: Derivations,
        blanking: FaultBlanking | None,
        passed_through: Sequence[Hashable],
    ) -> None:
        if absent := [name for name in derivations.inputs() if name not in data]:
            raise DataError(f"the rows lack the columns {listing(absent)}; add them, if only blank")
        self.blanked: dict[Hashable, np.ndarray] = {}
        self.reasons: dict[int, list[Rule]] = {}
        self._data, self._derivations = data, derivations
        self._blanking, self._passed_through = blanking, passed_through
        self._solve()

    @property
    def gaps(self) -> Blanked:
        """The blanked cells that could not be solved."""
        return {n: np.setdiff1d(rows, self.solved.get(n, [])) for n, rows in self.blanked.items()}

    def blank_more(self, table: Encoding, rules: Sequence[Rule], faulty: Blanked) -> bool:
        """Blank the derived values that rest on a `faulty` cell, or that no draw could reach.

        Return whether there were any.
        """
        derivations = self._derivations
        faults: Faults = {}
        for name in (name for name in derivations.by_name if name in self._recorded):
            for row in (row for each in derivations.inputs(name) for row in faulty.get(each, ())):
                if self._recorded[name][row]:
                    faults.setdefault(int(row), []).append(name)
        if table.limits and not faults:
            for name, rows in meet_limits(table, range_limits(table.origin, rules))[1].items():
                for row in rows.tolist() if name in derivations.by_name else ():
                    faults.setdefault(row, []).append(name)
        if faults:
            self._blank(faults)
            self._solve()
        return bool(faults)

    def _solve(self) -> None:
        data, derivations = self._data, self._derivations
        while True:
            operands = derivations.operands(data, self.blanked)
            self._recorded = {n: ~pd.isna(cells) for n, cells in operands.items() if n in data}
            self.solved, faults = solve(derivations, data, operands, self._passed_through)
            if not faults:
                break
            self._blank(faults)
        self.rows = _prepared(data, derivations, operands, self.solved)

    def _blank(self, faults: Faults) -> None:
        """Blank the least reliable, or else least plausible, cell of each row's contradiction."""
        derivations, blanking = self._derivations, self._blanking
        excess = {name: _implausibility(self._data[name]) for name in self._recorded}
        for row, derived in faults.items():
            self.reasons.setdefault(row, []).extend(_identity(n, derivations) for n in derived)
            suspects = [
                name
                for name in (derived[0], *derivations.expressions[derived[0]].columns)
                if name in self._recorded and self._recorded[name][row]
            ]
            if blanking is None or not suspects:
                raise _violation(faults, derivations, self._data.index, advise=blanking is None)
            # Among equals the derived column goes, since it is the one that somebody computed.
            costs = [(blanking.reliability.get(n, 1.0), -excess[n][row]) for n in suspects]
            name = suspects[costs.index(min(costs))]
            self.blanked[name] = np.union1d(self.blanked.get(name, [row]), [row])


def _implausibility(column: pd.Series) -> np.ndarray:
    """Return how far each cell is beyond `PLAUSIBLE`, on the log scale if none is negative."""
    if not holds_numbers(column) or not np.nan_to_num(amounts := as_amounts(column)).any():
        return np.zeros(len(column))
    if np.nanmin(amounts) >= 0:
        amounts = np.log(np.where(amounts > 0, amounts, np.nan))
    lower, middle, upper = np.nanquantile(amounts, [0.16, 0.5, 0.84])
    distances = np.abs(amounts - middle) / ((upper - lower) / 2 or np.inf)
    return np.nan_to_num(np.maximum(distances - PLAUSIBLE, 0))


def _identity(name: Hashable, derivations: Derivations) -> Rule:
    """Return a derived column's definition in the form in which violations are listed."""
    derivation = derivations.by_name[name]
    text = f"{name} == {derivation.text}"
    if np.isfinite([derivation.least, derivation.most]).any():
        text += f", from {derivation.least:g} to {derivation.most:g}"
    return Rule(text, IMPLIED, Missing(str(name)))


def _violation(
    faults: Faults, derivations: Derivations, index: pd.Index, advise: bool
) -> ViolationError:
    pairs = [(row, _identity(name, derivations)) for row in sorted(faults) for name in faults[row]]
    by_rule: dict[Rule, list[int]] = {}
    for row, rule in pairs:
        by_rule.setdefault(rule, []).append(row)
    parts = [
        f"{rule!r} cannot hold in rows {listing(index[rows])}" for rule, rows in by_rule.items()
    ]
    advice = (
        "Correct them, or let on_violation='blank' do so"
        if advise
        else "Blanking cannot mend them all"
    )
    rows = counted(len(faults), "row contradicts its", "rows contradict their")
    return ViolationError(
        f"{rows} derived columns: {'; '.join(parts)}. {advice}",
        report(pairs, index),
    )


def _prepared(
    data: pd.DataFrame, derivations: Derivations, operands: Operands, solved: Blanked
) -> pd.DataFrame:
    """Return the table with the solved cells, and any absent derived columns added."""
    data = data.copy()
    for name, rows in solved.items():
        cells, values = data[name], operands[name][rows]
        if (values % 1 != 0).any() and not pd.api.types.is_float_dtype(cells.dtype):
            cells = cells.astype("Float64")
        data.isetitem(
            data.columns.get_loc(name), filled(cells, rows, numbers_like(cells, values, False))
        )
    for name in derivations.by_name:
        if name not in data:
            data[name] = np.nan
    return data


def with_known_values(data: pd.DataFrame, derivations: Derivations, blank: Blanked) -> pd.DataFrame:
    """Return the table with each derived value that its observed cells give."""
    operands, data = derivations.operands(data, blank), data.copy()
    for name in derivations.by_name:
        values = np.where(
            np.isnan(operands[name]), derivations.recorded(name).evaluate(operands), operands[name]
        )
        data[name] = np.where(np.isfinite(values), values, np.nan)
    return data

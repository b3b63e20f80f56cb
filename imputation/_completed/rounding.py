"""Rounding each imputed amount as its column was recorded, under any model and any rules."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .._core.series import as_amounts, filled, numbers_like
from .._formulas.parsing import as_operand
from .._plan.plan import Plan
from .._rules.check import bind, broken
from .._rules.tree import names
from .._table.columns import Numbers
from .._table.encoding import Cells

TRIES = 40  # of rounding a row's amounts up or down at random, so that its totals still hold


class Rounding:
    """The rounding of one plan's tables.

    An amount goes to the nearest value that could have been recorded. If its row then breaks a rule
    or a limit, the amounts that those read are rounded up or down at random until it does not. In a
    row for which no try succeeds, they stay as they were drawn.
    """

    def __init__(self, plan: Plan) -> None:
        table = plan.table
        read = {name for rule in plan.rules for name in names(rule.tree)}
        read |= {str(name) for limit in table.limits for name in limit.unknowns}
        columns = [c for c in table.numeric if len(c.gaps) and not c.choice.helper]
        self._plan, self._rng = plan, np.random.default_rng(0)
        self._free = [column for column in columns if str(column.name) not in read]
        # A value that the rows of a cluster share cannot be rounded for each row by itself.
        shared = plan.resolved._as_given().shared(table.origin) if read else []
        self._ruled = [c for c in columns if c not in self._free and c.name not in shared]
        self._read = [column for column in table.columns if str(column.name) in read]

    def __call__(self, drawn: Cells) -> Cells:
        """Return one table's imputed cells, rounded."""
        cells = drawn | {c.name: self._rounded(c, drawn[c.name]) for c in self._free}
        pending = np.zeros(len(self._plan.table.data), bool)
        trial = cells | {c.name: self._rounded(c, drawn[c.name]) for c in self._ruled}
        for column in self._ruled:
            moves = np.abs(_amounts(trial[column.name]) - _amounts(drawn[column.name]))
            pending[column.gaps[moves > 0]] = True
        for _ in range(TRIES if pending.any() else 0):
            passed = pending & ~self._is_broken(trial, np.flatnonzero(pending))
            for column in self._ruled:
                cells[column.name], places = cells[column.name].copy(), passed[column.gaps]
                cells[column.name][places] = trial[column.name][places]
            if not (pending := pending & ~passed).any():
                break
            for column in self._ruled:
                offsets = self._rng.random(len(column.gaps))
                trial[column.name] = self._rounded(column, drawn[column.name], offsets)
        return cells

    def _rounded(
        self, column: Numbers, cells: ExtensionArray, offsets: np.ndarray | None = None
    ) -> ExtensionArray:
        """Round all but blanks, the zeros of a spike, and suspect cells that were found right."""
        fitted, amounts = self._plan.table.origin.by_name[column.name], _amounts(cells)
        assert isinstance(fitted, Numbers)
        stays = np.isnan(amounts) | ((amounts == 0) & bool(column.labels))
        if self._plan.editing is not None:
            stays |= amounts == _amounts(column.source.array.take(column.gaps))
        offsets = None if offsets is None else offsets[~stays]
        rounded, cells = (
            fitted.precision.rounded(amounts[~stays], column.support, offsets),
            cells.copy(),
        )
        cells[~stays] = numbers_like(column.source, rounded, column.whole)
        return cells

    def _is_broken(self, cells: Cells, rows: np.ndarray) -> np.ndarray:
        """Return a mask of all rows: those among `rows` that break a rule or a limit."""
        table, rules = self._plan.table, self._plan.rules
        completed: dict[Hashable, pd.Series] = {
            c.name: filled(c.source, c.gaps, cells[c.name]) if c.name in cells else c.source
            for c in self._read
        }
        is_broken = np.zeros(len(table.data), bool)
        if rules:
            data = pd.DataFrame(
                {n: c.iloc[rows].reset_index(drop=True) for n, c in completed.items()}
            )
            data.attrs = table.data.attrs
            values = bind(rules, table.with_known_levels(data, is_part=True))
            is_broken[[rows[row] for row, _ in broken(rules, values, pending=False)]] = True
        for limit in table.limits:
            operands = table.operands | {
                name: as_operand(completed[name]) for name in limit.unknowns
            }
            results, (low, high) = limit.expression.evaluate(operands), limit.ends
            is_broken |= (results < low) | (results > high)
        return is_broken


def _amounts(cells: ExtensionArray) -> np.ndarray:
    return as_amounts(pd.Series(cells))

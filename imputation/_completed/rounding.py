"""Rounding each imputed amount as its column was recorded, under any model and any rules."""

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .._core.series import as_amounts, filled, numbers_like
from .._formulas.parsing import as_operand
from .._plan.plan import Plan
from .._rules.check import bind, broken
from .._rules.tree import names
from .._settings.classifications import shared_variables
from .._table.columns import Numbers
from .._table.encoding import Cells
from .._table.helpers import Season
from .._table.seasons import in_season

TRIES = 40  # of rounding a row's amounts up or down at random, so that its totals still hold


class Rounding:
    """The rounding of one plan's tables.

    An amount goes to the nearest value that could have been recorded. If its row then breaks a rule
    or a limit, the amounts that those read are rounded up or down at random until it does not. In a
    row for which no try succeeds, they stay as they were drawn. In the first try a date is also
    moved into the season that was drawn for it.
    """

    def __init__(self, plan: Plan) -> None:
        table = plan.table
        read = {name for rule in plan.rules for name in names(rule.tree)}
        read |= {str(name) for limit in table.limits for name in limit.unknowns}
        columns = [c for c in table.numeric if len(c.gaps) and not c.choice.helper]
        self._plan, self._rng = plan, np.random.default_rng(0)
        self._free = [column for column in columns if str(column.name) not in read]
        # A value that the rows of a cluster share cannot be rounded for each row by itself.
        shared = shared_variables(plan.resolved, table.origin) if read else []
        self._ruled = [c for c in columns if c not in self._free and c.name not in shared]
        self._read = [column for column in table.columns if str(column.name) in read]

    def __call__(self, drawn: Cells) -> Cells:
        """Return one table's imputed cells, rounded."""
        seasoned = self._in_seasons(drawn)
        cells = drawn | {c.name: self._rounded(c, seasoned[c.name], c.gaps) for c in self._free}
        cells |= {column.name: drawn[column.name].copy() for column in self._ruled}
        pending = np.zeros(len(self._plan.table.data), bool)
        for column in self._ruled:
            nearest = self._rounded(column, seasoned[column.name], column.gaps)
            pending[column.gaps[np.abs(_amounts(nearest) - _amounts(drawn[column.name])) > 0]] = (
                True
            )
        for attempt in range(TRIES):
            if not pending.any():
                break
            places = {c.name: pending[c.gaps] for c in self._read if c.name in drawn}
            first = seasoned if not attempt else drawn
            trial = {name: first[name][among] for name, among in places.items()}
            for column in self._ruled:
                rows = column.gaps[places[column.name]]
                offsets = self._rng.random(len(rows)) if attempt else None
                trial[column.name] = self._rounded(column, trial[column.name], rows, offsets)
            pending[pending] = self._are_broken(trial, np.flatnonzero(pending))
            for column in self._ruled:
                is_kept = places[column.name] & ~pending[column.gaps]
                cells[column.name][is_kept] = trial[column.name][is_kept[places[column.name]]]
        return cells

    def _in_seasons(self, drawn: Cells) -> Cells:
        """Return the cells with each date moved to the drawn levels of its steering seasons."""
        table, moved = self._plan.table, dict(drawn)
        for name, season in table.helpers.items():
            if not (isinstance(season, Season) and season.steers and name in drawn):
                continue
            if column := next(
                (c for c in self._free + self._ruled if c.name == season.column), None
            ):
                wanted = table.data[name].to_numpy(copy=True)
                wanted[table.by_name[name].gaps] = _amounts(drawn[name])
                days = _amounts(self._rounded(column, moved[column.name], column.gaps))
                # A suspect cell that was found right stays, as does a blank.
                is_free = ~np.isnan(days) & (
                    days != _amounts(column.source.array.take(column.gaps))
                )
                ends = column.scale.low, column.scale.high
                days[is_free] = in_season(
                    days[is_free], season.dates, season.cycle, wanted[column.gaps][is_free], ends
                )
                moved[column.name] = numbers_like(column.source, days, False)
        return moved

    def _rounded(
        self,
        column: Numbers,
        cells: ExtensionArray,
        rows: np.ndarray,
        offsets: np.ndarray | None = None,
    ) -> ExtensionArray:
        """Round all but blanks, the zeros of a spike, and suspect cells that were found right."""
        fitted, amounts = self._plan.table.origin.by_name[column.name], _amounts(cells)
        assert isinstance(fitted, Numbers)
        stays = np.isnan(amounts) | ((amounts == 0) & bool(column.labels))
        if self._plan.editing is not None:
            stays |= amounts == _amounts(column.source.array.take(rows))
        offsets, cells = None if offsets is None else offsets[~stays], cells.copy()
        precision = self._plan.table.dates.get(column.name) or fitted.precision
        rounded = precision.rounded(amounts[~stays], column.support, offsets)
        cells[~stays] = numbers_like(column.source, rounded, column.whole)
        return cells

    def _are_broken(self, cells: Cells, rows: np.ndarray) -> np.ndarray:
        """Return whether each of some rows breaks a rule or a limit, with these cells filled in."""
        table, rules = self._plan.table, self._plan.rules
        data = pd.DataFrame(index=range(len(rows)))
        for column in self._read:
            part = column.source.iloc[rows].reset_index(drop=True)
            if column.name in cells:
                part = filled(part, np.flatnonzero(np.isin(rows, column.gaps)), cells[column.name])
            data[column.name] = part
        data.attrs, are_broken = table.data.attrs, np.zeros(len(rows), bool)
        values = bind(rules, table.with_known_levels(data, is_part=True))
        are_broken[[row for row, _ in broken(rules, values, pending=False)]] = True
        for limit in table.limits:
            operands = {name: each[rows] for name, each in table.operands.items()}
            operands |= {name: as_operand(data[name]) for name in limit.unknowns}
            results, (low, high) = limit.expression.evaluate(operands), limit.ends[:, rows]
            are_broken |= (results < low) | (results > high)
        return are_broken


def _amounts(cells: ExtensionArray) -> np.ndarray:
    return as_amounts(pd.Series(cells))

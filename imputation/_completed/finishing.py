"""Finishing each completed table: its intervals are checked, and some gaps are left blank."""

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_amounts, blank, precision
from .._plan.plan import Plan
from .._rules.tree import Rule, names
from .._table.encoding import Cells, Encoding
from .derived_cells import all_gaps, with_derived_cells
from .lagged_cells import lagged_cells, with_recorded_differences


def finished_cells(plan: Plan, cells: Cells) -> Cells:
    """Add the derived cells to a table's draws, and drop the draws for cells that must stay."""
    table, cells = plan.table, dict(cells)
    if table.derivations.by_name or table.lags.by_name or plan.solved:
        cells = with_recorded_differences(plan, cells)
        for name in cells.keys() & plan.left_blank.keys():
            staying = np.flatnonzero(np.isin(table.by_name[name].gaps, plan.left_blank[name]))
            cells[name] = blank(pd.Series(cells[name], dtype=cells[name].dtype), staying).array
        for name in cells.keys() & plan.set_aside.keys():
            column, cells[name] = table.by_name[name], cells[name].copy()
            observed = column.source.array.take(plan.set_aside[name])
            cells[name][np.isin(column.gaps, plan.set_aside[name])] = observed
        cells = with_derived_cells(plan, cells)
        cells |= (
            lagged_cells(table, table.data, cells, all_gaps(plan)) if table.lags.by_name else {}
        )
    for name in cells.keys() & {*plan.left_blank, *plan.set_aside}:
        cells[name] = cells[name][~np.isin(all_gaps(plan)[name], plan.unfilled(name))]
    return {name: each for name, each in cells.items() if len(each) and name not in table.helpers}


def check_within_intervals(table: Encoding, cells: Cells) -> None:
    """Raise a `DataError` if the sampler found no way into some gap's interval."""
    for name in cells.keys() & table.intervals.keys():
        column, drawn = table.by_name[name], as_amounts(pd.Series(cells[name]))
        low, high = table.intervals[name][:, column.gaps]
        slack = (precision(column.source) + 1e-12) * np.abs(drawn)
        if (outside := (drawn + slack < low) | (drawn - slack > high)).any():
            raise DataError(
                f"in rows {listing(table.data.index[column.gaps[outside]])}, no value of {name!r} "
                "was found that meets both its interval and the rules"
            )


def blame_known_gaps(plan: Plan, row: int, rule: Rule) -> None:
    """Raise a `DataError` if a row broke a rule on a gap that has limits, or was left blank."""
    table, label = plan.table, listing(plan.table.data.index[[row]])
    for name in (table.by_text[name].name for name in names(rule.tree)):
        if row in plan.left_blank.get(name, ()):
            raise DataError(f"row {label} cannot meet {rule!r} with {name!r} left blank")
        if name in table.intervals and not np.isnan(table.intervals[name][0, row]):
            raise DataError(f"row {label} cannot meet {rule!r} within the interval of {name!r}")

"""Finishing each completed table with its lagged columns."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .._core.series import as_amounts, filled, numbers_like
from .._formulas.lags import differenced
from .._formulas.parsing import as_operand
from .._plan.plan import Plan
from .._table.columns import Categories, Column, Numbers
from .._table.encoding import Cells, Encoding
from .derived_cells import in_dtype


def with_recorded_differences(plan: Plan, cells: Cells) -> Cells:
    """Return the sampled cells with those gaps moved whose differences are recorded.

    Each run of such gaps gets its recorded steps, and keeps the mean that was drawn for it.
    """
    table, cells = plan.table, dict(cells)
    for name, expression in table.lags.expressions.items():
        if (source := differenced(expression)) not in cells:
            continue
        column, steps = (
            table.by_name[source],
            as_operand(table.data[name], table.by_name[name].gaps),
        )
        is_gap = np.isin(
            np.arange(len(steps) + 1), np.setdiff1d(column.gaps, plan.unfilled(source))
        )
        is_tied = is_gap[:-1] & is_gap[table.previous] & ~np.isnan(steps)
        if not is_tied.any():
            continue
        first, offsets = np.arange(len(steps)), np.zeros(len(steps))
        while (going := is_tied[first]).any():
            offsets[going] += steps[first[going]]
            first[going] = table.previous[first[going]]
        runs, offsets = first[column.gaps], offsets[column.gaps]
        drawn = as_amounts(pd.Series(cells[source]))
        starts = _starts(column, drawn, runs, offsets)
        moved = np.flatnonzero(np.isin(runs, first[is_tied]))
        cells[source] = cells[source].copy()
        cells[source][moved] = numbers_like(
            column.source, (starts + offsets).round(12)[moved], False
        )
    return cells


def _starts(column: Column, drawn: np.ndarray, runs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return each run's first value, recorded as the column is, which keeps the run in range."""
    starts = pd.Series(drawn - offsets).groupby(runs).transform("mean").to_numpy()
    low, high = -np.inf, np.inf
    if isinstance(column, Numbers):
        starts, (low, high) = column.precision.rounded(starts, column.support, None), column.support
    elif isinstance(column, Categories):
        starts, low, high = starts.round(), min(column.labels), max(column.labels)
    by_run = pd.Series(offsets).groupby(runs)
    return np.clip(starts, low - by_run.transform("min"), high - by_run.transform("max"))


def lagged_cells(
    table: Encoding, data: pd.DataFrame, cells: Cells, gaps: Mapping[Hashable, np.ndarray]
) -> Cells:
    """Return the lagged columns' imputed cells, once `cells` fill the other `gaps` of `data`."""
    data = data[[*table.lags.sources(), *table.lags.by_name]].copy()
    for name in cells.keys() & {*table.lags.sources()}:
        data[name] = filled(data[name], gaps[name], cells[name])
    operands = table.lags.completed(data, gaps, table.previous)
    found = {}
    for name in table.lags.by_name.keys() & gaps.keys():
        column, values = table.data[name], operands[name][gaps[name]]
        is_labels = values.dtype == object
        found[name] = pd.array(values, column.dtype) if is_labels else in_dtype(column, values)
    return found

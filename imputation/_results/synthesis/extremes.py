"""Keeping a column's rare least and greatest real values out of a release."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import SamplingError

from ..._core.errors import listing
from ..._core.series import as_amounts, holds_numbers
from ..._table.dates import DateFormat

LEAST_SHARING = 5  # rows, with which a column's extreme value discloses no one's
MOST_REDRAWS = 20

Extremes = dict[Hashable, list[Any]]  # for each column, the real values that no table may hold


def rare_extremes(
    data: pd.DataFrame, columns: Sequence[Hashable], dates: Mapping[Hashable, DateFormat]
) -> Extremes:
    """Return the least and greatest values of each amount and date, where few rows share them."""
    extremes = {}
    for name in filter(lambda name: name in dates or holds_numbers(data[name]), columns):
        cells = data[name].dropna()
        amounts = dates[name].days(cells) if name in dates else as_amounts(cells)
        _, rows, counts = np.unique(amounts, return_index=True, return_counts=True)
        if len(rows) > 2:
            extremes[name] = [
                cells.iloc[rows[end]] for end in (0, -1) if counts[end] < LEAST_SHARING
            ]
    return extremes


def without_extremes(
    tables: Iterator[pd.DataFrame], extremes: Extremes, units: np.ndarray | None = None
) -> pd.DataFrame:
    """Return the first table, with each row that holds an extreme taken from a later table.

    A row that holds one in `MOST_REDRAWS` tables keeps it, for `refuse_extremes` to find.
    If `units` numbers the rows that belong together, those are taken together.
    """
    table = next(tables)
    for _ in range(MOST_REDRAWS):
        if not (is_hit := np.any([*_at_extremes(table, extremes).values()], 0)).any():
            break
        is_hit = is_hit if units is None else np.isin(units, units[is_hit])
        rows = np.arange(len(table))
        table = pd.concat([table, next(tables)]).iloc[rows + len(rows) * is_hit]
    return table


def refuse_extremes(table: pd.DataFrame, extremes: Extremes) -> None:
    """Refuse a finished table that holds a rare extreme of the real one."""
    if forced := [name for name, rows in _at_extremes(table, extremes).items() if rows.any()]:
        raise SamplingError(
            f"the kept columns force {listing(forced)} to a real extreme value in some row; "
            "synthesize more columns"
        )


def _at_extremes(table: pd.DataFrame, extremes: Extremes) -> dict[Hashable, np.ndarray]:
    return {name: table[name].isin(ends).to_numpy(bool) for name, ends in extremes.items()}

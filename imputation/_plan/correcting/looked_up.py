"""Filling the gaps that a finer column or a group fixes, so the model sees them as observed."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.series import filled, holding, is_missing
from ..._table.columns import match_levels
from ..._table.encoding import Blanked, Encoding

Found = list[tuple[Hashable, np.ndarray, Any]]  # a column, some rows, and their cells


def look_up(table: Encoding, staying: Blanked) -> Found:
    """Return the empty cells that an observed finer level fixes, unless `staying`."""
    found: Found = []
    for fine, coarser in table.nests.items():
        for column, fixed in coarser.items():
            codes = np.where(fine.codes() >= 0, fixed[fine.codes()], -1)
            is_fixed = (codes >= 0) & is_missing(column.source)
            is_fixed[staying.get(column.name, [])] = False
            if is_fixed.any():
                rows = np.flatnonzero(is_fixed)
                found.append((column.name, rows, column.levels.take(codes[rows])))
    return found


def look_up_constants(
    data: pd.DataFrame,
    constants: Mapping[Hashable, Hashable],
    staying: Blanked,
    fitted: pd.DataFrame | None = None,
) -> Found:
    """Return the empty cells of constants that another row of their group records.

    That row is one of `data`, or failing that of `fitted`. `constants` gives each one's group.
    """
    found: Found = []
    for name, group in constants.items():
        if name not in data:
            continue
        is_open = is_missing(data[name])
        is_open[staying.get(name, [])] = False
        for donors in (data,) if fitted is None else (data, fitted):
            recorded = np.flatnonzero(~is_missing(donors[name]))
            recorded = recorded[~donors[group].iloc[recorded].duplicated().to_numpy()]
            places = match_levels(donors[group].iloc[recorded].tolist(), data[group])
            if len(rows := np.flatnonzero(is_open & (places >= 0))):
                found.append((name, rows, donors[name].array.take(recorded[places[rows]])))
                is_open[rows] = False
    return found


def with_cells(data: pd.DataFrame, found: Found) -> pd.DataFrame:
    """Return the table with the cells that were looked up."""
    data = data.copy() if found else data
    for name, rows, cells in found:
        column, cells = holding(data[name], cells)
        data.isetitem(data.columns.get_loc(name), filled(column, rows, cells))
    return data

"""mice's long form: the input and every completed table, one under another."""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import is_missing
from .._table.encoding import check_table
from .labelled import LONG_NAMES

KEYS = (".imp", ".id")


def check_names(data: pd.DataFrame) -> None:
    if taken := [key for key in KEYS if key in data.columns]:
        raise DataError(f"the long form needs the column name {listing(taken)}; rename that column")


def long_parts(given: pd.DataFrame, tables: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """The input and then each table, in the input's dtypes and with the two keys in front."""
    check_names(given)
    for number, table in enumerate(itertools.chain([given], tables)):
        part = table.reset_index(drop=True)
        for place in np.flatnonzero(part.dtypes.to_numpy() != given.dtypes.to_numpy()):
            part.isetitem(place, part.iloc[:, place].astype(given.dtypes.iloc[place]))
        part.insert(0, ".id", given.index.to_flat_index())
        part.insert(0, ".imp", number)
        yield part


def split_long(
    frame: pd.DataFrame,
) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray], list[dict[Hashable, Any]]]:
    """The input, the positions of each column's gaps, and each table's cells for them."""
    check_table(frame)
    for names in LONG_NAMES.values():
        if set(names) <= set(frame.columns) and KEYS[0] not in frame.columns:
            frame = frame.rename(columns=dict(zip(names, KEYS, strict=True)))
    if absent := [key for key in KEYS if key not in frame.columns]:
        raise DataError(f"this is not the long form: it has no column {listing(absent)}")
    numbers = pd.to_numeric(frame[".imp"].astype(object), errors="coerce")
    if numbers.isna().any():
        raise DataError(f"'.imp' is not a number in rows {listing(frame.index[numbers.isna()])}")
    tables = {
        number: part.set_index(".id").rename_axis(None).drop(columns=".imp")
        for number, part in frame.groupby(numbers.to_numpy())
    }
    data = tables.pop(0, None)
    if data is None:
        raise DataError(
            "the long form lacks the input, as '.imp' 0; in R, "
            'write it with complete(imp, "long", include = TRUE)'
        )
    if not tables:
        raise DataError("the long form holds the input alone, and no completed table")
    gaps = {name: np.flatnonzero(is_missing(column)) for name, column in data.items()}
    draws = [_cells(number, table, data, gaps) for number, table in tables.items()]
    return data, gaps, draws


def _cells(
    number: int, table: pd.DataFrame, data: pd.DataFrame, gaps: dict[Hashable, np.ndarray]
) -> dict[Hashable, Any]:
    if not table.index.equals(data.index):
        unique = data.index.is_unique and len(table) == len(data)
        if not unique or not data.index.isin(table.index).all():
            raise DataError(f"table {number} does not have the input's rows, by '.id'")
        table = table.loc[data.index]
    for name, rows in gaps.items():
        seen = np.delete(np.arange(len(data)), rows)
        if not table[name].iloc[seen].equals(data[name].iloc[seen]):
            raise DataError(f"table {number} differs from the input in observed cells of {name!r}")
    return {name: table[name].array.take(rows) for name, rows in gaps.items() if len(rows)}

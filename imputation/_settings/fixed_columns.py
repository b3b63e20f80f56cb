"""Columns that a model conditions on, and does not impute."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

from .._core.errors import DataError, listing, nearest
from .._table.columns import Column
from .._table.encoding import Encoding


def as_names(value: Any, what: str) -> tuple[Hashable, ...]:
    """Return one column's name, or a list of names, as a tuple. `what` names the argument."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, Hashable) and name is not None for name in names):
        raise TypeError(f"{what} must be the names of columns, not {value!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"{what} names a column twice: {list(names)}")
    return names


def check_present(names: Iterable[Hashable], data: pd.DataFrame, what: str) -> None:
    """Raise a `DataError` if the table lacks one of these columns. `what` names the argument."""
    for name in names:
        if name not in data.columns:
            raise DataError(f"{what} names no column {name!r}; {nearest(name, data.columns)}")


def fixed_columns(table: Encoding, names: Sequence[Hashable]) -> list[Column]:
    """Check that the named columns are complete, and return those that are not constant."""
    check_present(names, table.data, "fixed")
    columns = [table.by_name[name] for name in names]
    for column in columns:
        if column.choice.kind == "ignore":
            raise DataError(
                f"the fixed column {column.name!r} is {column.describe()}; declare a kind for it, "
                "or take it out of fixed"
            )
        if len(column.gaps):
            raise DataError(
                f"the fixed column {column.name!r} has gaps, in rows "
                f"{listing(table.data.index[column.gaps])}; take it out of fixed, so that it is "
                "modelled and imputed instead, or drop those rows"
            )
    modelled = table.modelled
    return [column for column in columns if column in modelled]

"""Checking the arguments that name columns."""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from .errors import DataError, nearest

_DATE_PART = " (date's "


def as_names(value: Any, what: str) -> tuple[Hashable, ...]:
    """Return one column's name, or a list of names, as a tuple. `what` names the argument."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, Hashable) and name is not None for name in names):
        raise TypeError(f"{what} must be the names of columns, not {value!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"{what} names a column twice: {list(names)}")
    return names


def date_part(name: Hashable, part: str) -> Hashable:
    """Return the name of a helper column of some dates, with as many levels as theirs."""
    if isinstance(name, tuple):
        return (*name[:-1], date_part(name[-1], part))
    return f"{name}{_DATE_PART}{part})"


def is_date_part(name: Hashable) -> bool:
    return _DATE_PART in str(name)


def check_present(names: Iterable[Hashable], data: pd.DataFrame, what: str) -> None:
    """Raise a `DataError` if the table lacks one of these columns. `what` names the argument."""
    for name in names:
        if name not in data.columns:
            raise DataError(f"{what} names no column {name!r}; {nearest(name, data.columns)}")

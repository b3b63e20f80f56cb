"""Blanking the cells that hold a user's missing codes, such as -99 or "refused"."""

import decimal
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, counted, nearest
from .._core.series import as_floats, blank, holds_numbers, precision
from .cells.text_values import with_ascii_digits

Codes = Iterable[Any] | Mapping[Hashable, Any]


def codes_by_column(codes: Codes, names: pd.Index) -> dict[Hashable, list]:
    """Return a list of codes for every column. In a mapping, the key None stands for them all."""

    def as_list(codes: Any) -> list:
        several = isinstance(codes, Iterable) and not isinstance(codes, str)
        return list(codes) if several else [codes]

    codes = codes if isinstance(codes, Mapping) else {None: codes}
    for name in codes:
        if name is not None and name not in names:
            raise DataError(f"codes are given for no column {name!r}; {nearest(name, names)}")
    shared = as_list(codes.get(None, ()))
    return {name: shared + as_list(codes.get(name, ())) for name in names}


def blank_table(table: pd.DataFrame, missing: Codes, notes: list[str]) -> pd.DataFrame:
    """Blank the missing codes in every column of the table, in place, and return it."""
    codes = codes_by_column(missing, table.columns)
    for position, (name, column) in enumerate(table.items()):
        if codes[name]:
            table.isetitem(position, blank_column(column, codes[name], notes))
    return table


def blank_column(column: pd.Series, codes: list, notes: list[str]) -> pd.Series:
    """Return the column without its missing codes, which also cease to be categories."""
    coded = holds_code(column, codes)
    if coded.any():
        cells = counted(
            coded.sum(), f"cell of {column.name!r} holds", f"cells of {column.name!r} hold"
        )
        notes.append(f"{cells} a missing code")
        column = blank(column, np.flatnonzero(coded))
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        column = column.cat.set_categories(levels[~holds_code(levels.to_series(), codes)])
    return column


def holds_code(column: pd.Series, codes: list) -> np.ndarray:
    """Return a mask of the cells that equal a code: numbers by value, and others by their text."""
    if not codes:
        return np.zeros(len(column), bool)
    if isinstance(column.dtype, pd.CategoricalDtype):
        coded_levels = holds_code(column.cat.categories.to_series(), codes)
        return np.append(coded_levels, False)[column.cat.codes]
    texts = {str(code).strip() for code in codes}
    numbers = [number for number in map(_as_decimal, texts) if number is not None]
    if holds_numbers(column):
        return _holds_number(column, numbers)
    texts |= {str(int(code)) for code in codes if isinstance(code, float) and code % 1 == 0}
    cells = column.astype(str)
    coded = cells.isin(texts)
    if pd.api.types.is_datetime64_any_dtype(column.dtype):  # a date matches its midnight
        coded |= cells.str.replace(r" 00:00:00(\.0+)?$", "", regex=True).isin(texts)
    return coded.to_numpy(bool) & column.notna().to_numpy(bool)


def _as_decimal(text: str) -> decimal.Decimal | None:
    try:
        number = decimal.Decimal(with_ascii_digits(text))
    except decimal.InvalidOperation:
        return None
    return None if number.is_nan() or "_" in text else number


def _holds_number(column: pd.Series, numbers: list[decimal.Decimal]) -> np.ndarray:
    """Compare each code at the precision in which the column was stored.

    In single precision 99.9 is 99.90000153, and it stays so when copied to a file of doubles.
    """
    values = as_floats(column)
    narrow = np.float16 if precision(column) > np.finfo(np.float32).eps else np.float32
    coded = np.zeros(len(column), bool)
    for number in numbers:
        code = float(number)
        matches = values == code
        with np.errstate(over="ignore"):
            rounded = float(narrow(code))
        fraction = rounded % 1 != 0
        if math.isfinite(rounded) and rounded and (precision(column) or fraction):
            matches |= values == rounded
        if abs(code) >= 2**53 and pd.api.types.is_integer_dtype(column.dtype):
            matches[matches] = [int(cell) == number for cell in column[matches]]
        coded |= matches
    return coded

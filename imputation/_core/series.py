"""Reading and filling one pandas column of any dtype."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_NUMBERS = ("integer", "floating", "mixed-integer-float")
_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.BooleanArray)


def is_missing(column: pd.Series, blanked: np.ndarray | None = None) -> np.ndarray:
    """Return a mask of the missing cells, and of those at the positions `blanked`.

    Nullable and Arrow floats can hold NaN as well as their null value. Both count as missing.
    """
    floats = types.is_float_dtype(column.dtype)
    missing = np.isnan(as_floats(column)) if floats else column.isna().to_numpy(bool, copy=True)
    if blanked is not None:
        missing[blanked] = True
    return missing


def holds_numbers(column: pd.Series) -> bool:
    """Return whether the observed cells are integers or floats. Booleans and categories are not."""
    if types.is_object_dtype(column.dtype):
        return types.infer_dtype(column.dropna()) in _NUMBERS
    return types.is_integer_dtype(column.dtype) or types.is_float_dtype(column.dtype)


def as_floats(column: pd.Series) -> np.ndarray:
    """Return the cells in double precision, with NaN for the missing ones."""
    if types.is_object_dtype(column.dtype):
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(float, na_value=np.nan)


def precision(column: pd.Series) -> float:
    """Return the machine epsilon of a single- or half-precision column, and zero for any other."""
    plain = getattr(column.dtype, "numpy_dtype", column.dtype)
    narrow = isinstance(plain, np.dtype) and plain.kind == "f" and plain.itemsize < 8
    return float(np.finfo(plain.name).eps) if narrow else 0.0


def as_amounts(column: pd.Series) -> np.ndarray:
    """Return the cells in double precision, taking a `float32` as the decimal that it prints as.

    Single precision stores 0.1 as 0.10000000149. It is the recorded 0.1 that adds up to a total.
    """
    values = as_floats(column)
    if precision(column) == np.finfo(np.float32).eps:
        return values.astype(np.float32).astype(str).astype(float)
    return values


def is_whole(values: np.ndarray) -> bool:
    """Return whether every value is a whole number."""
    return bool((values == np.rint(values)).all())


def numbers_like(column: pd.Series, values: np.ndarray, whole: bool) -> Any:
    """Return `values` in the column's dtype: rounded if `whole`, and within the dtype's range."""
    dtype = column.dtype
    plain = np.dtype(getattr(dtype, "numpy_dtype", dtype))
    values = np.rint(values) + 0.0 if whole else values  # adding zero turns −0 into 0
    if plain.kind in "iu":
        limits = np.iinfo(plain)
        values = np.clip(values, limits.min, np.nextafter(float(limits.max), 0))
        values = np.rint(values)
    elif plain.kind == "O" and types.infer_dtype(column.dropna()) == "integer":
        return pd.array([int(value) for value in values], dtype=object)
    return pd.array(values.astype(plain), dtype=dtype)


def filled(column: pd.Series, rows: np.ndarray, cells: Any) -> pd.Series:
    """Return a copy of the column with `cells` at the positions `rows`."""
    if (
        isinstance(column.dtype, np.dtype)
        and column.dtype.kind in "iub"
        and isinstance(cells, _NULLABLE)
    ):
        column = column.convert_dtypes()  # cells that a skip pattern leaves blank need a null value
    array = column.array.copy()
    array[rows] = cells
    return pd.Series(array, index=column.index, name=column.name, dtype=column.dtype, copy=False)


def blank(column: pd.Series, rows: np.ndarray) -> pd.Series:
    """Return a copy of the column that is missing at the positions `rows`.

    NumPy's integers and booleans cannot be missing, so they become pandas' nullable ones.
    """
    gaps = np.isin(np.arange(len(column)), rows)
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"
    return (column.convert_dtypes() if plain else column).mask(gaps)


def holding(column: pd.Series, levels: Any) -> tuple[pd.Series, Any]:
    """Return the column and an array of `levels`, in one dtype that can hold both.

    That is the column's dtype where possible. A categorical gains the levels that it lacks, and
    takes the order of `levels` if those are a categorical with all of its categories.
    """
    labels = list(levels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if lacking := [label for label in labels if label not in column.cat.categories]:
            categorical = isinstance(levels.dtype, pd.CategoricalDtype)
            covers_column = categorical and column.cat.categories.isin(levels.categories).all()
            column = column.cat.add_categories(lacking)
            if covers_column:
                column = column.cat.set_categories(levels.categories)
    elif not _can_hold(column.dtype, labels):
        nullable_dtype = blank(pd.Series(levels), np.array([0])).dtype
        column = column.astype(object).astype(nullable_dtype)
    return column, pd.Series(labels, dtype=object).astype(column.dtype).array


def _can_hold(dtype: Any, labels: list[Any]) -> bool:
    """Return whether the labels are unchanged by conversion to this dtype."""
    try:
        return pd.Series(labels, dtype=object).astype(dtype).tolist() == labels
    except (TypeError, ValueError, OverflowError):
        return False

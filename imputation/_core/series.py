"""Reading and filling one pandas column of any dtype."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_NUMBERS = ("integer", "floating", "mixed-integer-float")
_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.BooleanArray)


def is_missing(column: pd.Series, blanked: np.ndarray | None = None) -> np.ndarray:
    """Nullable and Arrow floats can hold NaN beside their own null; both are gaps."""
    floats = types.is_float_dtype(column.dtype)
    missing = np.isnan(as_floats(column)) if floats else column.isna().to_numpy(bool, copy=True)
    if blanked is not None:
        missing[blanked] = True
    return missing


def holds_numbers(column: pd.Series) -> bool:
    if types.is_object_dtype(column.dtype):
        return types.infer_dtype(column.dropna()) in _NUMBERS
    return types.is_integer_dtype(column.dtype) or types.is_float_dtype(column.dtype)


def as_floats(column: pd.Series) -> np.ndarray:
    if types.is_object_dtype(column.dtype):
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(float, na_value=np.nan)


def precision(column: pd.Series) -> float:
    """The relative rounding error of a column of narrow floats; zero for any other."""
    plain = getattr(column.dtype, "numpy_dtype", column.dtype)
    narrow = isinstance(plain, np.dtype) and plain.kind == "f" and plain.itemsize < 8
    return float(np.finfo(plain.name).eps) if narrow else 0.0


def as_amounts(column: pd.Series) -> np.ndarray:
    """As floats. A `float32` counts as the decimal that it shows, which is what adds up."""
    values = as_floats(column)
    return (
        values.astype(np.float32).astype(str).astype(float)
        if 0 < precision(column) < 1e-6
        else values
    )


def is_whole(values: np.ndarray) -> bool:
    return bool((values == np.rint(values)).all())


def numbers_like(column: pd.Series, values: np.ndarray, whole: bool) -> Any:
    """An array of the column's dtype. Whole numbers are rounded, within what the dtype holds."""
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
    """A copy of the column with these cells, by position."""
    if (
        isinstance(column.dtype, np.dtype)
        and column.dtype.kind in "iub"
        and isinstance(cells, _NULLABLE)
    ):
        column = column.convert_dtypes()  # a skip may blank these cells
    array = column.array.copy()
    array[rows] = cells
    return pd.Series(array, index=column.index, name=column.name, dtype=column.dtype, copy=False)


def blank(column: pd.Series, rows: np.ndarray) -> pd.Series:
    """A copy with gaps at these positions, in the nullable twin of a dtype that can hold none."""
    gaps = np.isin(np.arange(len(column)), rows)
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"
    return (column.convert_dtypes() if plain else column).mask(gaps)


def holding(column: pd.Series, levels: Any) -> tuple[pd.Series, Any]:
    """The column and an array of levels in one dtype: the column's, widened only if it must be."""
    labels = list(levels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if lacking := [label for label in labels if label not in column.cat.categories]:
            whole = isinstance(levels.dtype, pd.CategoricalDtype)
            whole = whole and column.cat.categories.isin(levels.categories).all()
            column = column.cat.add_categories(lacking)
            column = column.cat.set_categories(levels.categories) if whole else column
    elif not _can_hold(column.dtype, labels):
        fitted = blank(pd.Series(levels), np.array([0])).dtype
        column = column.astype(object).astype(fitted)
    return column, pd.Series(labels, dtype=object).astype(column.dtype).array


def _can_hold(dtype: Any, labels: list[Any]) -> bool:
    try:
        return pd.Series(labels, dtype=object).astype(dtype).tolist() == labels
    except (TypeError, ValueError, OverflowError):
        return False

"""Declaring a table's fitted levels in other rows, which may lack some that a rule names."""

from typing import Any

import pandas as pd

from .._core.series import holds_numbers
from .columns import Categories, Column, Constant


def with_levels(fitted: list[Column], data: pd.DataFrame, may_lack_any: bool) -> pd.DataFrame:
    """Return the rows with a categorical dtype for each column of labels that may lack a level."""
    known = {
        column.name: _with_levels_of(column.source.astype("category").dtype, data[column.name])
        for column in fitted
        if isinstance(column, Categories | Constant)
        and not holds_numbers(column.source)
        and column.name in data.columns
        and (may_lack_any or column.source.iloc[column.gaps].notna().any())
    }
    return data.astype(dict.fromkeys(known, object)).astype(known)


def _with_levels_of(dtype: Any, cells: pd.Series) -> pd.CategoricalDtype:
    """Return a categorical dtype with any further labels of these cells after its own."""
    labels = cells.dropna().astype(object).unique()
    if not (further := [label for label in labels if label not in dtype.categories]):
        return dtype
    return pd.CategoricalDtype([*dtype.categories, *further], dtype.ordered)

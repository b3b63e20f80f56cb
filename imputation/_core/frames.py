"""Converting NumPy, Polars and Arrow tables to pandas DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from .errors import DataError
from .files import extra


def as_frame(data: Any) -> pd.DataFrame:
    """Return a NumPy array, Polars frame or Arrow table as a DataFrame, and a DataFrame as is."""
    if isinstance(data, np.ndarray):
        if data.ndim != (1 if data.dtype.names else 2):
            raise DataError(f"the array must have rows and columns, not the shape {data.shape}")
        data = pd.DataFrame(data).infer_objects()
    elif not isinstance(data, pd.DataFrame | pd.Series) and hasattr(data, "__arrow_c_stream__"):
        arrow = extra("pyarrow", "parquet")
        data = from_arrow(data.to_arrow() if hasattr(data, "to_arrow") else arrow.table(data))
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            "data must be a pandas or Polars DataFrame, an Arrow table or a NumPy array, not "
            f"{type(data).__name__}; read a file with imputax.read_table"
        )
    return data


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table to a DataFrame.

    Integer and boolean columns with missing values take pandas' nullable dtypes, where Arrow
    would make them floats and objects. Decimals become floats, so that they can be modelled.
    """
    types = extra("pyarrow", "parquet").types
    frame = table.to_pandas()
    for name, cells in zip(table.column_names, table.columns, strict=True):
        exact = types.is_integer(cells.type) or types.is_boolean(cells.type)
        if exact and cells.null_count and list(frame.columns).count(name) == 1:
            dtype = pd.array(np.empty(0, cells.type.to_pandas_dtype())).dtype
            frame[name] = dtype.__from_arrow__(cells)
        elif types.is_decimal(cells.type) and name in frame.columns:
            frame[name] = frame[name].astype(float)
    return frame


def by_row(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Return a value for each row: a Series matched by its labels, anything else by position."""
    if len(values) != len(index):
        raise DataError(f"{what} has {len(values):,} values, and the table {len(index):,} rows")
    if not isinstance(values, pd.Series):
        return pd.Series(values, index)
    if values.index.equals(index):
        return values
    if not (index.is_unique and index.isin(values.index).all()):
        raise DataError(f"{what} must have the same rows as the table, by their labels")
    return values.loc[index]

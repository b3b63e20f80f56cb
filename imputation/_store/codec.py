"""Converting settings and pandas objects to JSON and back, with their arrays kept apart.

No library does this job without pickle: pandas' JSON, jsonpickle and json-tricks each change the
dtype or cells of over half the kinds of column in the tests, and jsonpickle runs code on loading.
Arrow comes closest, but is only an extra and refuses columns of mixed objects.
"""

import base64
import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError

_NULLS = {"NA": pd.NA, "NaT": pd.NaT}
# The types stored as text, as (type, to text, from text). Subclasses come before their bases.
_TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "complex": (complex, repr, complex),
    "bytes": (bytes, lambda raw: base64.b64encode(raw).decode(), base64.b64decode),
    "Decimal": (decimal.Decimal, str, decimal.Decimal),
    "Timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "Timedelta": (pd.Timedelta, pd.Timedelta.isoformat, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
}
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


class Codec:
    """Packs values for JSON, and unpacks them.

    JSON's types stand for themselves. Any other value is `{"$": its tag, "of": its parts}`.

    Attributes:
        classes: by name, the only dataclasses and named tuples that may be packed or built.
        arrays: the NumPy arrays, to which packed values refer by position.
    """

    def __init__(self, classes: Mapping[str, Any], arrays: list[np.ndarray] | None = None) -> None:
        self.classes = classes
        self.arrays = arrays or []

    def pack(self, value: Any) -> Any:
        """Return the value in JSON's types, and append the arrays in it to `arrays`."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufcUS":
            value = value.item()
        finite = isinstance(value, float) and math.isfinite(value)
        if value is None or finite or isinstance(value, bool | int | str):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        tag, parts = self._parts(value)
        return {"$": tag, "of": self.pack(parts)}

    def _parts(self, value: Any) -> tuple[str, Any]:
        """Return a value's tag, and the simpler values from which it can be built again."""
        for tag, null in _NULLS.items():
            if value is null:
                return tag, None
        for tag, (kind, to_text, _) in _TEXTS.items():
            if isinstance(value, kind):
                return tag, to_text(value)
        if self.classes.get(name := type(value).__name__) is type(value):
            fields = getattr(value, "_fields", None) or [
                field.name for field in dataclasses.fields(value)
            ]
            return name, {field: getattr(value, field) for field in fields}
        match value:
            case np.ndarray() if value.dtype != object:
                self.arrays.append(value)
                return "array", len(self.arrays) - 1
            case np.ndarray() if value.ndim == 1:
                return "objects", list(value)
            case dict():
                return "dict", [list(pair) for pair in value.items()]
            case tuple() | set():
                return "tuple" if isinstance(value, tuple) else "set", list(value)
            case datetime.timedelta():
                return "timedelta", [value.days, value.seconds, value.microseconds]
            case pd.Interval():
                return "Interval", [value.left, value.right, value.closed]
            case pd.Period():
                return "Period", [value.ordinal, value.freqstr]
        return self._pandas_parts(value)

    def _pandas_parts(self, value: Any) -> tuple[str, Any]:
        match value:
            case pd.DataFrame():
                arrays = [self._column_array(name, column) for name, column in value.items()]
                return "DataFrame", [value.index, value.columns, arrays]
            case pd.Series():
                return "Series", [value.index, value.array]
            case pd.RangeIndex():
                return "RangeIndex", [value.start, value.stop, value.step, value.name]
            case pd.MultiIndex():
                return "MultiIndex", [list(value.levels), list(value.codes), list(value.names)]
            case pd.Index():
                return "Index", [value.array, value.name, getattr(value, "freqstr", None)]
            case pd.Categorical():
                return "Categorical", [value.codes, value.categories, value.ordered]
            case pd.arrays.DatetimeArray() if value.tz:
                return "zoned", [np.asarray(value.tz_convert(None)), str(value.tz)]
            case _ if isinstance(value, _MASKED):
                return "masked", [value.to_numpy(value.dtype.numpy_dtype, na_value=0), value.isna()]
            case pd.api.extensions.ExtensionArray() if isinstance(value.dtype, pd.StringDtype):
                return "strings", [
                    value.to_numpy(object, na_value=None),
                    str(value.dtype),
                    value.dtype.storage,
                ]
            case pd.arrays.ArrowExtensionArray():
                return "arrow", [_to_arrow(value)]
            case (
                pd.arrays.NumpyExtensionArray()
                | pd.arrays.DatetimeArray()
                | pd.arrays.TimedeltaArray()
            ):
                return "plain", [np.asarray(value)]
            case pd.api.extensions.ExtensionArray():
                return "extension", [list(value), str(value.dtype)]
        raise DataError(f"a value of type {type(value).__name__} cannot be saved")

    def _column_array(self, name: Any, column: pd.Series) -> Any:
        """Return a column's array, or raise an error that names it if it cannot be packed."""
        try:
            Codec(self.classes).pack(column.array)
        except DataError as error:
            raise DataError(f"in column {name!r}, {error}; convert it to text") from None
        return column.array

    def unpack(self, packed: Any) -> Any:
        """Return the value that `pack` was given."""
        if isinstance(packed, list):
            return [self.unpack(item) for item in packed]
        if not isinstance(packed, dict):
            return packed
        tag = packed["$"]
        parts = self.unpack(packed["of"])
        if tag in _NULLS:
            return _NULLS[tag]
        if tag in _TEXTS:
            _, _, from_text = _TEXTS[tag]
            return from_text(parts)
        if tag in self.classes:
            return self.classes[tag](**parts)
        if tag == "array":
            return self.arrays[parts]
        return _BUILDERS[tag](*parts)


def _to_arrow(array: Any) -> np.ndarray:
    """Return an Arrow-backed column as the bytes of an Arrow IPC stream."""
    import pyarrow as pa

    table = pa.table([pa.chunked_array(array.__arrow_array__())], ["cells"])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _from_arrow(stream: np.ndarray) -> Any:
    import pyarrow as pa

    return pd.arrays.ArrowExtensionArray(pa.ipc.open_stream(stream.tobytes()).read_all()[0])


def _strings(cells: np.ndarray, name: str, storage: str) -> Any:
    try:
        dtype = pd.StringDtype(storage, np.nan) if name == "str" else pd.StringDtype(storage)
    except ImportError:  # written with Arrow, and read without it
        dtype = name
    return pd.array(cells, dtype=dtype)


def _masked(cells: np.ndarray, mask: np.ndarray) -> Any:
    by_kind = {"f": pd.arrays.FloatingArray, "b": pd.arrays.BooleanArray}
    return by_kind.get(cells.dtype.kind, pd.arrays.IntegerArray)(cells, mask)


def _series(index: pd.Index | None, array: Any) -> pd.Series:
    """Return a Series of exactly the array's dtype. Left alone, pandas infers one for objects."""
    wraps_numpy = type(array) is pd.arrays.NumpyExtensionArray
    return pd.Series(array, index, dtype=array.dtype.numpy_dtype if wraps_numpy else array.dtype)


def _index(array: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(array, dtype=_series(None, array).dtype, name=name, tupleize_cols=False)
    return type(index)(index, freq=frequency) if frequency else index


def _frame(index: pd.Index, columns: pd.Index, arrays: list) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(_series(None, array) for array in arrays)))
    return frame.set_axis(index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": lambda *items: np.fromiter(items, object, len(items)),
    "dict": lambda *pairs: dict(pairs),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "timedelta": datetime.timedelta,
    "Interval": pd.Interval,
    "Period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "DataFrame": _frame,
    "Series": _series,
    "RangeIndex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "MultiIndex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "Index": _index,
    "Categorical": pd.Categorical.from_codes,
    "zoned": lambda cells, zone: pd.array(cells).tz_localize("UTC").tz_convert(zone),
    "masked": _masked,
    "strings": _strings,
    "arrow": _from_arrow,
    "plain": lambda cells: pd.array(cells, dtype=cells.dtype),
    "extension": lambda items, dtype: pd.array(items, dtype=dtype),
}

"""Reading and writing Parquet, with the levels and order of categorical columns.

Parquet gives back a categorical only if its levels are text. So the files written here also list
each categorical's levels in their metadata, which other readers ignore.
"""

import base64
import json
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import DataError
from .._core.files import extra
from .._core.frames import from_arrow
from .content import check_fits

_LEVELS_KEY = b"imputax levels"


def read_parquet(content: bytes, notes: list[str]) -> pd.DataFrame:
    """Return the file's table, with categoricals wherever its writer had them."""
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        check_fits(2 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        frame = from_arrow(table)
        _restore_categoricals(frame, table.schema, notes)
    except (DataError, MemoryError):
        raise
    except (arrow.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        raise DataError(f"it cannot be read as Parquet: {error}") from error
    return frame


def _restore_categoricals(frame: pd.DataFrame, schema: Any, notes: list[str]) -> None:
    stored = json.loads((schema.metadata or {}).get(_LEVELS_KEY, "{}"))
    declared = {
        column["name"]: column["metadata"]["ordered"]
        for column in (schema.pandas_metadata or {}).get("columns", [])
        if column["pandas_type"] == "categorical"
    }
    for position, (name, column) in enumerate(frame.items()):
        if entry := stored.get(str(name)):
            levels = _levels_from_text(entry["levels"])
            codes = levels.get_indexer(column.astype(object))
            if ((codes < 0) == column.isna()).all():  # else another tool has changed the cells
                frame.isetitem(position, pd.Categorical.from_codes(codes, levels, entry["ordered"]))
                continue
        if str(name) in declared and not isinstance(column.dtype, pd.CategoricalDtype):
            ordered = declared[str(name)]
            levels = pd.Index(sorted(column.dropna().unique().tolist()))
            frame.isetitem(position, pd.Categorical(column.astype(object), levels, ordered))
            if ordered:
                notes.append(f"the file lacks the order of {name!r}, which is taken as increasing")


def write_parquet(parts: Iterable[pd.DataFrame], path: Path, cautions: list[str]) -> None:
    """Write tables that have the same columns and dtypes, one under another."""
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    with ExitStack() as stack:
        writer = None
        for part in parts:
            part = part.rename(columns=str)
            part.attrs = {}
            _zoned_clocks_as_text(part, cautions)
            try:
                stored = _take_levels(part)
                table = arrow.Table.from_pandas(
                    part, writer and writer.schema, preserve_index=False
                )
                if writer is None:
                    metadata = table.schema.metadata | {_LEVELS_KEY: json.dumps(stored)}
                    schema = table.schema.with_metadata(metadata)
                    writer = stack.enter_context(parquet.ParquetWriter(path, schema))
                writer.write_table(table)
            except (arrow.ArrowException, OverflowError, TypeError, ValueError) as error:
                raise DataError(f"the table cannot be written as Parquet: {error}") from error


def _zoned_clocks_as_text(table: pd.DataFrame, cautions: list[str]) -> None:
    """Turn times of day that have a zone into text, in place, since Arrow drops the zone."""
    for position, (name, column) in enumerate(table.items()):
        is_clock = column.dtype == object and pd.api.types.infer_dtype(column) == "time"
        if is_clock and any(time.tzinfo for time in column.dropna()):
            table.isetitem(position, column.map(str, na_action="ignore"))
            cautions.append(f"Parquet has no times of day with a zone, so {name!r} becomes text")


def _take_levels(table: pd.DataFrame) -> dict[str, dict]:
    """Return the metadata for a table's categoricals, and make plain those that Arrow mistreats."""
    stored = {}
    for position, (name, column) in enumerate(table.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            stored[name] = {"levels": _levels_as_text(levels), "ordered": column.cat.ordered}
            if isinstance(levels, pd.IntervalIndex | pd.PeriodIndex) or levels.dtype.kind in "mM":
                table.isetitem(position, levels.array.take(column.cat.codes, allow_fill=True))
    return stored


def _levels_as_text(levels: pd.Index) -> str:
    """Return levels of any dtype as an Arrow IPC stream in Base64."""
    arrow = extra("pyarrow", "parquet")
    table = arrow.Table.from_pandas(levels.to_frame(index=False, name="levels"))
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def _levels_from_text(text: str) -> pd.Index:
    stream = extra("pyarrow", "parquet").ipc.open_stream(base64.b64decode(text))
    return pd.Index(stream.read_pandas()["levels"]).rename(None)

"""The long form of R's mice: the input and every completed table, one under another.

Two columns are its keys. `.imp` is the table's number, or 0 for the input. `.id` names the row.
Two more may follow the data, with what pooling must know: a release's nests, and a survey's design.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import is_missing
from .._survey.design import Design
from .._survey.design_text import design_as_text, design_from_text
from .._table.limits import check_table
from .labelled_writing import LONG_FORM_KEYS

KEYS = (".imp", ".id")
NEST, DESIGN = "imputax_nest", "imputax_survey"  # names that any format can hold


def check_names(data: pd.DataFrame) -> None:
    """Refuse a table that has a column named like one of the long form's keys."""
    if taken := [key for key in KEYS if key in data.columns]:
        raise DataError(f"the long form needs the column name {listing(taken)}; rename that column")


class _WithColumns(Sequence[pd.DataFrame]):
    """Tables that each get some constant columns, when they are asked for."""

    def __init__(self, tables: Sequence[pd.DataFrame], constants: list[dict[str, Any]]) -> None:
        self._tables, self._constants = tables, constants

    def __len__(self) -> int:
        return len(self._tables)

    def __getitem__(self, index: Any) -> Any:
        return self._tables[index].assign(**self._constants[index])


def with_nests_and_design(
    data: pd.DataFrame,
    tables: Sequence[pd.DataFrame],
    nests: Sequence[int] | None,
    design: Design | None,
) -> tuple[pd.DataFrame, Sequence[pd.DataFrame]]:
    """Return the input and the tables, with a column for their nests and one for their design.

    Every row has the design, so that it survives sorting and selecting rows in another program.
    """
    shared = {DESIGN: design_as_text(design, data)} if design else {}
    own = [{}] * (1 + len(tables)) if nests is None else [{NEST: n} for n in (0, *nests)]
    first, *others = (each | shared for each in own)
    return (data.assign(**first), _WithColumns(tables, others)) if first else (data, tables)


def long_parts(data: pd.DataFrame, tables: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Return the input and then each table, in the input's dtypes and with the keys in front."""
    return keyed_parts(data, tables, row_ids(data.index, []))


def keyed_parts(
    data: pd.DataFrame, tables: Iterable[pd.DataFrame], ids: pd.Index
) -> Iterator[pd.DataFrame]:
    """Yield the parts of the long form, with `ids` as each one's `.id`."""
    check_names(data)
    for number, table in enumerate(itertools.chain([data], tables)):
        part = table.reset_index(drop=True)
        for position in np.flatnonzero(part.dtypes.to_numpy() != data.dtypes.to_numpy()):
            part.isetitem(position, part.iloc[:, position].astype(data.dtypes.iloc[position]))
        part.insert(0, ".id", ids)
        part.insert(0, ".imp", number)
        yield part


def row_ids(index: pd.Index, cautions: list[str], for_file: bool = False) -> pd.Index:
    """Return the long form's `.id`: the index if it tells the rows apart, and else 1, 2, ….

    `mice::as.mids` makes `.id` its row names, which must be distinct and not missing. In a file
    they must stay so when read back, where "01" and "1" are one number and "NA" is missing.
    """
    ids = index.to_flat_index()
    as_read = ids
    if for_file and ids.dtype.kind in "OU" and not ids.hasnans:
        if pd.api.types.infer_dtype(ids).startswith("mixed"):  # such as a MultiIndex's tuples
            ids = pd.Index(list(map(str, ids)))
        texts = pd.Series([str(label).strip() for label in ids], dtype=object)
        numbers = pd.to_numeric(texts, errors="coerce")
        as_read = pd.Index(texts.mask(texts.isin(["", "NA"])) if numbers.hasnans else numbers)
    if as_read.is_unique and not as_read.hasnans:
        return ids
    cautions.append(
        "the index does not tell the rows apart, so the long form's '.id' numbers them from 1; to "
        "keep the index, make it a column with reset_index() before imputing"
    )
    return pd.RangeIndex(1, len(ids) + 1)


def split_long(
    frame: pd.DataFrame,
) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray], list[dict[Hashable, Any]]]:
    """Return the input, the positions of each column's gaps, and each table's cells for them."""
    check_table(frame)
    frame = _with_standard_keys(frame)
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
    draws = [_imputed_cells(number, table, data, gaps) for number, table in tables.items()]
    return data, gaps, draws


def split_nests(frame: pd.DataFrame) -> tuple[pd.DataFrame, tuple[int, ...] | None]:
    """Return the long form without its column of nests, and each table's nest if it has one."""
    if NEST not in frame.columns:
        return frame, None
    numbers = pd.to_numeric(_with_standard_keys(frame)[".imp"].astype(object), errors="coerce")
    nests = (
        pd.to_numeric(frame[NEST], errors="coerce").groupby(numbers.to_numpy()).agg(["min", "max"])
    )
    if not (nests["min"] == nests["max"]).all():
        raise DataError(f"{NEST!r} must have one number for each table")
    return frame.drop(columns=NEST), tuple(
        nests["min"].drop(0, errors="ignore").astype(int).tolist()
    )


def split_design(frame: pd.DataFrame) -> tuple[pd.DataFrame, Design | None]:
    """Return the long form without the column that records its design, and that design if any."""
    if DESIGN not in frame.columns:
        return frame, None
    texts, frame = frame[DESIGN].dropna().unique(), frame.drop(columns=DESIGN)
    remedy = "drop that column, and give each analysis its design"
    if len(texts) != 1:
        raise DataError(f"{DESIGN!r} must record one design, and has {len(texts):,}; {remedy}")
    try:
        return frame, design_from_text(str(texts[0]), frame)
    except ValueError as error:
        raise DataError(f"{DESIGN!r} does not record a design: {error}; {remedy}") from error


def _with_standard_keys(frame: pd.DataFrame) -> pd.DataFrame:
    """Rename the keys of an SPSS or Stata file to `.imp` and `.id`.

    If it has both programs' names, the pair further left is the keys, and the other is data.
    """
    pairs = [pair for pair in LONG_FORM_KEYS.values() if set(pair) <= set(frame.columns)]
    if pairs and KEYS[0] not in frame.columns:
        check_names(frame)
        keys = min(pairs, key=lambda pair: frame.columns.get_loc(pair[0]))
        frame = frame.rename(columns=dict(zip(keys, KEYS, strict=True)))
    if absent := [key for key in KEYS if key not in frame.columns]:
        raise DataError(f"this is not the long form: it has no column {listing(absent)}")
    return frame


def _imputed_cells(
    number: int, table: pd.DataFrame, data: pd.DataFrame, gaps: dict[Hashable, np.ndarray]
) -> dict[Hashable, Any]:
    """Return a table's cells at the input's gaps, having checked that all the others agree."""
    if not table.index.equals(data.index):
        can_be_matched = data.index.is_unique and len(table) == len(data)
        if not can_be_matched or not data.index.isin(table.index).all():
            raise DataError(f"table {number} does not have the input's rows, by '.id'")
        table = table.loc[data.index]
    for name, rows in gaps.items():
        observed = np.delete(np.arange(len(data)), rows)
        if not table[name].iloc[observed].equals(data[name].iloc[observed]):
            raise DataError(f"table {number} differs from the input in observed cells of {name!r}")
    return {name: table[name].array.take(rows) for name, rows in gaps.items() if len(rows)}

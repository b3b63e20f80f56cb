"""SPSS, Stata and SAS files, with their value labels and declared missing codes."""

import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.attrs import CODES
from .._core.errors import DataError, listing
from .._core.files import extra
from .._core.series import as_floats, holds_numbers, is_whole

PROGRAMS = {"sav": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS transport"}
# Neither program takes the long form's own names. These are SPSS's, and `mi import ice`'s.
LONG_NAMES = {"sav": ("Imputation_", "Row_"), "dta": ("_mj", "_mi")}
_VALID_NAMES = {"sav": r"[^\W\d_][\w.@#$]{0,63}", "dta": r"[A-Za-z_]\w{0,31}"}
VARIABLES = "imputax_variables"  # the key in a frame's `attrs` of each column's description


def read_labelled(
    content: bytes, kind: str, encoding: str | None, notes: list[str]
) -> pd.DataFrame:
    readstat = extra("pyreadstat", "stats")
    try:
        table, meta = getattr(readstat, f"read_{kind}")(io.BytesIO(content), encoding=encoding)
        ranges = _missing_ranges(readstat, content, encoding) if kind == "sav" else {}
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeDecodeError) as error:
        raise DataError(f"it cannot be read as {PROGRAMS[kind]}: {error}") from error
    notes.append(f"{PROGRAMS[kind]}, with declared missing codes as gaps")
    codes, partly = {}, []
    for place, (name, column) in enumerate(table.items()):
        if not holds_numbers(column):
            column = column.mask(column.astype(object) == "").infer_objects()
        labels, seen = meta.variable_value_labels.get(name, {}), set(column.dropna().unique())
        for gap in ranges.get(name, ()):
            labels = {k: v for k, v in labels.items() if not gap["lo"] <= k <= gap["hi"]}
        if seen & labels.keys() and (not holds_numbers(column) or len(seen - labels.keys()) <= 10):
            ordered = meta.variable_measure.get(name) == "ordinal" or bool(seen - labels.keys())
            column, codes[name] = _as_categories(
                column, labels, seen, ordered and holds_numbers(column)
            )
        elif holds_numbers(column):
            partly += [f"{name} {code:g} {labels[code]!r}" for code in seen & labels.keys()]
            column = _whole_if_it_is(column)
        table.isetitem(place, column)
    if codes:
        notes.append(f"value labels are the levels of {listing(codes)}")
    if partly:
        notes.append(
            f"these labelled values are kept as amounts (missing overrides): {', '.join(partly)}"
        )
    table.attrs = {
        CODES: codes,
        VARIABLES: {k: v for k, v in meta.column_names_to_labels.items() if v},
    }
    return table


def _missing_ranges(readstat: Any, content: bytes, encoding: str | None) -> dict:
    settings = {"encoding": encoding, "metadataonly": True, "user_missing": True}
    return readstat.read_sav(io.BytesIO(content), **settings)[1].missing_ranges


def _as_categories(
    column: pd.Series, labels: dict, seen: set, ordered: bool
) -> tuple[pd.Series, list]:
    """An unlabelled code, as inside a scale, is its own label. Two codes never share one."""
    same_kind = (code for code in labels if isinstance(code, str) != holds_numbers(column))
    codes = sorted(seen.union(same_kind))
    bare = [str(code).removesuffix(".0") for code in codes]
    names = [labels.get(code) or own for code, own in zip(codes, bare, strict=True)]
    counts = Counter(names)
    names = [
        f"{name} ({own})" if counts[name] > 1 else name
        for name, own in zip(names, bare, strict=True)
    ]
    found = pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), names, ordered)
    plain = (code if isinstance(code, str) else float(code) for code in codes)
    return pd.Series(found), [list(pair) for pair in zip(plain, names, strict=True)]


def _whole_if_it_is(column: pd.Series) -> pd.Series:
    seen = as_floats(column.dropna())
    if not len(seen) or not is_whole(seen) or np.abs(seen).max() >= 2**53:
        return column.astype(float)
    return column.astype("Int64" if column.hasnans else np.int64)


def check_labelled(table: pd.DataFrame, kind: str) -> None:
    extra("pyreadstat", "stats")
    names = [str(name) for name in table.columns if name not in (".imp", ".id")]
    if odd := [name for name in names if not re.fullmatch(_VALID_NAMES[kind], name)]:
        raise DataError(
            f"{PROGRAMS[kind]} does not allow the names {listing(odd)}; rename them, or write CSV"
        )
    for name, column in table.select_dtypes("integer").items():
        if (column.abs() > 2**53).any():
            raise DataError(
                f"{PROGRAMS[kind]} would round the numbers in {name!r}; write CSV or Parquet"
            )


def write_labelled(table: pd.DataFrame, attrs: dict, path: Path, kind: str) -> None:
    readstat, labels, measures, columns = extra("pyreadstat", "stats"), {}, {}, {}
    renamed = dict(zip((".imp", ".id"), LONG_NAMES[kind], strict=True))
    for original, column in table.items():
        name = renamed.get(original, str(original))
        if isinstance(column.dtype, pd.CategoricalDtype):
            measures[name] = "ordinal" if column.dtype.ordered else "nominal"
            column, labels[name] = _as_codes(column, attrs.get(CODES, {}).get(original, []), kind)
        elif holds_numbers(column) or pd.api.types.infer_dtype(column) == "boolean":
            column = pd.Series(as_floats(column))
        columns[name] = column.reset_index(drop=True)
    described = {
        str(name): text for name, text in attrs.get(VARIABLES, {}).items() if name in columns
    }
    settings: dict[str, Any] = {"variable_measure": measures} if kind == "sav" else {}
    try:
        getattr(readstat, f"write_{kind}")(
            pd.DataFrame(columns),
            str(path),
            column_labels=described,
            variable_value_labels={name: own for name, own in labels.items() if own},
            **settings,
        )
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        raise DataError(f"the table cannot be written for {PROGRAMS[kind]}: {error}") from error


def _as_codes(column: pd.Series, known: list, kind: str) -> tuple[pd.Series, dict]:
    """The codes that the levels were read with, or else 1, 2, … Numbers stand for themselves."""
    levels, by_label = column.cat.categories, {label: code for code, label in known}
    if holds_numbers(levels.to_series()):
        return column.astype(float), {}
    codes: list[Any] = [by_label.get(level) for level in levels]
    if None in codes or (kind == "dta" and any(isinstance(own, str) or own % 1 for own in codes)):
        codes = list(range(1, len(levels) + 1))
    codes = [own if isinstance(own, str) or own % 1 else int(own) for own in codes]
    cells = pd.Series(codes).reindex(column.cat.codes).reset_index(drop=True)
    pairs = zip(codes, map(str, levels), strict=True)
    return cells, {code: label for code, label in pairs if label != str(code)}

"""Reading SPSS, Stata and SAS files, with their value labels and declared missing codes."""

import io
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._core.attrs import CODES, VARIABLES
from .._core.errors import DataError, listing
from .._core.files import extra
from .._core.series import is_whole
from .labelled_times import read_times
from .missing_codes import Codes, blank_column, codes_by_column, holds_code

PROGRAMS = {
    "sav": "SPSS",
    "por": "SPSS portable",
    "dta": "Stata",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
}
MOST_UNLABELLED = 10  # values, beyond which a column with value labels is an amount
_LIKE_MISSING_CODE = re.compile(r"-[\d.]+|0|9*[6-9]|9+\.9+|([678])\1+")


def read_labelled(
    content: bytes, kind: str, encoding: str | None, missing: Codes, notes: list[str]
) -> pd.DataFrame:
    """Return the file's table, with its value and variable labels in `attrs`."""
    table, metadata, declared_ranges = _read_file(content, kind, encoding)
    notes.append(f"{PROGRAMS[kind]}, with declared missing codes as gaps")
    missing_codes = codes_by_column(missing, table.columns)
    value_labels, categorical, labelled_amounts = {}, [], []
    for position, (name, column) in enumerate(table.items()):
        storage = metadata.readstat_variable_types[name]
        codes = missing_codes[name]
        if storage == "string":
            column = column.mask(column.astype(object) == "").infer_objects()
        else:
            column = column.astype(np.float32 if storage == "float" else float)
            display_format = metadata.original_variable_types[name] or ""
            if (times := read_times(column, display_format, kind, codes, notes)) is not None:
                table.isetitem(position, blank_column(times, codes, notes))
                continue

        # Missing codes go first, so that they have no say in what kind of variable this is.
        labels = {
            code: label
            for code, label in metadata.variable_value_labels.get(name, {}).items()
            if isinstance(code, str) == (storage == "string")  # Stata's .a to .z come as text
            and not any(span["lo"] <= code <= span["hi"] for span in declared_ranges.get(name, ()))
        }
        gap_labels = _labels_of_missing_codes(labels, codes)
        column = blank_column(column, [*codes, *gap_labels], notes)
        labels = {code: label for code, label in labels.items() if code not in gap_labels}

        seen = set(column.dropna().unique().tolist()) if labels else set()
        unlabelled = seen - labels.keys()
        if seen & labels.keys() and (storage == "string" or len(unlabelled) <= MOST_UNLABELLED):
            ordered = storage != "string" and (
                _is_scale(name, set(labels), unlabelled, notes)
                or metadata.variable_measure.get(name) == "ordinal"
            )
            column, labels = _as_categorical(column, labels, seen, ordered)
            categorical.append(name)
        elif storage != "string":
            for code in sorted(seen & labels.keys()):
                labelled_amounts.append(f"{name} {code:g} {labels[code]!r}")
            column = _in_natural_dtype(column, notes)
        if labels:
            value_labels[name] = [[code, label] for code, label in labels.items()]
        table.isetitem(position, column)

    if categorical:
        notes.append(f"value labels are the levels of {listing(categorical)}")
    if labelled_amounts:
        notes.append(
            "these labelled values are kept as amounts (missing overrides): "
            + ", ".join(labelled_amounts)
        )
    variable_labels = {name: text for name, text in metadata.column_names_to_labels.items() if text}
    table.attrs = {CODES: value_labels, VARIABLES: variable_labels}
    return table


def _read_file(content: bytes, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any, dict]:
    """Return the cells as stored, pyreadstat's metadata, and SPSS's ranges of missing codes."""
    readstat = extra("pyreadstat", "stats")
    read = getattr(readstat, f"read_{kind}")
    options: dict[str, Any] = {"disable_datetime_conversion": True}
    if encoding:
        options["encoding"] = encoding
    try:
        table, metadata = read(io.BytesIO(content), **options)
        if kind != "sav":
            return table, metadata, {}
        _, declared = read(io.BytesIO(content), metadataonly=True, user_missing=True, **options)
        return table, metadata, declared.missing_ranges
    except (
        readstat.ReadstatError,
        readstat.PyreadstatError,
        ArithmeticError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise DataError(f"it cannot be read as {PROGRAMS[kind]}: {error}") from error


def _labels_of_missing_codes(labels: dict, codes: list) -> list:
    """Return the labelled codes that the user calls missing, by the code or by its label."""
    if not codes or not labels:
        return []
    by_code = holds_code(pd.Series(list(labels)), codes)
    by_label = holds_code(pd.Series(list(labels.values())), codes)
    return [code for code, named in zip(labels, by_code | by_label, strict=True) if named]


def _is_scale(name: str, labelled: set, unlabelled: set, notes: list[str]) -> bool:
    """Return whether the codes without a label show a variable to be ordered.

    They do where they fill in a scale with labelled ends, or a count with a labelled top code. A
    stray code such as -99 or 98, or one level whose label was forgotten, shows nothing.
    """
    codes = labelled | unlabelled
    inside = {code for code in unlabelled if min(labelled) < code < max(labelled)}
    steps = {code for code in unlabelled if not _LIKE_MISSING_CODE.fullmatch(f"{code:g}")}
    steps |= {code for code in inside if abs(code) < 10 and {code - 1, code + 1} <= codes}
    is_scale = bool(steps & inside or len(steps) > 1 or (steps and len(labelled) == 1))
    strays = unlabelled - steps
    if is_scale:
        lowest, highest = min(labelled | steps), max(labelled | steps)
        strays = {code for code in strays if not lowest - 1 <= code <= highest + 1}
    if strays:
        shown = ", ".join(f"{code:g}" for code in sorted(strays))
        notes.append(f"the unlabelled codes {shown} are levels of {name!r} (missing overrides)")
    return is_scale


def _as_categorical(
    column: pd.Series, labels: dict, seen: set, ordered: bool
) -> tuple[pd.Series, dict]:
    """Return the column with its labels as levels, in the order of the codes, and each code's.

    A code without a label is its own label. Codes that share a label have the code added to it.
    """
    codes = sorted(seen.union(labels))
    printed = {code: _code_text(code) for code in codes}
    if len(set(printed.values())) < len(codes):
        printed = {code: repr(code) for code in codes}
    levels = {code: labels.get(code) or printed[code] for code in codes}
    while shared := {level for level, count in Counter(levels.values()).items() if count > 1}:
        for code, level in levels.items():
            if level in shared:
                levels[code] = f"{level} ({printed[code]})"
    positions = pd.Index(codes).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(positions, list(levels.values()), ordered)), levels


def _code_text(code: str | float) -> str:
    if isinstance(code, str):
        return code
    single = _is_widened_single(np.array([code], float))
    return str(np.float32(code) if single else code).removesuffix(".0")


def _in_natural_dtype(column: pd.Series, notes: list[str]) -> pd.Series:
    """Return whole numbers as integers, and numbers recorded in single precision as `float32`.

    Rules allow a `float32` column its rounding error, without which few totals would add up.
    """
    values = column.dropna().to_numpy()
    if not len(values):
        return column.astype(float)
    exact_up_to = 2 ** (np.finfo(values.dtype).nmant + 1)
    if is_whole(values) and np.abs(values).max() < exact_up_to:
        return column.astype("Int64" if column.hasnans else np.int64)
    if values.dtype == float and _is_widened_single(values):
        notes.append(f"{column.name!r} holds single-precision numbers")
        return column.astype(np.float32)
    return column


def _is_widened_single(values: np.ndarray) -> bool:
    """Return whether doubles are all copies of singles, with tails as in 12.300000190734863."""
    with np.errstate(over="ignore"):
        if not (values.astype(np.float32) == values).all():
            return False
    fractions = values[values != np.rint(values)][:1000].tolist()
    return any(float(f"{value:.12g}") != value for value in fractions)

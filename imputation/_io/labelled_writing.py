"""Writing SPSS and Stata files, with value labels and variable labels."""

import re
from collections import Counter
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.attrs import CODES, VARIABLES
from .._core.errors import DataError, listing
from .._core.files import extra
from .._core.series import as_floats, holds_numbers
from .labelled import PROGRAMS
from .labelled_times import times_as_numbers

# Neither program allows `.imp` and `.id` as names. These are SPSS's, and `mi import ice`'s.
LONG_FORM_KEYS = {"sav": ("Imputation_", "Row_"), "dta": ("_mj", "_mi")}
_VALID_NAMES = {"sav": r"[^\W\d_][\w.@#$]{0,63}", "dta": r"[^\W\d]\w{0,31}"}
_VALUE_LABEL_BYTES = {"sav": 120, "dta": 32_000}
_VARIABLE_LABEL_BYTES = {"sav": 255, "dta": 320}
# Beyond these, each program takes a number for a missing value.
_NUMBER_RANGES = {"sav": (-1.797693134862315e308, np.inf), "dta": (-8.988e307, 8.988e307)}
_STATA_LABELLED_RANGE = range(-2_147_483_647, 2_147_483_621)


class _Variable(NamedTuple):
    """A column as the file stores it: numbers or text, and what describes them."""

    cells: Any
    value_labels: dict
    display_format: str | None = None
    measure: str | None = None  # SPSS's level of measurement


def check_labelled(data: pd.DataFrame, kind: str, long_form: bool) -> None:
    """Refuse a table whose names or cells the program cannot hold."""
    extra("pyreadstat", "stats")
    program = PROGRAMS[kind]
    names = [str(name) for name in data.columns]
    if invalid := [name for name in names if not re.fullmatch(_VALID_NAMES[kind], name)]:
        raise DataError(
            f"{program} does not allow the names {listing(invalid)}; rename them, or write CSV"
        )
    fold = str.casefold if kind == "sav" else str
    keys = LONG_FORM_KEYS[kind] if long_form else ()
    if taken := [name for name in names if fold(name) in map(fold, keys)]:
        raise DataError(
            f"the long form for {program} needs the names {listing(keys)} for its keys; rename the "
            f"column {listing(taken)}, or write one file a table with {{}} in the name"
        )
    counts = Counter(map(fold, names))
    if alike := [name for name in names if counts[fold(name)] > 1]:
        raise DataError(f"{program} cannot tell the names {listing(alike)} apart; rename them")
    for _, column in data.items():
        _as_variable(column, {}, kind, [])


def write_labelled(
    table: pd.DataFrame, attrs: dict, path: Path, kind: str, cautions: list[str]
) -> None:
    """Write a table with the labels in `attrs`. What the file cannot hold goes to `cautions`."""
    readstat = extra("pyreadstat", "stats")
    file_names: dict[Hashable, str] = dict(zip((".imp", ".id"), LONG_FORM_KEYS[kind], strict=True))
    variables, descriptions = {}, {}
    for name, column in table.items():
        file_name = file_names.get(name, str(name))
        labels = dict(map(tuple, attrs.get(CODES, {}).get(name, [])))
        variables[file_name] = _as_variable(column, labels, kind, cautions)
        if text := attrs.get(VARIABLES, {}).get(name):
            limit = _VARIABLE_LABEL_BYTES[kind]
            descriptions[file_name] = _shortened(text, limit, name, "variable label", cautions)

    def write(names: list[str]) -> None:
        def described(field: str) -> dict:
            return {name: value for name in names if (value := getattr(variables[name], field))}

        getattr(readstat, f"write_{kind}")(
            pd.DataFrame({name: variables[name].cells for name in names}),
            str(path),
            column_labels=descriptions,
            variable_value_labels=described("value_labels"),
            variable_format=described("display_format"),
            **({"variable_measure": described("measure")} if kind == "sav" else {}),
        )

    failures = (readstat.ReadstatError, readstat.PyreadstatError)
    try:
        write(list(variables))
    except failures as error:
        culprit = "the table"
        for file_name in variables:  # the library's message names no column
            try:
                write([file_name])
            except failures:
                culprit = f"column {file_name!r}"
                break
        raise DataError(f"{culprit} cannot be written for {PROGRAMS[kind]}: {error}") from error


def _as_variable(column: pd.Series, labels: dict, kind: str, cautions: list[str]) -> _Variable:
    """Convert a column for the file. `labels` are the value labels that it was read with."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        variable = _as_coded(column, labels, kind, cautions)
    elif holds_numbers(column) or pd.api.types.infer_dtype(column) == "boolean":
        kept = {code: label for code, label in labels.items() if _can_label(code, kind, False)}
        variable = _Variable(_as_doubles(column, kind), kept)
    elif times := times_as_numbers(column, kind, cautions):
        numbers, display_format = times
        return _Variable(numbers, {}, display_format)
    else:
        kept = {code: label for code, label in labels.items() if _can_label(code, kind, True)}
        variable = _Variable(_as_texts(column, kind), kept)
    if variable.measure is None and (lost := labels.keys() - variable.value_labels.keys()):
        cautions.append(
            f"{PROGRAMS[kind]} cannot label the values {listing(sorted(lost, key=str))} of "
            f"{column.name!r}, so their labels are left out"
        )
    limit = _VALUE_LABEL_BYTES[kind]
    return variable._replace(
        value_labels={
            code: _shortened(label, limit, column.name, "value labels", cautions)
            for code, label in variable.value_labels.items()
        }
    )


def _as_coded(column: pd.Series, labels: dict, kind: str, cautions: list[str]) -> _Variable:
    """Convert a categorical to the codes that it was read with, or else to 1, 2, ….

    Levels that are numbers stand for themselves.
    """
    levels = column.cat.categories
    measure = "ordinal" if column.cat.ordered else "nominal"
    if holds_numbers(levels.to_series()):
        if column.cat.ordered and not levels.is_monotonic_increasing:
            cautions.append(
                f"{PROGRAMS[kind]} orders numbers by size, so {column.name!r} loses its order "
                f"{listing(levels)}; Parquet keeps it"
            )
        numbers = _as_doubles(levels.to_series(name=column.name), kind)
        return _Variable(np.append(numbers, np.nan)[column.cat.codes], {}, None, measure)

    code_of = {label: code for code, label in labels.items()}
    codes: list[Any] = [code_of.get(level) for level in levels]
    as_text = any(isinstance(code, str) for code in codes)
    if not all(code is not None and _can_label(code, kind, as_text) for code in codes):
        codes, as_text = list(range(1, len(levels) + 1)), False
        if labels:
            cautions.append(
                f"the levels of {column.name!r} cannot keep their codes, and get 1, 2, …"
            )
    cells = np.array([*codes, None], object if as_text else float)[column.cat.codes]
    texts = _as_texts(pd.Series(list(map(str, levels)), name=column.name, dtype=object), kind)
    value_labels = {
        code: text
        for code, text in zip(codes, texts, strict=True)
        if text != (code if as_text else str(code).removesuffix(".0"))
    }
    return _Variable(cells, value_labels, None, measure)


def _can_label(code: Any, kind: str, of_text: bool) -> bool:
    """Return whether a variable of text, or of numbers, can have a label for this code."""
    if isinstance(code, str) != of_text:
        return False
    return kind == "sav" or (not of_text and code % 1 == 0 and int(code) in _STATA_LABELLED_RANGE)


def _as_doubles(column: pd.Series, kind: str) -> np.ndarray:
    """Return the numbers in double precision, if the program can hold them all exactly."""
    try:
        values = as_floats(column)
        rounded = any(float(cell) != cell for cell in column[np.abs(values) >= 2**53].tolist())
    except OverflowError:
        rounded = True
    if rounded:
        raise DataError(
            f"{PROGRAMS[kind]} would round the numbers in {column.name!r}; write CSV or Parquet"
        )
    lowest, highest = _NUMBER_RANGES[kind]
    outside = ((values < lowest) | (values > highest)) & (np.isfinite(values) | (kind == "dta"))
    if outside.any():
        raise DataError(
            f"{PROGRAMS[kind]} cannot hold {listing(np.unique(values[outside]))} in "
            f"{column.name!r}; write CSV or Parquet"
        )
    return values


def _as_texts(column: pd.Series, kind: str) -> np.ndarray:
    """Return the cells as text. In both programs an empty string is the missing value."""
    texts = [
        "" if missing else str(cell) for cell, missing in zip(column, column.isna(), strict=True)
    ]
    if any("\0" in text for text in texts):
        raise DataError(
            f"{PROGRAMS[kind]} would cut the text in {column.name!r} at its NUL character; remove "
            "it, or write Parquet"
        )
    if kind == "sav" and any(len(text.encode(errors="replace")) > 32_767 for text in texts):
        raise DataError(f"column {column.name!r} has text too long for SPSS; write CSV or Parquet")
    return np.array(texts, object)


def _shortened(text: str, most_bytes: int, name: Hashable, what: str, cautions: list[str]) -> str:
    """Cut a label to what the file holds, between characters."""
    if len(text.encode()) > most_bytes:
        cautions.append(f"the file holds only {most_bytes} bytes of the {what} of {name!r}")
    return text.encode()[:most_bytes].decode(errors="ignore")

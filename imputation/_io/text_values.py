"""From cells of text to typed columns: gaps, numbers and their marks, codes and labels."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing

MISSING_TEXT = {"", "NA"}  # as R writes a gap
MISSING_NUMBER = {
    "",
    ".",
    "-",
    "–",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "none",
    "null",
    "<na>",
    "#n/a",
    "#null!",
    "\\n",
}
DOUBTFUL = {"NA", "N/A", "n/a", "None", "none", "NULL", "null", "NaN", "nan", ".", "?", "#N/A"}
_SPACES = " \u00a0\u202f\u2009'’"  # that may part thousands
_CODE = re.compile(r"[+-]?(0\d+|\d{19,})|\+\d{7,}")  # digits that would not survive as a number


def _number(point: str, other: str) -> re.Pattern:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)"
    return re.compile(
        rf"[-+−]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf(inity)?)", re.I | re.A
    )


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_PLAIN = {
    point: str.maketrans({point: ".", "−": "-"} | dict.fromkeys(other + _SPACES))
    for point, other in (".,", ",.")
}


class Conventions(NamedTuple):
    separator: str | None
    decimal: str | None
    missing: dict[Hashable, list]
    not_missing: dict[Hashable, list]


class _Column(NamedTuple):
    """A column as its distinct cells, which are text but for a workbook's typed ones."""

    name: Hashable
    codes: np.ndarray
    cells: list[Any]
    numbers: dict[int, Any]  # the cells that are not gaps, if this is a column of numbers
    marks: str  # the decimal marks under which they all are numbers; none if it makes no odds


def parse_columns(cells: pd.DataFrame, given: Conventions, notes: list[str]) -> pd.DataFrame:
    columns = [_examine(name, column, given) for name, column in cells.items()]
    plain = {own.marks for own in columns if len(own.marks) == 1}
    parsed, commas = [], []
    for own in columns:
        if own.numbers:
            mark = _decimal_mark(own, plain, given)
            commas += [own.name] * (mark == "," and bool(own.marks))
            if mark == "." and any("," in str(cell) for cell in own.numbers.values()):
                notes.append(f"commas part the thousands in {own.name!r}")
            parsed.append(_as_numbers(own, mark))
        else:
            parsed.append(_as_labels(own, given, notes))
    if commas:
        notes.append(f"the decimal mark is ',' in {listing(commas)}")
    if (
        len(columns) > 1
        and all(_NUMBERS["."].fullmatch(str(own.name)) for own in columns)
        and any("." in str(own.name) for own in columns)
    ):
        raise DataError(
            "the first row holds numbers, not names; if there is no header, give 0 as its line"
        )
    return pd.DataFrame(dict(enumerate(parsed))).set_axis(list(cells.columns), axis=1)


def _examine(name: Hashable, column: pd.Series, given: Conventions) -> _Column:
    codes, distinct = pd.factorize(column)
    cells = [own.strip() if isinstance(own, str) else own for own in distinct.tolist()]
    gaps = (MISSING_NUMBER - {str(own).lower() for own in given.not_missing[name]}) | {
        str(own).lower() for own in given.missing[name] if not _NUMBERS["."].fullmatch(str(own))
    }
    seen = {
        k: own for k, own in enumerate(cells) if not (isinstance(own, str) and own.lower() in gaps)
    }
    texts = [own for own in seen.values() if isinstance(own, str)]
    typed = all(isinstance(own, str) or type(own) in (int, float) for own in seen.values())
    marks = "".join(
        mark for mark in given.decimal or ".," if all(map(_NUMBERS[mark].fullmatch, texts))
    )
    if not typed or not marks or any(map(_CODE.fullmatch, texts)):
        return _Column(name, codes, distinct.tolist(), {}, "")
    return _Column(
        name, codes, distinct.tolist(), seen, marks * any("." in own or "," in own for own in texts)
    )


def _decimal_mark(column: _Column, plain: set[str], given: Conventions) -> str:
    """A column such as 1.250 fits both. The file's other columns decide, or else its separator."""
    if len(column.marks) < 2:
        return column.marks or "."
    example = next(own for own in column.numbers.values() if re.search("[.,]", str(own)))
    if len(plain) == 1:
        return next(iter(plain))
    if not plain and (given.separator == "," or ("." in example and given.separator != ";")):
        return "."
    raise DataError(
        f"column {column.name!r} holds numbers such as {example}, whose mark may part decimals or "
        "thousands; give the decimal mark"
    )


def _as_numbers(column: _Column, mark: str) -> Any:
    cells = [
        own.translate(_PLAIN[mark]) if isinstance(own, str) else own
        for own in column.numbers.values()
    ]
    whole = all(
        own.lstrip("+-").isdigit() if isinstance(own, str) else own % 1 == 0 for own in cells
    )
    places = np.full(len(column.cells), -1)
    places[list(column.numbers)] = range(len(cells))
    rows = places[column.codes]
    if not whole or max(abs(int(own)) for own in cells) >= 2**63:
        return np.array([*map(float, cells), np.nan])[rows]
    values = np.array([*map(int, cells), 0])[rows]
    return pd.arrays.IntegerArray(values, rows < 0) if (rows < 0).any() else values


def _as_labels(column: _Column, given: Conventions, notes: list[str]) -> pd.Series:
    kept = set(map(str, given.not_missing[column.name]))
    bare = [own.strip() if isinstance(own, str) else own for own in column.cells]
    # Among codes and truth values, as among numbers, no word is a real answer.
    rest = {str(own).lower() for own in bare} - MISSING_NUMBER
    strict = bool(rest) and (rest <= {"true", "false"} or all(map(str.isdigit, rest)))
    gaps = [
        own not in kept and (own in MISSING_TEXT or (strict and str(own).lower() in MISSING_NUMBER))
        for own in bare
    ]
    for is_gap, reading in (
        (True, "a gap (not_missing overrides)"),
        (False, "an answer (missing overrides)"),
    ):
        doubtful = {own for own, gap in zip(bare, gaps, strict=True) if gap == is_gap} & DOUBTFUL
        if rest and not strict and (doubtful := doubtful - kept - set(given.missing[column.name])):
            notes.append(f"{listing(sorted(doubtful))} in {column.name!r} is read as {reading}")
    cells = [np.nan if gap else own for own, gap in zip(bare, gaps, strict=True)]
    if len({type(own) for own, gap in zip(cells, gaps, strict=True) if not gap}) > 1:
        cells = [own if gap else _as_text(own) for own, gap in zip(cells, gaps, strict=True)]
    found = pd.Series(cells, dtype=object).infer_objects().take(column.codes).reset_index(drop=True)
    return (
        found.astype("boolean")
        if pd.api.types.infer_dtype(found) == "boolean" and any(gaps)
        else found
    )


def _as_text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell)

"""Reading the numbers in cells of text, whatever their digits, marks and signs."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing

# Among numbers these are gaps, in any letter case. Among labels, "None" may be a real answer.
MISSING_NUMBER = {
    *("", ".", "-", "--", "---", "–", "—", "?"),
    *("na", "n/a", "n.a.", "nan", "none", "null", "<na>", "\\n"),
    *("#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),  # Excel's errors
}
_GROUPING = " \u00a0\u202f\u2009'’"  # may separate thousands, whatever the decimal mark
_CODE = re.compile(r"[+-]?(0\d+|\d{19,})|\+\d{7,}")  # digits that would not survive as a number
_ACCOUNTING_NEGATIVE = re.compile(r"\(([\d.,][^()]*)\)|([\d.,].*)-")  # (1.50) or 1.50-
# Arabic marks, other minus signs, and invisible marks of direction and width.
_SIGNS = {"\u066b": ".", "\u066c": " ", "−": "-", "–": "-", "‐": "-"} | dict.fromkeys(
    "\u200b\u200e\u200f\u061c\u202a\u202b\u202c\ufeff", ""
)


def _number_pattern(point: str, comma: str) -> re.Pattern:
    thousands = rf"[1-9]\d{{0,2}}([{comma}{_GROUPING}]\d{{3}})+"
    lakhs = rf"[1-9]\d?([{comma}]\d\d)+[{comma}]\d{{3}}" if comma == "," else thousands
    digits = rf"(\d+|{thousands}|{lakhs})([{point}]\d*)?|[{point}]\d+"
    return re.compile(rf"[-+]?(({digits})(e[-+]?\d+)?|inf(inity)?)", re.I | re.A)


# Both by decimal mark: what a number looks like, and how to turn it into one that Python reads.
NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    point: str.maketrans({point: "."} | dict.fromkeys(comma + _GROUPING))
    for point, comma in (".,", ",.")
}


class Dialect(NamedTuple):
    """How a text file is written. A workbook has no separator."""

    separator: str | None = None
    na_is_gap: bool = False  # for certain, since the file's other text is in quotes


class Conventions(NamedTuple):
    """What is known of how a file writes its cells. The codes are by column."""

    dialect: Dialect
    decimal: str | None
    missing: dict[Hashable, list]
    not_missing: dict[Hashable, list]


class TextColumn(NamedTuple):
    """A column by its distinct cells. They are text, but for a workbook's numbers and dates."""

    name: Hashable
    codes: np.ndarray  # each row's position among the cells
    cells: list[Any]
    numbers: dict[int, Any]  # by position, the observed cells if all are numbers; otherwise empty
    marks: str  # the decimal marks under which all are numbers; empty if no cell has a mark


def numeric_columns(
    columns: list[TextColumn], conventions: Conventions, notes: list[str]
) -> dict[int, Any]:
    """Return the values of each column of numbers, by its position."""
    certain_marks = {column.marks for column in columns if len(column.marks) == 1}
    numbers, with_decimal_commas = {}, []
    for position, column in enumerate(columns):
        if not column.numbers:
            continue
        mark = _decimal_mark(column, certain_marks, conventions.dialect.separator)
        if mark == ",":
            with_decimal_commas.append(column.name)
        elif column.marks and any("," in str(cell) for cell in column.numbers.values()):
            notes.append(f"commas part the thousands in {column.name!r}")
        numbers[position] = _as_numbers(column, mark)
    if with_decimal_commas:
        notes.append(f"the decimal mark is ',' in {listing(with_decimal_commas)}")
    return numbers


def with_ascii_digits(text: str) -> str:
    """Return stripped text with the digits of any script, and full-width signs, as ASCII."""
    if text.isascii():
        return text.strip()
    return "".join(map(_ascii_character, text)).strip()


def _ascii_character(character: str) -> str:
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    if "！" <= character <= "～":
        return unicodedata.normalize("NFKC", character)
    return _SIGNS.get(character, character)


def examine(
    name: Hashable, column: pd.Series, conventions: Conventions, notes: list[str]
) -> TextColumn:
    """Find a column's distinct cells, and whether those that are observed are all numbers."""
    codes, distinct = pd.factorize(column)
    cells = distinct.tolist()
    labels = TextColumn(name, codes, cells, {}, "")
    answers = {with_ascii_digits(str(code)).lower() for code in conventions.not_missing[name]}
    gaps = MISSING_NUMBER - answers
    for code in (with_ascii_digits(str(code)).lower() for code in conventions.missing[name]):
        # A plain number is blanked later, by its value, so that -99 matches -99.0 too.
        if not re.fullmatch(r"[-+]?[\d.]+", code) or _CODE.fullmatch(code):
            gaps.add(code)

    observed = {}
    for position, cell in enumerate(cells):
        if isinstance(cell, str):
            cell = with_ascii_digits(cell)
            if cell.lower() in gaps:
                continue
            if cell[:1].isalpha() and cell[:3].lower() != "inf":
                return labels
        elif type(cell) not in (int, float):
            return labels
        observed[position] = cell

    allowed_marks = conventions.decimal or ".,"
    marks = _fitting_marks(observed, allowed_marks)
    if marks is None and (negatives := _accounting_negatives(observed)):
        observed |= negatives
        if (marks := _fitting_marks(observed, allowed_marks)) is not None:
            notes.append(f"numbers such as {cells[min(negatives)]!r} in {name!r} are negative")
    return labels if marks is None else TextColumn(name, codes, cells, observed, marks)


def _fitting_marks(observed: dict[int, Any], allowed: str) -> str | None:
    """Return `TextColumn.marks`, or None if the cells are not all numbers."""
    texts = [cell for cell in observed.values() if isinstance(cell, str)]
    marks = "".join(mark for mark in allowed if all(map(NUMBERS[mark].fullmatch, texts)))
    if not marks or any(map(_CODE.fullmatch, texts)):
        return None
    return marks if any("." in text or "," in text for text in texts) else ""


def _accounting_negatives(observed: dict[int, Any]) -> dict[int, str]:
    """Return the cells such as (1.50) and 1.50-, rewritten with a leading minus sign.

    A few whole numbers in such forms are more likely labels, such as the grade 2-.
    """
    negatives = {
        position: "-" + (match[1] or match[2]).strip()
        for position, cell in observed.items()
        if isinstance(cell, str) and (match := _ACCOUNTING_NEGATIVE.fullmatch(cell))
    }
    has_marks = any(re.search(r"[.,]\d", text) for text in negatives.values())
    return negatives if has_marks or len(observed) - len(negatives) > 20 else {}


def _decimal_mark(column: TextColumn, certain_marks: set[str], separator: str | None) -> str:
    """Return a column's decimal mark.

    Numbers such as 1.250 fit both. Then the file's other columns decide, or else its separator.
    """
    if len(column.marks) < 2:
        return column.marks or "."
    if len(certain_marks) == 1:
        return next(iter(certain_marks))
    texts = (cell for cell in column.numbers.values() if isinstance(cell, str))
    example = next(text for text in texts if re.search("[.,]", text))
    if not certain_marks and (separator == "," or ("." in example and separator != ";")):
        return "."
    raise DataError(
        f"column {column.name!r} holds numbers such as {example}, whose mark may part decimals or "
        "thousands; give the decimal mark"
    )


def _as_numbers(column: TextColumn, mark: str) -> Any:
    """Return integers if every number is written as one and fits in 64 bits, and else floats."""
    numbers = [
        cell.translate(_TO_PYTHON[mark]) if isinstance(cell, str) else cell
        for cell in column.numbers.values()
    ]
    positions = np.full(len(column.cells), -1)
    positions[list(column.numbers)] = range(len(numbers))
    rows = positions[column.codes]  # -1 for a missing value, which picks the filler put last
    if not all(map(_is_int64, numbers)):
        return np.array([*map(float, numbers), np.nan])[rows]
    values = np.array([*map(int, numbers), 0])[rows]
    return pd.arrays.IntegerArray(values, rows < 0) if (rows < 0).any() else values


def _is_int64(number: Any) -> bool:
    if isinstance(number, str):
        return number.lstrip("+-").isdigit() and len(number) < 21 and abs(int(number)) < 2**63
    return number % 1 == 0 and abs(number) < 2**63


def cell_text(cell: Any) -> str:
    """Return a workbook's cell as text. Its whole numbers are floats, and lose their ".0"."""
    return str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell)

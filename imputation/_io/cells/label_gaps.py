"""Telling the gaps among labels, where NA may be R's mark for one, or the code of Namibia."""

import re
from typing import Any

from ..._core.errors import DataError, listing
from .text_values import MISSING_NUMBER, Conventions, TextColumn

# Python's reader drops a cell's quotes, so "NA" gains a rare space, which is stripped at the end.
QUOTED_NA = "NA\u2029"
# Labels that could be meant either way, so that the notes say how they were read.
_DOUBTFUL = {"NA", "N/A", "n/a", "None", "none", "NULL", "null", "NaN", "nan", ".", "?", "#N/A"}
_DIGITS_OR_DATE = re.compile(r"\d+|\d{1,4}([-/.])\d\d?\1\d{2,4}([ t][-+\d:.z ]+)?")


def gaps_among_labels(
    columns: list[TextColumn], conventions: Conventions, notes: list[str]
) -> list[set[str]]:
    """Return each column's cells that are gaps. Among words, the whole file decides on NA."""
    gaps, worded, sure_gaps = [], [], set[str]()
    for column in columns:
        answers = set(map(str, conventions.not_missing[column.name]))
        codes = set(map(str, conventions.missing[column.name]))
        unread = [cell for place, cell in enumerate(column.cells) if place not in column.numbers]
        texts = {cell for cell in unread if isinstance(cell, str) and cell.strip() not in answers}
        is_typed = any(not isinstance(cell, str) for cell in unread)
        if column.numbers or _is_wordless(column.cells, codes):
            marks = {cell for cell in texts if cell.strip().lower() in MISSING_NUMBER}
            sure_gaps |= set(map(_mark, marks))
        else:
            marks = {cell for cell in texts if not cell.strip()}
            worded.append((column.name, texts, codes, marks))
        # A missing code must not turn the dates around it into text.
        marks |= {cell for cell in texts if is_typed and cell.strip() in codes}
        gaps.append(marks)

    has_empty_labels = any(marks for *_, marks in worded)
    has_codes = any(conventions.missing.values())
    for name, texts, codes, marks in worded:
        doubtful = sorted(cell for cell in texts if cell.strip() in _DOUBTFUL - codes)
        for cell in (cell for cell in doubtful if cell.strip() == "NA"):
            is_sure = conventions.dialect.na_is_gap and cell != QUOTED_NA
            is_gap = is_sure or _na_is_gap(_mark(cell), sure_gaps, has_empty_labels, has_codes)
            if is_gap is None:
                raise DataError(
                    f"'NA' in {name!r} may be a gap or an answer, since the file has other marks "
                    "for gaps too; give NA as missing, or for this column as not_missing"
                )
            marks |= {cell} if is_gap else set()
        for cells, reading in (
            (marks.intersection(doubtful), "a gap (not_missing overrides)"),
            (set(doubtful) - marks, "an answer (missing overrides)"),
        ):
            if labels := sorted({cell.strip() for cell in cells}):
                notes.append(f"{listing(labels)} in {name!r} is read as {reading}")
    return gaps


def _na_is_gap(
    mark: str, sure_gaps: set[str], has_empty_labels: bool, has_codes: bool
) -> bool | None:
    """Return whether NA among words is a gap, or None if the file does not tell.

    Args:
        mark: NA or `QUOTED_NA`.
        sure_gaps: the marks of the gaps among numbers and dates, where none can be an answer.
        has_empty_labels: whether a column of words has an empty cell.
        has_codes: whether the user has given codes for gaps.
    """
    if mark in sure_gaps:
        return None if "" in sure_gaps else True
    if mark == QUOTED_NA or has_empty_labels or sure_gaps - {"NaN"}:  # R writes NaN too
        return False
    return None if has_codes else True


def _mark(cell: str) -> str:
    return cell if cell == QUOTED_NA else cell.strip()


def _is_wordless(cells: list[Any], codes: set[str]) -> bool:
    """Return whether a column has only dates, digits or truth values, beside marks of gaps.

    Among those, as among numbers, "N/A" is never a real answer.
    """
    texts = {cell.strip().lower() for cell in cells if isinstance(cell, str)}
    words = texts - MISSING_NUMBER - {code.lower() for code in codes}
    if not words:
        return any(not isinstance(cell, str) for cell in cells)
    return words <= {"true", "false"} or all(map(_DIGITS_OR_DATE.fullmatch, words))

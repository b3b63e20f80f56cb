"""Choosing the sheet of a workbook that holds the table, among those of notes."""

import re
from typing import Any

from .._core.errors import DataError, listing, nearest
from .cells.header import SAMPLE_ROWS, classify
from .cells.text_values import cell_text

_NAME_OF_NOTES = re.compile(
    r"\W*(notes?|read ?me|about|info(rmation)?|contents|cover|legend|metadata|code ?book"
    r"|(data )?dictionary)\W*",
    re.I,
)

Rows = list[list[str]]


def choose_sheet(book: Any, sheet: str | int | None, notes: list[str]) -> str:
    """Return the name of the sheet asked for, or of the only one that holds a table."""
    names = book.sheet_names
    if not names:
        raise DataError("it has no sheet")
    if sheet is None:
        return _only_table(book, notes) if len(names) > 1 else names[0]
    if sheet in names:
        return str(sheet)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"it has no sheet {sheet!r}; {nearest(sheet, names)}")


def _only_table(book: Any, notes: list[str]) -> str:
    tops = {}
    for name in book.sheet_names:
        rows = book.get_sheet_by_name(name).to_python(nrows=SAMPLE_ROWS)
        if any(cell_text(cell).strip() for row in rows for cell in row):
            tops[name] = [[cell_text(cell).strip() for cell in row] for row in rows]
    if len(tops) < 2:
        return next(iter(tops), book.sheet_names[0])
    tables = [
        name
        for name, rows in tops.items()
        if not _NAME_OF_NOTES.fullmatch(name)
        and not any(_is_notes_on(rows, other) for other in tops.values() if other is not rows)
    ]
    if len(tables) != 1:
        raise DataError(f"it has the sheets {listing(tables or tops, 10)}; give the sheet to read")
    others = [name for name in tops if name not in tables]
    notes.append(f"the notes in {listing(others)} are not read")
    return tables[0]


def _is_notes_on(rows: Rows, other: Rows) -> bool:
    """Return whether a sheet is notes beside another: prose, a list of facts, or its codebook."""
    own, theirs = classify(rows), classify(other)
    width, their_width = own.filled.sum(1).max(), theirs.filled.sum(1).max()
    is_words = (own.numbers.sum(0) < own.words.sum(0)).all()
    if is_words and width == 1:
        return their_width > 1
    keys = [row[position] for row in rows for position in own.positions[:1] if row[position]]
    header = theirs.filled.sum(1).argmax()
    names = {other[header][position] for position in theirs.positions[theirs.words[header]]}
    if len(names.intersection(keys)) > max(their_width / 2, 1):
        return True
    is_facts = is_words and width == 2 and len(set(keys)) == len(keys)
    return bool(is_facts and their_width > 2 and own.filled.sum() < theirs.filled.sum())

"""Telling the data in a text file or sheet from empty rows, underlines and footnotes."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, counted, listing, warn

_DASH = "[-=_‐–—―−─═－]"
_DASHES = re.compile(rf"[+|:]?{_DASH}++([+|: ┼]++{_DASH}++)*+[+|:]?")  # also :-: and ---+---
_LONG_DASHES = re.compile(rf"{_DASH}{{3}}")
_FOOTNOTE = re.compile(r"(sources?|notes?)\s*:|[#*†]+ |\(\d+ rows?\b|```", re.I)


def is_filled(cell: Any) -> bool:
    """Return whether a cell holds anything but white space."""
    return not isinstance(cell, str) or bool(cell.strip())


def is_underline(row: Sequence[Any]) -> bool:
    """Return whether a row holds nothing but dashes, with three or more together."""
    return all(map(_is_dashes_or_empty, row)) and any(map(_LONG_DASHES.search, row))


def tidy_table(
    grid: np.ndarray, names: Sequence[str] | None, keep_empty_rows: bool, notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the data among the cells under a header, and a mask of the rows that are left out.

    Empty columns without a name are left out too. Without `names`, the columns are V1, V2, ….
    """
    width = grid.shape[1]
    if names is None:
        names = [f"V{position + 1}" for position in range(width)]
    names = [name.strip() for name in names] + [""] * (width - len(names))
    empty = _rows_where(grid, lambda cell: not is_filled(cell))
    underlines = _underlines(grid, empty, sum(map(bool, names)), keep_empty_rows, notes)
    skipped = underlines | _repeated_headers(grid, names)
    skipped |= _footnotes(grid, names, empty | underlines, keep_empty_rows)

    used = [
        position
        for position, name in enumerate(names)
        if name or any(map(is_filled, pd.unique(grid[~skipped, position])))
    ]
    if len(used) > 1 and not names[used[-1]] and used[-1] == width - 1:
        raise DataError(
            f"column {width} has cells but no name. Name it or give the header's line. If the "
            "first column holds row names, as R writes them, start the header with a separator"
        )
    if keep_empty_rows:
        empty[:] = False
    elif len(used) == 1:  # its missing values are empty rows, but those at its end are padding
        empty = np.logical_and.accumulate(empty[::-1])[::-1]
    if empty.any():
        notes.append(f"{counted(empty.sum(), 'empty row is', 'empty rows are')} skipped")
    skipped |= empty

    kept = grid[~skipped] if skipped.any() else grid
    table = pd.DataFrame(kept if len(used) == width else kept[:, used], dtype=object, copy=False)
    table.columns = [names[position] or f"Unnamed: {position}" for position in used]
    return table, skipped


def _is_dashes_or_empty(cell: Any) -> bool:
    return isinstance(cell, str) and (not cell.strip() or bool(_DASHES.fullmatch(cell.strip())))


def _rows_where(grid: np.ndarray, test: Callable[[Any], bool]) -> np.ndarray:
    """Return a mask of the rows in which every cell passes the test."""
    passing = np.ones(len(grid), bool)
    for column in grid.T:
        codes, distinct = pd.factorize(column[passing])
        passing[passing] = np.fromiter(map(test, distinct), bool, len(distinct))[codes]
    return passing


def _underlines(
    grid: np.ndarray, empty: np.ndarray, columns: int, keep_empty_rows: bool, notes: list[str]
) -> np.ndarray:
    """Return a mask of the rows of dashes that decorate the table.

    Dashes can also be answers, as on a scale from -- to ++, or stand for missing values. So they
    are decoration only if they are long and no other row uses them, or come right under the header.
    """
    dashed = _rows_where(grid, _is_dashes_or_empty) & ~empty
    underlines = np.zeros(len(grid), bool)
    if not dashed.any():
        return underlines
    ordinary_cells = pd.unique(grid[~dashed].ravel())
    answers = {cell.strip() for cell in ordinary_cells if _is_dashes_or_empty(cell)} | {""}
    for row in np.flatnonzero(dashed):
        are_answers = {cell.strip() for cell in grid[row]} <= answers
        underlines[row] = not are_answers and is_underline(grid[row])
    first = empty.argmin()
    if dashed[first] and not underlines[first] and columns > 1 and not keep_empty_rows:
        underlines[first] = True
        if {cell.strip() for cell in grid[first]} <= answers:
            warn(
                "the row of dashes under the header is skipped, though other rows hold such "
                "dashes too; if it is a respondent, give keep_empty_rows"
            )
    if underlines.any():
        rows = counted(underlines.sum(), "row of dashes is", "rows of dashes are")
        notes.append(f"{rows} skipped")
    return underlines


def _repeated_headers(grid: np.ndarray, names: list[str]) -> np.ndarray:
    """Return a mask of the rows that repeat the header, as where files were joined end to end."""
    repeats = np.zeros(len(grid), bool)
    if sum(map(bool, names)) < 2:
        return repeats
    last = max(position for position, name in enumerate(names) if name)
    for row in np.flatnonzero(grid[:, last] == names[last]):
        repeats[row] = [str(cell).strip().lstrip("\ufeff") for cell in grid[row]] == names
    if repeats.any():
        warn(f"the header is repeated in {counted(repeats.sum(), 'skipped row')}")
    return repeats


def _footnotes(
    grid: np.ndarray, names: list[str], blank: np.ndarray, keep_empty_rows: bool
) -> np.ndarray:
    """Return a mask of the notes under the table: last rows that hold one piece of text each.

    They start with a word such as "Source:", or with a phrase that a blank row sets apart.
    """
    footnotes = np.zeros(len(grid), bool)
    if sum(map(bool, names)) < 2:
        return footnotes
    first_named = next(position for position, name in enumerate(names) if name)
    start, first_text = len(grid), ""
    for row in np.flatnonzero(~blank)[:0:-1]:
        texts = list(filter(is_filled, grid[row]))
        if len(texts) > 1 or not isinstance(texts[0], str):
            break
        if any(map(is_filled, grid[row, first_named + 1 :])):
            break
        text = texts[0].strip()
        set_apart = blank[row - 1] and not keep_empty_rows and re.search(r"[^\W\d]\W* \S", text)
        if set_apart or _FOOTNOTE.match(text):
            start, first_text = row, text
    footnotes[start:] = ~blank[start:]
    if footnotes.any():
        rows, first = counted(footnotes.sum(), "row"), listing([first_text[:60]])
        warn(f"the table's end, {rows} from {first} on, is taken as notes and skipped")
    return footnotes

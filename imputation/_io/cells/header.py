"""Finding the row that names the columns, under any title and notes."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._core.errors import DataError, listing, warn
from .rows import is_filled, is_underline
from .text_values import MISSING_NUMBER

SAMPLE_ROWS = 500  # from the top of the file, among which the header is sought
_NUMBER_OR_DATE = re.compile(r"[-+−(]?[$€£]?[.,]?\d[-+\d\s.,:/eET%)]*")
_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']""")
_NOTE = re.compile(r"\s*#|[^:]*:(\s|$)")  # as in "# exported today" or "Source: census"


class _Cells(NamedTuple):
    """Masks of rows by columns, for the top of a file. Empty columns are left out."""

    filled: np.ndarray
    numbers: np.ndarray  # and dates
    words: np.ndarray  # any other text that does not stand for a missing value
    note_rows: np.ndarray  # of rows alone: those that start as notes do
    positions: np.ndarray  # of the columns in the file


def find_header(top: Sequence[Sequence[str]], header: int | None, notes: list[str]) -> int:
    """Return the header's row number, from one: the user's `header` if that is not None.

    The first guess is the first row that fills most columns, which passes over titles. Notes of
    several cells can pass for a header too, so each later row is then tried against the guess.
    """
    if not any(is_filled(cell) for row in top for cell in row):
        raise DataError("it is empty")
    if header is not None:
        if header > len(top) or (header and not any(map(is_filled, top[header - 1]))):
            raise DataError("the line that is given as the header is empty or past the end")
        return header

    # What follows a row of Qualtrics' import ids is data, and the row before it holds labels.
    ids = next((row for row, cells in enumerate(top) if is_import_ids(cells)), None)
    cells = classify(top)
    guess = _first_wide_row(cells)
    rival = None  # another row that may be the header
    for row in range(guess + 1, (ids or len(top)) - 1):
        verdict = None if top[row] == top[guess] else _challenge(cells, guess, row)
        if verdict == "possibly":
            rival = row if rival is None else rival
        elif verdict:
            rival = guess if verdict == "probably" else None
            guess = row
    skipped = np.flatnonzero(cells.filled[:guess].any(1))
    if skipped.size:
        title = next(filter(is_filled, top[skipped[0]]))
        notes.append(f"the header is row {guess + 1}, under {listing([title[:60]])}")
        if rival is None and not cells.words[guess].any():
            rival = skipped[-1]
    if rival is not None:
        warn(
            f"row {guess + 1} ({listing(filter(is_filled, top[guess]), 3)}) is taken as the "
            f"header, but row {rival + 1} ({listing(filter(is_filled, top[rival]), 3)}) could be; "
            "give the header's line to settle it"
        )
    return guess + 1


def is_import_ids(row: Sequence[str]) -> bool:
    """Return whether a row is the one in which Qualtrics gives each column's `ImportId`."""
    filled = list(filter(is_filled, row))
    return bool(filled) and all(map(_IMPORT_ID.match, filled))


def classify(top: Sequence[Sequence[str]]) -> _Cells:
    """Tell the numbers from the words in some rows of text."""
    filled, numbers, words = np.zeros((3, len(top), max(map(len, top))), bool)
    note_rows = np.zeros(len(top), bool)
    for number, row in enumerate(top):
        if is_underline(row):
            continue
        texts = [cell.strip() for cell in row]
        filled[number, : len(row)] = list(map(bool, texts))
        numbers[number, : len(row)] = [bool(_NUMBER_OR_DATE.fullmatch(text)) for text in texts]
        words[number, : len(row)] = [text.lower() not in MISSING_NUMBER for text in texts]
        note_rows[number] = bool(_NOTE.match(next(filter(None, texts), "")))
    used = filled.any(0)
    return _Cells(
        filled=filled[:, used],
        numbers=numbers[:, used],
        words=(words & ~numbers)[:, used],
        note_rows=note_rows,
        positions=np.flatnonzero(used),
    )


def _first_wide_row(cells: _Cells) -> int:
    """Return the first row that fills most of the table's width, or all but its first column."""
    filled = cells.filled
    # Lines of prose can outnumber the rows of a short table, and must not set its width.
    prose = np.logical_and.accumulate((filled.sum(1) < 2) & ~cells.numbers.any(1))
    wide_with_numbers = (filled.sum(1) > 1) & cells.numbers.any(1)
    table = filled[~prose] if wide_with_numbers.sum() > 1 else filled
    if reaches := sorted(np.flatnonzero(row)[-1] + 1 for row in table if row.any()):
        width = reaches[len(reaches) * 3 // 4]
        for number, row in enumerate(filled):
            if row.sum() > width / 2 or (row.sum() == width - 1 > 0 and not row[0]):
                return number
    raise DataError("no line has a name for most columns; give the header's line, or 0 for none")


def _challenge(
    cells: _Cells, guess: int, row: int
) -> Literal["surely", "probably", "possibly"] | None:
    """Return how likely it is that `row` is the header, and `guess` a note above it."""
    filled, numbers, words, note_rows, _ = cells
    above = guess + np.flatnonzero(filled[guess:row].any(1))
    after_blank = not filled[row - 1].any()
    under_notes = note_rows[above].all()
    added = filled[row] & ~filled[guess]
    before_numbers = not numbers[guess : row + 1].any() and numbers[row + 1].any()
    if not words[row].any() or not (after_blank or under_notes or added.any() or before_numbers):
        return None
    # Rows of a single cell may be footnotes, which say nothing about the columns.
    below = row + 1 + np.flatnonzero(filled[row + 1 :].sum(1) >= min(filled[row].sum(), 2))
    columns = np.flatnonzero(filled[below].any(0))
    if not columns.size or not filled[row, columns[1:]].all():
        return None
    first, last = columns[0], max(columns[-1], np.flatnonzero(filled[row])[-1])
    names_only = not numbers[row].any()
    guess_is_short = not filled[guess, last]

    # The strongest sign of a header is a word above a column of numbers.
    headed = words[row] & (numbers[below].sum(0) > 9 * words[below].sum(0))
    if names_only and headed.any():
        between = above[1:]
        like_data = numbers[between][:, headed].any(1) & ~words[between][:, headed].any(1)
        added[first] &= headed[first]  # a header need not name a column of row names
        if guess_is_short or (added.any() and not like_data.any()):
            return "surely"
        if under_notes or (after_blank and not like_data.any()):
            return "probably"
        # One row of words under the header gives units, or is a respondent. Several are suspect.
        if before_numbers and len(above) > 1 and not words[below][:, headed].any():
            return "probably" if headed[columns].all() else "possibly"
        return "possibly" if after_blank else None
    if guess_is_short and words[row, first] and not filled[above, last].any():
        starts_column = len(above) > 1 and names_only and filled[below, last].mean() > 0.5
        if after_blank or under_notes or starts_column:
            return "probably"
    if under_notes and after_blank and names_only and not note_rows[row]:
        return "probably" if len(above) > 1 else "possibly"
    return None

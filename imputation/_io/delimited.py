"""Splitting delimited text, such as CSV, into rows and cells."""

import bisect
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._core.errors import DataError
from .cells.header import SAMPLE_ROWS, find_header
from .cells.label_gaps import QUOTED_NA
from .cells.rows import is_filled, tidy_table
from .cells.text_values import Dialect
from .decoding import decode

# Of several that fit equally well the first is taken, since cells hold commas most often.
SEPARATORS = "\t;|,"
_FULL_WIDTH_SEPARATORS = "；，"
_NAMED_SEPARATOR = re.compile(r'"?sep=([^\r\n"])"?(?=[\r\n])')  # Excel's first line
_BLOCK = 2**20  # characters, or cells, that are handled at a time

Row = tuple[int, list[str]]  # the line on which it starts, and its cells


def read_delimited(
    content: bytes,
    encoding: str | None,
    separator: str | None,
    header: int | None,
    keep_empty_rows: bool,
    notes: list[str],
) -> tuple[pd.DataFrame, Dialect]:
    """Return the table with every cell as text, and how the file is written."""
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
        raise ValueError(
            f"separator must be one character, and no quote or line end, not {separator!r}"
        )
    text = decode(content, encoding, notes)
    line_end = re.search(r"\r{0,2}\n|\r", text[:100_000])
    if line_end and line_end[0] != "\n":
        notes.append("lines end in " + " ".join("CR" if c == "\r" else "LF" for c in line_end[0]))
    if named := _NAMED_SEPARATOR.match(text):
        separator = separator or named[1]
        text = text[named.end() :]
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))
    separator = separator or _find_separator(text[:_BLOCK])
    notes.append(f"separated by {separator!r}")

    text, na_is_gap = _mark_quoted_na(_settle_carriage_returns(text, separator), separator)
    rows = _rows(text, separator)
    top = list(itertools.islice(rows, min(SAMPLE_ROWS + (header or 0), len(text))))
    if header and top and header <= top[-1][0]:
        # From the number of a line to that of a row, since a quoted cell can span lines.
        header = bisect.bisect([line for line, _ in top], header)
    start = find_header([cells for _, cells in top], header, notes)
    return _read_body(top, start, rows, keep_empty_rows, notes), Dialect(separator, na_is_gap)


def _mark_quoted_na(text: str, separator: str) -> tuple[str, bool]:
    """Return the text with `QUOTED_NA` where quotes set "NA" apart, and whether NA is a sure gap.

    R's `write.csv` quotes the names and all text, so in its files a bare NA is surely a gap. Other
    writers quote only what they must. Where names are quoted and no NA is bare, quotes say nothing.
    """
    if "NA" not in text:
        return text, False
    mark = re.escape(separator)
    end = rf"(?![^{mark}\r\n])"
    quotes_names = re.match(rf'("[^"]*"{mark})*"[^"]*"[\r\n]', text)
    if quotes_names and not re.search(rf"NA(?<![^{mark}\n]NA){end}", text):
        return text, False
    marked = re.sub(rf'"NA"(?<![^{mark}\n]"NA"){end}', f'"{QUOTED_NA}"', text)
    return marked, bool(quotes_names)


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    """Yield the rows of text whose lines end in LF or CR LF."""
    reader = csv.reader(
        _lines(text), delimiter=separator, strict=strict, skipinitialspace=separator != " "
    )
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"the quotes from line {line} on do not pair up ({error})") from error


def _lines(text: str) -> Iterator[str]:
    """Yield the lines a block at a time, since `StringIO` takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="\n")
        start = end


def _settle_carriage_returns(text: str, separator: str) -> str:
    """Return the text with no carriage return (CR) outside quotes, unless as part of CR LF.

    CR CR LF, which Windows writes when a line end is translated twice, is one line end. A CR on
    its own may end a line or be part of a cell. The reading with fewer ragged rows is taken.
    """
    if text.count("\r") == text.count("\r\n"):
        return text
    mark = re.escape(separator)
    quoted = rf'(?<![^{mark}\r\n]) *+"(?:[^"]++|"")*+"'
    text = re.sub(rf"({quoted})|\r*+\n\r*+|\r++\Z", lambda match: match[1] or "\n", text)
    as_line_ends = re.sub(rf"({quoted})|\r", lambda match: match[1] or "\n", text)
    if as_line_ends == text or "\n" not in text[:-1]:
        return as_line_ends
    as_cells = re.sub(
        rf"({quoted})|(?<![^{mark}\n])[^{mark}\r\n]*+\r[^{mark}\n]*+",
        lambda match: match[1] or '"' + match[0].replace('"', '""') + '"',
        text,
    )

    def ragged_rows(reading: str) -> float:
        try:
            widths = Counter(len(cells) for _, cells in _rows(reading, separator) if cells)
        except DataError:
            return np.inf
        if len(widths) == 1 and widths.total() == 1:  # it has swallowed every line
            return np.inf
        return widths.total() - max(widths.values(), default=0)

    return min(as_line_ends, as_cells, key=ragged_rows)


def _read_body(
    top: list[Row], start: int, rest: Iterator[Row], keep_empty_rows: bool, notes: list[str]
) -> pd.DataFrame:
    """Return the rows from `top[start]` on. Each must have a cell for every name in the header."""
    filled_rows = [row for row in top[start:] if any(map(is_filled, row[1]))]
    first_line, first_cells = top[start - 1] if start else filled_rows[0]
    names = first_cells if start else None
    least = len(first_cells)
    while names and not is_filled(names[least - 1]):
        least -= 1
    widths = Counter(len(cells) for _, cells in filled_rows)
    width = max(len(first_cells), max(widths, key=widths.__getitem__, default=0))

    ragged: dict[int, Row] = {}  # by position. Underlines and footnotes are forgiven below.
    blocks, pending = [], []
    for position, (line, cells) in enumerate(itertools.chain(top[start:], rest)):
        if len(cells) != width:
            if not least <= len(cells) <= width and any(map(is_filled, cells)):
                ragged[position] = (line, cells)
                if len(cells) > width:
                    raise _ragged_error(line, cells, first_line, first_cells)
            cells = (cells + [""] * width)[:width]
        pending += cells
        if len(pending) >= _BLOCK:
            blocks.append(_shared_strings(pending))
            pending = []
    blocks.append(_shared_strings(pending))
    grid = np.concatenate(blocks).reshape(-1, width)
    del blocks

    table, skipped = tidy_table(grid, names, keep_empty_rows, notes)
    for position, (line, cells) in ragged.items():
        if not skipped[position]:
            raise _ragged_error(line, cells, first_line, first_cells)
    return table


def _ragged_error(line: int, cells: list[str], first_line: int, first: list[str]) -> DataError:
    return DataError(
        f"line {line} has {len(cells)} cells, and line {first_line} has {len(first)}; mend or "
        "remove that line, or give the separator or the header's line"
    )


def _shared_strings(cells: list[str]) -> np.ndarray:
    """Return the cells as an array in which equal strings are one object, to save memory."""
    codes, distinct = pd.factorize(np.array(cells, object))
    return distinct[codes]


def _find_separator(sample: str) -> str:
    """Return the separator that gives the most lines the same number of cells."""
    sample = re.sub(r"\r*+\n|\r", "\n", sample)
    for candidates in (SEPARATORS, _FULL_WIDTH_SEPARATORS):
        scores = {separator: _separator_score(sample, separator) for separator in candidates}
        if max(scores.values()):
            return max(scores, key=scores.__getitem__)
    lines = [line.split() for line in sample.splitlines()[:SAMPLE_ROWS] if line.strip()]
    if len(lines) > 2 and len(set(map(len, lines[1:]))) == 1 and min(map(len, lines)) > 2:
        raise DataError(
            "its cells seem to be separated by spaces; if so, give ' ' as the separator"
        )
    # There is one column, so any separator that does not occur will do.
    return next((separator for separator in SEPARATORS[::-1] if separator not in sample), ",")


def _separator_score(sample: str, separator: str) -> float:
    """Return how evenly a separator splits the lines, or zero if it plainly is not the one."""
    rows = itertools.islice(_rows(sample, separator, strict=False), SAMPLE_ROWS)
    widths = [len(cells) for _, cells in rows if any(map(is_filled, cells))]
    if max(widths, default=0) < 2:
        return 0
    one_name = separator == "," and widths[0] == 1 and max(widths) == 2
    if one_name and re.fullmatch(r"[^\n]*\n[-+\d,.\s]*", sample):
        return 0  # a single column of numbers with decimal commas

    def evenness(widths: list[int]) -> float:
        """The share of lines that are split, plus the share split into the usual number."""
        split = Counter(width for width in widths if width > 1)
        return (split.total() + max(split.values(), default=0)) / len(widths)

    # Notes above a short table can outnumber its rows, so the last lines count again.
    overall, last_lines = evenness(widths), evenness(widths[-3:])
    return overall + last_lines / 2 if overall >= 1 or last_lines == 2 else 0

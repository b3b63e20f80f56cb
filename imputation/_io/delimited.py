"""Delimited text: its encoding, its separator, and where its table starts."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing, warn

SEPARATORS = "\t;|,"  # the first of several that fit equally well is taken: cells hold commas most
SAMPLE_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|all)\W*", re.I)
_NAMED_SEPARATOR = re.compile(r'"?sep=(.)"?\n')  # Excel's first line


def read_delimited(
    content: bytes,
    encoding: str | None,
    separator: str | None,
    header: int | None,
    keep_empty_rows: bool,
    notes: list[str],
) -> tuple[pd.DataFrame, str]:
    """The cells as text, and the separator."""
    text = _decode(content, encoding, notes).removeprefix("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        raise DataError("it is not text, nor a kind of file that can be read; save it as CSV")
    if "\r" in text[:100_000]:
        notes.append("lines end in CR LF" if "\r\n" in text[:100_000] else "lines end in CR")
    text = text if "\n" in text else text.replace("\r", "\n")
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}")
    sample = text[:1_000_000].replace("\r\n", "\n")
    if named := _NAMED_SEPARATOR.match(sample):
        separator, text = separator or named[1], text[text.index("\n") :]
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))
    separator = separator or _find_separator(sample)
    notes.append(f"separated by {separator!r}")

    data = text.encode()
    del text
    rows = csv.reader(
        io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""), delimiter=separator, strict=True
    )
    top: list[list[str]] = []
    widths, lines, empty = [], [0], []
    try:
        for row in rows:
            top += [row] if len(top) < max(SAMPLE_LINES, header or 0) else []
            widths.append(len(row))
            lines.append(rows.line_num)
            empty.append(not any(map(str.strip, row)))
    except csv.Error as error:
        raise DataError(
            f"the quotes from line {lines[-1] + 1} on do not pair up ({error})"
        ) from error
    start = find_header(top, None if header is None else int(np.searchsorted(lines, header)), notes)
    cells = _table(data, separator, np.array(widths), np.array(empty), lines, start, top)
    return trimmed(
        cells, top[start - 1] if start else None, np.array(empty[start:]), keep_empty_rows, notes
    ), separator


def _table(
    data: bytes,
    separator: str,
    widths: np.ndarray,
    empty: np.ndarray,
    lines: list[int],
    start: int,
    top: list,
) -> pd.DataFrame:
    """The rows after the header, each of which must have a cell for every name."""
    first = start - 1 if start else int(empty.argmin())
    named = (
        len(top[first])
        if not start
        else max(j + 1 for j, name in enumerate(top[first]) if name.strip())
    )
    usual = Counter(widths[start:][~empty[start:]].tolist()).most_common(1) or [(named, 0)]
    wrong = (widths < named) | (widths > max(usual[0][0], widths[first]))
    if (found := np.flatnonzero((wrong & ~empty)[start:]) + start).size:
        raise DataError(
            f"line {lines[found[0]] + 1} has {widths[found[0]]} cells, and line {lines[first] + 1} "
            f"has {widths[first]}; mend or remove that line, or give the separator or the "
            "header's line"
        )
    names = range(max(widths[start:].max(initial=0), widths[first]))
    body = io.BytesIO(data)
    for _ in range(lines[start]):
        body.readline()
    settings = {"na_filter": False, "skip_blank_lines": False, "index_col": False}
    return pd.read_csv(body, sep=separator, names=names, dtype=object, **settings)


def find_header(top: Sequence[Sequence[str]], given: int | None, notes: list[str]) -> int:
    """The number of rows up to and with the header. A title fills few cells, from the left."""
    filled = [[bool(cell.strip()) for cell in row] for row in top]
    if not any(map(any, filled)):
        raise DataError("it is empty")
    if given is not None:
        if given > len(top) or (given and not any(filled[given - 1])):
            raise DataError("the line that is given as the header is empty or past the end")
        return given
    reaches = [len(row) - row[::-1].index(True) for row in filled if any(row)]
    width = sorted(reaches)[(len(reaches) * 3) // 4]
    for number, row in enumerate(filled, 1):
        if sum(row) > width / 2 or (sum(row) == width - 1 > 0 and not row[0]):
            if skipped := [
                next(filter(str.strip, own))
                for own in top[: number - 1]
                if any(map(str.strip, own))
            ]:
                notes.append(f"the header is row {number}, under {listing([skipped[0][:60]])}")
            return number
    raise DataError("no line has a name for most columns; give the header's line, or 0 for none")


def trimmed(
    cells: pd.DataFrame,
    names: Sequence[str] | None,
    empty: np.ndarray,
    keep: bool,
    notes: list[str],
) -> pd.DataFrame:
    """The named cells, without the empty rows and the empty columns that have no name."""
    if names is None:
        names = [f"V{place + 1}" for place in range(cells.shape[1])]
    names = [name.strip() for name in names[: cells.shape[1]]] + [""] * (
        cells.shape[1] - len(names)
    )
    used = [
        bool(name) or any(str(own).strip() for own in cells[j].unique())
        for j, name in enumerate(names)
    ]
    if not names[-1] and used[-1] and len(names) > 1:
        raise DataError(
            f"column {len(names)} has cells but no name. If the first column holds row names, as R "
            "writes them, start the header with a separator"
        )
    names = [name or f"Unnamed: {place}" for place, name in enumerate(names)]
    if keep or sum(used) == 1:  # a lone column's gaps are empty rows, but those at its end are not
        empty = np.logical_and.accumulate(empty[::-1])[::-1] & (not keep)
    if empty.any():
        notes.append(f"{empty.sum():,} empty rows are skipped")
    cells = cells.set_axis(names, axis=1).loc[~empty.astype(bool), used].reset_index(drop=True)
    if (
        len(cells) > 2
        and _TOTAL.fullmatch(str(last := cells.iat[-1, 0]))
        and (cells.iloc[:, 0] == last).sum() == 1
    ):
        warn(f"the last row starts with {last!r}; if it holds totals, remove it before imputing")
    return cells


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    zeros = [content[side:2000:2].count(0) for side in (0, 1)]
    if not encoding and max(zeros) > 10 * min(zeros) and max(zeros) > len(content[:2000]) / 8:
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in content or not (encoding := _code_page(content)):
            raise DataError(
                f"line {line} is not valid {error.encoding}; give the file's encoding"
            ) from error
        text = content.decode(encoding)
        example = re.search(r"\w{0,20}[^\0-\x7f]+\w{0,20}", text.split("\n", line)[line - 1])
        warn(
            f"the file is not UTF-8 and is read as {encoding}, so line {line} has "
            f"{example[0] if example else ''!r}; if that is wrong, give its encoding"
        )
    notes.append(f"encoded as {encoding or 'utf-8'}")
    return text


def _code_page(content: bytes) -> str | None:
    """Windows-1252 unless the text is implausible in it: short files fit many code pages."""
    from charset_normalizer import from_bytes

    foreign = (line for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(itertools.islice(foreign, 2000))
    mended = sample.decode(errors="replace")
    if 2 * mended.count("\ufffd") < sum(not own.isascii() for own in mended):
        return None  # UTF-8 with a few bad bytes, which any code page would garble
    runs = re.findall(rb"[\x80-\xff]+", sample)
    sparse = sum(map(len, runs)) < 2 * len(runs)  # accents among Latin letters
    for name in ["cp1252"] * sparse + [match.encoding for match in from_bytes(sample)]:
        try:
            content.decode(name)
        except UnicodeDecodeError:
            continue
        return name
    return None


def _find_separator(sample: str) -> str:
    """The one that gives the most lines the same number of cells."""
    scores = {}
    for separator in SEPARATORS:
        rows = itertools.islice(csv.reader(io.StringIO(sample), delimiter=separator), SAMPLE_LINES)
        widths = [len(row) for row in rows if any(map(str.strip, row))]
        if several := Counter(width for width in widths if width > 1):
            width, count = several.most_common(1)[0]
            # A single column of numbers with decimal commas has no comma in its header.
            lone = (
                separator == ","
                and widths[0] == 1
                and re.fullmatch(r"[^\n]*\n[-+\d,.\s]*", sample)
                and width == 2
            )
            scores[separator] = (0 if lone else several.total() / len(widths)) + count / len(
                widths
            ) * (not lone)
    if scores and max(scores.values()) >= 1:
        return max(scores, key=scores.__getitem__)
    lines = [line.split() for line in sample.splitlines()[:SAMPLE_LINES] if line.strip()]
    if (
        len(lines) > 2
        and len({len(own) for own in lines[1:]}) == 1
        and min(len(lines[0]), len(lines[1])) > 2
    ):
        raise DataError(
            "its cells seem to be separated by spaces; if so, give ' ' as the separator"
        )
    return next((own for own in SEPARATORS[::-1] if own not in sample), ",")

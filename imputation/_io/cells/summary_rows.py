"""Finding the rows of totals and means at the foot of a table, or at its head."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing, warn

_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum)\W*(\(.*\))?", re.I)
# These are common answers too, so the row's numbers must bear them out.
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(all|overall|means?|averages?)\W*", re.I)
LEAST_PARTS = 4  # of a sum, before it can give away a row that has no such label
ROUNDING = {"labelled": 1e-2, "unlabelled": 1e-4}  # the share by which a sum may be off


def summary_rows(cells: pd.DataFrame, numbers: Sequence[Any]) -> list[int]:
    """Return the positions of the rows that sum up the others, and warn that they are skipped.

    Args:
        cells: the table as it was written.
        numbers: its numeric columns.
    """
    count = len(cells)
    if count < 3 or not numbers:
        return []
    first, stop = int(bool(_label(cells, 0))), count
    while stop > first and (count - stop) < 4 and _label(cells, stop - 1):
        stop -= 1
    labelled = [*range(first), *range(stop, count)]
    found = []
    for row in dict.fromkeys([*labelled, count - 1]):
        label = _label(cells, row)
        columns = (pd.array(each).to_numpy(float, na_value=np.nan) for each in numbers)
        shown = [
            (column[row], np.delete(column, [*labelled, row]))
            for column in columns
            if np.isfinite(column[row])
        ]
        end = "first" if row == 0 else "last"
        if _sums_up(shown, bool(label)):
            start = f"starts with {label!r} and " if label else ""
            warn(f"the {end} row {start}sums up the others, so it is skipped")
            found.append(row)
        elif shown and _TOTAL.fullmatch(label):
            raise DataError(
                f"the {end} row starts with {listing([label])}, but its numbers are not the sums "
                "of the others; remove it, or if it is a respondent move it among the others"
            )
    return found


def _label(cells: pd.DataFrame, row: int) -> str:
    """Return a row's first text if that is a word such as "Total", which no other row has there."""
    for position, cell in enumerate(cells.iloc[row]):
        if isinstance(cell, str) and any(map(str.isalpha, cell)):
            is_word = _SUMMARY.fullmatch(cell.strip())
            return cell.strip() if is_word and (cells.iloc[:, position] == cell).sum() == 1 else ""
    return ""


def _sums_up(shown: list[tuple[float, np.ndarray]], is_labelled: bool) -> bool:
    """Return whether a row's numbers are the sums or means of the columns paired with them.

    With a label, one sum is enough. Without one, all must fit, and one must be a sum of many parts.
    """
    tolerance = ROUNDING["labelled" if is_labelled else "unlabelled"]
    all_fit, has_sum = bool(shown), False
    for number, column in shown:
        parts = column[np.isfinite(column)]
        decimals = len(np.format_float_positional(number).partition(".")[2])
        with np.errstate(over="ignore", invalid="ignore"):
            total = parts.sum()
            is_sum = abs(number - total) <= tolerance * abs(number)
            is_mean = abs(number - total / max(len(parts), 1)) <= 0.5001 / 10.0 ** min(decimals, 9)
        all_fit &= is_sum or is_mean
        if not (all_fit or is_labelled):
            return False
        enough = np.count_nonzero(parts) >= (2 if is_labelled else LEAST_PARTS)
        has_sum |= bool(is_sum and enough and abs(number) > abs(parts).max())
    return has_sum or (is_labelled and all_fit and len(shown) > 1)

"""The rows under a header that describe the columns, as in a survey tool's export."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._core.errors import listing, warn
from .header import SAMPLE_ROWS, classify, is_import_ids
from .text_values import cell_text

LEAST_ROWS = 3  # of numbers, under words that are taken as their labels


def split_labels(
    cells: pd.DataFrame, missing: dict[Hashable, list], notes: list[str]
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """Return the respondents' rows, and each column's label if a row above them gives it."""
    top = [list(map(cell_text, row)) for row in cells[:SAMPLE_ROWS].to_numpy()]
    if top and is_import_ids(top[0]):
        notes.append("the row of Qualtrics' import ids is skipped")
        return cells[1:], {}
    if top[1:] and is_import_ids(top[1]):
        notes.append("the two rows under the header are Qualtrics' labels and import ids")
        count = 2
    elif examples := _words_above_numbers(top, [missing[name] for name in cells.columns]):
        warn(
            f"the row under the header has {listing(examples, 3)} above numbers, so it is taken "
            "as the columns' labels; if it is a respondent, give those words as missing codes"
        )
        count = 1
    else:
        return cells, {}
    labels = zip(cells.columns, map(str.strip, top[0]), strict=True)
    return cells[count:], {name: label for name, label in labels if label}


def _words_above_numbers(top: list[list[str]], codes: list[list]) -> list[str]:
    """Return the first row's words above columns of numbers, if they show that it holds labels.

    They do if the row has no number, and either two of them differ or its other cells are blank.
    """
    if len(top) <= LEAST_ROWS or classify(top[:1]).numbers.any():
        return []
    cells = classify(top)
    above_numbers = cells.words[0] & ~cells.words[1:].any(0)
    above_numbers &= cells.numbers.sum(0) >= LEAST_ROWS
    words = {
        top[0][position].strip(): None
        for position in cells.positions[np.flatnonzero(above_numbers)]
        if top[0][position].strip() not in map(str, codes[position])
    }
    stand_alone = (cells.words[0] == above_numbers).all() and not above_numbers.all()
    return list(words) if len(words) > 1 or stand_alone else []

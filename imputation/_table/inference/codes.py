"""Recognising codes, such as postcodes, among columns of whole numbers.

They are whole numbers that repeat, lie far apart and have no smooth relation to the other columns.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from ..._core.series import as_floats, holds_numbers, is_whole
from ..kinds import FEW_VALUES, ID_NAME, MOST_LABELS, Choice
from .nests import fixes
from .relations import relations
from .wild_values import MOST_CODES

LEAST_ROWS, MOST_LONE = 3, 0.1  # rows for each value, and the share whose value no other has
MOST_TAKEN = 0.25  # of the possible values, where the middle four fifths of the rows lie
ROUND = 50  # most reported amounts are multiples of this, and so repeat and lie far apart
FALSE_RELATION, LEAST_SMOOTH = 0.01, 0.25  # a p-value, and a share of variance between values
CODE = Choice("nominal", "taken as codes")


def find_codes(data: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Choice]:
    """Return the kinds of those named columns that hold codes."""
    found = {}
    for name in (n for n in names if holds_numbers(data[n]) and not ID_NAME.search(str(n))):
        if _repeat_far_apart(values := as_floats(data[name])):
            # Codes are often numbered region by region, which does not make them amounts.
            others = [n for n in data if n != name and not _is_grouping(data[n], data[name])]
            if not any(
                each.p_value < FALSE_RELATION and each.share > LEAST_SMOOTH
                for each in relations(values, data[others])
            ):
                found[name] = CODE
    return found


def _repeat_far_apart(values: np.ndarray) -> bool:
    seen = values[~np.isnan(values)]
    distinct, counts = np.unique(seen, return_counts=True)
    if not FEW_VALUES[-1][0] < len(distinct) <= min(MOST_LABELS, len(seen) / LEAST_ROWS):
        return False
    if not (0 <= distinct[0] < distinct[-1] < 2**53 and is_whole(distinct)):
        return False
    if (counts == 1).sum() > MOST_LONE * len(seen) or (seen % ROUND == 0).mean() > 0.5:
        return False
    low, high = np.quantile(seen, [0.1, 0.9], method="lower")
    inner = distinct[MOST_CODES:-MOST_CODES].astype(np.int64)  # without any such as 999 for refused
    steps = np.diff(inner[(inner >= low) & (inner <= high)])
    return len(steps) * np.gcd.reduce(steps) < MOST_TAKEN * steps.sum()


def _is_grouping(column: pd.Series, codes: pd.Series) -> bool:
    """Return whether a column sorts the codes into at most half as many groups."""
    coarse = pd.factorize(column.astype(str).mask(column.isna()))[0]
    fine = pd.factorize(codes)[0]
    return 2 * (coarse.max() + 1) <= fine.max() + 1 and fixes(fine, coarse)

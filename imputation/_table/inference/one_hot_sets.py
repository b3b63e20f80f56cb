"""Finding the sets of 0/1 columns (dummies) that code one nominal variable between them.

A *full* set has exactly one 1 in every row. A set whose *reference* level was dropped has at most
one, which a few rare answers to a multiple-choice question can also have by chance.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from ..._core.series import as_floats, holds_numbers, is_missing
from ..kinds import OneHotSet

LEAST_ROWS = 12  # without a gap, to show that a set is full
LEAST_OVERLAPS = 5  # that independent columns would have, for a set with none to be no accident


def as_dummy(column: pd.Series) -> np.ndarray | None:
    """Return numbers or booleans as floats with NaN for a gap, and `None` for anything else."""
    if holds_numbers(column) or pd.api.types.is_bool_dtype(column.dtype):
        return as_floats(column.astype(object) if column.dtype == "category" else column)
    cells = column.astype(object)
    seen = cells[~is_missing(column)]
    return as_floats(cells) if all(isinstance(cell, Real | np.bool_) for cell in seen) else None


def find_one_hot_sets(data: pd.DataFrame, names: Iterable[Hashable]) -> list[OneHotSet]:
    """Return the one-hot sets among the named columns, whatever they are called.

    Dummies are a full set if each complete row has exactly one 1. They are a set with a reference
    level if they are neighbours or blank together, and no row has two 1s though several would by
    chance.
    """
    dummies = {
        name: values.astype(np.float32)
        for name in names
        if (values := as_dummy(data[name])) is not None
        and np.array_equal(np.unique(values[~np.isnan(values)]), [0, 1])
    }
    if len(dummies) < 2:
        return []
    labels, cells = list(dummies), np.array(list(dummies.values()))
    ones, gaps = np.nan_to_num(cells), np.isnan(cells)
    overlap = ones @ ones.T > 0
    by_gaps = [np.packbits(mask).tobytes() if mask.any() else None for mask in gaps]
    # Neighbouring dummies have as many other columns before them.
    by_place = list(data.columns.get_indexer(labels) - np.arange(len(labels)))
    found: list[OneHotSet] = []
    left = dict.fromkeys(range(len(labels)))

    def pools(keys: Sequence[Hashable]) -> Iterator[list[int]]:
        for key in dict.fromkeys(key for key in keys if key is not None):
            yield [index for index in left if keys[index] == key]

    def take(members: list[int], has_reference: bool) -> None:
        found.append(OneHotSet(tuple(labels[index] for index in members), has_reference))
        for index in members:
            del left[index]

    for pool in itertools.chain(pools(by_gaps), pools([0] * len(labels))):
        for start in pool:
            later = [index for index in pool if index > start and index in left]
            if start in left and (members := _full_set(start, later, overlap, ones, gaps)):
                take(members, has_reference=False)
    for pool in itertools.chain(pools(by_gaps), pools(by_place)):
        for run in _exclusive_runs(pool, overlap):
            if len(members := _without_gap_flags(run, ones, gaps)) < 2:
                continue
            if _expected_overlaps(cells[members]) >= LEAST_OVERLAPS + math.log(
                len(pool) / len(members)
            ):
                take(members, has_reference=True)
    return found


def _full_set(
    start: int, later: list[int], overlap: np.ndarray, ones: np.ndarray, gaps: np.ndarray
) -> list[int]:
    """Return the columns that join `start` to give each row exactly one 1, or else none."""
    members, clashes = [start], overlap[start].copy()
    for index in later:
        if not clashes[index]:
            members.append(index)
            clashes |= overlap[index]
    if len(members := _without_gap_flags(members, ones, gaps)) < 2:
        return []
    complete = ~gaps[members].any(0)
    if complete.sum() < LEAST_ROWS or not ones[members][:, complete].any(0).all():
        return []
    # A column that is nearly always 1 and one that is nearly always 0 can fit by chance.
    rarer = complete.sum() - ones[members][:, complete].sum(1).max()
    return members if rarer >= 2 or (gaps[members] == gaps[members[0]]).all() else []


def _without_gap_flags(members: list[int], ones: np.ndarray, gaps: np.ndarray) -> list[int]:
    """Leave out a column such as "refused", which is 1 only in rows where others are blank."""
    complete = ~gaps[members].any(0)
    return [index for index in members if gaps[index].any() or ones[index, complete].any()]


def _exclusive_runs(pool: list[int], overlap: np.ndarray) -> Iterator[list[int]]:
    """Yield runs of neighbouring columns of which no two are 1 in the same row.

    A column that fits two runs goes to the longer.
    """
    start, by_start = 0, {}
    for place, index in enumerate(pool):
        while overlap[index, pool[start:place]].any():
            start += 1
        by_start[start] = pool[start : place + 1]
    taken: set[int] = set()
    for longest in sorted(by_start.values(), key=len, reverse=True):
        if len(run := [index for index in longest if index not in taken]) > 1:
            taken.update(run)
            yield run


def _expected_overlaps(cells: np.ndarray) -> float:
    """Return how often two of these columns would be 1 in the same row, were they independent."""
    complete = cells[:, ~np.isnan(cells).any(0)]
    counts = complete.sum(1, dtype=float)
    return float(counts.sum() ** 2 - (counts**2).sum()) / 2 / max(complete.shape[1], 1)

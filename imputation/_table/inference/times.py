"""Recognising the column that orders each unit's rows, and the order of its labels.

A time tells a unit's rows apart, and shows two of three signs: it is planned, as common waves or a
sorted file are; it is a date, or named like a time; and rows that follow in it are alike.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from ..._core.series import holds_numbers, is_whole
from ..panel import NUMBER
from .column_names import words
from .date_formats import YEARS
from .resemblance import Scores, serial_correlations

MOST_TIED = 0.02  # of the rows
LEAST_AVOIDED = 7  # the ties that chance would give, for their absence to show common waves
LEAST_SERIAL, SURE = 0.1, 3.5  # a correlation, and its standard errors
SCREENED = 300  # pairs of rows, which rule out most columns
TIME_WORDS = words(
    "time t date wave visit period round occasion session decade year years yr quarter month "
    "months week weeks day days hour hours minute minutes"
)
_PERIOD = re.compile(r"(19|20)\d\d(\W?[QqMm]\d\d?|[-:/]\d\d?|[-/]\d{4})")


class Times:
    """The columns that could be a table's time.

    Args:
        places: each one's cells, as numbers in its order. None has a gap.
        dates: the columns that are dates, or whose labels read as times.
        rows: the length of the table.
    """

    def __init__(
        self, places: Mapping[Hashable, np.ndarray], dates: Collection[Hashable], rows: int
    ) -> None:
        self.places = places
        self._names = [*places]
        self._all = np.column_stack([np.empty((rows, 0)), *places.values()])
        self._called = {*dates} | {
            name
            for name, each in places.items()
            if words(name) & TIME_WORDS
            or (YEARS[0] <= each.min() <= each.max() <= YEARS[1] and is_whole(each))
        }

    def are_called(self, name: Hashable) -> bool:
        """Return whether a column's name or form says that it holds times."""
        return name in self._called

    def of_units(self, units: np.ndarray, rows: np.ndarray, scores: Scores) -> list[Hashable]:
        """Return the columns that could order these units' rows, the likeliest first.

        `rows` are the positions of some whole units, one unit after another, and `units` and
        `scores` are theirs.
        """
        pairs = np.flatnonzero(np.diff(units) == 0)[:SCREENED]
        ties = (self._all[rows[pairs]] == self._all[rows[pairs + 1]]).sum(0)
        ranks = {}
        for index in np.flatnonzero(ties <= 5 * MOST_TIED * len(pairs)):
            name = self._names[index]
            if rank := self._rank(name, units, self._all[rows, index], scores.without(name)):
                ranks[name] = rank
        return sorted(ranks, key=ranks.__getitem__, reverse=True)

    def _rank(
        self, name: Hashable, units: np.ndarray, times: np.ndarray, scores: Scores
    ) -> tuple[int, ...]:
        """Return a key by which likelier times are greater; nothing for a column that is none."""
        if (tied := tied_rows(units, times).sum()) > MOST_TIED * len(times):
            return ()
        counts, sizes = np.unique(times, return_counts=True)[1], np.bincount(units)
        by_chance = sizes @ (sizes - 1) / 2 * (counts @ (counts - 1)) / len(times) ** 2
        is_called = name in self._called
        has_waves = by_chance >= (1 if is_called else LEAST_AVOIDED) + 10 * tied
        steps = np.diff(times)[np.diff(units) == 0]
        # A row number rises within any units, as does a column by which the whole file is sorted.
        counts_rows = (np.diff(self.places[name]) >= 0).all()
        is_sorted = len(steps) >= LEAST_AVOIDED and (steps >= 0).all() and not counts_rows
        if not (is_called or has_waves) and (np.diff(np.sort(self.places[name])) == 1).all():
            return ()
        if not (is_called and (has_waves or is_sorted)):
            if not (is_called or has_waves or is_sorted):
                return ()
            # Any covariate has a trend, so that alone cannot speak for one that is not planned.
            scores = scores if has_waves or is_sorted else scores.detrended(times, units)
            order = np.lexsort([times, units])
            serial, error = serial_correlations(scores.values[order], units[order])
            if not (serial > np.maximum(LEAST_SERIAL, SURE * error)).any():
                return ()
        return int(is_called), int(has_waves), -int(tied), -len(counts)


def evident_order(time: pd.Series) -> tuple[Any, ...]:
    """Return a time's labels from the earliest, if its dtype or the numbers in them say so."""
    if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered:
        return tuple(time.cat.categories)
    labels = time.astype(object).unique().tolist()
    numbers = {label: [*map(float, NUMBER.findall(str(label)))] for label in labels}
    if len({NUMBER.sub("0", str(label)) for label in labels}) > 1:
        return ()
    # Of several numbers the first must count most, as the year does in 2021Q3.
    if any(len(each) > 1 and each[0] < min(max(each), YEARS[0]) for each in numbers.values()):
        return ()
    return tuple(sorted(labels, key=numbers.__getitem__))


def reads_as_time(column: pd.Series) -> bool:
    """Return whether a column's labels read as times, as "week 2" and "2021Q3" do."""
    texts = map(str, column.iloc[:SCREENED]) if not holds_numbers(column) else ()
    dated = [bool(_PERIOD.fullmatch(text) or words(text) & TIME_WORDS - {"t"}) for text in texts]
    return 2 * sum(dated) > len(dated)


def order_in_rows(time: pd.Series, units: np.ndarray) -> tuple[Any, ...]:
    """Return the one order of a time's labels in which every unit's rows stand, if there is one."""
    codes, labels = pd.factorize(time.astype(object))
    rows = np.argsort(units, kind="stable")
    steps = np.column_stack([codes[rows][:-1], codes[rows][1:]])
    steps = np.unique(steps[(np.diff(units[rows]) == 0) & (steps[:, 0] != steps[:, 1])], axis=0)
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(labels)), ()))
    for earlier, later in steps.tolist():
        sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return ()
    order: list[int] = []
    while len(ready := sorter.get_ready()) == 1:
        order += ready
        sorter.done(*ready)
    return tuple(labels[order]) if len(order) == len(labels) else ()


def tied_rows(units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that repeat an earlier one's unit and time."""
    return pd.DataFrame({"unit": units, "time": times}).duplicated().to_numpy()

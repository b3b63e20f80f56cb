"""Recognising the columns that say which rows belong together, such as a person or a school.

A group is a complete column with many labels, whose rows are more alike in some other column than
other rows are. Numbers could be amounts, so they must be dealt out as labels are, and their rows
must differ even from those of the neighbouring numbers, which those of an age or a dose do not.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.series import as_floats, holds_numbers, is_whole
from ..kinds import FEW_VALUES, ID_NAME, MOST_LABELS, Choice, Kinds, kind_of
from ..panel import positions
from .column_names import words
from .constants import codes_of
from .nests import fixes
from .resemblance import NOTHING, components, label_means, scores_of
from .times import MOST_TIED, TIME_WORDS, Times, evident_order, reads_as_time

MOST_GROUPS = 3
LEAST_LABELS = 13  # below which a nominal column keeps its levels' means as well
LEAST_SERIES = 5  # labels, if they are identifiers or their rows are series
LEAST_MEAN_SIZE, LARGEST_SHARE = 1.3, 0.3
FALSE_ALARM = 1e-4
MOST_ROWS, LEAST_TESTED = 20_000, 40  # the rows, and the labels, on which a group is tested

# The forms of a column, from the one that loses least by being taken for a group.
IDENTIFIER, TEXT, NUMBERS = range(3)
LEAST_SHARE = {IDENTIFIER: 0.01, TEXT: 0.05, NUMBERS: 0.1}  # of a variance, between the labels
EVEN_SIZES, HEAPED = 0.4, 1.2  # coefficients of variation of the labels' sizes
EVEN_SPREAD = 0.13  # Kolmogorov's distance from a uniform distribution
LEAST_CONSTANTS = 2
LEAST_ROUGH = 0.6  # of all the variance between numbers, the part that is between neighbours


class Candidate(NamedTuple):
    """A column whose values repeat as a group's would.

    Attributes:
        name: the column.
        labels: each row's value, numbered from zero; in order, if they are numbers.
        form: `IDENTIFIER`, `TEXT` or `NUMBERS`.
        times: the columns that could order each label's rows, the likeliest first.
    """

    name: Hashable
    labels: np.ndarray
    form: int
    times: Sequence[Hashable] = ()


class GroupSearch:
    """The search for one table's groups and time.

    Args:
        data: the table, with its dates in days.
        kinds: the declared kinds.
        dates: the columns of dates.
        unused: the columns that can neither be the time nor show that rows are alike.
        strata: each row's stratum, within which rows must be alike.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        kinds: Kinds,
        dates: Collection[Hashable],
        unused: Collection[Hashable],
        strata: np.ndarray,
    ) -> None:
        self._data, self._strata = data, strata
        used = [n for n in data if n not in unused and kind_of(kinds.get(n)) != "ignore"]
        codes = {name: codes_of(data[name]) for name in used}
        self._has_gaps = {name for name in used if codes[name].min() < 0}
        ordered = {
            name: places
            for name in used
            if (places := _places(data[name], codes[name], kinds.get(name))) is not None
        }
        complete = {
            name: each
            for name, each in ordered.items()
            if np.isfinite(each).all() and not ID_NAME.search(str(name))
        }
        dated = [*dates, *(name for name in used if reads_as_time(data[name]))]
        self._times = Times(complete, dated, len(data))
        telling = {n: codes[n] for n in used if not _only_numbers_rows(n, ordered.get(n))}
        self._scores = scores_of(telling, ordered, len(data)).centred(strata)

    def times_of(self, name: Hashable, labels: np.ndarray) -> list[Hashable]:
        """Return the columns that could order the rows of a group's labels, the likeliest first."""
        rows = _some_labels(labels)
        return self._times.of_units(labels[rows], rows, self._scores.at(rows).without(name))

    def groups(
        self, names: Collection[Hashable], time: Sequence[Hashable] | None
    ) -> dict[Hashable, tuple[Hashable, float]]:
        """Return those named columns that are groups, each with the column in which its rows are
        most alike and their intraclass correlation. `time` has the time if it is known.
        """
        candidates = [each for name in names if (each := self._candidate(name, time))]
        found: list[Candidate] = []
        for each in sorted(candidates, key=self._precedence):
            is_time = any(each.name in other.times[:1] for other in found)
            if len(found) < MOST_GROUPS and not is_time and self._likeness(each, found):
                found.append(each)
        likenesses = {}
        for each in found[::-1]:  # a later one may explain why an earlier one's rows are alike
            others = [other for other in found if other is not each]
            if likeness := self._likeness(each, others):
                likenesses[each.name] = likeness
            else:
                found = others
        return likenesses

    def _candidate(self, name: Hashable, time: Sequence[Hashable] | None) -> Candidate | None:
        column = self._data[name]
        if self._times.are_called(name) or (labels := codes_of(column)).min() < 0:
            return None
        sizes = np.bincount(labels)
        in_strata = len(pd.unique(self._strata * len(sizes) + labels))
        if len(sizes) < LEAST_SERIES or len(labels) < LEAST_MEAN_SIZE * in_strata:
            return None
        if sizes.max() > LARGEST_SHARE * len(labels):
            return None
        form = TEXT
        if holds_numbers(column):
            distinct, labels = np.unique(as_floats(column), return_inverse=True)
            if not is_whole(distinct) or not np.isfinite(distinct).all():
                return None
            form, sizes = NUMBERS, np.bincount(labels)
        if ID_NAME.search(str(name)) or (
            form == TEXT and len(sizes) > max(FEW_VALUES[-1][0], min(len(labels) / 2, MOST_LABELS))
        ):
            form = IDENTIFIER
        times = self.times_of(name, labels) if time is None else time
        is_series = bool(times) and (
            (time is not None or self._times.are_called(times[0]))
            and 2 * self._data[times[0]].nunique() <= len(labels)
            and self._data.duplicated([name, times[0]]).mean() <= MOST_TIED
        )
        if form == NUMBERS and not (is_series or _has_runs(labels) or _is_even(distinct, sizes)):
            return None
        if len(sizes) < LEAST_LABELS and not (is_series or form == IDENTIFIER):
            return None
        return Candidate(name, labels, form, times)

    def _precedence(self, each: Candidate) -> tuple[int, ...]:
        """Return a key that puts units first, then labels before numbers, and then the finest."""
        is_unit = bool(each.times) and self._times.are_called(each.times[0])
        form = min(each.form, TEXT) if is_unit or _has_runs(each.labels) else each.form
        return not is_unit, form == NUMBERS, -each.labels.max(), each.form

    def _likeness(
        self, each: Candidate, others: Sequence[Candidate]
    ) -> tuple[Hashable, float] | None:
        """Return the column in which a candidate's rows are most alike, beyond what other groups
        and the time explain, and their intraclass correlation; nothing if there is none.
        """
        scores = self._scores.without(each.name, *each.times[:1], *(o.name for o in others))
        rows = _some_labels(each.labels)
        varies = components(scores.values[rows], each.labels[rows], False).within > NOTHING
        labels, finer = each.labels, [o for o in others if fixes(o.labels, each.labels)]
        for other in () if finer else others:
            scores = scores.centred(other.labels)
        if finer:  # each of the finer group's labels counts once
            members = min(finer, key=lambda other: other.labels.max()).labels
            scores = scores._replace(values=label_means(scores.values, members)[0])
            labels = labels[np.unique(members, return_index=True)[1]]
        rows = _some_labels(labels)
        scores, labels = scores.at(rows), labels[rows]
        if each.times and each.times[0] in self._times.places and not finer:
            scores = scores.detrended(self._times.places[each.times[0]][rows], labels)
        overall = components(scores.values, labels, neighbours=False)
        tested = components(scores.values, labels, True) if each.form == NUMBERS else overall
        shares = tested.between / np.maximum(overall.between + overall.within, NOTHING)
        # A model of any other column keeps what it fixes, as a town fixes its country.
        is_open = np.array([each.form == IDENTIFIER and n in self._has_gaps for n in scores.names])
        is_alike = (shares >= LEAST_SHARE[each.form]) & (tested.p_value * len(shares) < FALSE_ALARM)
        if not len(shares) or not (is_alike := is_alike & (varies | is_open)).any():
            return None
        is_rough = tested.between[varies].sum() >= LEAST_ROUGH * overall.between[varies].sum()
        is_planned = each.times or _has_runs(each.labels) or (~varies).sum() >= LEAST_CONSTANTS
        if not (is_rough or is_planned):
            return None
        correlations = overall.between / np.maximum(overall.between + overall.within, NOTHING)
        best = np.argmax(is_alike * (correlations + varies))
        return scores.names[best], float(correlations[best])


def _has_runs(labels: np.ndarray) -> bool:
    """Return whether each label's rows stand together."""
    return bool(np.count_nonzero(np.diff(labels)) == labels.max())


def _is_even(numbers: np.ndarray, sizes: np.ndarray) -> bool:
    """Return whether rows are spread evenly over some numbers, with no hump or heaps."""
    places = (numbers - numbers[0]) / np.ptp(numbers)
    distance = np.abs(places - (sizes.cumsum() - sizes / 2) / sizes.sum()).max()
    variation = sizes.std() / sizes.mean()
    return bool(variation < EVEN_SIZES or (variation < HEAPED and distance < EVEN_SPREAD))


def _places(column: pd.Series, codes: np.ndarray, kind: str | Choice | None) -> np.ndarray | None:
    """Return a column's cells as numbers in its order, if it has one."""
    if isinstance(kind, Choice) and kind.order:
        return positions(column, kind.order)
    if holds_numbers(column):
        return None if kind == "nominal" else as_floats(column)
    if kind == "nominal" or codes.min() < 0 or codes.max() >= MOST_LABELS:
        return None
    order = evident_order(column)
    if not order and words(column.name) & TIME_WORDS and codes.max() < LEAST_LABELS:
        return codes.astype(float)  # in order of appearance, as in "baseline", "month 6"
    return positions(column, order) if order else None


def _only_numbers_rows(name: Hashable, places: np.ndarray | None) -> bool:
    """Return whether a column is an identifier, which is alike in any rows that stand together."""
    if ID_NAME.search(str(name)):
        return True
    return places is not None and is_whole(places) and bool((np.diff(places) > 0).all())


def _some_labels(labels: np.ndarray) -> np.ndarray:
    """Return the rows of as many labels as a test needs, one label after another."""
    count = max(np.searchsorted(np.bincount(labels).cumsum(), MOST_ROWS), LEAST_TESTED)
    rows = np.flatnonzero(labels <= count)
    return rows[np.argsort(labels[rows], kind="stable")]

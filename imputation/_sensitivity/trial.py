"""A trial's long table as patients × visits, with each patient's arm, event and method."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._core.errors import DataError, listing, nearest
from .._core.frames import as_frame
from .._core.names import check_present
from .._table.inference.times import evident_order
from .shifts import place_of

METHODS = {
    "jump": "jump to reference",
    "copy": "copy reference",
    "increments": "copy increments in reference",
    "mar": "missing at random",
}


class Visits(NamedTuple):
    """Where each patient's visits are in a table.

    Attributes:
        patients: their ids, named as their column is.
        times: the visits' times in order, named likewise.
        rows: patients × visits, the position of each one's row.
    """

    patients: pd.Index
    times: pd.Index
    rows: np.ndarray

    @classmethod
    def of(cls, data: pd.DataFrame, patient: Hashable, time: Hashable, order: Sequence) -> "Visits":
        """Lay a table out. `order` lists the times, if their order is known."""
        for name in (patient, time):
            if data[name].hasnans:
                raise DataError(
                    f"{name!r} has gaps, so not every row is known as a patient's visit"
                )
        who, patients = pd.factorize(data[patient].astype(object))
        times = _in_order(data[time], order)
        when = times.get_indexer(pd.Index(data[time], dtype=object))
        counts = np.zeros((len(patients), len(times)), int)
        np.add.at(counts, (who, when), 1)
        if (repeating := (counts > 1).any(1)).any():
            raise DataError(
                f"{patient!r} {listing(patients[repeating])} has several rows at one {time!r}"
            )
        if absent := np.count_nonzero(counts == 0):
            raise DataError(
                f"{absent:,} of the patients' {counts.size:,} visits have no row, so were not "
                f"imputed; add them with expand_panel(data, groups={patient!r}, time={time!r}), "
                "and impute again. The time must be the planned visit, which all patients share"
            )
        rows = np.empty_like(counts)
        rows[who, when] = np.arange(len(data))
        return cls(patients.rename(patient), times, rows)

    def are_constant(self, cells: pd.Series) -> np.ndarray:
        """Return whether each patient has one and the same value at every visit."""
        codes = pd.factorize(cells)[0][self.rows]
        return (codes == codes[:, :1]).all(1) & (codes[:, 0] >= 0)


def _in_order(cells: pd.Series, order: Sequence) -> pd.Index:
    times = pd.Index(cells.astype(object).unique(), dtype=object, name=cells.name)
    is_ordered = isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered
    if not (order or is_ordered or (places := _as_numbers(times)).hasnans):
        return times[np.argsort(places)]
    if not (order := order or evident_order(cells)):
        raise DataError(
            f"the visits in {cells.name!r} have no order; make it numbers, dates or ordered levels"
        )
    return times[np.argsort([place_of(time, list(order)) for time in times])]


def _as_numbers(times: pd.Index) -> pd.Index:
    """Return numbers in the order of some times, with NaN for any that is no number or date."""
    if types.infer_dtype(times) in ("date", "datetime"):
        return pd.to_datetime(times).as_unit("s").astype("int64")
    if types.infer_dtype(times) == "timedelta":
        return pd.to_timedelta(times).total_seconds()
    return pd.to_numeric(times, errors="coerce")


def read_arms(
    columns: Sequence[pd.Series], visits: Visits, reference: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of each patient's arm, and that of the arm that is its reference.

    `columns` has the arms in each completed table.
    """
    cells = columns[0]
    codes = pd.factorize(pd.concat(columns))[0].reshape(len(columns), -1)
    is_constant = visits.are_constant(cells) & (codes == codes[0]).all(0)[visits.rows].all(1)
    if not is_constant.all():
        raise DataError(
            f"the arm must be known, and the same in all of a patient's rows, but {cells.name!r} "
            f"is not for {visits.patients.name!r} {listing(visits.patients[~is_constant])}"
        )
    arms, labels = pd.factorize(cells.astype(object).iloc[visits.rows[:, 0]])
    if len(labels) < 2:
        raise DataError(f"{cells.name!r} has only one arm")

    def number(label: Any) -> int:
        if (place := place_of(label, list(labels))) < 0:
            raise DataError(f"{cells.name!r} has no arm {label!r}; {nearest(label, labels)}")
        return place

    references = np.arange(len(labels))
    pairs = reference if isinstance(reference, Mapping) else dict.fromkeys(labels, reference)
    for own, other in pairs.items():
        references[number(own)] = number(other)
    return arms, references[arms]


def read_events(
    events: Any, visits: Visits, is_gap: np.ndarray, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of each patient's first affected visit, and each one's method.

    By default that visit follows the last observed one. `is_gap` is patients × visits.
    """
    firsts = is_gap.shape[1] - np.cumprod(is_gap[:, ::-1], 1).sum(1)
    methods = np.full(len(firsts), _checked(method), object)
    if events is None:
        return firsts, methods
    patient, time = visits.patients.name, visits.times.name
    events = as_frame(events)
    events = (
        events.reset_index() if patient not in events and patient in events.index.names else events
    )
    check_present([patient], events, "the patients' id in events")
    if time not in events and "method" not in events:
        raise DataError(f"events must have a column {time!r}, a column 'method', or both")
    who = _patients_of(events[patient], visits.patients)
    if time in events:
        is_given = events[time].notna().to_numpy()
        firsts[who[is_given]] = [_first_visit(each, visits.times) for each in events[time].dropna()]
    if "method" in events:
        is_given = events["method"].notna().to_numpy()
        methods[who[is_given]] = [*map(_checked, events["method"].dropna())]
    return firsts, methods


def _checked(method: Any) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"a method is one of {', '.join(map(repr, METHODS))}, not {method!r}")
    return method


def _patients_of(ids: pd.Series, patients: pd.Index) -> np.ndarray:
    """Find patients by their ids, or by those ids' text, as when they come from another file."""
    who = patients.get_indexer(ids.astype(object))
    who[who < 0] = [place_of(each, list(patients)) for each in ids[who < 0]]
    if (who < 0).any():
        raise DataError(f"events names {listing(ids[who < 0])}, which is no {patients.name!r}")
    if (is_repeated := pd.Index(who).duplicated()).any():
        raise DataError(
            f"events names {listing(ids[is_repeated])} twice; give the first event only"
        )
    return who


def _first_visit(time: Any, times: pd.Index) -> int:
    """Return the number of the first visit that is at or after a time."""
    if (place := place_of(time, list(times))) >= 0:
        return place
    numbers = _as_numbers(pd.Index([*times, time], dtype=object))
    if numbers.hasnans or not numbers[:-1].is_monotonic_increasing:
        raise DataError(f"{times.name!r} has no visit {time!r}; {nearest(time, times)}")
    return int(numbers[:-1].searchsorted(numbers[-1]))

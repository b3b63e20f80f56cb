"""The groups and the time of a table's rows, as named by the user and checked."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.names import as_names, check_present
from .._core.series import as_floats, holds_numbers, is_missing
from .._table.helpers import Written, with_days
from .._table.inference.constants import codes_of
from .._table.inference.date_formats import date_format
from .._table.inference.times import evident_order, order_in_rows, tied_rows
from .._table.kinds import Choice, Kinds
from .._table.panel import positions, previous_rows, unit_codes

Names = tuple[Hashable, ...]


class Panel(NamedTuple):
    """How a table's rows belong together.

    Attributes:
        groups: the columns whose labels get random effects, with the unit last.
        time: the column that orders each unit's rows.
        order: its labels from the earliest, unless it holds numbers or dates.
        constants: for each column that never varies within some group, the coarsest such group.
        by_period: the time, for each other column that has one value for all rows of a time.
        reasons: for each group or time that was found and not named, what speaks for it.
    """

    groups: Names = ()
    time: Hashable | None = None
    order: tuple[Any, ...] = ()
    constants: Mapping[Hashable, Hashable] = {}
    by_period: Mapping[Hashable, Hashable] = {}
    reasons: Mapping[Hashable, str] = {}

    @property
    def columns(self) -> Names:
        """The groups and the time."""
        return self.groups if self.time is None else (*self.groups, self.time)


def read_names(groups: Any, time: Any) -> tuple[Names | None, Names | None]:
    """Return the arguments `groups` and `time` as tuples, or `None` where they are to be found."""
    times = (
        None
        if time is None
        else as_names([time] if isinstance(time, tuple) and time else time, "time")
    )
    if times and times[1:]:
        raise ValueError(f"time must name one column, not {time!r}; combine them into one")
    return None if groups is None else as_names(groups, "groups"), times


def check_named(data: pd.DataFrame, groups: Sequence[Hashable], times: Sequence[Hashable]) -> None:
    """Refuse groups or a time that the table lacks, or that have gaps."""
    check_present(groups, data, "groups")
    check_present(times, data, "time")
    if both := [name for name in times if name in groups]:
        raise DataError(f"{both[0]!r} is the time, so it cannot be a group too")
    for name in (*groups, *times):
        if (gaps := is_missing(data[name])).any():
            remedy = "give each a label, if only one of its own" if name in groups else "fill it in"
            raise DataError(
                f"rows {listing(data.index[gaps])} lack {name!r}, which is "
                f"{'a group' if name in groups else 'the time'}; {remedy}, or drop those rows"
            )
    for name in times:
        if holds_numbers(data[name]) and (rows := np.isinf(as_floats(data[name]))).any():
            raise DataError(f"the time {name!r} is infinite in rows {listing(data.index[rows])}")


def unit_last(data: pd.DataFrame, groups: Sequence[Hashable], time: Hashable | None) -> Names:
    """Order groups from the coarsest, and put last the one whose rows the time best tells apart."""
    codes = {name: codes_of(data[name]) for name in groups}
    ordered = sorted(groups, key=lambda name: codes[name].max())
    if time is not None and ordered:
        times = codes_of(data[time])
        unit = min(reversed(ordered), key=lambda name: tied_rows(codes[name], times).sum())
        ordered.sort(key=lambda name: name == unit)
    return tuple(ordered)


def time_order(time: pd.Series, units: np.ndarray, kinds: Kinds) -> tuple[Any, ...] | None:
    """Return a time's labels from the earliest; none for numbers, and `None` if it is not known."""
    if isinstance(declared := kinds.get(time.name), Choice) and declared.order:
        return declared.order
    if holds_numbers(time):
        return ()
    return evident_order(time) or order_in_rows(time, units) or None


def required_order(time: pd.Series, units: np.ndarray, kinds: Kinds) -> tuple[Any, ...]:
    """Return a time's labels from the earliest; none for numbers. Refuse unordered ones."""
    if (order := time_order(time, units, kinds)) is None:
        raise DataError(
            f"the order of the time {time.name!r} is not known; list its labels from the earliest, "
            f"as in kinds={{{time.name!r}: [{listing(time.astype(object).unique(), 12)}]}}"
        )
    return order


def places_in_time(time: pd.Series, order: Sequence[Any]) -> np.ndarray:
    """Return numbers in the order of a time's cells, which may be dates as they were written."""
    if not (order or holds_numbers(time)) and (dates := date_format(time, True)):
        time = with_days(time.to_frame(), [Written(time.name, dates, True)])[time.name]
    return positions(time, order)


def check_untied(data: pd.DataFrame, units: np.ndarray, times: np.ndarray, needer: str) -> None:
    """Refuse two rows of a unit at one time. `needer` says what cannot take them."""
    if (tied := tied_rows(units, times)).any():
        raise DataError(
            f"rows {listing(data.index[tied])} repeat the unit and the time of others, but "
            f"{needer} needs one row for each; drop or combine them, or name a finer unit or time"
        )


def previous_in(data: pd.DataFrame, panel: Panel) -> np.ndarray:
    """Return the row that a lag reads for each, or −1. Refuse rows that are in no one order."""
    if panel.time is None:
        raise DataError(
            "lag() and diff() need a time, and these rows have none; give impute groups and time"
        )
    units, times = unit_codes(data, panel.groups), places_in_time(data[panel.time], panel.order)
    check_untied(data, units, times, "a lag")
    return previous_rows(units, times)

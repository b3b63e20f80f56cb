"""The user's `intervals`: columns whose gaps are known to lie within limits (censoring)."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, counted, listing
from .._core.series import as_amounts, holds_numbers, is_missing, is_whole
from .._regions.ranges import range_limits
from .._rules.check import FALSE, UNKNOWN, RowTruths, bind
from .._rules.skips import Routing
from .._rules.tree import Rule
from .._table.columns import Numbers, inheritance
from .._table.dates import DURATION, DateFormat
from .._table.encoder import encode
from .._table.encoding import Blanked, Encoding, interval_ends
from .._table.helpers import IntervalEnd
from .._table.kinds import NUMERIC, Choice, Kinds
from .._table.limit_search import meet_limits
from .._table.transforms.pilots import with_pilots


def read_intervals(intervals: Any, data: pd.DataFrame) -> list[IntervalEnd]:
    """Check the argument's form, and return each column's lower end and then its upper one."""
    if not isinstance(intervals, Mapping | None):
        raise TypeError(f"intervals must map columns to (lower, upper), not be {intervals!r}")
    ends = []
    for name, limits in (intervals or {}).items():
        if not isinstance(limits, list | tuple) or len(limits) != 2:
            raise ValueError(f"the interval of {name!r} must be (lower, upper), not {limits!r}")
        low, high = (_as_limit(limit, data) for limit in limits)
        ends += [IntervalEnd(name, (low, high), side) for side in (0, 1)]
    if both := [name for end in ends for name in end.limit_columns if name in (intervals or ())]:
        raise DataError(f"{listing(both[:1])} cannot both have an interval and be a limit")
    return ends


def _as_limit(limit: Any, data: pd.DataFrame) -> Any:
    if isinstance(limit, Real) and (isinstance(limit, float) or limit not in data.columns):
        return float(limit) if np.isfinite(float(limit)) else None
    if not isinstance(limit, Hashable):
        raise TypeError(f"a limit must be a column's name, a number or None, not {limit!r}")
    return None if limit is None or (limit == "" and limit not in data.columns) else limit


def in_own_units(
    ends: list[IntervalEnd], data: pd.DataFrame, dates: Mapping[Hashable, DateFormat]
) -> list[IntervalEnd]:
    """Return the ends with each constant limit of a date in days."""

    def days(name: Hashable, limit: Any) -> Any:
        is_days = isinstance(limit, float) and dates[name].form == DURATION
        if limit is None or is_days or limit in dates:
            return limit
        if limit in data.columns or np.isnan(value := dates[name].constant(limit)):
            raise DataError(f"{name!r} holds {dates[name].describe()}, unlike its limit {limit!r}")
        return float(value)

    return [
        end._replace(limits=tuple(days(end.column, each) for each in end.limits))
        if end.column in dates
        else end
        for end in ends
    ]


def with_censored_columns(data: pd.DataFrame, ends: list[IntervalEnd]) -> pd.DataFrame:
    """Return the table with a numeric column for each that is known only by its limits."""
    for name in dict.fromkeys(end.column for end in ends):
        if name not in data or (is_missing(data[name]).all() and data[name].dtype == object):
            data = data.copy()
            data[name] = np.nan
    return data


def rows_without_values(
    ends: list[IntervalEnd], data: pd.DataFrame, rules: Sequence[Rule], left_blank: Blanked
) -> Blanked:
    """Return, for each end, the gaps that are skipped or are to stay, and so have no limits."""
    routing = Routing(rules)
    found: dict[Hashable, np.ndarray] = {}
    for end in ends:
        is_void = np.isin(np.arange(len(data)), left_blank.get(end.column, []))
        if str(end.column) in routing.conditions:
            applies = RowTruths(routing, bind(rules, data), True).applies(str(end.column))
            is_unclear = (applies == UNKNOWN) & ~is_void & ~np.isnan(end.cells(data))
            if is_unclear.any() and not end.limit_columns:
                raise DataError(
                    f"in rows {listing(data.index[is_unclear])}, a blank {end.column!r} may be "
                    "skipped or within its limits; give the limits as columns, blank where unknown"
                )
            is_void |= applies == FALSE
        found |= {end.name: np.flatnonzero(is_void)} if is_void.any() else {}
    return found


def interval_kinds(
    ends: list[IntervalEnd], data: pd.DataFrame, declared: Kinds, unlimited: Blanked
) -> dict[Hashable, Choice]:
    """Return the kinds of the censored columns, of their limits and of the helper columns."""
    kinds: dict[Hashable, Choice] = {}
    for lower, upper in zip(ends[::2], ends[1::2], strict=True):
        name, reason = lower.column, f"a limit of {lower.column!r}"
        if modelled := [
            n for n in lower.limit_columns if declared.get(n, "ignore") not in ("ignore", "date")
        ]:
            raise DataError(f"{listing(modelled)} is {reason}, and so has no kind")
        kind = "continuous" if declared.get(name) == "date" else declared.get(name)
        if kind not in (None, *NUMERIC):
            raise DataError(f"{name!r} has an interval, so it must be an amount that is modelled")
        kinds |= dict.fromkeys(lower.limit_columns, Choice("ignore", reason, declared=True))
        kinds |= {end.name: Choice("ignore", declared=True, helper=end) for end in (lower, upper)}
        limits = interval_ends(lower.cells(data), upper.cells(data))
        limits[:, unlimited.get(lower.name, [])] = np.nan
        if not np.isnan(limits).all():
            kinds[name] = _censored_kind(data[name], limits, kind)
    return kinds


def _censored_kind(column: pd.Series, limits: np.ndarray, declared: Any) -> Choice:
    """Choose a column's kind and scale as if its gaps had their pilot values."""
    name, exact = column.name, as_amounts(column)
    known = np.r_[exact, limits.ravel()]
    if len(np.unique(known[np.isfinite(known)])) < 2:
        raise DataError(f"the values and limits of {name!r} are too few to show its spread")
    least = -np.inf if declared in (None, "continuous") else 0
    limits = np.array([np.maximum(limits[0], least), limits[1]])
    pilots = with_pilots(exact, limits, np.empty((len(exact), 0)))
    seen = exact[~np.isnan(exact)]
    if pd.api.types.is_integer_dtype(column.dtype) or (len(seen) > 2 and is_whole(seen)):
        rounded = np.clip(np.rint(pilots), np.ceil(limits[0]), np.floor(limits[1]))
        is_inside = (rounded >= limits[0]) & (rounded <= limits[1])
        pilots = np.where(is_inside, rounded, pilots) if holds_numbers(column) else pilots
    frame = pd.DataFrame({name: pilots}, column.index)
    (encoded,) = encode(frame, declared and {name: declared}).columns
    if not isinstance(encoded, Numbers):
        (encoded,) = encode(frame, {name: "continuous"}).columns
    if not isinstance(encoded, Numbers):
        raise DataError(f"the values and limits of {name!r} are too few to show its spread")
    gaps = counted(np.count_nonzero(~np.isnan(limits[0])), "gap lies", "gaps lie")
    reason = f"{gaps} within limits"
    choice = encoded.choice._replace(reason=reason, declared=bool(declared))
    return choice._replace(inherited=inheritance(encoded))


def check_intervals(table: Encoding, rules: Sequence[Rule]) -> None:
    """Refuse limits that leave a gap no value which its column and its range allow."""
    if table.intervals and table.limits:
        unmet = meet_limits(table, range_limits(table.origin, rules))[1]
        for name in table.intervals:
            if len(rows := unmet.get(name, ())):
                raise DataError(
                    f"in rows {listing(table.data.index[rows])}, no value within the limits of "
                    f"{name!r} is one that the column and its rules allow"
                )

"""Dates, times and durations as numbers of days, and back in the form in which they were written.

A date counts from 1 January 1970, in UTC if it has a zone. A time of day counts from midnight.
"""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._core.errors import DataError, listing
from .._core.series import as_floats, holds_numbers, is_missing, numbers_like
from .transforms.precision import Precision

DAY = 86_400_000_000  # microseconds, which are the finest that a double of days keeps
YEAR = 365.2425  # days
SLACK = 0.01  # of a step, within which a date counts as on a bound
MOMENT, DATE, PERIOD, CLOCK, DURATION = "moments", "dates", "periods", "times of day", "durations"
TEXT, NUMBER = "text", "numbers"
_FORMS = {"datetime64": MOMENT, "datetime": MOMENT, "date": DATE, "period": PERIOD, "time": CLOCK}
_FORMS |= {"timedelta64": DURATION, "timedelta": DURATION, "string": TEXT}
# Beside strftime's directives, %-d has no leading zero and %3f is a fraction of three digits.
_DIRECTIVE = re.compile(r"%([-\d]?)([A-Za-z])")


def form_of(observed: pd.Series) -> str | None:
    """Return the form in which these cells could hold dates, or `None` if their type holds none."""
    return NUMBER if holds_numbers(observed) else _FORMS.get(types.infer_dtype(observed))


class DateFormat(NamedTuple):
    """How a column's dates or times are written, and to what precision.

    Attributes:
        form: the type of its cells, as `form_of` gives it.
        dtype: one that holds them, for rows in which the column is wholly blank.
        pattern: the strftime format of text or numbers, or the frequency of periods.
        zone: the time zone, if it has one.
        unit: the microseconds to which it is written, from a day down.
        step: the microseconds between the values that it can take, such as a week's.
        origin: one of those values, in days by the local clock.
        months: the step in months, if it always falls on the same day of the month or on the last.
    """

    form: str
    dtype: str
    pattern: str = ""
    zone: str | None = None
    unit: int = 1
    step: int = 1
    origin: float = 0.0
    months: int = 0

    @property
    def is_clock(self) -> bool:
        """Whether it holds times of day, with no date."""
        return self.form == CLOCK or (self.form == TEXT and "%Y" not in self.pattern)

    def days(self, cells: pd.Series) -> np.ndarray:
        """Return the cells in days, with NaN for a gap. Refuse any that is not in this format."""
        seen, days = ~is_missing(cells), np.full(len(cells), np.nan)
        if seen.any() and form_of(cells[seen]) == self.form:
            days[seen] = self.parsed(cells[seen])
        if (unread := seen & np.isnan(days)).any():
            raise DataError(
                f"column {cells.name!r} holds {self.describe()}, but rows "
                f"{listing(cells.index[unread])} hold {listing(cells[unread].tolist())}"
            )
        return days

    def parsed(self, observed: pd.Series) -> np.ndarray:
        """Return cells of this form in days, with NaN for any that cannot be read."""
        if self.form in (CLOCK, DURATION):
            spans = observed.astype(str) if self.form == CLOCK else observed
            return _in_days(pd.TimedeltaIndex(pd.to_timedelta(spans, errors="coerce")))
        if self.form == PERIOD:
            observed = pd.PeriodIndex(observed).to_timestamp()
        elif self.form in (TEXT, NUMBER):
            if self.form == NUMBER:
                observed = pd.Series(as_floats(observed)).astype(str).str.removesuffix(".0")
            pattern = _DIRECTIVE.sub(r"%\2", self.pattern)
            moments = pd.DatetimeIndex(pd.to_datetime(observed, format=pattern, errors="coerce"))
            if self.is_clock:
                return _in_days(moments - moments.normalize())
            observed = moments.tz_localize(self.zone)
        dtype = pd.DatetimeTZDtype("us", self.zone) if self.zone else "M8[us]"
        try:
            return _in_days(pd.DatetimeIndex(observed, dtype=dtype))
        except (ValueError, TypeError):  # some have a zone, and some have none
            return np.full(len(observed), np.nan)

    def constant(self, value: Any) -> float:
        """Return a date in a rule or a limit as days; NaN if it is not in this format or ISO's."""
        cell = pd.Series([value])
        if self.form in (TEXT, NUMBER) and not np.isnan(days := self._own(cell)):
            return days
        try:
            if self.form == DURATION:
                return pd.Timedelta(value) / pd.Timedelta(days=1)
            if self.is_clock:
                time = datetime.time.fromisoformat(str(value))
                return DateFormat(CLOCK, "").parsed(pd.Series([time]))[0]
            moment = pd.DatetimeIndex([datetime.datetime.fromisoformat(str(value))])
            return _in_days(moment if moment.tz else _localised(moment, self.zone))[0]
        except ValueError:
            return np.nan

    def _own(self, cell: pd.Series) -> float:
        return self.parsed(cell)[0] if form_of(cell) == self.form else np.nan

    def cells(self, days: np.ndarray, like: pd.Series) -> Any:
        """Return days as cells of the column `like`, which are blank for NaN."""
        known = ~np.isnan(days)
        ticks = (microseconds(self.local(days[known])) + self.unit // 2) // self.unit * self.unit
        whole = self._snapped(days[known], ticks, self.unit)
        cells = self._written(whole, like)
        return cells if known.all() else cells.take(known * known.cumsum() - 1, allow_fill=True)

    def _written(self, days: np.ndarray, like: pd.Series) -> Any:
        moments = _moments(days, self.zone)
        if self.form == NUMBER:
            numbers = numbers_like(like, np.array(self.texts(days), float), True)
            return pd.array(numbers.to_numpy()) if like.dtype == np.int64 else numbers
        if self.form == TEXT:
            cells: Any = self.texts(days)
        elif self.form == PERIOD:
            cells = moments.to_period(self.pattern)
        elif self.form == DURATION:
            cells = moments - pd.Timestamp(0).as_unit("us")
        else:
            cells = {DATE: moments.date, CLOCK: moments.time}.get(self.form, moments)
        if like.dtype == object and like.count():
            kind = type(like.dropna().iloc[0])
            cells = cells.to_pydatetime() if kind is datetime.datetime else cells
            cells = cells.to_pytimedelta() if kind is datetime.timedelta else cells
        return pd.Series(cells).astype(like.dtype).array if like.dtype != object else _boxed(cells)

    def texts(self, days: np.ndarray) -> np.ndarray:
        """Return days as text in the column's pattern."""
        moments, texts = _moments(days, self.zone), np.full(len(days), "", object)
        *parts, end = _DIRECTIVE.split(self.pattern)
        for literal, flag, letter in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
            field = moments.strftime(f"%{letter}").astype(object)
            if flag:
                field = field.str.removeprefix("0") if flag == "-" else field.str[: int(flag)]
            texts = texts + literal + field.to_numpy(object)
        return texts + end

    def local(self, days: np.ndarray) -> np.ndarray:
        """Return days by the local clock, on which the calendar and the precision are reckoned."""
        return _in_days(_moments(days, self.zone).tz_localize(None)) if self.zone else days

    def rounded(
        self, days: np.ndarray, support: tuple[float, float], offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """Return days as they would have been recorded, as `Precision.rounded` does for amounts."""
        local, origin = self.local(days), microseconds(np.array(self.origin))
        size = self.months * YEAR / 12 or self.step / DAY
        low, high = ((end + local - days - self.origin) / size for end in support)
        grid = Precision(step=1.0)
        steps = grid.rounded((local - self.origin) / size, (low - SLACK, high + SLACK), offsets)
        moves = steps.astype(np.int64) * (self.months or self.step)
        if self.months:
            first = np.datetime64(round(self.origin) + 1, "D").astype("M8[M]")  # after any last day
            moves = ((first + moves).astype("M8[us]") - first.astype("M8[us]")).astype(np.int64)
        return self._snapped(days, origin + moves, self.step)

    def _snapped(self, days: np.ndarray, ticks: np.ndarray, step: int) -> np.ndarray:
        """Return the days at which the local clock shows these microseconds, near to `days`."""
        if self.zone and step >= DAY:  # the clocks may have changed in between
            return _in_days(_localised(pd.DatetimeIndex(ticks.astype("M8[us]")), self.zone))
        ticks = ticks - microseconds(self.local(days)) + microseconds(days)
        return _in_days(pd.DatetimeIndex(ticks.astype("M8[us]")))

    def describe(self) -> str:
        """Return the format and the precision in words."""
        form = self.form
        if form in (TEXT, NUMBER):
            form = f"{'times' if self.is_clock else 'dates'} written as {self.pattern}"
        units = {"week": 7 * DAY, "day": DAY, "hour": DAY // 24, "minute": 6e7, "second": 1e6}
        units |= {"millisecond": 1000, "microsecond": 1}
        name = next(name for name, size in units.items() if self.step % size == 0)
        count, name = (self.months, "month") if self.months else (self.step // units[name], name)
        return f"{form}, to {f'the {name}' if count == 1 else f'{count:g} {name}s'}"


def microseconds(days: np.ndarray) -> np.ndarray:
    """Return days as whole microseconds, without the error that a double has in distant years."""
    whole = np.floor(days)
    grain = 10 ** np.ceil(np.log10(np.maximum(np.spacing(np.abs(days)) * DAY * 1.5, 1)))
    return whole.astype(np.int64) * DAY + (np.rint((days - whole) * DAY / grain) * grain).astype(
        int
    )


def _in_days(times: pd.Index) -> np.ndarray:
    whole, rest = np.divmod(times.as_unit("us").asi8, DAY)
    return np.where(times.isna(), np.nan, whole + rest / DAY)


def _moments(days: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
    moments = pd.DatetimeIndex(microseconds(days).astype("M8[us]"))
    return moments.tz_localize("UTC").tz_convert(zone) if zone else moments


def _localised(moments: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """Place times of the local clock in their zone. Of an hour that comes twice, take the first."""
    return moments.tz_localize(zone, np.ones(len(moments), bool), "shift_forward")


def _boxed(cells: Any) -> Any:
    """Return an array of objects, whose type pandas does not infer."""
    return pd.Series(np.fromiter(cells, object, len(cells)), dtype=object).array

"""Dates, times and durations in SPSS, Stata and SAS files.

Each program stores them as plain numbers, which only a variable's display format sets apart.
They are converted here, since pyreadstat wraps durations at 24 hours and overflows on far dates.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .missing_codes import holds_code

_SECOND = 10**6  # all lengths of time here are in microseconds
_DAY = 86_400 * _SECOND
_LONGEST = 9e18  # that 64 bits can count, from any of the origins


class _Calendar(NamedTuple):
    origin: np.datetime64
    date_unit: int
    time_unit: int  # also of datetimes and durations
    formats: dict[str, str]  # patterns of display formats, by what they show; the first fit counts


_SPSS = _Calendar(
    np.datetime64("1582-10-14", "us"),
    _SECOND,
    _SECOND,
    {
        "date": r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*",
        "datetime": r"(DATETIME|YMDHMS)[\d.]*",
        "time or duration": r"TIME[\d.]*",
        "duration": r"[DM]TIME[\d.]*",
    },
)
_STATA = _Calendar(
    np.datetime64("1960-01-01", "us"),
    _DAY,
    _SECOND // 1000,
    {
        "date": r"%-?t?d.*",
        "time or datetime": r"%-?t[cC][Hh][HhMmSsAaPp:._!]*",
        "datetime": r"%-?t[cC].*",
    },
)
_SAS = _Calendar(
    np.datetime64("1960-01-01", "us"),
    _DAY,
    _SECOND,
    {
        "date": r"(DATE|(WEEK|WORD)DAT[EX]|(MMDDYY|DDMMYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY"
        r"|YYMON|JULIAN|NLDATE|(IS|E|B)8601DA)[\d.]*",
        "datetime": r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|E|B)8601D[TN])[\d.]*",
        "time or datetime": r"(TOD|TIMEAMPM)[\d.]*",
        "time or duration": r"(TIME|HHMM|(IS|E|B)8601TM)[\d.]*",
        "duration": r"MMSS[\d.]*",
    },
)
_CALENDARS = {"sav": _SPSS, "por": _SPSS, "dta": _STATA, "sas7bdat": _SAS, "xport": _SAS}
_WRITTEN_FORMATS = {
    "sav": {"date": "DATE11", "datetime": "DATETIME20", "time": "TIME8", "duration": "DTIME13"},
    "dta": {"date": "%td", "datetime": "%tc", "time": "%tcHH:MM:SS"},
}


def read_times(
    column: pd.Series, display_format: str, kind: str, codes: list, notes: list[str]
) -> pd.Series | None:
    """Return numbers as the dates, times or durations that their format shows, if it shows any.

    Times of day stay so only if all lie within one day. Missing `codes` apply to the stored
    numbers only where these cannot be dates, since 0 or -99 is an ordinary date in Stata.
    """
    calendar = _CALENDARS[kind]
    patterns = calendar.formats.items()
    shows = next((what for what, text in patterns if re.fullmatch(text, display_format)), None)
    if shows is None:
        return None
    if re.match("%-?tC", display_format):
        notes.append(f"{column.name!r} counts leap seconds, so it reads up to 27 seconds late")
    unit = calendar.date_unit if shows == "date" else calendar.time_unit
    too_far = (column.abs() > _LONGEST / unit).to_numpy()
    if (uncoded := too_far & ~holds_code(column, codes)).any():
        raise DataError(
            f"column {column.name!r} is formatted as dates or times, but rows "
            f"{listing(np.flatnonzero(uncoded) + 1)} hold {listing(column[uncoded].unique())}, "
            "which is too large for one; correct it, or give it as a missing code"
        )
    observed = column.notna().to_numpy() & ~too_far
    spans = _as_microseconds(column.to_numpy(float)[observed], unit)
    moments = calendar.origin + spans.astype("m8[us]")
    if shows.startswith("time or") and ((spans >= 0) & (spans < _DAY)).all():
        cells = pd.Series([moment.time() for moment in moments.tolist()], dtype=object)
    elif shows.endswith("duration"):
        cells = pd.Series(spans.astype("m8[us]"))
    else:
        days = moments.astype("M8[D]")
        in_range = (days >= np.datetime64("0001-01-01")) & (days <= np.datetime64("9999-12-31"))
        if not in_range.all():
            notes.append(f"{column.name!r} has dates as far off as {days[~in_range][0]}")
        plain_dates = shows == "date" and in_range.all() and (days == moments).all()
        cells = pd.Series(days.tolist(), dtype=object) if plain_dates else pd.Series(moments)
    return cells.set_axis(column.index[observed]).reindex(column.index).rename(column.name)


def _as_microseconds(values: np.ndarray, unit: int) -> np.ndarray:
    """Convert counts of a unit, snapping to whole milliseconds within a float's rounding error."""
    whole = np.floor(values)
    rest = (values - whole) * unit
    milliseconds = np.rint(rest / 1000) * 1000
    snaps = np.abs(rest - milliseconds) <= np.spacing(np.abs(values)) * unit
    rest = np.where(snaps, milliseconds, np.rint(rest))
    return whole.astype(np.int64) * unit + rest.astype(np.int64)


def times_as_numbers(
    column: pd.Series, kind: str, cautions: list[str]
) -> tuple[np.ndarray, str | None] | None:
    """Return dates, times or durations as the program's numbers, and their display format.

    Any other column gives None. What the file cannot hold is added to `cautions`.
    """
    observed = column.notna().to_numpy()
    cells = column[observed]
    if cells.dtype.kind not in "mM" or isinstance(cells.dtype, pd.ArrowDtype):
        cells = cells.astype(object)
    shows = _what_cells_show(cells)
    if shows is None:
        return None
    calendar = _CALENDARS[kind]
    if shows == "time":
        midnight = datetime.datetime.min
        cells = cells.map(lambda time: datetime.datetime.combine(midnight, time) - midnight)
    if shows in ("time", "duration"):
        exact = pd.to_timedelta(cells).to_numpy()
        stored = exact.astype("m8[us]")
        spans = stored.astype(np.int64)
    else:
        exact = _naive_moments(cells, cautions)
        stored = exact.astype("M8[us]")
        spans = (stored - calendar.origin).astype(np.int64)
        if kind == "sav" and (spans < 0).any():
            cautions.append(f"SPSS cannot show the dates before 1582 in {column.name!r}")

    display_format = _WRITTEN_FORMATS[kind].get(shows)
    unit = calendar.date_unit if shows == "date" else calendar.time_unit
    if display_format is None:
        unit = _SECOND
        cautions.append(f"Stata has no durations, so {column.name!r} is written as seconds")
    numbers = np.full(len(column), np.nan)
    numbers[observed] = spans // unit + spans % unit / unit
    if (stored != exact).any() or (_as_microseconds(numbers[observed], unit) != spans).any():
        cautions.append(f"the finest fractions of a second in {column.name!r} are rounded")
    return numbers, display_format


def _what_cells_show(cells: pd.Series) -> str | None:
    if cells.dtype.kind in "mM":
        return "datetime" if cells.dtype.kind == "M" else "duration"
    types = set(map(type, cells))
    if types == {datetime.date}:
        return "date"
    if types == {datetime.time}:  # one with a zone can only be written as text
        return None if any(time.tzinfo for time in cells) else "time"
    for shows, base in (("datetime", datetime.date), ("duration", datetime.timedelta)):
        if types and all(issubclass(cell_type, base) for cell_type in types):
            return shows
    return None


def _naive_moments(cells: pd.Series, cautions: list[str]) -> np.ndarray:
    """Return dates or datetimes as `datetime64`, with those that have a time zone in UTC."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        zones = {str(cells.dt.tz)}
        moments = cells.dt.tz_convert(None).to_numpy()
    elif cells.dtype.kind == "M":
        return cells.to_numpy()
    else:
        zones = {str(cell.tzinfo) for cell in cells if getattr(cell, "tzinfo", None)}
        moments = np.array([pd.Timestamp(cell).to_datetime64() for cell in cells], "M8")
    if zones:
        cautions.append(
            f"the file cannot hold a time zone, so {cells.name!r} is written in UTC, without its "
            f"zone {listing(sorted(zones))}; CSV and Parquet keep it"
        )
    return moments

"""Recognising dates and times: by their type, or because exactly one format reads every cell."""

import re

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._core.series import as_floats, blank, is_missing, is_whole
from ..dates import DAY, DURATION, MOMENT, NUMBER, PERIOD, TEXT, DateFormat, form_of, microseconds
from ..transforms.precision import LEAST_FOR_MULTIPLES

YEARS = (1800, 2100)  # within which a number may be a year, or start with one
# Each format of numbers, the digits after its year, and the distinct values that rule out chance.
_NUMBERS = (("%Y%m%d", 4, 1), ("%Y%m", 2, 8))
_DAYS = [
    *(mark.join(order) for mark in "-/." for order in (["%Y", "%m", "%d"], ["%d", "%m", "%Y"])),
    *(mark.join(["%m", "%d", "%Y"]) for mark in "-/."),
    *("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%d %B %Y", "%B %d, %Y"),
    *("%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%b-%Y", "%B %Y"),
]
_CLOCK = re.compile(
    r"(^|[ T])\d{1,2}:\d\d(:\d\d(?:\.(\d{1,6}))?)?( ?[AP]M)?(Z| UTC|[-+]\d\d:?\d\d)?$"
)
_UNITS = (DAY, 60_000_000, 1_000_000, 1000, 1)
SAMPLE = 200  # distinct cells, on which formats are first tried


def date_format(column: pd.Series, is_declared: bool = False) -> DateFormat | None:
    """Return the format of a column's dates, or `None` if it holds none or they are ambiguous.

    If the column `is_declared` to hold dates, that is an error.
    """
    observed = column[~is_missing(column)]
    if (form := form_of(observed) if len(observed) else None) in (TEXT, NUMBER):
        observed = observed.drop_duplicates()
    found = DateFormat(form or "", str(blank(column.iloc[:1], np.zeros(1, int)).dtype))
    candidates = _candidates(found, observed, is_declared) if form else []
    sample = observed.iloc[:: -(-len(observed) // SAMPLE) or 1]
    readings = [(each, each.parsed(sample)) for each in candidates]
    fitting = [(each, each.parsed(observed)) for each, days in readings if np.isfinite(days).all()]
    fitting = [(each, days) for each, days in fitting if np.isfinite(days).all()]
    if fitting and all(np.array_equal(days, fitting[0][1]) for _, days in fitting):
        return _with_precision(_padded_alike(fitting[0][0], sample), fitting[0][1])
    if not is_declared:
        return None
    advice = "convert it with pandas.to_datetime"
    if fitting:
        patterns = " or as ".join(each.pattern for each, _ in fitting)
        raise DataError(f"the dates in {column.name!r} can be read as {patterns}; {advice}")
    best, days = max(
        readings, key=lambda pair: np.isfinite(pair[1]).sum(), default=(found, np.empty(0))
    )
    if np.isfinite(days).any():
        _with_precision(best, days[np.isfinite(days)]).days(column)  # names the cells that differ
    cells = listing(observed.iloc[:3].tolist()) or "no value"
    raise DataError(f"column {column.name!r} holds {cells}, which are no known dates; {advice}")


def _candidates(found: DateFormat, observed: pd.Series, is_declared: bool) -> list[DateFormat]:
    """Return the formats that cells of this form could have."""
    first = observed.iloc[0]
    if found.form == TEXT:
        return _text_formats(found, first)
    if found.form == NUMBER:
        values = as_floats(observed)
        ends = np.array([np.median(values)] if is_declared else [values.min(), values.max()])
        return [
            found._replace(pattern=pattern)
            for pattern, digits, least in _NUMBERS
            if ((ends / 10**digits >= YEARS[0]) & (ends / 10**digits < YEARS[1] + 1)).all()
            and (is_declared or (len(values) >= least and is_whole(values)))
        ]
    if found.form == PERIOD:
        is_uniform = observed.dtype != object or len({each.freqstr for each in observed}) == 1
        return [found._replace(pattern=first.freqstr)] * is_uniform
    if found.form == MOMENT and (zone := getattr(first, "tzinfo", None)):
        try:
            return [found._replace(zone=str(pd.DatetimeTZDtype(tz=str(zone)).tz))]
        except (LookupError, ValueError):  # a zone that has no name cannot be stored
            return [found._replace(zone="UTC")]
    return [found]


def _text_formats(found: DateFormat, text: str) -> list[DateFormat]:
    """Return each known format of a date, followed by this text's own form of the time of day."""
    clock, zone, day = "", None, text
    if match := _CLOCK.search(text):
        mark, seconds, fraction, half, offset = match.groups("")
        clock = f"{mark}%{'I' if half else 'H'}:%M{':%S' * bool(seconds)}"
        clock += f".%{len(fraction)}f" * bool(fraction) + f"{half[:-2]}%p" * bool(half) + offset
        zone = ("UTC" if offset in ("Z", " UTC") else offset) or None
        day = text[: match.start()]
    if match and not day:
        return [found._replace(pattern=clock)]
    # 2020-1 is more often a term or a quarter than a month.
    is_dated = 6 < len(day) < 20 and re.search(r"\d{4}", day) and not day.isdigit()
    return [found._replace(pattern=each + clock, zone=zone) for each in _DAYS if is_dated]


def _padded_alike(found: DateFormat, sample: pd.Series) -> DateFormat:
    """Return the format with or without each leading zero, so that it gives most cells back."""
    if found.form != TEXT:
        return found
    patterns, days = [found.pattern], found.parsed(sample)
    for letters in ("dm", "d", "HI"):
        patterns += [re.sub(f"%([{letters}])", r"%-\1", each) for each in patterns]
    formats = (found._replace(pattern=each) for each in dict.fromkeys(patterns))
    return max(formats, key=lambda each: (each.texts(days) == sample.to_numpy(object)).sum())


def _with_precision(found: DateFormat, days: np.ndarray) -> DateFormat:
    """Add the longest step, in months or in fixed time, of which all differences are multiples."""
    local = found.local(np.unique(days))
    ticks = microseconds(local)
    unit = next(unit for unit in _UNITS if not (ticks % unit).any())
    has_multiples = len(ticks) >= LEAST_FOR_MULTIPLES or (found.form == PERIOD and len(ticks) > 1)
    step = int(np.gcd.reduce(np.diff(ticks))) if has_multiples else unit
    found = found._replace(unit=unit, step=step, origin=float(local[0]))
    if unit == DAY and found.form != DURATION:
        # The day after the last of a month is a first.
        for dates in (ticks // DAY + [[0], [1]]).astype("M8[D]"):
            months = dates.astype("M8[M]")
            places = (dates - months).astype(int)
            if not np.ptp(places) and places[0] < 27:
                return found._replace(months=int(np.gcd.reduce(np.diff(months).astype(int))))
    return found

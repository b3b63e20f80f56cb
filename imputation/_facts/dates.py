"""The columns of dates and times, which a plan holds as days."""

from collections.abc import Collection, Hashable, Mapping

import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import is_missing
from .._table.dates import NUMBER, TEXT
from .._table.helpers import Written
from .._table.inference.date_formats import date_format
from .._table.kinds import Kinds


def find_dates(
    data: pd.DataFrame,
    kinds: Kinds,
    labels: Collection[Hashable],
    analysed: Collection[Hashable],
    intervals: Mapping[Hashable, list[Hashable]],
    are_operands: bool,
) -> dict[Hashable, Written]:
    """Return the helper that keeps each column of dates as it is written, by that column.

    Args:
        data: the table.
        kinds: the declared kinds. Any but "date" says that a column holds no dates.
        labels: the columns that only label the rows, such as cluster ids.
        analysed: the columns in an analysis's formula, which reads cells as they are written.
        intervals: for each censored column, the columns of its limits.
        are_operands: whether a column that is passed through may be an input or a limit.
    """
    found = {}
    for name, column in data.items():
        kind = kinds.get(name)
        if name in labels or not (kind in (None, "date") or (kind == "ignore" and are_operands)):
            continue
        if name in intervals and is_missing(column).all():
            continue
        if (dates := date_format(column, kind == "date")) and name not in analysed:
            found[name] = Written(name, dates, kind == "date")
        elif dates and (kind == "date" or dates.form not in (TEXT, NUMBER)):
            raise DataError(
                f"the analysis cannot read the dates in {name!r}; derive their number of days, as "
                f"in derived={{'day': {str(name)!r}}}, and use that"
            )
    for name, limits in intervals.items():  # a column that is known only by its limits
        if name in data and is_missing(data[name]).all():
            for limit in (limit for limit in limits if limit in found):
                step = found[limit].dates.unit
                dates = found[limit].dates._replace(step=step, months=0)
                found[name] = Written(name, dates, kinds.get(name) == "date")
    if taken := [each.name for each in found.values() if each.name in data]:
        raise DataError(f"the column name {listing(taken)} is needed here; rename it")
    return found

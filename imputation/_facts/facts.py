"""All that a user states of the rows, checked against the table."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._formulas.analysis import Analysis
from .._rules.dates import in_days
from .._rules.tree import Rule
from .._survey.design import Design
from .._survey.variances import sample_of
from .._table.derivations import Derivations
from .._table.encoding import Blanked
from .._table.helpers import IntervalEnd, Written, with_days
from .._table.kinds import Kinds
from .._table.lags import Lags
from .dates import find_dates
from .derived import read_derived
from .intervals import in_own_units, read_intervals, rows_without_values, with_censored_columns
from .lagged import check_unread, split_lagged
from .left_blank import blank_conditions, read_left_blank
from .panel import Panel


class Facts(NamedTuple):
    """What is known of the rows beyond their cells.

    Attributes:
        rules: what every completed row must meet.
        derivations: the columns that are computed from others.
        design: how the rows were sampled.
        interval_ends: the lower and then the upper limit of each censored column.
        unlimited: for each of those, the gaps that stand for no value, and so have no limit.
        left_blank: the gaps that are to stay.
        blank_conditions: for any column, the condition under which its gaps stay.
        dates: the helper that keeps each column of dates as it is written, by that column.
        lagged: the expression of each derived column that reads earlier rows.
        panel: the groups and the time.
        lags: those derived columns, once the time is known.
    """

    rules: Sequence[Rule]
    derivations: Derivations
    design: Design | None
    interval_ends: list[IntervalEnd]
    unlimited: Blanked
    left_blank: Blanked
    blank_conditions: dict[Hashable, str]
    dates: dict[Hashable, Written]
    lagged: dict[Hashable, str]
    panel: Panel = Panel()
    lags: Lags = Lags({}, ())


def read_facts(
    data: pd.DataFrame,
    rules: Sequence[Rule],
    derived: Mapping[Hashable, str] | None,
    design: Design | None,
    intervals: Mapping[Hashable, Any] | None,
    leave_blank: Any,
    kinds: Kinds,
    labels: Collection[Hashable],
    analysis: Analysis | None,
) -> tuple[pd.DataFrame, Facts]:
    """Return the table, with its dates in days and any column that only limits give, and the facts.

    The `labels` are the columns that the model reads itself.
    """
    if design:
        sample_of(design := design._checked(data), data)  # one without variances is refused now
    given = data
    if ends := read_intervals(intervals, data):
        data = with_censored_columns(data, ends)
    labels = {*labels, *(design._columns if design else ())}
    names = [*dict.fromkeys([*data, *(derived or ())])]
    within_rows, lagged = ({}, {}) if derived is None else split_lagged(derived, data)
    check_unread(lagged, rules, analysis, names)
    analysed = analysis._parsed(names).columns.values() if analysis else ()
    limits = {end.column: end.limit_columns for end in ends}
    written = find_dates(data, kinds, labels, [*analysed], limits, bool(derived or ends))
    dates = {name: each.dates for name, each in written.items()}
    left_blank = read_left_blank(leave_blank, given, dates)
    ends, rules = in_own_units(ends, data, dates), in_days(rules, dates)
    data = with_days(data, written.values())
    unlimited = rows_without_values(ends, data, rules, left_blank) if ends else {}
    derivations = Derivations({}, data.columns)
    if within_rows:
        derivations, rules = read_derived(within_rows, data, rules)
    conditions = blank_conditions(leave_blank)
    return data, Facts(
        rules, derivations, design, ends, unlimited, left_blank, conditions, written, lagged
    )

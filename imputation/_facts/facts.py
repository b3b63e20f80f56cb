"""All that a user states of the rows, checked against the table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._rules.tree import Rule
from .._survey.design import Design
from .._survey.variances import sample_of
from .._table.derivations import Derivations
from .._table.encoding import Blanked, check_table
from .._table.helpers import IntervalEnd
from .derived import read_derived
from .intervals import read_intervals, rows_without_values, with_censored_columns
from .left_blank import blank_conditions, read_left_blank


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
    """

    rules: Sequence[Rule]
    derivations: Derivations
    design: Design | None
    interval_ends: list[IntervalEnd]
    unlimited: Blanked
    left_blank: Blanked
    blank_conditions: dict[Hashable, str]


def read_facts(
    data: pd.DataFrame,
    rules: Sequence[Rule],
    derived: Mapping[Hashable, str] | None,
    design: Design | None,
    intervals: Mapping[Hashable, Any] | None,
    leave_blank: Any,
) -> tuple[pd.DataFrame, Facts]:
    """Return the table, with any column that is known only by its limits, and the facts."""
    check_table(data)
    if design:
        sample_of(design := design._checked(data), data)  # one without variances is refused now
    left_blank = read_left_blank(leave_blank, data)
    if ends := read_intervals(intervals, data):
        data = with_censored_columns(data, ends)
    unlimited = rows_without_values(ends, data, rules, left_blank) if ends else {}
    derivations = Derivations({}, data.columns)
    if derived is not None:
        derivations, rules = read_derived(derived, data, rules)
    conditions = blank_conditions(leave_blank)
    return data, Facts(rules, derivations, design, ends, unlimited, left_blank, conditions)

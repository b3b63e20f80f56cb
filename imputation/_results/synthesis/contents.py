"""Which columns a release draws, which it shows as they are, and which it leaves out.

A real column is released only if the call asks for it, or it lays out the rows as a design, the
strata and the time do. Every other one is drawn, relabelled or left out.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ..._core.errors import DataError, listing
from ..._core.names import as_names, check_present
from ..._plan.plan import Plan
from ..._table.helpers import IntervalEnd
from .dependence import (
    computed_from,
    refuse_lone_constants,
    refuse_telling_blanks,
    synthesizable,
    with_dependents,
)


class Contents(NamedTuple):
    """What becomes of each of the input's columns.

    Attributes:
        drawn: those that are drawn afresh, or computed from such.
        real: those that are released as they are.
        relabelled: the table's groups and those of its analysis, which get new labels.
        left_out: the rest.
    """

    drawn: list[Hashable]
    real: list[Hashable]
    relabelled: list[Hashable]
    left_out: list[Hashable]


def choose_contents(
    plans: Sequence[Plan], by: Sequence[Hashable], data: pd.DataFrame, columns: Any, keep: Any
) -> Contents:
    """Sort the columns as `synthesize` was asked to, or refuse a choice that gives itself away.

    `plans` has one plan for each stratum of `by`, and `data` is the whole input.
    """
    table, analysis = plans[0].table, plans[0].analysis
    inputs = computed_from(plans[0])
    check_present(kept := as_names(() if keep is None else keep, "keep"), data, "keep")
    asked = {*kept, *by, *(table.design._columns if table.design else ())}
    asked.update(plan.table.time for plan in plans if plan.table.time is not None)
    drawn = _drawn_columns(plans, data, columns, asked)
    if both := [name for name in kept if name in drawn]:
        raise DataError(
            f"{listing(both)} cannot be kept, since it is synthesized or follows from a column "
            "that is; keep all of a one-hot set, and all inputs of a derived column"
        )
    if columns is not None:
        asked |= {
            name
            for plan in plans
            for name, kind in plan.table.kinds.items()
            if kind != "ignore" and name not in inputs
        }
    released = (asked | {*drawn}) - {name for name in inputs if name not in kept}
    # A derived column would give away any input of its own that stays behind.
    released |= {name for name in inputs if inputs[name] <= released}
    groups = [] if analysis is None or analysis.groups is None else [analysis.groups]
    groups += table.groups
    contents = Contents(
        drawn=[name for name in drawn if name in released],
        real=[name for name in data if name in released and name not in drawn],
        relabelled=[name for name in groups if name not in released],
        left_out=[name for name in data if name not in released and name not in groups],
    )

    shown = {source for name in contents.real for source in (name, *inputs.get(name, ()))}
    for end in (each for each in table.helpers.values() if isinstance(each, IntervalEnd)):
        limits = [name for name in end.limit_columns if name in shown]
        if limits and end.column not in shown:
            raise DataError(f"{listing(limits)} would reveal the real values of {end.column!r}")
    for plan in plans:
        refuse_telling_blanks(plan, contents.drawn, contents.real)
    needed = (
        (*analysis._parsed(data.columns).columns.values(), *analysis.slopes) if analysis else ()
    )
    if lacking := [name for name in dict.fromkeys(needed) if name in contents.left_out]:
        raise DataError(
            f"the analysis needs {listing(lacking)}, which cannot be synthesized; name it in keep "
            "if its real values may be released"
        )
    return contents


def _drawn_columns(
    plans: Sequence[Plan], data: pd.DataFrame, columns: Any, real: set[Hashable]
) -> list[Hashable]:
    """Return the named columns, or by default all that can be drawn, with their dependents."""
    by_stratum = [synthesizable(plan, real) for plan in plans]
    reasons = {}
    for name in data:
        # A stratum that does not model a column leaves it to the strata that do.
        modelling = [
            each[name]
            for plan, each in zip(plans, by_stratum, strict=True)
            if plan.table.variable_of(name) in plan.table.modelled
        ]
        reasons[name] = max(modelling, default=by_stratum[0][name])
    if columns is None:
        columns = [name for name in data if not reasons[name] and name not in real]
    check_present(names := as_names(columns, "columns"), data, "synthesize")
    if not names:
        raise DataError("there is no column to synthesize")
    for name in names:
        if reasons[name]:
            raise DataError(f"{name!r} cannot be synthesized: {reasons[name]}")
    for plan, in_stratum in zip(plans, by_stratum, strict=True):
        refuse_lone_constants(plan, [name for name in names if in_stratum[name]])
    return list(dict.fromkeys(name for plan in plans for name in with_dependents(plan, names)))

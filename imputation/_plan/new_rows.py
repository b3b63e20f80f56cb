"""The plans of other rows, under a fitted plan's kinds, scales, model and rules."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._facts.intervals import check_intervals, with_censored_columns
from .._facts.left_blank import read_left_blank
from .._facts.panel import Panel, check_named, previous_in
from .._regions.base import Region
from .._table.encoding import Blanked, Encoding
from .._table.helpers import DesignPart, IntervalEnd, Season, Written
from .compiled_rules import region_of
from .correcting.corrections import Corrections
from .correcting.lagged_values import LaggedValues
from .correcting.looked_up import look_up_constants
from .correcting.set_aside import with_dependent_cells, without
from .editing import check_editable
from .grouping import check_structure_unchanged
from .plan import Plan, leaving_blank
from .request import FaultBlanking
from .unseen_values import blame_unseen_values, rows_below_floor, with_stand_ins


def plan_new_rows(
    fitted: Plan,
    data: pd.DataFrame,
    blanking: FaultBlanking | None = None,
    left_blank: Blanked | None = None,
    new_labels: bool = False,
) -> Plan:
    """Return the plan for a user's new rows.

    Args:
        fitted: the plan of the rows to which the model was fitted.
        data: the new rows.
        blanking: how to blank faulty cells, or `None` to raise a `ViolationError` for them.
        left_blank: the gaps that are to stay; by default those under the fitted conditions.
        new_labels: whether to take a label that no fitted row has.
    """
    table = fitted.table
    if ends := [each for each in table.helpers.values() if isinstance(each, IntervalEnd)]:
        data = with_censored_columns(data, ends)
    if left_blank is None:
        left_blank = read_left_blank(fitted.blank_conditions, data, table.dates)
    if absent := [name for name in table.structure if name not in data]:
        raise DataError(f"the new rows lack {listing(absent)}, which groups or orders them")
    check_named(data, table.groups, table.structure[len(table.groups) :])
    data = table.in_days(data)
    ignored = [name for name, kind in table.kinds.items() if kind == "ignore"]
    constants = {name: each.name for each in table.columns for name in each.choice.constants}
    known = look_up_constants(data, constants, left_blank, table.data)
    lagged = None
    if table.lags.by_name:
        panel = Panel(tuple(table.groups), table.time, table.by_name[table.time].choice.order)
        previous = previous_in(data, panel)
        lagged = LaggedValues(data, table.lags, table.derivations, previous, bool(blanking))
    corrections = Corrections(
        data, blanking, table.derivations, ignored, staying=left_blank, known=known, lagged=lagged
    )
    plan = _plan_like(fitted, corrections, new_labels)
    check_intervals(plan.table, plan.rules)
    check_structure_unchanged(plan)
    return leaving_blank(plan, left_blank)


def plan_completed(fitted: Plan, completed: pd.DataFrame) -> Plan:
    """Return the plan for one of the fitted plan's own completed tables."""
    wild = with_dependent_cells(fitted.set_aside, fitted.table.derivations)
    return _plan_like(fitted, Corrections(fitted.table.in_days(completed), wild=wild))


def plan_blanked(
    fitted: Plan,
    data: pd.DataFrame,
    rows: np.ndarray,
    gaps: Blanked,
    columns: Collection[Hashable] | None = None,
) -> Plan:
    """Return the plan for the fitted rows and any after them, of which some are drawn afresh.

    In `rows`, every cell counts as a gap, except in the columns on which the model conditions
    and those of a design. Elsewhere the cells in `gaps` do. Such rows serve as posterior predictive
    replicates, and as padding that leaves the posterior unchanged. With `columns`, only those are
    drawn afresh.
    """
    design = fitted.table.design
    fixed = [*fitted.model.given, *fitted.table.structure, *(design._columns if design else ())]
    fixed += [n for n, helper in fitted.table.helpers.items() if isinstance(helper, DesignPart)]
    fixed += [
        name
        for name, helper in fitted.table.helpers.items()
        if isinstance(helper, Season | Written) and helper.column == fitted.table.time
    ]
    follow_ups = fitted.region.routing.conditions if fitted.region else {}
    corrected = set(fitted.changes.column)  # blanking may have left such a column constant
    random = [
        column.name
        for column in fitted.table.columns
        if (
            fitted.table.variable_of(column.name) in fitted.table.modelled
            or str(column.name) in follow_ups
            or column.name in corrected
            or column.choice.derived
            or column.choice.lagged
            or column.choice.helper
        )
        and column.name not in fixed
        and (columns is None or column.name in columns)
    ]
    blank = {name: np.union1d(gaps.get(name, rows), rows) for name in random}
    wild = without(with_dependent_cells(fitted.set_aside, fitted.table.derivations), blank)
    return _plan_like(fitted, Corrections(fitted.table.in_days(data), gaps=blank, wild=wild))


def _plan_like(fitted: Plan, corrections: Corrections, new_labels: bool = False) -> Plan:
    while True:
        encoded = fitted.table.like(corrections.rows, corrections.gaps)
        if not new_labels:
            encoded.refuse_unseen()
        table, region = _under_fitted_rules(fitted, encoded)
        if region and corrections.edits:
            check_editable(fitted.model, region)
        if not corrections.blank_more(table, fitted.model, region):
            break
    changes = corrections.changes()
    plan = Plan(table, fitted.model, fitted.resolved, region, changes, fitted.analysis)
    return corrections.noted_in(plan)


def _under_fitted_rules(fitted: Plan, encoded: Encoding) -> tuple[Encoding, Region | None]:
    """Return the rows with stand-ins for their unseen values, and their region."""
    model, rules = fitted.model, fitted.rules
    table = with_stand_ins(encoded, rules, model.given)
    if table.limits:
        return table, region_of(model, table, rules)
    if fitted.region is None:
        return table, None
    region = fitted.region.like(table)
    stuck: list[np.ndarray] = []
    while table is not encoded and len(stuck) < 2 and len(rows := region.stuck_rows()):
        stuck.append(rows)  # perhaps because of a stand-in
        table = with_stand_ins(encoded, rules, model.given, stuck)
        region = fitted.region.like(table)
    if ends := region.wider_ends():
        table = table.with_ends(ends)
        region = (region_of(model, table.origin, rules) or region).like(table)
    for row in np.intersect1d(region.stuck_rows(), rows_below_floor(table)):
        for rule in region.conflict(row):
            blame_unseen_values(table, row, rule)
    return table, region

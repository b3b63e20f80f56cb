"""From a table and a request to a plan."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from .._core.errors import DataError, listing
from .._facts.conditional_balances import discrepancy_kinds
from .._facts.derived import as_rules, derived_kinds
from .._facts.facts import Facts, read_facts
from .._facts.intervals import check_intervals, interval_kinds
from .._facts.left_blank import deciding_columns
from .._facts.panel import check_named
from .._formulas.analysis import Analysis
from .._regions.base import Region
from .._rules.check import bind
from .._rules.tree import Rule, names
from .._settings.analysis.settings import AnalysisModel
from .._settings.base import Model
from .._settings.classifications import reserved_columns
from .._settings.features import Feature
from .._settings.support import require_kinds
from .._table.encoding import Encoding
from .._table.helpers import Written, with_helpers
from .._table.kinds import Choice, Kinds, checked_kinds
from .._table.limits import check_table
from .column_roles import code_kinds, infer_roles, varying_in_clusters
from .columns import encode_for
from .compiled_rules import with_room_for_rules
from .correcting.corrections import Corrections
from .correcting.derived_values import with_known_values
from .correcting.looked_up import look_up_constants
from .dates import date_kinds
from .default_model import DEFAULTS, default_model
from .design_columns import check_design_unchanged, design_helpers, design_roles
from .editing import TRUSTED, check_editable
from .grouping import (
    check_structure_unchanged,
    forgo_groups,
    lags_of,
    panel_kinds,
    settle_panel,
    with_declared_groups,
    with_panel,
)
from .nests import nested_kinds
from .plan import Plan, leaving_blank
from .request import FaultBlanking, Request
from .strata import stratum_kinds
from .tick_boxes import tick_boxes


class Draft(NamedTuple):
    """A plan whose rows are yet to be checked, with the reason for its model if that was chosen."""

    table: Encoding
    model: Model
    region: Region | None
    analysis: Analysis | None
    reason: str


def make_plan(data: pd.DataFrame, request: Request) -> tuple[Plan, str]:
    """Read the facts, infer the columns, choose the model, correct the rows and resolve the model.

    Returns:
        The whole table's plan, and why its model was chosen if the request names none.
    """
    check_table(given := data)
    request = with_declared_groups(request)
    added = [
        name
        for each in (request.derived, request.intervals)
        if isinstance(each, Mapping)
        for name in each
    ]
    kinds = checked_kinds(request.kinds, data, added)
    check_named(data, request.groups or (), request.time or ())
    labels = [*(reserved_columns(request.model) if request.model else ()), *(request.groups or ())]
    labels += [request.analysis.groups] if request.analysis else []
    stated = request.rules, request.derived, request.design, request.intervals, request.leave_blank
    data, facts = read_facts(data, *stated, kinds, labels, request.analysis)
    facts = _within_reach(facts, data, request)
    facts = facts._replace(panel=settle_panel(data, request, facts, kinds))
    facts, lagged = lags_of(data, request, facts)
    passed_through = [name for name, kind in kinds.items() if kind == "ignore"]
    blanking = _trusting_given_columns(request, facts, data)
    shared = {**facts.panel.constants, **facts.panel.by_period}
    corrections = Corrections(
        data,
        blanking,
        facts.derivations,
        passed_through,
        facts.unlimited,
        staying=facts.left_blank,
        known=look_up_constants(data, shared, facts.left_blank),
        lagged=lagged,
    )
    while True:
        table, model, region, analysis, reason = _draft(corrections, kinds, facts, request)
        if table.structure and Feature.GROUPS not in model.supports:
            forgo_groups(facts.panel, model, reason)
            return make_plan(given, request._replace(groups=(), time=()))
        if not corrections.blank_more(table, model, region):
            break
    plan = Plan(
        table,
        model,
        model.resolve(table, region),
        region,
        corrections.changes(),
        analysis,
        blank_conditions=facts.blank_conditions,
        blanked_by=deciding_columns(facts.blank_conditions),
    )
    if facts.design:
        check_design_unchanged(facts.design, plan.changes)
    check_structure_unchanged(plan)
    if facts.interval_ends:
        check_intervals(table, plan.rules)
    return leaving_blank(corrections.noted_in(plan), facts.left_blank), reason


def _draft(corrections: Corrections, declared: Kinds, facts: Facts, request: Request) -> Draft:
    """Infer the columns of the corrected rows, choose their model and compile their rules."""
    rows, model, analysis = corrections.rows, request.model, None
    if request.analysis:
        known = with_known_values(rows, facts.derivations, corrections.gaps)
        derived = facts.derivations.by_name
        model = AnalysisModel.around(model, request.analysis, known, facts.rules, derived)
        analysis = model.analysis
    assumed, reason = model or DEFAULTS[0](), ""

    panel = facts.panel
    read = _read_columns(rows, assumed, analysis) | {*panel.columns, *facts.lags.sources()}
    in_rules = {name for rule in facts.rules for name in names(rule.tree)}
    named = read | {name for name in rows.columns if str(name) in in_rules}
    kinds = _stated_kinds(rows, declared, assumed, named, facts, request.by)
    kinds |= tick_boxes(rows, kinds, {*named, *facts.derivations.inputs()}, assumed, facts.rules)
    kinds |= date_kinds(rows, facts.dates, kinds, assumed)
    kinds |= panel_kinds(rows, panel, kinds)
    kinds, rules = infer_roles(rows, assumed, kinds, facts.rules, named)
    uncoded = {*read, *facts.derivations.inputs(), *panel.constants}
    kinds |= code_kinds(rows, assumed, kinds, rules, uncoded)
    kinds |= corrections.kinds()
    named |= {*facts.derivations.inputs(), *(n for n, k in declared.items() if k != "ignore")}
    given = facts, named, analysis, Feature.MARGINS in assumed.supports
    table, chosen = _encode(assumed, corrections, kinds, rules, *given)
    levelled = (each.name for each in table.categorical if each.name in rows)
    free = {*varying_in_clusters(rows, assumed, levelled)} - {*panel.constants, *panel.columns}
    nested, implied = nested_kinds(table, rules, free, bool(request.blanking))
    if nested:
        kinds, rules = kinds | nested, (*rules, *implied)
        columns = [
            replace(c, choice=nested[c.name]) if c.name in nested else c for c in table.columns
        ]
        table = Encoding(table.data, columns)
    if model is None:
        default, reason = default_model(table, rules, corrections.edits and bool(rules))
        if default != assumed:
            table, chosen = _encode(default, corrections, kinds, rules, *given)

    require_kinds(chosen, table)
    bind(rules, table.data)  # a column that the table lacks is named before the model has its say
    table, region = with_room_for_rules(chosen, table, rules)
    if region and corrections.edits:
        check_editable(chosen, region)
    return Draft(table, chosen, region, analysis, reason)


def _stated_kinds(
    rows: pd.DataFrame,
    declared: Kinds,
    model: Model,
    named: set[Hashable],
    facts: Facts,
    by: Sequence[Hashable],
) -> dict[Hashable, str | Choice]:
    """Return the declared kinds, and those that follow from the facts and the strata."""
    kinds = dict(declared)
    kinds |= {w.name: Choice("ignore", declared=True, helper=w) for w in facts.dates.values()}
    kinds |= derived_kinds(facts.derivations, facts.lags, kinds)
    if facts.interval_ends:
        dated = dict.fromkeys(facts.dates, "date") | kinds
        kinds |= interval_kinds(facts.interval_ends, rows, dated, facts.unlimited)
    if facts.design:
        modelled = (name for name, kind in kinds.items() if kind != "ignore")
        kinds |= design_roles(facts.design, {*named, *facts.derivations.inputs(), *modelled})
    return stratum_kinds(rows, by, model, facts.rules, named) | kinds if by else kinds


def _encode(
    model: Model,
    corrections: Corrections,
    kinds: Kinds,
    rules: Sequence[Rule],
    facts: Facts,
    named: set[Hashable],
    analysis: Analysis | None,
    sums_as_amounts: bool,
) -> tuple[Encoding, Model]:
    """Add the helper columns that a model needs. Return the table, and the model told of them."""
    rows, kinds = corrections.rows, dict(kinds)
    of_design = design_helpers(facts.design, rows, model, named) if facts.design else {}
    kinds |= of_design
    if rules:
        kinds |= discrepancy_kinds(rows, rules, kinds)
    choices = ((name, each) for name, each in kinds.items() if isinstance(each, Choice))
    helpers = {name: choice.helper for name, choice in choices if choice.helper}
    if taken := [n for n, each in helpers.items() if n in rows and not isinstance(each, Written)]:
        raise DataError(f"the column name {listing(taken)} is needed here; rename it")
    rows = with_helpers(rows, helpers)
    if facts.design:
        model = model._given_design(of_design, rows)
    table = encode_for(
        model, rows, kinds, corrections.gaps, rules, analysis, sums_as_amounts=sums_as_amounts
    )
    return with_panel(table, facts.panel), model


def _within_reach(facts: Facts, data: pd.DataFrame, request: Request) -> Facts:
    """Restate derived columns as rules, for a model that has rules but lacks `derived`."""
    model = request.model
    if not facts.derivations.by_name or request.analysis:
        return facts
    if model is None or Feature.DERIVED in model.supports:
        return facts
    derivations, restated = as_rules(facts.derivations, data)
    return facts._replace(derivations=derivations, rules=[*facts.rules, *restated])


def _trusting_given_columns(
    request: Request, facts: Facts, data: pd.DataFrame
) -> FaultBlanking | None:
    """Make it costly to blank a cell of the strata, design, groups, time or given columns."""
    if not (blanking := request.blanking):
        return None
    design, model = facts.design, request.model
    given = [*request.by, *(design._columns if design else ()), *(model.given if model else ())]
    given += facts.panel.columns
    trusted = {name: TRUSTED for name in given if name in data}
    return blanking._replace(reliability={**trusted, **blanking.reliability})


def _read_columns(rows: pd.DataFrame, model: Model, analysis: Analysis | None) -> set[Hashable]:
    """Return the columns that the model conditions on, or that the analysis reads."""
    read = set(model.given)
    if analysis:
        read |= {*analysis._parsed(rows.columns).columns.values(), *analysis.slopes}
    return read

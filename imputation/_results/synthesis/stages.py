"""Drawing one synthetic table, in stages where a single draw from the model cannot give it.

A model draws no column that it takes as given, so those come first, from a model of their own.
Columns with one value for each cluster come before the rows' columns, so that a row can be drawn
again without changing its cluster.
"""

import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._completed.tables import CompletedTables
from ..._engine.chain_history import Draw
from ..._engine.fitted_model import Fit
from ..._engine.synthesis import plan_synthesis
from ..._plan.pipeline import make_plan
from ..._plan.plan import Plan
from ..._plan.request import Request
from ..._rules.tree import names
from ..._settings.multilevel.groups import memberships
from ..._settings.multilevel.settings import Multilevel
from ..._table.helpers import DesignPart, Season, Written
from ..._table.kinds import Choice
from ..._table.panel import unit_codes
from .dependence import computed_from, constant_within, groups_of, lasting_groups, shared_columns
from .extremes import Extremes, without_extremes


class Stage(NamedTuple):
    """Some columns that are drawn together, and the fitted model from which they are drawn."""

    fit: Fit
    columns: list[Hashable]


def stages_of(
    fit: Fit, completed: pd.DataFrame, drawn: Sequence[Hashable], real: Collection[Hashable], m: int
) -> list[Stage]:
    """Return the stages of `m` tables. The last is from `fit`, and computes the derived columns."""
    table, conditioning = fit.plan.table, fit.plan.model.given
    modelled = [name for name in drawn if table.variable_of(name) in table.modelled]
    stages = []
    if given := [name for name in modelled if name in conditioning]:
        plan = _plan_for_given(fit.plan, completed, given, real)
        stages += _by_level(Fit(plan, replace(fit.request, m=m), "", None, fit.device), given)
    stages += _by_level(fit, [name for name in modelled if name not in given])
    return [stage for stage in stages[:-1] if stage.columns] + stages[-1:]


def _by_level(fit: Fit, columns: Sequence[Hashable]) -> list[Stage]:
    """Return a stage for the columns of each kind of cluster, coarsest first, and the rows'."""
    shared, groups = shared_columns(fit.plan), groups_of(fit.plan)
    levels: dict[tuple, list[Hashable]] = {(): []}
    for name in columns:
        within = constant_within(fit.plan, name, groups) if name in shared else ()
        levels.setdefault(tuple(within), []).append(name)
    return [Stage(fit, levels[level]) for level in sorted(levels, key=len, reverse=True)]


def _plan_for_given(
    fitted: Plan, completed: pd.DataFrame, given: Sequence[Hashable], real: Collection[Hashable]
) -> Plan:
    """Plan a model of the `given` columns, the real ones, and any that rules tie to those.

    It is the default model, or a multilevel one if the fitted model has groups.
    """
    table, derivations = fitted.table, fitted.table.derivations
    groups, conditioning = fitted.model.classifications, fitted.model.given
    design = [name for name, each in table.helpers.items() if isinstance(each, DesignPart)]
    used = {*given, *real, *design} - {*derivations.by_name}
    if all(constant_within(fitted, name, groups) for name in given):
        used.update(_first_varying(fitted))  # a multilevel model needs one
    read = [(rule, {table.by_text[n].name for n in names(rule.tree)}) for rule in fitted.rules]
    read = [(rule, columns) for rule, columns in read if columns.isdisjoint(derivations.by_name)]
    while more := {name for _, columns in read if columns & used for name in columns - used}:
        used |= more

    kinds = {}
    dated = {n: each for n, each in table.helpers.items() if isinstance(each, Written | Season)}
    used.update(name for name, each in dated.items() if each.column in used)
    for name in (*completed.columns, *design, *dated):
        choice = table.by_name[name].choice._replace(group_rank=0, is_time=False, lagged=None)
        if choice.derived and {*derivations.inputs(name)} <= used:
            unlimited = choice.derived._replace(least=-np.inf, most=np.inf)
            kinds[name] = choice._replace(derived=unlimited)
        else:
            kinds[name] = (
                choice if name in used else Choice("ignore", declared=True, helper=choice.helper)
            )
    groups = [replace(each, slopes=None, constant=None) for each in groups]
    fixed = [name for name in conditioning if name in (*real, *design)]
    rules = [rule for rule, columns in read if columns <= used]
    model = Multilevel(groups, fixed) if groups else None
    return make_plan(table.in_days(completed.copy()), Request(model, kinds, rules, groups=()))[0]


def _first_varying(plan: Plan) -> list[Hashable]:
    """Return the columns of the first random variable that differs within clusters, if any does."""
    for variable in plan.table.modelled:
        columns = [part.name for part in variable.parts]
        is_random = not variable.choice.helper and variable.name not in plan.model.given
        if is_random and not constant_within(plan, columns[0], plan.model.classifications):
            return columns
    return []


def in_new_clusters(plan: Plan, table: pd.DataFrame, real: Collection[Hashable]) -> pd.DataFrame:
    """Return the table with cluster ids that the model has not seen, wherever it may change them.

    The clusters' effects and values are then drawn afresh, and are not those of the real ones.
    """
    table, lasting = table.copy(), lasting_groups(plan, real)
    for group in (group for group in groups_of(plan) if group not in lasting):
        for name, numbers in zip(group.columns, memberships(group, table)[0].T, strict=True):
            table[name] = [f"imputax cluster {k}" if k >= 0 else None for k in numbers]
    return table


def draw_table(
    stages: Sequence[Stage],
    draws: Sequence[Draw],
    table: pd.DataFrame,
    real: Collection[Hashable],
    extremes: Extremes,
    seed: Sequence[int],
) -> pd.DataFrame:
    """Return a completed table with each stage's columns drawn, from that stage's parameters."""
    unknown = [name for name in table if name not in real]
    for number, ((fit, columns), draw) in enumerate(zip(stages, draws, strict=True), 1):
        plan = plan_synthesis(fit, table, unknown)
        unknown = [name for name in unknown if name not in columns]
        later = {name for stage in stages[number:] for name in stage.columns}
        inputs = computed_from(fit.plan)
        finished = [name for name, read in inputs.items() if read & {*columns} and not read & later]
        is_last = number == len(stages)
        has_lags = is_last and plan.table.lags.by_name
        drawn = without_extremes(
            _attempts(fit, plan, draw, seed if is_last else [*seed, number]),
            {name: ends for name, ends in extremes.items() if name in (*columns, *finished)},
            unit_codes(table, plan.table.groups) if has_lags else None,
        )
        table = table.copy()
        for name in columns:
            table[name] = drawn[name].array
    return drawn


def _attempts(fit: Fit, plan: Plan, draw: Draw, seed: Sequence[int]) -> Iterator[pd.DataFrame]:
    """Yield the plan's table again and again, with its gaps drawn anew from the same parameters."""
    for attempt in itertools.count():
        if plan.has_gaps:
            cells = fit.fill_from(plan, [draw], [*seed, attempt])
        else:
            cells = [Draw(plan.unsampled(), {})]
        yield CompletedTables.checked(plan, cells)[0]

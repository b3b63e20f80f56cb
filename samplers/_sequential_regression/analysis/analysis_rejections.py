"""The steps that count rejected rows under an analysis, if the regressions model its covariates.

There must be no delayed entry, since a fresh row could not keep its owner's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import Array

from ..._core.random import Key
from ..._core.rejections import Rejected, RejectionSteps
from .. import kernel, rejected_rows, ruled_kernel
from . import analysis_kernel
from .analysis_kernel import AnalysisData, AnalysisState, fitted_outcome, with_means


def fresh(state: AnalysisState, data: Any) -> Callable:
    return rejected_rows.fresh(state.table, data.table, fitted_outcome(state, data))


def _counting(step: Callable, state: AnalysisState, data: Any, rejected: Rejected) -> tuple:
    """Take a step that knows no rules, on the table's rows and the rejected ones."""
    regressions, table = rejected_rows.joined(state.table.regressions, data.table.table, rejected)
    if outcome := data.outcome:
        outcome = outcome._replace(members=rejected_rows.with_owners(outcome.members, rejected))
    both = step(
        state._replace(table=regressions, means=None), data._replace(table=table, outcome=outcome)
    )
    ruled, rows = rejected_rows.parted(both.table, state.table, rejected)
    return with_means(both._replace(table=ruled, means=state.means), data), rows


def sweep(
    key: Key, state: AnalysisState, data: Any, prior: Any, rejected: Rejected
) -> tuple[AnalysisState, Array]:
    keys = jax.random.split(key)
    given = fitted_outcome(state, data), partial(rejected_rows.joined, rejected=rejected)
    ruled = ruled_kernel.update_ruled(keys[0], state.table, data.table, *given)

    def step(state: AnalysisState, data: AnalysisData) -> AnalysisState:
        return analysis_kernel.sweep(keys[1], state, data, prior)

    return _counting(step, state._replace(table=ruled), data, rejected)


def fill(key: Key, state: AnalysisState, data: Any) -> AnalysisState:
    held = data._replace(table=rejected_rows.holding_effects(data.table))
    return analysis_kernel.fill(key, state, held, moves_effects=False)


def settle(
    key: Key, state: AnalysisState, data: Any, rejected: Rejected
) -> tuple[AnalysisState, Array]:
    keys, fitted = jax.random.split(key, 3), fitted_outcome(state, data)
    join = partial(rejected_rows.joined, rejected=rejected)
    ruled = ruled_kernel.update_ruled_gaps(keys[0], state.table, data.table, fitted, join)

    def step(state: AnalysisState, data: Any) -> AnalysisState:
        table = kernel.jump(keys[1], state.table, data.table, fitted_outcome(state, data))
        return analysis_kernel.update_new_effects(keys[2], state._replace(table=table), data)

    return _counting(step, state._replace(table=ruled), data, rejected)


def rejection_steps(data: Any) -> RejectionSteps:
    has_effects = rejected_rows.has_effects(data.table) or analysis_kernel.has_groups(data)
    shared = settle if has_effects else None
    return RejectionSteps(fresh=fresh, sweep=sweep, fill=fill, settle=shared)

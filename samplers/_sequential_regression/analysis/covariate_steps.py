"""Weighing another kernel's covariates by the analysis, the later regressions and the rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis.covariates import CovariateModel
from ..._analysis.outcome import FittedOutcome
from ..regressions import Regressions
from ..ruled_kernel import RuledRegressionData, regressions_of, table_of
from ..ruled_step import RuledRows, with_recorded_amounts
from ..state import SequentialRegressionData, SequentialRegressionState

FORBIDDEN = -1e12  # a row's log weight; finite, so that a row that starts so can still wander


def move_covariates(
    step: Callable,
    covariates: Any,
    state: Any,
    data: Any,
    outcome: FittedOutcome | None,
    model: CovariateModel,
) -> tuple[Any, Any]:
    """Take a weighted step of the other kernel. Return its state, and the regressions' to match.

    A row whose covariates have not yet met the rules keeps its first latent variables, which do.
    """
    regressions, is_ruled = regressions_of(state), isinstance(data, RuledRegressionData)
    fit = Regressions.of(regressions, table_of(data), outcome)
    is_gap = jnp.moveaxis(model.translation.is_gap[:, model.rows], 1, 0)

    def in_block(inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        block, latents, is_allowed = inputs
        weights = fit.in_block(block).log_likelihoods(latents).astype(float)
        rows: Any = latents
        if is_ruled:
            ruled = jax.tree.map(lambda array: array[block], data.blocks)
            old = RuledRows(latents, state.amounts[block], state.applies[block])
            given = is_gap[block], ruled, fit, data.rules, state.blank_rates
            rows, meets_rules, of_answers = with_recorded_amounts(old, *given)
            is_allowed, weights = is_allowed & meets_rules, weights + of_answers
        return jnp.where(
            is_allowed & fit.is_defined(latents) & (weights > FORBIDDEN), weights, FORBIDDEN
        ), rows

    def evaluate(covariates: Any) -> tuple[Array, Any]:
        latents, is_allowed = model.translation.latents(*model.steps.cells(covariates, model.data))
        latents = jnp.where(is_gap, jnp.moveaxis(latents[:, model.rows], 1, 0), regressions.latents)
        return jax.lax.map(in_block, (jnp.arange(len(latents)), latents, is_allowed[model.rows]))

    covariates = step(covariates, weigh=lambda state: evaluate(state)[0].ravel()[model.slots])
    weights, rows = evaluate(covariates)
    old = (
        RuledRows(regressions.latents, state.amounts, state.applies)
        if is_ruled
        else regressions.latents
    )
    rows = jax.tree.map(
        lambda new, old: jnp.where(weights[:, None] > FORBIDDEN, new, old), rows, old
    )
    if not is_ruled:
        return covariates, state._replace(latents=rows)
    regressions = regressions._replace(latents=rows.latents)
    return covariates, state._replace(
        regressions=regressions, amounts=rows.amounts, applies=rows.applies
    )


def move_covariates_alone(
    step: Callable,
    covariates: Any,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome,
    model: CovariateModel,
) -> tuple[Any, SequentialRegressionState]:
    """Do as `move_covariates` does when the analysis is the only other factor, on all rows."""
    equations, is_gap = data.equations, model.translation.is_gap
    old = jnp.moveaxis(state.latents, 0, 1).reshape(len(is_gap), -1)[:, model.slots]
    outcome = outcome._replace(outcome=outcome.outcome.arranged(lambda a: a.ravel()[model.slots]))

    def evaluate(covariates: Any) -> tuple[Array, Array]:
        latents, is_allowed = model.translation.latents(*model.steps.cells(covariates, model.data))
        latents = jnp.where(is_gap, latents, old)
        given = equations.indicators(latents), equations.values(latents)
        weights = outcome.log_density(latents, *given).astype(float)
        is_allowed &= outcome.outcome.design.features(*given)[2] & (weights > FORBIDDEN)
        return jnp.where(is_allowed, weights, FORBIDDEN), jnp.where(is_allowed, latents, old)

    covariates = step(covariates, weigh=lambda state: evaluate(state)[0])
    latents = jnp.moveaxis(evaluate(covariates)[1][:, model.rows], 1, 0)
    return covariates, state._replace(latents=latents)

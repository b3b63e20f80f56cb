"""The sweep for p(covariates) f(outcome | covariates) p(other columns | both).

The sequential regressions hold every column's latent variables, in that order, and enforce the
rules. The analysis f takes the place of the outcome's regression. Another sampler may take the
place of the covariates' regressions: it proposes their gaps, and the other two factors accept them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from imputax.models._analysis.model import AnalysisPrior
from imputax.models._sequential_regression.model import SequentialRegressionPrior

from ..._analysis.covariates import CovariateModel
from ..._analysis.outcome import FittedOutcome, Outcome
from ..._analysis.parameter_steps import AnalysedRows, draw_random_effects, update_parameters
from ..._core.random import Key, normal, repeat
from .. import kernel, ruled_kernel
from ..ruled_kernel import RuledRegressionData, RuledRegressionState, regressions_of, table_of
from ..state import SequentialRegressionData, SequentialRegressionState
from .covariate_steps import move_covariates, move_covariates_alone


class AnalysisState(NamedTuple):
    """The states of the three factors. One that the regressions stand in for is `None`."""

    table: Any  # the regressions', with or without rules
    analysis: Any
    covariates: Any
    means: Any  # a normal outcome's, by block and row


@jax.tree_util.register_static
@dataclass(frozen=True)
class RegressionSteps:
    """Which of the regressions' own steps a sweep needs.

    If the analysis and another sampler model every column, neither is needed. The regressions'
    state then only stores the latent variables from which the analysis's design is computed.
    """

    fits_parameters: bool = True  # some column has a regression, or some rule links columns
    moves_gaps: bool = True  # some gap is drawn by the regressions


class AnalysisData(NamedTuple):
    table: SequentialRegressionData | RuledRegressionData
    outcome: Outcome | None
    covariates: CovariateModel | None
    needs: RegressionSteps


def sweep(
    key: Key,
    state: AnalysisState,
    data: AnalysisData,
    prior: tuple[SequentialRegressionPrior, AnalysisPrior],
) -> AnalysisState:
    """Update the ruled gaps, the covariates' model, the analysis, and then the regressions.

    The second and third have the utilities integrated out, and the last draws those afresh.
    """
    keys, data = jax.random.split(key, 4), jax.tree.map(jnp.asarray, data)
    if isinstance(data.table, RuledRegressionData):
        ruled = ruled_kernel.update_ruled(
            keys[0], state.table, data.table, fitted_outcome(state, data)
        )
        state = state._replace(table=ruled)
    if model := data.covariates:
        step = partial(model.steps.sweep, data=model.data, prior=model.prior)
        state = _with_covariates(keys[1], step, state, data)
    if data.outcome:
        given = _sample(state, data), data.outcome.arranged(jnp.ravel).family, prior[1]
        state = state._replace(analysis=update_parameters(keys[2], state.analysis, *given))
    regressions, table = regressions_of(state.table), table_of(data.table)
    if data.needs.fits_parameters:
        regressions = kernel.sweep(
            keys[3], regressions, table, prior[0], fitted_outcome(state, data)
        )
    elif data.needs.moves_gaps:
        regressions = kernel.move_rows(keys[3], regressions, table, fitted_outcome(state, data))
    return with_means(with_regressions(state, regressions), data)


def has_groups(data: AnalysisData) -> bool:
    return data.outcome is not None and data.outcome.design.random is not None


def _with_new_effects(state: AnalysisState, data: AnalysisData, drawn: Array) -> AnalysisState:
    assert data.outcome
    effects = jnp.where(data.outcome.movable[:, None], drawn, state.analysis.random_effects)
    return state._replace(analysis=state.analysis._replace(random_effects=effects))


def update_new_effects(key: Key, state: AnalysisState, data: AnalysisData) -> AnalysisState:
    """Draw the analysis's random effects for any new clusters."""
    if not has_groups(data):
        return state
    drawn = draw_random_effects(key, state.analysis, _sample(state, data))
    return _with_new_effects(state, data, drawn)


def fill(
    key: Key, state: AnalysisState, data: AnalysisData, moves_effects: bool = True
) -> AnalysisState:
    """Let new rows' unknowns, and any new clusters' effects, settle under fixed parameters."""
    keys, data = jax.random.split(key, 4), jax.tree.map(jnp.asarray, data)
    model = data.covariates
    state = state._replace(table=ruled_kernel.first_fill(keys[3], state.table, data.table))

    def settle(key: Key, state: AnalysisState) -> AnalysisState:
        keys, fitted = jax.random.split(key, 4), fitted_outcome(state, data)
        if isinstance(data.table, RuledRegressionData):
            table = ruled_kernel.settle_ruled(keys[0], state.table, data.table, fitted)
            state = state._replace(table=table)
        regressions = regressions_of(state.table)
        if model:
            step = partial(model.steps.move, data=model.data)
            state = _with_covariates(keys[1], step, state, data)
            regressions = kernel.move_rows(
                keys[1], regressions_of(state.table), table_of(data.table), fitted
            )
        regressions = kernel.jump(keys[2], regressions, table_of(data.table), fitted)
        state = with_regressions(state, regressions)
        return update_new_effects(keys[3], state, data) if moves_effects else state

    if model:
        state = state._replace(covariates=model.fill(keys[0], state.covariates, model.data))
    if has_groups(data):
        noise = normal(keys[1], state.analysis.random_effects.shape).T
        tril = state.analysis.effect_precision_tril
        drawn = solve_triangular(tril, noise, trans="T", lower=True).T
        state = _with_new_effects(state, data, drawn)
    return with_means(repeat(settle, keys[2], state, 2 * kernel.JUMPS), data)


def fitted_outcome(state: AnalysisState, data: AnalysisData) -> FittedOutcome | None:
    return FittedOutcome(data.outcome, state.analysis) if data.outcome else None


def with_regressions(state: AnalysisState, new: SequentialRegressionState) -> AnalysisState:
    is_ruled = isinstance(state.table, RuledRegressionState)
    return state._replace(table=state.table._replace(regressions=new) if is_ruled else new)


def _with_covariates(
    key: Key, step: Callable, state: AnalysisState, data: AnalysisData
) -> AnalysisState:
    assert data.covariates
    given = state.table, data.table, fitted_outcome(state, data), data.covariates
    move: Callable = move_covariates if data.needs.fits_parameters else move_covariates_alone
    covariates, table = move(partial(step, key), state.covariates, *given)
    return state._replace(table=table, covariates=covariates)


def _rows(state: AnalysisState, data: AnalysisData) -> tuple[Array, Array, Array]:
    """Return all blocks' latent variables, indicators and values, with the rows along one axis."""
    latents, equations = regressions_of(state.table).latents, table_of(data.table).equations
    latents = jnp.moveaxis(latents, 0, 1).reshape(latents.shape[1], -1)
    return latents, equations.indicators(latents), equations.values(latents)


def _sample(state: AnalysisState, data: AnalysisData) -> AnalysedRows:
    assert data.outcome
    outcome = data.outcome.arranged(jnp.ravel)
    by_row = outcome.members, table_of(data.table).blocks.is_real.ravel()
    return AnalysedRows.of(outcome.design, outcome.family, *_rows(state, data), *by_row)


def with_means(state: AnalysisState, data: AnalysisData) -> AnalysisState:
    if state.means is None or data.outcome is None or not data.needs.moves_gaps:
        return state
    fitted = FittedOutcome(
        data.outcome._replace(members=data.outcome.members.ravel()), state.analysis
    )
    return state._replace(
        means=fitted.predictor(*_rows(state, data)[1:]).reshape(state.means.shape)
    )

"""The Gibbs sweep of the sequential regression model."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._blocks.forms import map_each
from imputax.models._sequential_regression.model import (
    SequentialRegressionPrior,
)

from .._analysis.outcome import FittedOutcome
from .._core.arrays import stored
from .._core.random import Key, repeat, uniform
from . import analysis_steps, parameter_steps, row_steps
from .cluster_steps import update_intercepts
from .forward_steps import followers, redraw_followers, redraw_forwards
from .regressions import Regressions
from .sample import Sample
from .state import SequentialRegressionData, SequentialRegressionState

SHORT_SHARE = 0.3  # of the rows, whose gaps take short steps in a sweep
WALK_SHARE, WALK_SIZES = 0.5, (0.3, 5.0)  # likewise under an analysis, and the range of the steps
JUMPS, MOVES_A_JUMP = 20, 3  # in which a new row settles


def sweep(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
    outcome: FittedOutcome | None = None,
) -> SequentialRegressionState:
    """Update any random intercepts, the rows, and then the parameters.

    All the random numbers come from one call, since each call of a generator is compiled anew.
    """
    data = jax.tree.map(jnp.asarray, data)
    if data.clustering:
        key, for_clusters = jax.random.split(key)
        state = update_intercepts(for_clusters, state, data, fits_sds=True)
    shapes = [_row_draws(state, data, outcome), *parameter_steps.draws(state)]
    ends = np.cumsum([*map(math.prod, shapes)])
    pieces = jnp.split(stored(uniform(key, (ends[-1],))), ends[:-1])
    for_rows, *for_parameters = map(jnp.reshape, pieces, shapes)
    state, sample = update_rows(for_rows, state, data, outcome)
    return parameter_steps.update_parameters(for_parameters, state, sample, data.equations, prior)


def update_rows(
    uniforms: Float[Array, "blocks draws rows"],
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome | None = None,
) -> tuple[SequentialRegressionState, Sample]:
    """Update each block's latent variables and gaps, and return what the parameters' steps read."""
    equations, count = data.equations, len(state.residual_sds)
    regressions = Regressions.of(state, data, outcome)
    follows = followers(state.coefficients, regressions)

    def update(inputs: Any) -> Sample:
        number, uniforms, latents, block = inputs
        fit = regressions.in_block(number)
        by_cell, further = jnp.split(uniforms, [7 * (count + 1)])
        by_cell, walks = by_cell.reshape(7, count + 1, -1), None
        if len(further):
            sizes = WALK_SIZES[0] * (WALK_SIZES[1] / WALK_SIZES[0]) ** (further[0] / WALK_SHARE)
            walks = jnp.where(further[0] < WALK_SHARE, sizes, 0)
            latents = analysis_steps.move_analysed(further[1:], latents, block, fit)
        rows = redraw_followers(by_cell[4:], latents, block, fit, follows).without_utilities()
        outliers = row_steps.draw_outliers(by_cell[0, 1:], rows, fit)
        is_short = by_cell[0, 0] < SHORT_SHARE
        rows = row_steps.move_gaps(by_cell[1:3], is_short, rows, outliers, block, fit, walks)
        rows = row_steps.redraw_latents(by_cell[3, 1:], rows, outliers, block, fit)
        columns = jnp.concatenate([rows.indicators, equations.values(rows.latents)])
        return Sample(
            rows.latents,
            columns,
            rows.residuals,
            rows.inverse_spreads,
            outliers.weights < 1,
            block.is_real,
        )

    sample = map_each(update, (jnp.arange(len(uniforms)), uniforms, state.latents, data.blocks))
    return state._replace(latents=sample.latents), sample


def fill(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData
) -> SequentialRegressionState:
    """Let the rows' unknowns settle under fixed parameters."""
    return repeat(lambda key, state: jump(key, state, data), key, state, JUMPS)


def jump(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome | None = None,
) -> SequentialRegressionState:
    """Propose all of each row's gaps afresh, and then give them some local moves."""
    data = jax.tree.map(jnp.asarray, data)
    fit = Regressions.of(state, data, outcome)
    blocks, count, size = state.latents.shape
    first, rest = jax.random.split(key)
    inputs = (uniform(first, (blocks, 3, count, size)), state.latents, data.blocks)
    latents = map_each(
        lambda each: redraw_forwards(fit.in_block(each[0]), *each[1:]),
        (jnp.arange(blocks), *inputs),
    )
    local_moves = partial(move_rows, data=data, outcome=outcome)
    state = repeat(local_moves, rest, state._replace(latents=latents), MOVES_A_JUMP)
    if data.clustering:
        state = update_intercepts(
            jax.random.fold_in(rest, MOVES_A_JUMP), state, data, fits_sds=False
        )
    return state


def move_rows(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome | None = None,
) -> SequentialRegressionState:
    """Give each gap a local move, and draw the latent variables afresh."""
    return update_rows(uniform(key, _row_draws(state, data, outcome)), state, data, outcome)[0]


def _row_draws(
    state: SequentialRegressionState, data: SequentialRegressionData, outcome: FittedOutcome | None
) -> tuple[int, ...]:
    """Return the shape of the uniforms that `update_rows` takes."""
    blocks, count, size = state.latents.shape
    has_analysis = outcome is not None or data.equations.added is not None
    return blocks, 7 * (count + 1) + (1 + analysis_steps.DRAWS) * has_analysis, size

"""The Gibbs sweep of the sequential regression model."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._blocks.forms import map_each, sum_each
from imputax.models._sequential_regression.model import (
    SequentialRegressionPrior,
)

from .._analysis.outcome import FittedOutcome
from .._core.arrays import matmul, stored
from .._core.random import Key, repeat, uniform
from . import analysis_steps, parameter_steps, row_steps
from .cluster_steps import update_intercepts
from .parameter_steps import CrossProducts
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
    equations, count = data.equations, len(state.residual_sds)
    shapes = [_row_draws(state, data, outcome), (4, 3 * count + state.weights.size), (1,)]
    shapes += [(number, *state.coefficients.shape) for number in (2, 3)]
    ends = np.cumsum([*map(math.prod, shapes)])
    pieces = jnp.split(stored(uniform(key, (ends[-1],))), ends[:-1])
    for_rows, for_gammas, for_first, for_single, for_joint = map(jnp.reshape, pieces, shapes)

    state, products = update_rows(for_rows, state, data, outcome)
    state, products = parameter_steps.draw_scales_and_weights(
        for_gammas, state, products, equations, prior
    )
    first = (parameter_steps.STRIDE * for_first[0]).astype(jnp.int32)
    state, products = parameter_steps.draw_terms_singly(
        for_single, first, state, products, equations, prior
    )
    return parameter_steps.draw_terms_jointly(for_joint, state, products, equations, prior)


def update_rows(
    uniforms: Float[Array, "blocks draws rows"],
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome | None = None,
) -> tuple[SequentialRegressionState, CrossProducts]:
    """Update each block's latent variables and gaps, and sum the rows' cross products."""
    equations, (terms, count) = data.equations, state.coefficients.shape
    regressions = row_steps.Regressions.of(state, data, outcome)

    def update(inputs: Any) -> tuple[CrossProducts, Array]:
        number, uniforms, latents, block = inputs
        fit = regressions.in_block(number)
        first, by_cell, further = jnp.split(uniforms, [1, 1 + 5 * count])
        by_cell, walks = by_cell.reshape(5, count, -1), None
        if len(further):
            sizes = WALK_SIZES[0] * (WALK_SIZES[1] / WALK_SIZES[0]) ** (further[0] / WALK_SHARE)
            walks = jnp.where(further[0] < WALK_SHARE, sizes, 0)
            latents = analysis_steps.move_analysed(further[1:], latents, block, fit)
        rows = row_steps.draw_outliers(by_cell[0], latents, fit)
        rows = row_steps.move_gaps(by_cell[1:3], first[0] < SHORT_SHARE, rows, block, fit, walks)
        rows = row_steps.redraw_latents(by_cell[3], rows, block, fit)
        design = equations.terms(rows.indicators, equations.values(rows.latents)) * block.is_real
        residuals, squares = row_steps.split_residuals(by_cell[4], rows)
        by_row = jnp.stack([squares, rows.weights < 1])
        added = (
            matmul(design, design.T),
            matmul(design, residuals.T),
            *matmul(by_row, block.is_real),
        )
        return CrossProducts._make(added), rows.latents

    nothing = CrossProducts._make(map(jnp.zeros, [(terms, terms), (terms, count), count, count]))
    inputs = (jnp.arange(len(uniforms)), uniforms, state.latents, data.blocks)
    sums, latents = sum_each(update, nothing, inputs)
    sds = state.residual_sds
    products = sums._replace(residuals=sums.residuals * sds, squares=sums.squares * sds**2)
    return state._replace(latents=latents), products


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
    fit = row_steps.Regressions.of(state, data, outcome)
    blocks, count, size = state.latents.shape
    first, rest = jax.random.split(key)
    inputs = (uniform(first, (blocks, 3, count, size)), state.latents, data.blocks)
    latents = map_each(
        lambda each: row_steps.redraw_forwards(fit.in_block(each[0]), *each[1:]),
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
    return blocks, 1 + 5 * count + (1 + analysis_steps.DRAWS) * has_analysis, size

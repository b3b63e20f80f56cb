"""The Gibbs sweep of the sequential regression model."""

import math
from collections.abc import Sequence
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
from .forward_steps import followers, redraw_followers, redraw_forwards
from .groups import scale_steps, series_step, unit_steps
from .groups.cluster_steps import Sums, update_groupings
from .groups.messages import part_rows, with_own_rows
from .groups.probit_steps import move_probits
from .groups.setting_steps import move_settings
from .mean_steps import draw_means
from .regressions import Regressions
from .sample import Sample, evaluate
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

    Most random numbers come from one call, since each call of a generator is compiled anew.
    """
    data = jax.tree.map(jnp.asarray, data)
    if data.clustering or data.units:
        key, for_groups = jax.random.split(key)
    shapes = [_row_draws(state, data, outcome), *parameter_steps.draws(state, data.equations)]
    ends = np.cumsum([*map(math.prod, shapes)])
    pieces = jnp.split(stored(uniform(key, (ends[-1],))), ends[:-1])
    for_rows, *uniforms = map(jnp.reshape, pieces, shapes)
    if data.units:
        return _sweep_in_units(for_groups, for_rows, uniforms, state, data, prior)
    if data.clustering:
        state = update_intercepts(for_groups, state, data, fits_sds=True)
    sample = update_rows(for_rows, state, data, Regressions.of(state, data, outcome))
    state = state._replace(latents=sample.latents)
    state, sample = parameter_steps.update_spreads(
        uniforms[:3], state, sample, data.equations, prior
    )
    return draw_means(uniforms[3:], state, sample, data, prior)


def _sweep_in_units(
    key: Key,
    for_rows: Array,
    uniforms: Sequence[Array],
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> SequentialRegressionState:
    """Take the same steps, with the units' effects integrated out of all but those of spreads."""
    keys = jax.random.split(key, 8)
    state, fit, is_outlier = part_rows(keys[0], state, data, fits_sds=True)
    state = with_own_rows(state, update_rows(for_rows, state, data, fit).latents, data)
    if data.is_trailing is not None:
        state = series_step.redraw_trailing(keys[7], state, data, is_outlier)
    state, sample = series_step.move_series(keys[1], state, data, is_outlier, data.is_gap)
    state, sample = scale_steps.move_scales(keys[4], state, sample, data)
    state = scale_steps.fit_scales(keys[5], state, data, prior)
    state, sample = move_settings(keys[2], state, sample, data, prior)
    state = draw_means(uniforms[3:], state, sample, data, prior, unit_steps.whitened_products)
    sample = evaluate(state.latents, Regressions.of(state, data), data, is_outlier)
    state, sample = unit_steps.draw_effects(keys[3], state, sample, data, fits_sds=True)
    state = parameter_steps.update_spreads(uniforms[:3], state, sample, data.equations, prior)[0]
    return (
        move_probits(keys[6], state, sample, data, prior) if len(data.equations.levels) else state
    )


def update_intercepts(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData, fits_sds: bool
) -> SequentialRegressionState:
    """Draw which residuals are outliers, and then the intercepts of rows that are not in units."""
    keys, fit, clustering = jax.random.split(key), Regressions.of(state, data), data.clustering
    assert clustering
    sample = evaluate(state.latents, fit, data)
    outliers = row_steps.draw_outliers(uniform(keys[0], state.latents.shape), sample.residuals, fit)
    errors, roots = sample._replace(is_outlier=outliers.weights < 1).errors(state.skews)
    sums = Sums(*(roots**2 * sample.is_counted * each for each in (1, errors)))
    return update_groupings(keys[1], state, clustering, sums, clustering.crossing, fits_sds)[0]


def update_rows(
    uniforms: Float[Array, "blocks draws rows"],
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    regressions: Regressions,
) -> Sample:
    """Update the latent variables and gaps of as many blocks as there are uniforms for."""
    equations, count = data.equations, len(state.residual_sds)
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
        outliers = row_steps.draw_outliers(by_cell[0, 1:], rows.residuals, fit)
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
            jnp.broadcast_to(block.is_real, columns.shape),
        )

    blocks = jax.tree.map(lambda array: array[: len(uniforms)], (state.latents, data.blocks))
    return map_each(update, (jnp.arange(len(uniforms)), uniforms, *blocks))


def fill(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData
) -> SequentialRegressionState:
    """Let the rows' unknowns settle under fixed parameters."""
    keys = jax.random.split(key)
    if data.units:
        state = first_fill(keys[0], state, jax.tree.map(jnp.asarray, data))
    return repeat(lambda key, state: jump(key, state, data), keys[1], state, JUMPS)


def first_fill(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData
) -> SequentialRegressionState:
    """Start the gaps of new rows in units near their conditional."""
    keys = jax.random.split(key)
    state = series_step.draw_forwards(keys[0], state, data, data.is_gap)
    sample = evaluate(state.latents, Regressions.of(state, data), data)
    return unit_steps.draw_effects(keys[1], state, sample, data)[0]


def jump(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome | None = None,
) -> SequentialRegressionState:
    """Propose all of each row's gaps afresh, and then give them some local moves."""
    data, keys = jax.tree.map(jnp.asarray, data), jax.random.split(key, 6)
    if data.units:
        state, fit, is_outlier = part_rows(keys[0], state, data, fits_sds=False)
    else:
        fit = Regressions.of(state, data, outcome)
    shape = _row_draws(state, data, outcome)
    latents, blocks = jax.tree.map(lambda array: array[: shape[0]], (state.latents, data.blocks))
    inputs = jnp.arange(shape[0]), uniform(keys[1], (shape[0], 3, *latents.shape[1:]))
    latents = map_each(
        lambda each: redraw_forwards(fit.in_block(each[0]), *each[1:]), (*inputs, latents, blocks)
    )

    def move(key: Key, latents: Array) -> Array:
        return update_rows(uniform(key, shape), state._replace(latents=latents), data, fit).latents

    latents = repeat(move, keys[2], latents, MOVES_A_JUMP)
    if data.units:
        state = with_own_rows(state, latents, data)
        state, sample = series_step.move_series(keys[3], state, data, is_outlier, data.is_gap)
        state, sample = scale_steps.move_scales(keys[5], state, sample, data)
        return unit_steps.draw_effects(keys[4], state, sample, data)[0]
    state = state._replace(latents=latents)
    return update_intercepts(keys[3], state, data, fits_sds=False) if data.clustering else state


def move_rows(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    outcome: FittedOutcome | None = None,
) -> SequentialRegressionState:
    """Give each gap of independent rows a local move, and draw the latent variables afresh."""
    uniforms, fit = (
        uniform(key, _row_draws(state, data, outcome)),
        Regressions.of(state, data, outcome),
    )
    return state._replace(latents=update_rows(uniforms, state, data, fit).latents)


def _row_draws(
    state: SequentialRegressionState, data: SequentialRegressionData, outcome: FittedOutcome | None
) -> tuple[int, ...]:
    """Return the shape of the uniforms that `update_rows` takes.

    In units it leaves out the rejected rows, which share their owners' series.
    """
    blocks, count, size = state.latents.shape
    has_analysis = outcome is not None or data.equations.added is not None
    draws = 7 * (count + 1) + (1 + analysis_steps.DRAWS) * has_analysis
    return len(data.units.places) if data.units else blocks, draws, size

"""The Gibbs sweep of the sequential regression model."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imputax.models._blocks.forms import map_each
from imputax.models._sequential_regression.model import (
    SequentialRegressionPrior,
)

from .._analysis.outcome import FittedOutcome
from .._core.arrays import stored
from .._core.random import Key, repeat, uniform
from .groups import scale_steps, series_step, unit_steps
from .groups.centring import Centring
from .groups.cluster_steps import Sums, update_crossing
from .groups.messages import part_rows, with_own_rows
from .groups.probit_steps import move_probits
from .groups.setting_steps import move_settings
from .parameters import parameter_steps
from .parameters.censored_steps import move_censored
from .parameters.mean_steps import draw_means
from .regressions import Regressions, Rows
from .rows import analysis_steps, row_steps
from .rows.forward_steps import followers, redraw_followers, redraw_forwards
from .rows.local_moves import Parts, Proposals, move_gaps
from .rows.membership_moves import move_memberships
from .rows.row_steps import Outliers
from .sample import Sample, evaluate
from .state import LONG_ROWS, RowBlocks, SequentialRegressionData, SequentialRegressionState

WALK_SHARE, WALK_SIZES = 0.5, (0.3, 5.0)  # of the rows under an analysis, and their steps
CENSORED_SHARE = 0.25  # of a long table's sweeps
JUMPS, MOVES_A_JUMP = 20, 3  # in which a new row settles; nine jumps leave a measurable bias


def sweep(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
    outcome: FittedOutcome | None = None,
) -> SequentialRegressionState:
    """Update any random intercepts, the rows, and then the parameters.

    The parameters' random numbers come from one call, since each call is compiled anew.
    """
    data = jax.tree.map(jnp.asarray, data)
    key, for_groups, for_rows, for_centring, for_censored = jax.random.split(key, 5)
    uniforms = _uniforms(key, parameter_steps.draws(state, data.equations))
    if data.units:
        return _sweep_in_units(for_groups, for_rows, uniforms, state, data, prior)
    if data.clustering:
        state = update_intercepts(for_groups, state, data, fits_sds=True)
    sample = update_rows(for_rows, state, data, Regressions.of(state, data, outcome))
    state = state._replace(latents=sample.latents)
    state, sample = parameter_steps.update_spreads(
        uniforms[:3], state, sample, data.equations, prior
    )
    centring = Centring.at_random(for_centring, state, sample, data) if data.clustering else None
    state = draw_means(uniforms[3:], state, sample, data, prior, centring=centring)
    if data.blocks.is_real.size < LONG_ROWS:
        return state
    moved = partial(move_censored, for_censored, state, sample.is_outlier, data, prior)
    return jax.lax.cond(uniforms[0][3, -1] < CENSORED_SHARE, moved, lambda: state)


def _sweep_in_units(
    key: Key,
    for_rows: Key,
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
    keys, fit = jax.random.split(key), Regressions.of(state, data)
    sample = evaluate(state.latents, fit, data)
    outliers = row_steps.draw_outliers(uniform(keys[0], state.latents.shape), sample.residuals, fit)
    errors, roots = sample._replace(is_outlier=outliers.weights < 1).errors(state.skews)
    sums = Sums(*(roots**2 * sample.is_counted * each for each in (1, errors)))
    return update_crossing(keys[1], state, data, sums, fits_sds)[0]


def update_rows(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData, fit: Regressions
) -> Sample:
    """Update the latent variables and the gaps, block by block."""
    equations, follows = data.equations, followers(state.coefficients, fit)

    def update(inputs: Any) -> Sample:
        number, latents, block = inputs
        rows, outliers = _update_block(
            jax.random.fold_in(key, number), latents, block, fit.in_block(number), follows
        )
        columns = jnp.concatenate([rows.indicators, equations.values(rows.latents)])
        return Sample(
            rows.latents,
            columns,
            rows.residuals,
            rows.inverse_spreads,
            outliers.weights < 1,
            jnp.broadcast_to(block.is_real, columns.shape),
        )

    return map_each(update, _own_blocks(state, data))


def _update_block(
    key: Key, latents: Array, block: RowBlocks, fit: Regressions, follows: Array
) -> tuple[Rows, Outliers]:
    (count, size), sections, walks = latents.shape, fit.equations.sections, None
    shapes = {
        "followers": (3, count + 1, size),
        "outliers": (count, size),
        "sizes": (size,),
        "gaps": (2, *block.turns.columns.shape),
        "latents": (count, size),
        "analysis": fit.design and (1 + analysis_steps.DRAWS, size),
        "sections": block.section_turns and (2, *block.section_turns.columns.shape),
        "factors": sections and (len(sections.factors), size),
        "memberships": fit.levels and (len(fit.levels.shares), 3, size),
    }
    needed = {name: shape for name, shape in shapes.items() if shape}
    draws = dict(zip(needed, _uniforms(key, [*needed.values()]), strict=True))

    if fit.design:
        walking, (least, most) = draws["analysis"][0] / WALK_SHARE, WALK_SIZES
        walks = jnp.where(walking < 1, least * (most / least) ** walking, 0)
        latents = analysis_steps.move_analysed(draws["analysis"][1:], latents, block, fit)
    rows = redraw_followers(draws["followers"], latents, block, fit, follows).without_utilities()
    outliers = row_steps.draw_outliers(draws["outliers"], rows.residuals, fit)
    given = Proposals.of(draws["sizes"], rows, outliers, block, fit, walks), block, fit
    if sections and block.section_turns:
        parts = Parts(sections.members)
        rows, _ = move_gaps(draws["sections"], rows, block.section_turns, parts, *given)
    rows, carried = move_gaps(draws["gaps"], rows, block.turns, Parts(None), *given)
    if fit.levels:
        rows = move_memberships(draws["memberships"], rows, carried, *given)
    rows = row_steps.redraw_latents(draws["latents"], rows, outliers, block, fit)
    if sections:
        rows = row_steps.redraw_factors(draws["factors"], rows, outliers, fit)
    return rows, outliers


def fill(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData
) -> SequentialRegressionState:
    """Let the rows' unknowns settle under fixed parameters."""
    keys, data = jax.random.split(key), jax.tree.map(jnp.asarray, data)
    if data.units:
        state = first_fill(keys[0], state, data)
    if data.units or (data.clustering and data.clustering.members.size):
        return repeat(lambda key, state: jump(key, state, data), keys[1], state, JUMPS)
    fit = Regressions.of(state, data)
    return state._replace(latents=_jump_rows(keys[1], state, data, fit, _jumps_needed))


def _jumps_needed(block: RowBlocks, fit: Regressions) -> tuple[Any, Any]:
    """Return how many jumps settle a block of independent rows, and how many moves each takes.

    If no observed cell follows a gap in the sequence, one draw forwards is exact. Complete rows
    need one move, for their latent variables.
    """
    places = fit.equations.columns[:, None]
    is_informed = (block.is_gap & (places < (places * ~block.is_gap).max(0))).any()
    jumps = jnp.where(is_informed, JUMPS, block.is_real.any())
    return jumps, jnp.where(is_informed, MOVES_A_JUMP, ~block.is_gap.any())


def _jump_rows(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    fit: Regressions,
    counts: Callable[[RowBlocks, Regressions], tuple[Any, Any]] = lambda *_: (1, MOVES_A_JUMP),
) -> Array:
    """Return the latent variables after each block has taken its `counts` of jumps and moves."""
    follows = followers(state.coefficients, fit)

    def of_block(inputs: Any) -> Array:
        number, latents, block = inputs
        own, (jumps, moves) = fit.in_block(number), counts(block, fit)

        def move(key: Key, latents: Array) -> Array:
            return _update_block(key, latents, block, own, follows)[0].latents

        def one_jump(key: Key, latents: Array) -> Array:
            keys = jax.random.split(key)
            latents = redraw_forwards(own, uniform(keys[0], (3, *latents.shape)), latents, block)
            return repeat(move, keys[1], latents, moves)

        return repeat(one_jump, jax.random.fold_in(key, number), latents, jumps)

    return map_each(of_block, _own_blocks(state, data))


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

    latents = _jump_rows(keys[1], state, data, fit)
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
    fit = Regressions.of(state, data, outcome)
    return state._replace(latents=update_rows(key, state, data, fit).latents)


def _own_blocks(state: SequentialRegressionState, data: SequentialRegressionData) -> tuple:
    """Return the numbers, the latent variables and the data of the blocks whose rows move.

    In units they leave out the rejected rows, which share their owners' series.
    """
    count = len(data.units.places if data.units else state.latents)
    arrays = jax.tree.map(lambda array: array[:count], (state.latents, data.blocks))
    return jnp.arange(count, dtype=jnp.int32), *arrays


def _uniforms(key: Key, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Draw arrays of uniforms by one call of the generator."""
    ends = np.cumsum([*map(math.prod, shapes)])
    pieces = jnp.split(stored(uniform(key, (ends[-1],))), ends[:-1])
    return [*map(jnp.reshape, pieces, shapes)]

"""Steps for the probits of rows in units, with the utilities integrated out.

A level that seldom changes within a unit has large effects, which its utilities would let grow or
shrink only by a little in each sweep.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imputax.models._sequential_regression.clusters import EFFECT_SCALE
from imputax.models._sequential_regression.equations import FAMILIES
from imputax.models._sequential_regression.model import SequentialRegressionPrior
from imputax.models._sequential_regression.unit_effects import (
    LOG_SDS,
    has_effects,
    settings_prior,
)
from imputax.models._sequential_regression.units import summed

from ..._blocks.truncated_normal import inverted_truncated_normal
from ..._core.arrays import matmul, stored
from ..._core.random import Key, as_normal, uniform
from ..parameters.mean_steps import prior_sds
from ..rows.row_steps import LEAST_UTILITY
from ..sample import Sample
from ..state import SequentialRegressionData, SequentialRegressionState

WALKS = 3  # of each kind, in a sweep
ROW_INFORMATION, STEP = 0.15, 2.0  # what a row says of its mean, roughly; and a step in such sds


def move_probits(
    key: Key,
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> SequentialRegressionState:
    """Move each unit's level and a factor on each probit's whole mean, and redraw the utilities.

    `sample`'s residuals must have all the effects taken off.
    """
    units, equations, count = data.units, data.equations, len(data.equations.levels)
    keys, applies = jax.random.split(key), has_effects(units, equations)[:count]
    indicators, first = sample.columns[:, :count], (sample.latents - sample.residuals)[:, :count]
    is_passed_over = jax.vmap(equations.is_passed_over)(indicators)
    is_counted, signs = sample.is_counted[:, :count] & ~is_passed_over, 2 * indicators - 1
    members = units.members.ravel()[units.with_owners(units.places)]
    level_sds = jnp.exp(state.unit_settings[0, :count]).astype(jnp.float32)

    is_lag = (equations.families == FAMILIES.index("lag"))[:, None]  # scaled with its series
    sizes = (state.coefficients / prior_sds(state, equations, prior))[:, :count] * ~is_lag
    if data.clustering:
        sizes = jnp.vstack([sizes, state.effect_sds[:, :count] / EFFECT_SCALE])
    squares, dimensions = (sizes**2).sum(0), (sizes != 0).sum(0)
    is_log_sd = np.isin(np.arange(len(state.unit_settings)), LOG_SDS)[:, None]
    centres, sds = settings_prior(units)

    def log_prior(logs: Array) -> Array:
        apart = (state.unit_settings[:, :count] + is_log_sd * logs - centres) / sds
        return dimensions * logs - (squares * jnp.exp(2 * logs) + (apart**2).sum(0)) / 2

    def means_of(levels: Array, logs: Array) -> Array:
        shifts = ((levels - state.unit_effects[0, :, :count]) * level_sds).astype(jnp.float32)
        return (first + shifts[members].mT) * jnp.exp(logs).astype(jnp.float32)[:, None]

    # Even turns move the factors, and odd ones the levels. The first only evaluates the start.
    def walk(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (levels, logs, old), (turn, uniforms) = carry, inputs
        noises, is_odd = STEP * as_normal(uniforms[0]) * applies * (turn > 0), turn % 2 == 1
        information = ROW_INFORMATION * units.sizes * (level_sds * jnp.exp(logs)) ** 2
        new_levels = levels + is_odd * noises[1:] * jax.lax.rsqrt(1 + information)
        new_logs = logs + ~is_odd * noises[0] * jax.lax.rsqrt(ROW_INFORMATION * units.sizes.sum())
        chances = jax.lax.erfc(stored(-signs * means_of(new_levels, new_logs)) * 0.5**0.5)
        new = summed(jnp.log(chances + 1e-30) * is_counted, members, len(levels))
        of_levels = new - old - (new_levels**2 - levels**2) / 2
        of_factors = matmul(np.ones(len(new)), new - old) + log_prior(new_logs) - log_prior(logs)
        is_scaling = jnp.log(uniforms[1, 0]) < of_factors
        accepted = (turn == 0) | jnp.where(is_odd, jnp.log(uniforms[1, 1:]) < of_levels, is_scaling)
        logs = jnp.where(is_scaling, new_logs, logs)
        return (jnp.where(accepted, new_levels, levels), logs, jnp.where(accepted, new, old)), None

    levels, turns = state.unit_effects[0, :, :count], np.arange(1 + 2 * WALKS)
    start = levels, jnp.zeros(count), jnp.zeros(levels.shape, jnp.float32)
    inputs = turns, uniform(keys[0], (len(turns), 2, 1 + len(levels), count))
    levels, logs, _ = jax.lax.scan(walk, start, inputs)[0]

    means, tiny, infinity = means_of(levels, logs), np.float32(LEAST_UTILITY), np.float32(np.inf)
    low = jnp.where(indicators > 0, tiny, -infinity)
    high = jnp.where(is_passed_over | (indicators > 0), infinity, 0)
    ends = stored(jnp.stack([high - means, low - means]), means)
    drawn = means + stored(
        inverted_truncated_normal(uniform(keys[1], means.shape), ends[1], ends[0])
    )
    drawn = jnp.where(applies[:, None], jnp.clip(drawn, low, high), state.latents[:, :count])
    logs = jnp.pad(logs, (0, len(equations.columns) - count))
    return state._replace(
        latents=state.latents.at[:, :count].set(drawn),
        coefficients=state.coefficients * jnp.exp(logs * ~is_lag),
        unit_settings=state.unit_settings + is_log_sd * logs,
        unit_effects=state.unit_effects.at[0, :, :count].set(levels),
        effect_sds=state.effect_sds * jnp.exp(logs) if data.clustering else None,
    )

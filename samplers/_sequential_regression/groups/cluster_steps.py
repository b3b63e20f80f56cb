"""The steps for the random intercepts of groupings, given what each row says of its intercept.

A cluster sees its intercept through a precision P and a shift b: the sums of its rows' precisions,
and of those times their residuals without that intercept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from imputax.models._sequential_regression.clusters import EFFECT_SCALE, Clustering
from imputax.models._sequential_regression.memberships import Memberships
from imputax.models._sequential_regression.units import summed

from ..._core.arrays import stored
from ..._core.random import Key, as_normal, log_gammas, uniform
from ..state import SequentialRegressionData, SequentialRegressionState

WALKS, WALK_SIZES = 4, (0.01, 0.4)  # Metropolis steps for each τ, and their range


class Sums(NamedTuple):
    """P and b, by effect and equation, or by row."""

    precisions: Array
    shifts: Array

    def log_posterior(self, sds: Float[Array, " equations"]) -> Float[Array, " equations"]:
        """Return the log density of each equation's τ, with its effects integrated out."""
        wider = 1 + sds**2 * self.precisions
        fit = ((sds * self.shifts) ** 2 / wider - jnp.log(wider)).sum(0)
        return (fit - sds**2 / EFFECT_SCALE**2) / 2

    def effects(self, sds: Array, noises: Array) -> Float[Array, "effects equations"]:
        """Draw each e ~ N(τb / (1 + τ²P), 1 / (1 + τ²P))."""
        wider = 1 + sds**2 * self.precisions
        return sds * self.shifts / wider + noises / jnp.sqrt(wider)


def update_crossing(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    by_row: Sums,
    fits_sds: bool,
) -> tuple[SequentialRegressionState, Float[Array, "blocks equations rows"]]:
    """Update the groupings that hold no whole units. Those of many levels also have shares."""
    assert data.clustering
    clustering = data.clustering
    if clustering.memberships and fits_sds:
        key, for_shares = jax.random.split(key)
        state = draw_level_shares(for_shares, state, clustering.memberships, data.blocks.is_real)
    clustering = clustering.with_levels(state.latents)
    return update_groupings(key, state, clustering, by_row, clustering.crossing, fits_sds)


def update_groupings(
    key: Key,
    state: SequentialRegressionState,
    clustering: Clustering,
    by_row: Sums,
    groupings: Int[Array, " _"],
    fits_sds: bool,
) -> tuple[SequentialRegressionState, Float[Array, "blocks equations rows"]]:
    """For some groupings in turn, move τ if `fits_sds`, and then draw the open effects.

    The shifts in `by_row` are of residuals under the present intercepts. Also return their change.
    """

    def update(carry: tuple, grouping: Array) -> tuple[tuple, None]:
        effects, all_sds, change = carry
        keys = jax.random.split(jax.random.fold_in(key, grouping))
        members, applies = clustering.members[:, grouping], clustering.applies[grouping]
        cells = jnp.concatenate([by_row.precisions, by_row.shifts - by_row.precisions * change], 1)
        cells = stored(stored(cells).mT).astype(float).mT  # fused, the transposing is slow
        precisions, shifts = jnp.split(summed(cells, members, len(effects)), 2, 1)
        sds, old = all_sds[grouping], all_sds[grouping] * effects
        sums = Sums(precisions * applies, (shifts + precisions * old) * applies)
        if fits_sds:
            sds = move_sds(keys[0], sds, sums)
        drawn = sums.effects(sds, as_normal(uniform(keys[1], effects.shape)))
        is_drawn = clustering.is_open & (clustering.groupings == grouping)
        effects = jnp.where(is_drawn[:, None], drawn, effects)
        change += ((sds * effects - old) * applies).astype(change.dtype)[members].mT
        return (effects, all_sds.at[grouping].set(sds), change), None

    start = state.effects, state.effect_sds, jnp.zeros_like(by_row.shifts)
    effects, sds, change = jax.lax.scan(update, start, groupings)[0]
    return state._replace(effects=effects, effect_sds=sds), change


def move_sds(key: Key, sds: Array, sums: Sums) -> Array:
    """Take random-walk steps that reflect at zero."""

    def walk(carry: tuple[Array, Array], uniforms: Array) -> tuple[tuple[Array, Array], None]:
        sds, density = carry
        sizes = WALK_SIZES[0] * (WALK_SIZES[1] / WALK_SIZES[0]) ** uniforms[0]
        trial = jnp.abs(sds + sizes * as_normal(uniforms[1]))
        proposed = sums.log_posterior(trial)
        accepted = jnp.log(uniforms[2]) < proposed - density
        return (jnp.where(accepted, trial, sds), jnp.where(accepted, proposed, density)), None

    start = sds, sums.log_posterior(sds)
    return jax.lax.scan(walk, start, uniform(key, (WALKS, 3, len(sds))))[0][0]


def draw_level_shares(
    key: Key, state: SequentialRegressionState, memberships: Memberships, is_real: Array
) -> SequentialRegressionState:
    """Draw the shares of many levels from Dirichlet(prior + their counts at each parent level)."""
    prior, cells = memberships.concentrations, memberships.cells(memberships.levels(state.latents))
    counts = jnp.zeros(prior.shape, jnp.int32).at[cells].add(is_real[:, None].astype(jnp.int32))
    logs = log_gammas(key, jnp.where(prior > 0, prior + counts, 1).astype(float))
    return state._replace(level_shares=jax.nn.softmax(logs, 2, where=prior > 0))

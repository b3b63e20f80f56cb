"""Data augmentation for the HCMM-LD under edit rules.

Rows are drawn from the untruncated model until n of them meet the rules. Those that do not are the
*augmented* rows. With them the table is a sample from the untruncated model, so the parameters have
their usual full conditionals.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._blocks.forms import by_platform, rows_at_once
from imputax.models._blocks.layout import LevelDesign, Segments
from imputax.models._blocks.matrices import covariance_roots
from imputax.models._mixed_mixture.constrained import CompiledRules

from .._blocks.categorical import draw_levels, level_cdfs
from .._blocks.regression import Moments, fitted
from .._core.arrays import apply, stored
from .._core.random import Key, uniform
from .state import MixedMixtureState

MOST_BATCH = 1024
TALLIED_AT_ONCE = 64
MOST_DRAWS = 200  # for each row of the table, after which a sweep gives up with an error


class AugmentedRows(NamedTuple):
    """The sufficient statistics of the augmented rows, which are not themselves kept."""

    class_counts: Float[Array, "clusters classes"]
    component_counts: Float[Array, "clusters components"]
    level_counts: Float[Array, "levels classes"]
    moments: Moments


def draw_augmented_rows(
    key: Key, state: MixedMixtureState, design: LevelDesign, rules: CompiledRules, wanted: Array
) -> tuple[AugmentedRows, Array]:
    """Draw the augmented rows. Also return whether `wanted` rows met the rules within the limit."""
    rows, draw = len(state.codes), partial(_draw_in_batches, key, state, design, rules, wanted)
    few = TALLIED_AT_ONCE * min(rows // (3 * TALLIED_AT_ONCE) + 1, MOST_BATCH // TALLIED_AT_ONCE)
    many = min(2 * rows, rows_at_once())
    return by_platform(lambda: draw(few, TALLIED_AT_ONCE), lambda: draw(many, many))


def _draw_in_batches(
    key: Key,
    state: MixedMixtureState,
    design: LevelDesign,
    rules: CompiledRules,
    wanted: Array,
    batch: int,
    tallied: int,
) -> tuple[AugmentedRows, Array]:
    rows, p = state.codes.shape
    q = state.values.shape[1]
    sticks = (state.cluster_sticks[None], state.class_sticks, state.component_sticks)
    slots = [Segments((bound,)) for bound in state.bounds]
    label_cdfs = [
        level_cdfs(stick_log_weights(logits).T, size)
        for logits, size in zip(sticks, slots, strict=True)
    ]
    cdfs = level_cdfs(state.level_log_probs, design.columns)
    roots = covariance_roots(state.precision_trils) if q else state.precision_trils

    def one_batch(carry: tuple[Array, Array, AugmentedRows]) -> tuple[Array, Array, AugmentedRows]:
        turn, allowed, augmented = carry
        draws = stored(uniform(jax.random.fold_in(key, turn), (3 + p + q, batch)))
        first = jnp.int32(0)
        clusters = draw_levels(draws[0], label_cdfs[0], first, first, slots[0])
        classes, components = (
            draw_levels(draws[i], label_cdfs[i], first, clusters, slots[i]) for i in (1, 2)
        )
        columns = jnp.arange(p)[:, None]
        codes = draw_levels(draws[3 : 3 + p], cdfs, columns, classes, design.columns)
        ones = design.ones_of(codes)
        noise = stored(2**0.5 * jax.lax.erf_inv(2 * draws[3 + p :] - 1))
        residuals = apply(roots[components], noise.T)
        hits = rules.allows(codes.T, fitted(state.coefficients, components, ones) + residuals)
        so_far = allowed + jnp.cumsum(hits, dtype=jnp.int32)
        drawn = (clusters, classes, components, ones.T, residuals)
        return turn + 1, so_far[-1], _add(augmented, drawn, ~hits & (so_far < wanted), p, tallied)

    most = MOST_DRAWS * max(rows, 5000) // batch
    start = (jnp.int32(0), jnp.int32(0), _no_rows(state))
    _, allowed, augmented = jax.lax.while_loop(
        lambda carry: (carry[1] < wanted) & (carry[0] < most), one_batch, start
    )
    return augmented, allowed >= wanted


def _no_rows(state: MixedMixtureState) -> AugmentedRows:
    """Return the statistics of no rows."""
    clusters, classes, components = state.bounds
    _, cells, q = state.coefficients.shape
    products = jnp.zeros((components, cells, cells if q else 0), jnp.int32)
    moments = Moments(products, jnp.zeros((components, cells, q)), jnp.zeros((components, q, q)))
    shapes = ((clusters, classes), (clusters, components), state.level_log_probs.shape)
    return AugmentedRows._make([*(jnp.zeros(shape, jnp.int32) for shape in shapes), moments])


def _add(
    augmented: AugmentedRows,
    drawn: tuple[Array, ...],
    chosen: Array,
    categorical: int,
    at_once: int,
) -> AugmentedRows:
    """Add the `chosen` rows to the statistics. Gathering them first makes the rest free."""
    size = len(chosen)
    ranks = jnp.cumsum(chosen, dtype=jnp.int32)
    positions = jnp.where(chosen, ranks - 1, size)
    packed = (
        jnp.full(size, size, jnp.int32)
        .at[positions]
        .set(np.arange(size, dtype=np.int32), mode="drop")
    )

    def add_batch(part: Array, augmented: AugmentedRows) -> AugmentedRows:
        rows = packed.reshape(-1, at_once)[part]
        clusters, classes, components, ones, residuals = (array[rows] for array in drawn)
        real = (rows < size).astype(jnp.int32)
        products, sums, squares = augmented.moments
        residuals = residuals * real[:, None]
        if residuals.size:
            pairs = (components[:, None, None], ones[:, :, None], ones[:, None, :])
            products = products.at[pairs].add(real[:, None, None])
            sums = sums.at[components[:, None], ones].add(residuals[:, None])
            squares = squares.at[components].add(residuals[:, :, None] * residuals[:, None])
        levels = ones[:, 1 : 1 + categorical] - 1
        return AugmentedRows(
            augmented.class_counts.at[clusters, classes].add(real),
            augmented.component_counts.at[clusters, components].add(real),
            augmented.level_counts.at[levels, classes[:, None]].add(real[:, None]),
            Moments(products, sums, squares),
        )

    return jax.lax.fori_loop(0, -(-ranks[-1] // at_once), add_batch, augmented)

"""Moving all of a unit's gaps in one column together, with the units' effects integrated out.

A row's own moves would take many sweeps to shift a long run of gaps, and can never change a column
that is constant within its unit. Here the gaps are proposed from their own equation, given its
observed cells, and the later columns accept them. Columns take their turns from the last to the
first. No proposal then depends on a column that has moved, so one pass makes them all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._analysis.families import IMPOSSIBLE
from imputax.models._sequential_regression.units import summed

from ..._core.arrays import matmul, stored
from ..._core.random import Key, as_normal, uniform
from ..regressions import Regressions, column_sums
from ..sample import Sample, evaluate
from ..state import SequentialRegressionData, SequentialRegressionState
from .kalman import Evidence, draw_variables
from .unit_steps import effects_of

MOST_MOVES = 12  # of a unit, in a sweep
WHOLE_SHARE, LEAST_STEP = 0.5, 0.1  # of the moves, which keep nothing; and the shortest other step
TIED_SHARE, TIED_STEP = 0.5, 0.2  # of the moves, which take ties along; and their step's factor
Weigh = Callable[[Array], Float[Array, "blocks rows"]]


def move_series(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    is_outlier: Array,
    is_gap: Bool[Array, "blocks equations rows"],
    weigh: Weigh | None = None,
) -> tuple[SequentialRegressionState, Sample]:
    """Give each unit, or each cluster of a coarser grouping, moves in columns chosen at random.

    Latent variables in ties would hold a smooth series in place, so some moves take them along, and
    are refused if one leaves its tie. `weigh` gives any further log factor of each row.
    """
    units, fit = data.units, Regressions.of(state, data)
    keys, columns = jax.random.split(key, 3), data.equations.columns
    slots = state.latents[:, 0].size
    is_gap = _with_rejected(is_gap, state)

    judged = partial(_judged, state, data, fit, is_outlier, weigh=weigh)
    first = judged(state.latents)
    uniforms = uniform(keys[0], (MOST_MOVES + 2, max(slots, len(columns))))
    sizes = LEAST_STEP ** ((uniforms[-1, columns] - WHOLE_SHARE) / (1 - WHOLE_SHARE))
    low, high = (
        jnp.pad(ends, ((0, 0), (len(data.equations.levels), 0), (0, 0))) for ends in data.blocks[:2]
    )
    takes_ties = data.equations.is_coarse & (uniforms[-2, columns] < TIED_SHARE)
    is_tied = (low < high) & takes_ties[:, None]
    sizes = jnp.minimum(sizes, 1) * jnp.where(is_tied.any((0, 2)), np.float32(TIED_STEP), 1)
    proposed = propose(keys[1], state, first[0], data, fit, is_gap | is_tied, sizes)
    has_left = is_tied & ~((low <= proposed) & (proposed <= high))
    turns, segments = _turns(keys[2], is_gap, data)
    laid_turns, laid_segments = units.laid(turns), segments.ravel()[units.rows]

    def move(turn: Array, old: tuple[Sample, Array, Array]) -> tuple[Sample, Array, Array]:
        new = judged(jnp.where(turns == turn, proposed, old[0].latents))
        gains = column_sums((new[1] - old[1]) * (laid_turns != turn) * units.is_used)[:, None]
        gains = summed(gains, laid_segments, slots) + summed(new[2] - old[2], segments, slots)
        gains += summed(
            IMPOSSIBLE * column_sums(has_left & (turns == turn))[:, None], segments, slots
        )
        accepted = jnp.log(uniforms[turn - 1, :slots]) < gains[:, 0]
        by_row, by_place = (accepted[each][:, None] for each in (segments, laid_segments))
        return tuple(
            jax.tree.map(partial(jnp.where, where), *pair)
            for where, *pair in zip((by_row, by_place, by_row), new, old, strict=True)
        )

    sample = jax.lax.fori_loop(jnp.int32(1), turns.max() + 1, move, first)[0]
    return state._replace(latents=sample.latents), sample


def _judged(
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    fit: Regressions,
    is_outlier: Array,
    latents: Array,
    is_left_out: Any = False,
    weigh: Weigh | None = None,
) -> tuple[Sample, Float[Array, "steps equations lanes"], Float[Array, "blocks 1 rows"]]:
    """Return the rows, their cells' log likelihoods by place, and each row's further factor."""
    sample = evaluate(latents, fit, data, is_outlier)
    counted = sample._replace(is_counted=sample.is_counted & ~jnp.asarray(is_left_out))
    effects = effects_of(state, data, sample.columns)
    by_row = jnp.zeros(data.blocks.is_real.shape, jnp.float32)
    by_row += 0 if weigh is None else weigh(latents).astype(jnp.float32)
    if fit.design and fit.design.is_partial:
        by_row += jax.vmap(fit.log_remainder)(
            latents, sample.columns[:, : len(fit.equations.levels)]
        )
    logs = Evidence.of(counted, state, data.units).log_likelihoods(effects)
    return sample, logs, (by_row * data.blocks.is_real)[:, None]


def _turns(key: Key, is_gap: Array, data: SequentialRegressionData) -> tuple[Array, Array]:
    """Pick a grouping, and for each of its clusters some columns, by their numbers of gaps.

    Returns:
        The turn, from one, at which each latent variable's column moves, or zero; and a number
        that the rows which are accepted together share.
    """
    units, columns = data.units, data.equations.columns
    slots, groupings = is_gap[:, 0].size, jnp.maximum(units.constant_in, 0)
    logs = jnp.log(uniform(key, (slots + len(units.leaders), len(columns))))
    by_grouping = jnp.zeros(len(units.leaders)).at[groupings].add(is_gap.sum((0, 2)))
    grouping = jnp.argmax(logs[slots:, 0] / jnp.sqrt(by_grouping))
    leaders, is_nesting = units.with_owners(units.leaders[grouping]), units.is_nesting[grouping]
    needs = summed((is_gap & (groupings == grouping)[:, None]) * jnp.float32(1), leaders, slots)
    is_head = jnp.pad(
        data.equations.levels <= 1,
        (0, len(columns) - len(data.equations.levels)),
        constant_values=True,
    )
    scores = jnp.where(is_head, logs[:slots] / needs**2, -jnp.inf)
    least = jax.lax.top_k(scores, min(MOST_MOVES, len(columns)))[0][:, -1:]
    # Clusters that cut across units share those units' rows, so one of them moves at a time.
    is_moving = is_nesting | (jnp.arange(slots) == jnp.argmax(scores.max(1)))
    is_picked = (scores >= least) & (scores > -jnp.inf) & is_moving[:, None]
    turns = matmul(is_picked, columns[:, None] >= columns) * matmul(
        is_picked, columns[:, None] == columns
    )
    return turns.astype(jnp.int32)[leaders].mT, leaders * is_nesting


def propose(
    key: Key,
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    fit: Regressions,
    is_moving: Array,
    sizes: Float[Array, " equations"],
) -> Float[Array, "blocks equations rows"]:
    """Return the latent variables after an autoregressive step of each equation's gaps.

    It keeps their conditional given the earlier columns. Of size one, it is a fresh draw from that.
    """
    units, keys, utilities = data.units, jax.random.split(key), len(fit.equations.levels)
    pulls = 1 - jnp.sqrt(1 - sizes[:, None] ** 2)
    evidence = Evidence.of(sample._replace(is_counted=sample.is_counted & ~is_moving), state, units)
    effects = effects_of(state, data, sample.columns)
    # A draw is linear in the data and the noise, so scaling those gives the step itself.
    effects = effects._replace(between=pulls * effects.between, inputs=pulls * effects.inputs)
    evidence = evidence._replace(means=pulls * evidence.means)
    offsets = effects.offsets(*draw_variables(keys[0], evidence, effects, units, sizes), units)
    errors, roots = sample.errors(state.skews)
    noises = sizes[:, None] * as_normal(uniform(keys[1], errors.shape)) / roots
    steps = stored(units.in_blocks(offsets) + noises - pulls * errors)

    heights = stored(fit.line.at(sample.latents[:, utilities:])[0] + steps[:, utilities:], steps)
    moved = (sample.latents + steps)[:, :utilities], fit.line.inverse().at(heights)[0]
    return units.shared(jnp.where(is_moving, jnp.concatenate(moved, 1), sample.latents))


def draw_forwards(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData, is_gap: Array
) -> SequentialRegressionState:
    """Draw the units' scales from their prior, and then each column's gaps given the earlier ones.

    That is exact for a unit which is wholly blank, and a good start for any other.
    """
    key, for_scales, for_outliers = jax.random.split(key, 3)
    noises = as_normal(uniform(for_scales, state.unit_scales.shape))
    state = state._replace(unit_scales=noises * jnp.sqrt(state.scale_variances))
    fit = Regressions.of(state, data)
    is_outlier = is_gap & (uniform(for_outliers, is_gap.shape) < fit.outlier_shares)
    return state._replace(latents=_forwards(key, state, data, fit, is_outlier, is_gap))


def redraw_trailing(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData, is_outlier: Array
) -> SequentialRegressionState:
    """Propose afresh all of a unit's gaps that nothing observed follows in their rows.

    A dropout's gaps in related columns would otherwise hold each other. The other cells accept the
    proposal, nearly always, since they see these gaps only through lags, leads and means.
    """
    units, keys, fit = data.units, jax.random.split(key), Regressions.of(state, data)
    is_trailing = _with_rejected(data.is_trailing, state)
    both = jnp.stack([_forwards(keys[0], state, data, fit, is_outlier, is_trailing), state.latents])
    logs = jax.lax.map(
        lambda each: _judged(state, data, fit, is_outlier, each, is_trailing)[1:], both
    )
    by_place, by_row = (new - old for new, old in logs)
    members = units.members.ravel()[units.with_owners(units.places)]
    gains = summed(column_sums(by_place)[:, None], units.members, len(units.sizes))
    gains += summed(by_row, members, len(gains))
    accepted = jnp.log(uniform(keys[1], gains.shape)) < gains
    return state._replace(latents=jnp.where(accepted[members].mT, both[0], both[1]))


def _forwards(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    fit: Regressions,
    is_outlier: Array,
    is_gap: Array,
) -> Float[Array, "blocks equations rows"]:
    """Draw some gaps column by column, each given the earlier columns alone."""
    columns, has_gaps = data.equations.columns, is_gap.any((0, 2))
    sizes, first = (
        jnp.ones(len(columns), jnp.float32),
        jnp.where(has_gaps, columns, len(columns)).min(),
    )

    def draw(column: Array, latents: Array) -> Array:
        sample = evaluate(latents, fit, data, is_outlier)
        is_moving = is_gap & (columns == column)[:, None]
        return propose(jax.random.fold_in(key, column), state, sample, data, fit, is_moving, sizes)

    return jax.lax.fori_loop(first, columns.max() + 1, draw, state.latents)


def _with_rejected(is_gap: Array, state: SequentialRegressionState) -> Array:
    return jnp.pad(is_gap, ((0, len(state.latents) - len(is_gap)), (0, 0), (0, 0)))

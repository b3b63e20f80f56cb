"""Hit-and-run within linear constraints, for many rows that lack different cells.

A step picks a direction among the row's missing cells and draws along the chord. Directions follow
the shape of the row's region, so a thin region is crossed as quickly as a round one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._blocks.truncated_normal import truncated_normal
from .._core.arrays import apply, total
from .._core.random import Key, normal, uniform
from .interior import Constraints, find_interiors

WINDOW = 200.0  # the most of a chord that slice sampling looks at, in lengths of its direction
MOST_SHRINKS = 100


class HitAndRunState(NamedTuple):
    """`points` are the completed rows; the rest describes their regions and never changes."""

    points: Float[Array, "rows q"]
    normals: Float[Array, "faces q"]
    bounds: Float[Array, "rows faces"]  # infinite for a face that the row cannot reach
    axes: Float[Array, "rows 2 most q"]
    dimensions: Int[Array, " rows"]


def hit_and_run_init(
    values: ArrayLike,
    inequalities: tuple[ArrayLike, ArrayLike],
    equalities: tuple[ArrayLike, ArrayLike] | None = None,
) -> HitAndRunState:
    """Fill the NaNs of each row from the interior of A y <= b, and of E y == f if given.

    The values should be of about unit size. This solves linear programs, and cannot be jitted.
    """
    rows = np.asarray(values, float)
    normals, bounds = (np.asarray(part, float) for part in inequalities)
    balances, totals = (np.asarray(part, float) for part in equalities or (normals[:0], bounds[:0]))
    constraints = Constraints(normals, bounds, balances, totals, 0 * totals)
    found = find_interiors(constraints, rows, np.zeros_like(rows), np.ones_like(rows))
    balanced = np.isclose(found.points @ balances.T, totals).all(1)
    if (stuck := np.flatnonzero(np.isnan(found.points).any(1) | ~balanced)).size:
        raise ValueError(f"rows {stuck[:5].tolist()} cannot meet the constraints")
    floats = (found.points, normals, np.where(found.limiting, bounds, np.inf), found.axes)
    return HitAndRunState._make(
        [*map(jnp.asarray, floats), jnp.asarray(found.dimensions, jnp.int32)]
    )


def hit_and_run_step(
    key: Key,
    state: HitAndRunState,
    means: Float[Array, "#rows q"],
    precision_trils: Float[Array, "#rows q q"],
) -> HitAndRunState:
    """One step for every row, towards N(mean, (P P′)⁻¹) within its region. Each draw is exact.

    >>> state = hit_and_run_init([[np.nan, 0.5], [np.nan, np.nan]], ([[-1.0, -1.0]], [-9.0]))
    >>> state = hit_and_run_step(jax.random.key(0), state, jnp.zeros(2), jnp.eye(2))
    >>> bool((state.points.sum(1) >= 9).all()), float(state.points[0, 1])
    (True, 0.5)
    """
    keys = jax.random.split(key)
    direction, low, high = _chord(keys[0], state)
    both = jnp.stack([direction, state.points - means])
    along, offset = apply(precision_trils.mT, both)
    length = jnp.sqrt(jnp.where(state.dimensions > 0, total(along**2), 1))
    here = total(along * offset) / length
    drawn = truncated_normal(keys[1], here + low * length, here + high * length)
    return _moved(state, direction, jnp.clip((drawn - here) / length, low, high))


def slice_step(
    key: Key, state: HitAndRunState, log_density: Callable[[Array], Array]
) -> HitAndRunState:
    """One step towards any density, by slice sampling along the chord (Neal, 2003)."""
    keys = jax.random.split(key, 3)
    direction, low, high = _chord(keys[0], state)
    for_height, for_window = uniform(keys[1], (2, len(low)))
    height = log_density(state.points) + jnp.log(for_height)

    def shrink(carry: tuple) -> tuple:
        turn, low, high, step, pending = carry
        trial = low + uniform(jax.random.fold_in(keys[2], turn), low.shape) * (high - low)
        inside = log_density(_moved(state, direction, trial).points) > height
        low, high = jnp.where(trial < 0, trial, low), jnp.where(trial < 0, high, trial)
        return turn + 1, low, high, jnp.where(pending & inside, trial, step), pending & ~inside

    window = jnp.maximum(low, -WINDOW * for_window), jnp.minimum(high, WINDOW * (1 - for_window))
    start = (0, *window, jnp.zeros_like(low), state.dimensions > 0)
    done = jax.lax.while_loop(lambda c: c[4].any() & (c[0] < MOST_SHRINKS), shrink, start)
    return _moved(state, direction, done[3])


def _chord(key: Key, state: HitAndRunState) -> tuple[Array, Array, Array]:
    """A direction for each row, and how far it may go either way.

    Half are random in the region's own shape. The rest follow one axis that moves few cells, so
    that a cell pressed against a face does not hold back the others.
    """
    rows, _, most, _ = state.axes.shape
    noise = normal(key, (rows, most + 1))
    shaped, weights = noise[:, :1] > 0, noise[:, 1:]
    ranks = jnp.where(np.arange(most) < state.dimensions[:, None], weights, -jnp.inf)
    weights = jnp.where(shaped, weights, ranks == ranks.max(1, keepdims=True, initial=-jnp.inf))
    direction = apply(jnp.where(shaped[..., None], state.axes[:, 0], state.axes[:, 1]).mT, weights)
    height, rise = jnp.matmul(
        jnp.stack([state.points, direction]), state.normals.T, precision="highest"
    )
    reach = jnp.maximum(state.bounds - height, 0) / rise
    low = jnp.where(rise < 0, reach, -jnp.inf).max(1, initial=-jnp.inf)
    return direction, low, jnp.where(rise > 0, reach, jnp.inf).min(1, initial=jnp.inf)


def _moved(state: HitAndRunState, direction: Array, step: Array) -> HitAndRunState:
    return state._replace(points=state.points + step[:, None] * direction)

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
    """The rows' current completions, and their feasible regions. Only `points` ever changes.

    Attributes:
        points: rows × columns, the completed rows.
        normals: inequalities × columns, the matrix A of A y <= b.
        bounds: rows × inequalities, the bounds b; infinite where the row's gaps cannot reach one.
        axes: two bases of the directions in which each row can move. The first is shaped like the
            row's region, and each vector of the second moves few cells.
        dimensions: the number of directions in which each row can move.

    Examples:
        >>> import numpy as np
        >>> from imputax.samplers import hit_and_run_init
        >>> state = hit_and_run_init([[np.nan, 0.5], [np.nan, np.nan]], ([[1.0, 1.0]], [2.0]))
        >>> state.dimensions.tolist()
        [1, 2]
    """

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
    """Start hit-and-run by filling each row's gaps with an interior point of its feasible region.

    This solves linear programs on the host, so it cannot be jitted.

    Args:
        values: rows × columns, of about unit size, with NaN for a gap.
        inequalities: (A, b), for the constraints A y <= b on each row y.
        equalities: (E, f), for the constraints E y == f, if there are any.

    Returns:
        The state for `hit_and_run_step`.

    Raises:
        ValueError: if some row has no completion that meets the constraints.

    Examples:
        >>> import numpy as np
        >>> from imputax.samplers import hit_and_run_init
        >>> state = hit_and_run_init([[np.nan, 0.5]], ([[1.0, 0.0]], [9.0]), ([[1.0, 1.0]], [2.0]))
        >>> np.asarray(state.points).round(3).tolist()
        [[1.5, 0.5]]
    """
    rows = np.asarray(values, float)
    normals, bounds = (np.asarray(part, float) for part in inequalities)
    balances, totals = (np.asarray(part, float) for part in equalities or (normals[:0], bounds[:0]))
    constraints = Constraints(normals, bounds, balances, totals, 0 * totals)
    interiors = find_interiors(constraints, rows, np.zeros_like(rows), np.ones_like(rows))
    balanced = np.isclose(interiors.points @ balances.T, totals).all(1)
    if (stuck := np.flatnonzero(np.isnan(interiors.points).any(1) | ~balanced)).size:
        raise ValueError(f"rows {stuck[:5].tolist()} cannot meet the constraints")
    floats = (
        interiors.points,
        normals,
        np.where(interiors.limiting, bounds, np.inf),
        interiors.axes,
    )
    return HitAndRunState._make(
        [*map(jnp.asarray, floats), jnp.asarray(interiors.dimensions, jnp.int32)]
    )


def hit_and_run_step(
    key: Key,
    state: HitAndRunState,
    means: Float[Array, "#rows q"],
    precision_trils: Float[Array, "#rows q q"],
) -> HitAndRunState:
    """Move every row's gaps by one hit-and-run step for a normal truncated to the row's region.

    Along the chosen chord the target is a univariate truncated normal, which is drawn exactly, so
    no step is rejected.

    Args:
        key: a JAX random key.
        state: the state that `hit_and_run_init` or an earlier step returned.
        means: the normal's mean, for each row or for all.
        precision_trils: the lower Cholesky factor P of its precision P P′, for each row or for all.

    Returns:
        The state with new `points`. Observed cells keep their values.

    Examples:
        >>> import jax, numpy as np
        >>> from imputax.samplers import hit_and_run_init, hit_and_run_step
        >>> state = hit_and_run_init([[np.nan, 0.5], [np.nan, np.nan]], ([[-1.0, -1.0]], [-9.0]))
        >>> state = jax.jit(hit_and_run_step)(jax.random.key(0), state, np.zeros(2), np.eye(2))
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
    """Take one hit-and-run step for any density, by slice sampling on the chord (Neal, 2003)."""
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
    """Draw a direction for each row, and return it with the least and greatest feasible steps.

    Half of the directions are random in the region's own shape. The rest follow one axis that moves
    few cells, so that a cell pressed against a constraint does not hold back the others.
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

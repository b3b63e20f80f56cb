"""Integrating the units' effects out of each equation, by Kalman filters along the lanes.

The series is one scalar state. The level and the trend are two more that never move, and each is
filtered from what the last filter left. That needs no matrix, and loses no digits when a unit's
rows are nearly equal. Whatever is filtered comes out *whitened*: its errors are independent
standard normals, so sums of its products give generalised least squares (de Jong, 1991).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._sequential_regression.unit_effects import Dynamics, UnitEffects
from imputax.models._sequential_regression.units import Units, gathered, summed

from ..._core.arrays import stored
from ..._core.random import Key, as_normal, uniform
from ..sample import Sample
from ..state import SequentialRegressionState


class Evidence(NamedTuple):
    """What the rows at each place say of its unit's addition, given which are outliers.

    A place has one row, and under rules any that were rejected in its stead.

    Attributes:
        means: the weighted mean of their errors, with the addition left in.
        roots: the inverse of that mean's standard deviation.
        counts: their number.
        log_roots: the sum of the logs of their own inverse standard deviations.
        scatter: the weighted sum of their errors' squares about the mean.
    """

    means: Float[Array, "steps equations lanes"]
    roots: Float[Array, "steps equations lanes"]
    counts: Float[Array, "steps equations lanes"]
    log_roots: Float[Array, "steps equations lanes"]
    scatter: Any = 0.0

    @classmethod
    def of(cls, sample: Sample, state: SequentialRegressionState, units: Units) -> "Evidence":
        """`sample`'s residuals must not have the units' additions taken off."""
        errors, roots = sample.errors(state.skews)
        counts = sample.is_counted.astype(roots.dtype)
        log_roots, roots = jnp.log(roots) * counts, roots * counts
        if units.owners is None:
            return cls(*map(units.laid, (errors, roots, counts, log_roots)))
        precisions = pooled(roots**2, units)
        means = pooled(roots**2 * errors, units) / jnp.where(precisions > 0, precisions, 1)
        squares = (roots * (errors - units.in_blocks(means))) ** 2
        sums = (pooled(each, units) for each in (counts, log_roots, squares))
        return cls(means, jnp.sqrt(precisions), *sums)

    def log_likelihoods(self, effects: UnitEffects) -> Array:
        """Return each place's log density given its unit's earlier ones, but for a constant."""
        errors = (self.means - effects.between)[:, None]
        whitened, gains = whiten(effects.dynamics, self.roots, errors, effects.pushes(0))
        log_scales = jnp.log(math.prod(gains.scales))
        return self.log_roots + log_scales - (whitened[:, 0] ** 2 + self.scatter) / 2


def pooled(array: Float[Array, "blocks columns rows"], units: Units) -> Array:
    """Add up the rows at each place."""
    sums = summed(array, units.with_owners(units.places), units.rows.size)
    return sums.reshape(*units.rows.shape, -1).mT


def of_owners(array: Float[Array, "blocks columns rows"], units: Units) -> Array:
    return gathered(array, units.owners)


class Gains(NamedTuple):
    """What each state's filter does to any column."""

    decays: Float[Array, "states *steps equations lanes"]
    loadings: Float[Array, "states *steps equations lanes"]  # whitened by the earlier filters
    gains: Float[Array, "states *steps equations lanes"]
    scales: Float[Array, "states *steps equations lanes"]  # the surprises' inverse sds

    def step(self, means: Array, columns: Array, pushes: Any) -> tuple[Array, Array]:
        """Take one step of one filter. Return the state's new means, and the whitened columns."""
        means = self.decays * means + pushes
        surprises = columns - self.loadings * means
        return means + self.gains * surprises, surprises * self.scales


def whiten(
    dynamics: Dynamics,
    roots: Array,
    columns: Float[Array, "steps width equations lanes"],
    pushes: Any,
) -> tuple[Array, Gains]:
    """Filter laid columns. The series of the first gets these `pushes`."""
    count = len(dynamics.loadings)
    rest = jnp.concatenate([dynamics.loadings.swapaxes(0, 1), columns], 1) * roots[:, None]
    is_first_column = (np.arange(rest.shape[1]) == count)[:, None, None]

    @jax.checkpoint
    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple:
        (means, variance), (decay, sd, columns, push) = carry, inputs
        variance = decay**2 * variance + sd**2
        scale = jax.lax.rsqrt(1 + columns[0] ** 2 * variance)
        gains = Gains(decay, columns[0], variance * scale**2 * columns[0], scale)
        means, columns = gains.step(means, columns, is_first_column * push)
        return (means, variance * scale**2), (columns, gains.gains, scale)

    # Each filter has its own loading in front, and then sends it to the back.
    def of_state(carry: tuple[Array, Array], state: tuple[Array, Array]) -> tuple:
        rest, pushes = carry
        start = jnp.zeros_like(rest[0]), jnp.zeros_like(roots[0])
        whitened, gains, scales = jax.lax.scan(step, start, (*state, rest, pushes))[1]
        return (jnp.roll(whitened, -1, 1), 0 * pushes), Gains(state[0], rest[:, 0], gains, scales)

    start = rest, jnp.zeros_like(roots) + pushes
    gains: Gains
    (rest, _), gains = jax.lax.scan(of_state, start, (dynamics.decays, dynamics.sds))
    return rest[:, : columns.shape[1]], gains


def draw_variables(
    key: Key, evidence: Evidence, effects: UnitEffects, units: Units, spreads: Any = 1.0
) -> tuple[Array, Any]:
    """Draw the sites "unit_effects" and "innovations", with each equation's noise times `spreads`.

    A draw from the prior is corrected by the smoothed errors that it leaves, once these too are
    perturbed (Durbin and Koopman, 2002). That correction is the gradient of their log density.
    """
    (steps, count, lanes), lasting = evidence.means.shape, 1 + bool(units.timing)
    sizes = lasting * len(units.sizes), steps * lanes
    noises = stored(spreads * as_normal(uniform(key, (sizes[0] + lasting * sizes[1], count))))
    of_units, of_places = jnp.split(noises, sizes[:1])
    of_errors, *of_series = of_places.reshape(lasting, steps, lanes, count).mT
    prior = of_units.reshape(lasting, -1, count), of_series[0] if of_series else None
    roots = evidence.roots
    errors = evidence.means - of_errors / jnp.where(roots > 0, roots, 1)

    def log_density(variables: tuple[Array, Any]) -> Array:
        left = (errors - effects.lasting(variables[0], units))[:, None]
        return (
            -(whiten(effects.dynamics, roots, left, effects.pushes(variables[1]))[0] ** 2).sum() / 2
        )

    return jax.tree.map(jnp.add, prior, jax.grad(log_density)(prior))

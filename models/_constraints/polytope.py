"""Regions cut out by linear inequalities, and the normal mixture truncated to one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from .._blocks.matrices import covariance_roots

MASS_POINTS = 2**14


class Polytope(NamedTuple):
    """The feasible region: the standardised values y whose points z meet `normals · z <= bounds`.

    A *point* is on the scale on which the constraints are linear. It is `centre + spread · y`, or
    the exponential of that in the `logged` columns.
    """

    normals: Float[Array, "faces q"]
    bounds: Float[Array, " faces"]
    centre: Float[Array, " q"]
    spread: Float[Array, " q"]
    logged: Bool[Array, " q"] | None = None

    def point_of(self, values: Array) -> Array:
        """Convert standardised values to points."""
        linear = self.centre + self.spread * values
        return linear if self.logged is None else jnp.where(self.logged, jnp.exp(linear), linear)

    def value_of(self, points: Array) -> Array:
        """Convert points to standardised values."""
        linear = points if self.logged is None else jnp.where(self.logged, jnp.log(points), points)
        return (linear - self.centre) / self.spread

    def contains(self, values: Array) -> Array:
        """Return whether each row of standardised values is feasible."""
        heights = jnp.matmul(self.point_of(values), self.normals.T, precision="highest")
        return (heights <= self.bounds).all(-1)


def as_polytope(inequalities: tuple[ArrayLike, ArrayLike] | Polytope, size: int) -> Polytope:
    """Return the region A y <= b in `size` dimensions, given (A, b) or the region itself."""
    if isinstance(inequalities, Polytope):
        return inequalities
    normals, bounds = (jnp.asarray(part, float) for part in inequalities)
    if bounds.ndim != 1 or normals.shape != (len(bounds), size):
        raise ValueError(f"inequalities must be (A, b) for A y <= b, where A has {size} columns")
    return Polytope(normals, bounds, jnp.zeros(size), jnp.ones(size))


class TruncatedMixture(dist.Distribution):
    """A mixture of normals truncated as a whole. Draws are exact, by rejection.

    The normalising constant has no closed form: `log_prob` takes it from a fixed Sobol' rule.
    """

    support = constraints.real_vector
    pytree_data_fields = ("log_weights", "means", "trils", "region")

    def __init__(self, log_weights: Array, means: Array, trils: Array, region: Polytope) -> None:
        self.log_weights, self.means, self.trils, self.region = log_weights, means, trils, region
        super().__init__(event_shape=means.shape[1:])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        roots = covariance_roots(self.trils)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, drawn, done = carry
            key, for_label, for_noise = jax.random.split(key, 3)
            labels = jax.random.categorical(for_label, self.log_weights, shape=sample_shape)
            noise = jax.random.normal(for_noise, drawn.shape)
            trial = self.means[labels] + (roots[labels] * noise[..., None, :]).sum(-1)
            finished = self.region.contains(trial) | jnp.isnan(trial).any(-1)
            return key, jnp.where(done[..., None], drawn, trial), done | finished

        start = (key, jnp.zeros(self.shape(sample_shape)), jnp.zeros(sample_shape, bool))
        return jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]

    def log_prob(self, value: Array) -> Array:
        from scipy.stats import qmc  # slow to import

        value = jnp.asarray(value)
        size = self.means.shape[1]
        noise = qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(MASS_POINTS)
        points = self.means[:, None] + noise @ covariance_roots(self.trils).mT
        mass = jnp.exp(self.log_weights) @ self.region.contains(points).mean(-1)
        normals = dist.MultivariateNormal(self.means, precision_matrix=self.trils @ self.trils.mT)
        free = jax.nn.logsumexp(self.log_weights + normals.log_prob(value[..., None, :]), -1)
        return jnp.where(self.region.contains(value), free - jnp.log(mass), -jnp.inf)

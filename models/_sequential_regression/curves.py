"""The curves by which a regression departs from a straight line in each numeric column."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Curves(NamedTuple):
    """Some piecewise linear functions of each numeric column.

    Attributes:
        knots: where they turn.
        weights: each curve, as weights on 1, the value x, and the hinges max(x − knot, 0).
    """

    knots: Float[np.ndarray, "knots numeric"]
    weights: Float[np.ndarray, "curves 2+knots numeric"]

    @classmethod
    def standard(cls, numeric: int) -> "Curves":
        """Return four curves for each column, from the smoothest to the roughest.

        For a standard normal x they are uncorrelated with x and with each other, with variance one.
        """
        knots, x = np.array([-1.2, -0.4, 0.4, 1.2]), np.linspace(-6, 6, 1201)
        weights = orthonormal_curves(x, np.exp(-(x**2) / 2), knots)
        return cls(*(np.repeat(each[..., None], numeric, -1) for each in (knots, weights)))

    def padded(self, numeric: int) -> "Curves":
        spare = numeric - self.knots.shape[1]
        widened = (np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, spare)]) for each in self)
        return Curves(*(each.astype(np.float32) for each in widened))

    def hinges(self, values: Float[Array, "numeric rows"]) -> Float[Array, "knots numeric rows"]:
        return jnp.maximum(values - self.knots[..., None], 0)

    def at(self, values: Float[Array, "numeric rows"]) -> Float[Array, "curves numeric rows"]:
        basis = jnp.concatenate([jnp.stack([jnp.ones_like(values), values]), self.hinges(values)])
        return jnp.einsum("ckn,knr->cnr", self.weights, basis, precision="highest")

    def on_hinges(self, coefficients: Float[Array, "curves numeric equations"]) -> Array:
        """Return the same sums of curves as weights on 1, x and the hinges."""
        return jnp.einsum("ckn,cne->kne", self.weights, coefficients, precision="highest")


def orthonormal_curves(x: np.ndarray, counts: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return `Curves.weights` for one column with these values, the smoothest curve first."""
    basis = np.vstack([np.ones_like(x), x, np.maximum(x - knots[:, None], 0)])
    gram = (basis * counts) @ basis.T / counts.sum()
    residuals = np.hstack([-np.linalg.solve(gram[:2, :2], gram[:2, 2:]).T, np.eye(len(knots))])
    variances, axes = np.linalg.eigh(residuals @ gram @ residuals.T)
    return ((axes * np.copysign(variances**-0.5, axes[-1])).T @ residuals)[::-1]

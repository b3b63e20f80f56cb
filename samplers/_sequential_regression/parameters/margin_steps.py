"""The step for the slopes of each ordered column's margin, which move its cut points and bends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._sequential_regression.bends import Pieces

from ..._blocks.hamiltonian import hamiltonian_step


class Quadratic(NamedTuple):
    """Each equation's log density of a change Δ, as Δ′ gradient − Δ′ information Δ / 2."""

    information: Float[Array, "equations size size"]
    gradient: Float[Array, "equations size"]

    def given(self, change: Float[Array, "equations last"]) -> "Quadratic":
        """Return the density of the first entries, once the last have changed."""
        kept = self.gradient.shape[1] - change.shape[1]
        shift = (self.information[:, :kept, kept:] * change[:, None]).sum(2)
        return Quadratic(self.information[:, :kept, :kept], self.gradient[:, :kept] - shift)


def move_bends(
    uniforms: Array, bends: Array, likelihood: Quadratic, counts: Array, pieces: Pieces
) -> Float[Array, "pieces numeric"]:
    """Move the logs of the gamma variables g, whose scaled values w are the margins' slopes.

    The log density is the `likelihood` of Δw, plus Σ rows log w, plus Σ stiffness (log g − g).
    """
    if not bends.size:
        return bends
    old, is_used, shares = pieces.slopes(bends), pieces.stiffness.T > 0, pieces.shares.T
    information, counts, stiffness = likelihood.information, counts.T * is_used, pieces.stiffness.T

    def density(change: Array) -> tuple[Array, Array]:
        moved = bends * jnp.exp(change * is_used).T
        slopes = pieces.slopes(moved).T
        steps = slopes - old.T
        pulls = (information * steps[:, None]).sum(2)
        logs = steps * (likelihood.gradient - pulls / 2) + counts * jnp.log(slopes)
        logs += stiffness * (change - moved.T)
        scores = (slopes * (likelihood.gradient - pulls) + counts) * is_used
        scores -= shares * slopes * scores.sum(1, keepdims=True)
        return logs.sum(1), scores + stiffness * (1 - moved.T)

    identity = np.eye(len(bends))
    projection = (identity - shares[:, None]) * is_used[..., None]
    masses = projection.mT @ (information + identity * counts[:, None]) @ projection
    masses += identity * (1 + stiffness)[:, None]
    return bends * jnp.exp(hamiltonian_step(uniforms, density, masses) * is_used).T

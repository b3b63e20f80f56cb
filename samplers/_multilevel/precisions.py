"""The precision Λ = Σ⁻¹ of a layer's units, which all of them share or which differs by cluster.

The two classes have the same methods, so the other steps need not know which they are given.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._blocks.by_label import apply_own
from .._blocks.gaussian import gram
from .._core.arrays import columns_of, cross, pick, product, total
from .state import Layer, LayerData

Residuals = Float[Array, "size units"]


class SharedPrecision(NamedTuple):
    """One precision matrix for all units."""

    matrix: Float[Array, "size size"]

    def diagonal(self, j: Array) -> Array:
        """Return Λ_jj."""
        return self.matrix[j, j]

    def pulls(self, j: Array, residuals: Residuals) -> Float[Array, " units"]:
        """Return (Λ e)_j for each unit."""
        return product(self.matrix[j, None], residuals)[0]

    def pulls_summed(self, weights: Float[Array, "a units"], residuals: Residuals) -> Array:
        """Return Σ_i w_i e_i′ Λ, for each of several sets of weights."""
        return product(cross(weights, residuals), self.matrix)

    def crossed(self, gram: Float[Array, "p p"], q: int) -> Float[Array, "p q p q"]:
        """Return X′X ⊗ Λ, for the last q coordinates."""
        return gram[:, None, :, None] * self.matrix[-q:, None, -q:]

    def curvature(self, parts: Float[Array, "a units"], coordinates: np.ndarray) -> Array:
        """Return Σ_i u_i Λ v_i for each pair of parts u and v, each along one coordinate."""
        return cross(parts, parts) * self.matrix[np.ix_(coordinates, coordinates)]

    def by_unit(self, units: Int[Array, " some"]) -> tuple[Array, Array]:
        """Return a stack of matrices, and which of them each of these units has."""
        return self.matrix[None], jnp.zeros_like(units)


class ClusterPrecisions(NamedTuple):
    """A precision matrix for each cluster. The methods are those of `SharedPrecision`."""

    matrices: Float[Array, "clusters size size"]
    clusters: Int[Array, " units"]

    def diagonal(self, j: Array) -> Array:
        return pick(self.matrices[:, j, j], self.clusters)

    def pulls(self, j: Array, residuals: Residuals) -> Float[Array, " units"]:
        return total(columns_of(self.matrices[:, j].T, self.clusters) * residuals, 0)

    def pulls_summed(self, weights: Float[Array, "a units"], residuals: Residuals) -> Array:
        return cross(weights, apply_own(self.matrices, self.clusters, residuals.T).T)

    def crossed(self, gram: Float[Array, "clusters p p"], q: int) -> Float[Array, "p q p q"]:
        return jnp.einsum("cab,cjk->ajbk", gram, self.matrices[:, -q:, -q:], precision="highest")

    def curvature(self, parts: Float[Array, "a units"], coordinates: np.ndarray) -> Array:
        entries = pick(self.matrices[:, *np.ix_(coordinates, coordinates)], self.clusters)
        return (entries * parts.T[:, None] * parts.T[..., None]).sum(0)

    def by_unit(self, units: Int[Array, " some"]) -> tuple[Array, Array]:
        return self.matrices, self.clusters[units]


Precision = SharedPrecision | ClusterPrecisions


def precision_of(layer: Layer, units: LayerData) -> Precision:
    """Return the precision of a layer's units."""
    if units.covariance_of is None:
        return SharedPrecision(gram(layer.precision_tril))
    trils = jnp.matmul(layer.precision_tril, layer.cluster_factors, precision="highest")
    return ClusterPrecisions(gram(trils), units.covariance_of)

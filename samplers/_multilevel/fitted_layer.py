"""A layer of the 4MC model with its residuals, which every step keeps up to date.

Row i has y_i = B′x_i + Σ_c w_ic z_i′b_c + ε_i, with fixed effects B, membership weights w, cluster
c's random effects b_c ~ N(0, Ψ), and ε_i ~ N(0, Σ). A *layer* is the rows or one classification's
clusters, and its *units* are those rows or clusters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._blocks.gaussian import gram
from .._core.arrays import columns_of, product, total
from .precisions import ClusterPrecisions, SharedPrecision, precision_of
from .state import GroupData, Layer, LayerData


class FittedLayer(NamedTuple):
    """A layer's unknowns and data, with its units' residuals: their vectors less their means."""

    layer: Layer
    residuals: Float[Array, "size units"]
    units: LayerData

    @property
    def precision(self) -> SharedPrecision | ClusterPrecisions:
        return precision_of(self.layer, self.units)

    @property
    def common_precision(self) -> Float[Array, "size size"]:
        return gram(self.layer.precision_tril)

    def with_means_raised(self, change: Float[Array, "outcomes units"]) -> "FittedLayer":
        """Return the layer once its outcomes' means have risen by `change`."""
        return self._replace(residuals=self.residuals - for_outcomes(change, self.units))

    def moved(self, start: Array | int, change: Float[Array, "some units"]) -> "FittedLayer":
        """Add `change` to the values and residuals, from the coordinate `start` on."""

        def add(array: Array) -> Array:
            old = jax.lax.dynamic_slice_in_dim(array, start, len(change))
            return jax.lax.dynamic_update_slice_in_dim(array, old + change, start, 0)

        layer = self.layer._replace(values=add(self.layer.values))
        return FittedLayer(layer, add(self.residuals), self.units)


def fit(
    layers: tuple[Layer, ...], units: tuple[LayerData, ...], groups: tuple[GroupData, ...]
) -> list:
    """Compute every layer's residuals. The rows' are ε = y − B′x − Σ w z′b."""
    fitted = [
        FittedLayer(layer, layer.values, each).with_means_raised(
            product(layer.coefficients.T, each.covariates)
        )
        for layer, each in zip(layers, units, strict=True)
    ]
    for group in groups:
        rows, vectors = fitted[group.place.target], layers[group.place.source].values
        fitted[group.place.target] = rows.with_means_raised(contribution(vectors, rows, group))
    return fitted


def contribution(
    vectors: Float[Array, "size clusters"], rows: FittedLayer, group: GroupData
) -> Array:
    """Return Σ_c w_ic z_i′b_c for each row and outcome."""
    shape = (len(group.terms), rows.units.layout.outcomes, rows.residuals.shape[1])
    by_term = effects_by_row(vectors[group.place.start :][: shape[0] * shape[1]], group).reshape(
        shape
    )
    return total(by_term * group.terms[:, None], 0)


def effects_by_row(
    effects: Float[Array, "some clusters"], group: GroupData
) -> Float[Array, "some rows"]:
    """Return each row's weighted sum of its clusters' effects, Σ_c w_ic b_c."""
    return total(
        jax.vmap(columns_of, (None, 0))(effects, group.members) * group.weights[:, None], 0
    )


def for_outcomes(array: Float[Array, "outcomes units"], units: LayerData) -> Array:
    """Pad an array with zeros for the coordinates that are random effects."""
    return jnp.pad(array, ((units.layout.effects, 0), (0, 0)))


def cluster_sums(values: Float[Array, "q rows"], members: Int[Array, " rows"], count: int) -> Array:
    """Sum the rows' values within each of `count` clusters."""
    indices = np.arange(len(values), dtype=np.int32)[:, None] * count + members
    sums = jnp.zeros(len(values) * count, values.dtype).at[indices.ravel()]
    return sums.add(values.ravel(), mode="promise_in_bounds").reshape(len(values), count)

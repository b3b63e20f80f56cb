"""From the model's numeric values to the amounts that a table records and its rules speak of."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._blocks.transforms import Transform


class RecordedAmounts(NamedTuple):
    """The map from the model's standardised values y to amounts in the table's own units.

    An amount is its `Transform` of y, clipped to `low` and `high`, rounded if it is `whole`, and
    set to zero if its indicator is zero. The `derived` amounts have no y: the balance edits give
    them from the others.
    """

    sources: Int[Array, " amounts"]  # each one's column of values
    indicators: Int[Array, " amounts"]  # and of codes, or −1
    offset: Float[Array, " amounts"]
    slope: Float[Array, " amounts"]
    knee: Float[Array, " amounts"]  # zero for a straight line
    low: Float[Array, " amounts"]
    high: Float[Array, " amounts"]
    whole: Bool[Array, " amounts"]
    derived: Int[Array, " balances"]
    balances: Float[Array, "balances amounts"]  # each has a one for its own derived amount
    totals: Float[Array, " balances"]

    @property
    def transform(self) -> Transform:
        return Transform(self.offset, self.slope, self.knee)

    def of(self, index: Array) -> "RecordedAmounts":
        """Return the map for the indexed amounts, for use in `values_of` and `stretch`."""
        names = ("sources", "indicators", "offset", "slope", "knee", "low", "high", "whole")
        return self._replace(**{name: jnp.asarray(getattr(self, name))[index] for name in names})

    def present(self, codes: Int[Array, "rows p"]) -> Bool[Array, "rows amounts"]:
        """Return whether each amount is off its spike at zero."""
        return jnp.pad(codes, ((0, 0), (0, 1)), constant_values=1)[:, self.indicators] == 1

    def modelled_amounts(self, codes: Array, values: Float[Array, "rows q"]) -> Array:
        """Return the amounts that are modelled directly, with zero for the derived ones."""
        held = jnp.clip(self.transform.to_amounts(values[:, self.sources]), self.low, self.high)
        recorded = jnp.where(self.whole, jnp.rint(held), held)
        return jnp.where(self.present(codes), recorded, 0).at[:, self.derived].set(0)

    def amounts(self, codes: Array, values: Array) -> Float[Array, "rows amounts"]:
        """Return all amounts, with the derived ones solved from the balance edits."""
        modelled = self.modelled_amounts(codes, values)
        rest = jnp.matmul(modelled, self.balances.T, precision="highest")
        return modelled.at[:, self.derived].set(self.totals - rest)

    def values_of(self, amounts: Float[Array, "rows amounts"]) -> Array:
        """Invert the map, ignoring clipping and rounding. An impossible amount is not finite."""
        return self.transform.to_latent(jnp.asarray(amounts))

    def stretch(self, amounts: Array) -> Array:
        """Return the Jacobian dy / d amount or, if whole, the width of the y that round to it."""
        width = self.values_of(amounts + 0.5) - self.values_of(amounts - 0.5)
        return jnp.where(self.whole, width, 1 / self.transform.rise(jnp.asarray(amounts)))

"""From the model's numeric values to the amounts that a table records and its rules speak of."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._blocks.transforms import Transform


class RecordedAmounts(NamedTuple):
    """The map from the model's standardised values y to amounts in the table's own units.

    An amount is what its transform records of y, or zero if its indicator is zero. The `derived`
    amounts have no y: the balance edits give them from the others.
    """

    sources: Int[Array, " amounts"]  # each one's column of values
    indicators: Int[Array, " amounts"]  # and of codes, or −1
    transform: Transform  # stacked, with one piece each, and a step of one or zero
    derived: Int[Array, " balances"]
    balances: Float[Array, "balances amounts"]  # each has a one for its own derived amount
    totals: Float[Array, " balances"]

    @property
    def whole(self) -> Bool[Array, " amounts"]:
        return self.transform.step > 0

    def of(self, index: Array) -> "RecordedAmounts":
        """Return the map for the indexed amounts, for use in `values_of` and `stretch`."""
        by_amount = {name: getattr(self, name) for name in ("sources", "indicators", "transform")}
        return self._replace(**jax.tree.map(lambda each: jnp.asarray(each)[index], by_amount))

    def present(self, codes: Int[Array, "rows p"]) -> Bool[Array, "rows amounts"]:
        """Return whether each amount is off its spike at zero."""
        return jnp.pad(codes, ((0, 0), (0, 1)), constant_values=1)[:, self.indicators] == 1

    def modelled_amounts(self, codes: Array, values: Float[Array, "rows q"]) -> Array:
        """Return the amounts that are modelled directly, with zero for the derived ones."""
        recorded = self.transform.recorded(self.transform.to_amounts(values[:, self.sources]))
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
        slopes = self.transform.latents_and_slopes(jnp.asarray(amounts))[1]
        return jnp.where(self.whole, width, slopes)

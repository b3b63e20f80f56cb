"""Rules that link several columns, as a factor on the sequential regression model.

A *ruled* column is one that such a rule reads. A *total* is a column that equals a sum of others.
It has no equation, so an observed total is exact information about its parts. An answered follow-up
is likewise exact information about its filter.

Any other rule restricts the population, so the model is also truncated to the rows that it allows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._blocks.transforms import Transform
from .._constraints.circuit import Circuit
from .equations import Equations


class RowRules(NamedTuple):
    """The map from latent variables to what is recorded, and the rules as a circuit on that.

    *Amounts* are the ruled ordered columns in their own units or codes, and then the totals.

    Attributes:
        codes: each ruled nominal column's code, as weights on one and the indicators.
        ordered: each ruled ordered column's position among the numeric latent variables.
        transform: their transforms, stacked.
        sums: each total, as weights on one and the ordered columns.
        bounds: the least and the most that a missing amount may be.
        circuit: reads the nominal codes followed by the amounts. Its first output says whether a
            row is allowed, and the others whether each set of follow-ups applies.
    """

    codes: Int[Array, "nominal 1+utilities"]
    ordered: Int[Array, " ordered"]
    transform: Transform
    sums: Float[Array, "totals 1+ordered"]
    bounds: Float[Array, "2 amounts 1"]
    circuit: Circuit

    def unrounded(self, latents: Float[Array, "ordered rows"]) -> tuple[Array, Array]:
        """Return the amounts before any rounding or cap, and their slopes in the latent values."""
        return jax.vmap(Transform.amounts_and_slopes)(self.transform, latents)

    def latents(self, unrounded: Float[Array, "ordered rows"]) -> tuple[Array, Array]:
        """Invert `unrounded`: return the latent values, and their slopes in the amounts."""
        return jax.vmap(Transform.latents_and_slopes)(self.transform, unrounded)

    def recorded(self, unrounded: Float[Array, "ordered rows"]) -> Array:
        return jax.vmap(Transform.recorded)(self.transform, unrounded)

    def can_shift(self, unrounded: Float[Array, "ordered rows"], shifts: Array) -> Array:
        """Return where a shift of the amounts changes the recorded ones by just as much."""
        step, low, high = (getattr(self.transform, n)[:, None] for n in ("step", "low", "high"))
        lower, upper = (end(unrounded, unrounded + shifts) for end in (jnp.minimum, jnp.maximum))
        is_inside = (lower > low - step / 2) & (upper < high + step / 2)
        return is_inside & ((step == 0) | (shifts % step == 0))

    def readings(self, indicators: Float[Array, "utilities rows"], amounts: Array) -> Array:
        """Return the ruled nominal columns' codes, followed by the amounts."""
        codes = self.codes[:, :1] + jnp.matmul(self.codes[:, 1:], indicators, precision="highest")
        return jnp.vstack([codes, amounts])

    def with_totals(self, parts: Float[Array, "ordered rows"], observed: Array) -> Array:
        """Return all the amounts: these, and each total as observed or else as their sum."""
        given = observed[len(parts) :]
        sums = self.sums[:, :1] + jnp.matmul(self.sums[:, 1:], parts, precision="highest")
        return jnp.concatenate([parts, jnp.where(jnp.isnan(given), sums, given)])

    def amounts(self, latents: Array, equations: Equations, observed: Array) -> Array:
        """Return all the amounts that rows with these latent variables record."""
        unrounded, _ = self.unrounded(latents[len(equations.levels) + self.ordered])
        return self.with_totals(self.recorded(unrounded), observed)

    def allows(self, latents: Float[Array, "equations rows"], equations: Equations) -> Array:
        """Return whether rows of which nothing is observed meet the rules."""
        blank = jnp.full((self.bounds.shape[1], latents.shape[1]), jnp.nan)
        amounts = self.amounts(latents, equations, blank)
        return self.evaluate(equations.indicators(latents), amounts, blank)[0]

    def evaluate(
        self,
        indicators: Float[Array, "utilities rows"],
        amounts: Float[Array, "amounts rows"],
        observed: Float[Array, "amounts rows"],
    ) -> tuple[Bool[Array, " rows"], Bool[Array, "skips rows"]]:
        """Return whether each row is allowed, and whether each set of follow-ups applies to it."""
        outputs = self.circuit.evaluate(
            self.readings(indicators, amounts).astype(jnp.int32), amounts
        )
        is_outside = jnp.isnan(observed) & ((amounts < self.bounds[0]) | (amounts > self.bounds[1]))
        return outputs[0] & ~is_outside.any(0), outputs[1:]

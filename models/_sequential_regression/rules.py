"""Rules that link several columns, as a factor on the sequential regression model.

A *ruled* column is one that such a rule reads. A *total* is a column that equals a sum of others.
It has no equation, so an observed total is exact information about its parts. An answered follow-up
is likewise exact information about its filter.

Any other rule restricts the population, so the model is also truncated to the rows that it allows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._constraints.circuit import Circuit
from .equations import Equations


class RowRules(NamedTuple):
    """The map from latent variables to what is recorded, and the rules as a circuit on that.

    *Amounts* are the ruled ordered columns in their own units or codes, and then the totals.

    Attributes:
        codes: each ruled nominal column's code, as weights on one and the indicators.
        ordered: each ruled ordered column's position among the numeric latent variables.
        knots: its latent values and its amounts, both rising. The map is linear between them.
        is_whole: whether it is rounded to whole numbers.
        caps: its least and its most, which stand for all latent values beyond them.
        sums: each total, as weights on one and the ordered columns.
        bounds: the least and the most that a missing amount may be.
        circuit: reads the nominal codes followed by the amounts. Its first output says whether a
            row is allowed, and the others whether each set of follow-ups applies.
        grids: a whole amount that each ordered column can take, and the step to the next.
    """

    codes: Int[Array, "nominal 1+utilities"]
    ordered: Int[Array, " ordered"]
    knots: Float[Array, "2 ordered knots"]
    is_whole: Bool[Array, "ordered 1"]
    caps: Float[Array, "2 ordered 1"]
    sums: Float[Array, "totals 1+ordered"]
    bounds: Float[Array, "2 amounts 1"]
    circuit: Circuit
    grids: Any = (0, 1)

    def unrounded(self, latents: Float[Array, "ordered rows"]) -> tuple[Array, Array]:
        """Return the amounts before any rounding or cap, and their slopes in the latent values."""
        return jax.vmap(_interpolate)(latents, *self.knots)

    def latents(self, unrounded: Float[Array, "ordered rows"]) -> tuple[Array, Array]:
        """Invert `unrounded`: return the latent values, and their slopes in the amounts."""
        return jax.vmap(_interpolate)(unrounded, *self.knots[::-1])

    def recorded(self, unrounded: Float[Array, "ordered rows"]) -> Array:
        origins, steps = self.grids
        rounded = origins + steps * jnp.rint((unrounded - origins) / steps)
        return jnp.clip(jnp.where(self.is_whole, rounded, unrounded), *self.caps)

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


def _interpolate(points: Array, knots: Array, heights: Array) -> tuple[Array, Array]:
    """Return a piecewise linear function and its slope. The outermost pieces have no end."""
    piece = jnp.searchsorted(knots[1:-1], points.astype(knots.dtype))
    slopes = (jnp.diff(heights) / jnp.diff(knots))[piece]
    return heights[piece] + slopes * (points - knots[piece]), slopes

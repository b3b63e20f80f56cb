"""Letting one grouping's intercepts make up for a change in the coefficients.

With the intercepts held, a large cluster would hold in place the coefficient of whatever varies
between clusters. So a change Δ in the coefficients takes x̄′Δ off each cluster's intercept, where x̄
is near the mean of its terms. Rows then see their terms less x̄, and each intercept's prior is one
more row (hierarchical centring; Gelfand, Sahu and Carlin, 1995).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.forms import by_platform

from ..._core.arrays import matmul, pick
from ..._core.random import Key, uniform
from ..sample import Sample, offered_columns
from ..state import SequentialRegressionData, SequentialRegressionState

# In half of the sweeps x̄ is shrunk by so many rows of zeros, as suits similar intercepts.
SHRINKING_ROWS = 30.0


class Centring(NamedTuple):
    """One grouping's x̄. Its arrays have an entry for each effect of any grouping.

    Attributes:
        members: each row's effect.
        means: the x̄ of `offered_columns`, with zeros for the errors.
        intercepts: each effect's intercept in each equation.
        inverse_sds: those of the intercepts' prior.
    """

    members: Int[Array, "blocks rows"]
    means: Float[Array, "effects offered"]
    intercepts: Float[Array, "effects equations"]
    inverse_sds: Float[Array, " equations"]

    @classmethod
    def at_random(
        cls,
        key: Key,
        state: SequentialRegressionState,
        sample: Sample,
        data: SequentialRegressionData,
    ) -> "Centring":
        assert data.clustering
        clustering, (choosing, shrinking) = (
            data.clustering.with_levels(state.latents),
            uniform(key, (2,)),
        )
        grouping = (choosing * len(state.effect_sds)).astype(jnp.int32)
        members, count = clustering.members[:, grouping], len(state.effects)

        def offered(latents: Array, columns: Array, is_real: Array) -> Array:
            return (offered_columns(latents, columns, 0 * latents, data.equations) * is_real).T

        def add(sums: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            return sums.at[block[0]].add(offered(*block[1:]), mode="promise_in_bounds"), None

        blocks = members, sample.latents, sample.columns, data.blocks.is_real
        width = jax.eval_shape(offered, *(each[0] for each in blocks[1:])).shape[1]
        nothing = jnp.zeros((count, width), jnp.float32)
        sums = by_platform(
            lambda: jax.lax.scan(add, nothing, blocks)[0],
            lambda: nothing.at[members].add(jax.vmap(offered)(*blocks[1:])),
        )
        rows = sums[:, :1]  # the first term is one
        means = sums / jnp.maximum(rows + np.float32(SHRINKING_ROWS) * (shrinking < 0.5), 1)
        intercepts = clustering.scaled(state.effects, state.effect_sds)
        return cls(
            members, means, intercepts, clustering.applies[grouping] / state.effect_sds[grouping]
        )

    def products(self, places: Int[Array, "equations size"]) -> Float[Array, "equations size size"]:
        """Return what the intercepts' prior adds to `cross_products`."""
        design = pick(self.means.T, places).at[:, -1].set(self.intercepts.T)
        return matmul(design, design.mT) * self.inverse_sds[:, None, None] ** 2

    def shifts(self, places: Array, changes: Float[Array, "equations size-1"]) -> Array:
        """Return the change in the standard normal effects that goes with these changes."""
        shifts = jnp.einsum("esl,es->le", pick(self.means.T, places[:, :-1]), changes)
        return -shifts * self.inverse_sds

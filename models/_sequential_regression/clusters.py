"""Random intercepts for groupings of the rows, which may be nested or crossed.

Each equation's mean gains τ e for each grouping, where the e of the row's cluster is standard
normal and τ is half-normal. So the rows of a cluster are as alike as the data show.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

EFFECT_SCALE = 0.5  # of each τ's prior, in latent standard deviations


class Clustering(NamedTuple):
    """Which rows share their intercepts. The effects of all groupings are in one list.

    Attributes:
        members: each row's effect in each grouping.
        groupings: each effect's grouping.
        is_open: whether each effect is unknown. New rows leave the fitted ones alone.
        applies: whether each grouping has effects in each equation.
        nesting: the groupings whose clusters hold whole units, if the rows have units.
        crossing: the other groupings.
    """

    members: Int[Array, "*blocks groupings rows"]
    groupings: Int[Array, " effects"]
    is_open: Bool[Array, " effects"]
    applies: Bool[Array, "groupings equations"]
    nesting: Int[Array, " _"]
    crossing: Int[Array, " _"]

    @classmethod
    def of(
        cls,
        members: Sequence[np.ndarray],
        counts: Sequence[int],
        applies: Any,
        nesting: Collection[int] = (),
    ) -> "Clustering":
        """List the effects of some groupings, given each row's cluster among `counts` of them."""
        numbers, starts = np.arange(len(counts), dtype=np.int32), np.cumsum([0, *counts])
        is_nesting = np.isin(numbers, list(nesting))
        fields = (
            (np.array(members) + starts[:-1, None]).astype(np.int32),
            np.repeat(numbers, counts),
            np.ones(starts[-1], bool),
            np.broadcast_to(applies, (len(counts), np.shape(applies)[-1])).astype(bool),
            numbers[is_nesting],
            numbers[~is_nesting],
        )
        return cls._make(fields)

    def intercepts(
        self, effects: Float[Array, "effects equations"], sds: Float[Array, "groupings equations"]
    ) -> Float[Array, "*blocks equations rows"]:
        scaled = (effects * (sds * self.applies)[self.groupings]).astype(jnp.float32)
        return sum(jnp.unstack(scaled[self.members], axis=-3), jnp.float32(0)).mT


def sample_intercepts(clustering: Clustering) -> Float[Array, "equations rows"]:
    """Sample the sites "effect_sds" and "effects", and return each row's intercepts."""
    shape = clustering.applies.shape
    sds = numpyro.sample("effect_sds", dist.HalfNormal(EFFECT_SCALE).expand(shape).to_event())
    standard = dist.Normal().expand((len(clustering.is_open), shape[1])).to_event()
    return clustering.intercepts(numpyro.sample("effects", standard), sds)

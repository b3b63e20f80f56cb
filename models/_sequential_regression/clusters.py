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

from .memberships import LevelModel, Memberships

EFFECT_SCALE = 0.5  # of each τ's prior, in latent standard deviations


class Clustering(NamedTuple):
    """Which rows share their intercepts. The effects of all groupings are in one list.

    Attributes:
        members: each row's effect in each grouping, apart from the `memberships`.
        groupings: each effect's grouping.
        is_open: whether each effect is unknown. New rows leave the fitted ones alone.
        applies: whether each grouping has effects in each equation.
        nesting: the groupings whose clusters hold whole units, if the rows have units.
        crossing: the other groupings.
        memberships: any last groupings, whose clusters are the levels of a column with gaps.
    """

    members: Int[Array, "*blocks groupings rows"]
    groupings: Int[Array, " effects"]
    is_open: Bool[Array, " effects"]
    applies: Bool[Array, "groupings equations"]
    nesting: Int[Array, " _"]
    crossing: Int[Array, " _"]
    memberships: Memberships | None = None

    @classmethod
    def of(
        cls,
        members: Sequence[np.ndarray] | np.ndarray,
        counts: Sequence[int],
        applies: Any,
        nesting: Collection[int] = (),
        memberships: Memberships | None = None,
    ) -> "Clustering":
        """List the effects of some groupings, given each row's cluster among `counts` of them."""
        if memberships:
            counts = [*counts, *[memberships.concentrations.shape[2]] * len(memberships.places)]
        numbers, starts = np.arange(len(counts), dtype=np.int32), np.cumsum([0, *counts])
        is_nesting = np.isin(numbers, list(nesting))
        fields = (
            (np.array(members) + starts[: len(members), None]).astype(np.int32),
            np.repeat(numbers, counts),
            np.ones(starts[-1], bool),
            np.broadcast_to(applies, (len(counts), np.shape(applies)[-1])).astype(bool),
            numbers[is_nesting],
            numbers[~is_nesting],
        )
        return cls._make((*fields, memberships))

    def with_levels(self, latents: Float[Array, "blocks equations rows"]) -> "Clustering":
        """Return the groupings with the rows' present levels among their members."""
        if self.memberships is None:
            return self
        count, _, levels = self.memberships.concentrations.shape
        starts = len(self.groupings) - levels * np.arange(count, 0, -1, dtype=np.int32)[:, None]
        members = jnp.concatenate([self.members, starts + self.memberships.levels(latents)], 1)
        return self._replace(members=members, memberships=None)

    def scaled(self, effects: Array, sds: Array) -> Float[Array, "effects equations"]:
        return (effects * (sds * self.applies)[self.groupings]).astype(jnp.float32)

    def intercepts(
        self, effects: Float[Array, "effects equations"], sds: Float[Array, "groupings equations"]
    ) -> Float[Array, "*blocks equations rows"] | None:
        """Return the sums of the effects of the `members`, if there are any."""
        by_grouping = jnp.unstack(self.scaled(effects, sds)[self.members], axis=-3)
        return sum(by_grouping[1:], by_grouping[0]).mT if by_grouping else None

    def level_model(self, effects: Array, sds: Array, shares: Any) -> LevelModel | None:
        if self.memberships is None:
            return None
        return LevelModel.of(self.memberships, shares, self.scaled(effects, sds))


def sample_clusters(clustering: Clustering) -> tuple[Any, LevelModel | None]:
    """Sample the groupings' sites. Return any intercepts of the rows, and any model of levels."""
    shape = clustering.applies.shape
    sds = numpyro.sample("effect_sds", dist.HalfNormal(EFFECT_SCALE).expand(shape).to_event())
    standard = dist.Normal().expand((len(clustering.is_open), shape[1])).to_event()
    effects = numpyro.sample("effects", standard)
    shares = clustering.memberships and clustering.memberships.sample_shares()
    return clustering.intercepts(effects, sds), clustering.level_model(effects, sds, shares)

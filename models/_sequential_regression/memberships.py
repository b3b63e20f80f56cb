"""Nominal columns of many levels, each of which says to which cluster a row belongs.

Such a column comes first in the sequence. Its level adds a random intercept to every equation, so
the levels' effects are shrunk together, and no part of the model grows with the square of their
number. Its shares are Dirichlet, given the level of at most one earlier such column, its *parent*.
A row holds its level's number in the place of a latent variable.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

NO_PARENT = -1
LEAST_SHARE = 1e-30  # so that its logarithm is finite in single precision


class Memberships(NamedTuple):
    """Where the columns of many levels lie, and the prior of their shares.

    Attributes:
        places: each column's position among the latent variables.
        parents: the number of each one's parent, or `NO_PARENT`.
        concentrations: the Dirichlet's parameters. They are zero for a level that is only padding.
    """

    places: Int[Array, " columns"]
    parents: Int[Array, " columns"]
    concentrations: Float[Array, "columns parent_levels levels"]

    @classmethod
    def of(
        cls, places: Any, parents: Sequence[int], priors: Sequence[np.ndarray], levels: int = 0
    ) -> "Memberships":
        """Pad the columns' Dirichlet parameters, which all parent levels share, to one length."""
        levels = max(levels, *map(len, priors))
        depth = max(1 if parent == NO_PARENT else len(priors[parent]) for parent in parents)
        padded = np.array([np.pad(each, (0, levels - len(each))) for each in priors], np.float32)
        fields = np.array(places, np.int32), np.array(parents, np.int32)
        return cls._make((*fields, np.repeat(padded[:, None], depth, 1)))

    def levels(self, latents: Any) -> Int[Array, "*blocks columns rows"]:
        return latents[..., self.places, :].astype(jnp.int32)

    def parent_levels(self, levels: Array) -> Int[Array, "*blocks columns rows"]:
        return levels[..., self.parents, :] * (self.parents != NO_PARENT)[:, None]

    def cells(self, levels: Array) -> tuple[Any, Array, Array]:
        """Return where some rows' levels lie in an array with the shape of the concentrations."""
        return np.arange(len(self.places))[:, None], self.parent_levels(levels), levels

    def sample_shares(self) -> Float[Array, "columns parent_levels levels"]:
        prior = dist.Dirichlet(jnp.where(self.concentrations > 0, self.concentrations, 1))
        return numpyro.sample("level_shares", prior.to_event())


class LevelModel(NamedTuple):
    """The columns of many levels at fixed parameters."""

    memberships: Memberships
    shares: Float[Array, "columns parent_levels levels"]
    effects: Float[Array, "columns levels equations"]

    @classmethod
    def of(cls, memberships: Memberships, shares: Array, effects: Array) -> "LevelModel":
        """`effects` are those of all groupings, of which these columns are the last."""
        count, _, levels = shares.shape
        shares = (shares + LEAST_SHARE) * (memberships.concentrations > 0)
        shares = (shares / shares.sum(2, keepdims=True)).astype(effects.dtype)
        return cls(memberships, shares, effects[-count * levels :].reshape(count, levels, -1))

    def intercepts(self, levels: Int[Array, "columns rows"]) -> Float[Array, "equations rows"]:
        by_column = zip(self.effects, levels, strict=True)
        return jnp.asarray(sum(each.at[own].get(mode="clip") for each, own in by_column)).T

    def log_shares(self, levels: Int[Array, "columns rows"]) -> Float[Array, "columns rows"]:
        return jnp.log(self.shares[self.memberships.cells(levels)])

    def drawn(self, uniforms: Float[Array, "columns rows"], levels: Array) -> Array:
        """Draw a level of each column given its parent's in `levels`, by bisecting their CDF."""
        columns, parents, _ = self.memberships.cells(levels)
        below = jnp.where(self.shares > 0, jnp.cumsum(self.shares, 2) - self.shares, 2)
        most, steps = below.shape[2] - 1, math.ceil(math.log2(below.shape[2]))

        def bisect(turn: Array, found: Array) -> Array:
            trial = jnp.minimum(found + (1 << (steps - 1 - turn)), most).astype(found.dtype)
            return jnp.where(below[columns, parents, trial] < uniforms, trial, found)

        return jax.lax.fori_loop(0, steps, bisect, jnp.zeros_like(levels))

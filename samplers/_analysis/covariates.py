"""Covariates that another sampler models, and the way from its cells to their latent variables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from imputax.models._analysis.design import Interpolants

from .._core.weighted import WeightedSteps


class Translation(NamedTuple):
    """The latent variables that stand for another sampler's cells, in the rows that have gaps.

    Attributes:
        coded: the latent variables that a level decides: utilities, and ordinal columns' values.
        code_columns: the column of codes from which each comes.
        by_level: its value at each level.
        numeric: the latent variables of amounts.
        value_columns: the column of standardised values from which each comes.
        margins: the map from those values to it.
        limits: the least and the most of those values that the rules allow.
        spikes: the column of codes that says whether the amount is zero, or −1.
        zeros: the latent value of zero.
        is_gap: whether each latent variable belongs to a gap in one of these columns.
    """

    coded: Int[Array, " coded"]
    code_columns: Int[Array, " coded"]
    by_level: Float[Array, "coded levels"]
    numeric: Int[Array, " numeric"]
    value_columns: Int[Array, " numeric"]
    margins: Interpolants
    limits: Float[Array, "2 numeric 1"]
    spikes: Int[Array, " numeric"]
    zeros: Float[Array, "numeric 1"]
    is_gap: Bool[Array, "equations rows"]

    def latents(
        self, codes: Int[Array, "rows p"], values: Float[Array, "rows q"]
    ) -> tuple[Float[Array, "equations rows"], Bool[Array, " rows"]]:
        """Return the latent variables, where they are gaps, and whether each row is in limits."""
        codes = jnp.vstack([codes.T, jnp.ones(len(codes), codes.dtype)])
        values, is_zero = values.T[self.value_columns], codes[self.spikes] == 0
        latents = jnp.zeros(self.is_gap.shape, jnp.float32)
        of_levels = jnp.take_along_axis(self.by_level, codes[self.code_columns], 1)
        of_amounts = jnp.where(is_zero, self.zeros, self.margins.at(values))
        latents = latents.at[self.coded].set(of_levels.astype(jnp.float32))
        latents = latents.at[self.numeric].set(of_amounts.astype(jnp.float32))
        is_outside = ((values < self.limits[0]) | (values > self.limits[1])) & ~is_zero
        return latents, ~(is_outside & self.is_gap[self.numeric]).any(0)


class CovariateModel(NamedTuple):
    """Another sampler's steps, table and prior, as a part of an analysis's sweep."""

    steps: WeightedSteps
    fill: Partial
    data: Any
    prior: Any
    translation: Translation
    rows: Int[Array, "blocks rows"]  # the table's row in each slot of the blocks
    slots: Int[Array, " rows"]

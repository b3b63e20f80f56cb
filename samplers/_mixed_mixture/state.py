"""What the HCMM-LD's steps read and write: the prepared table, and the state of a chain."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import LevelDesign

from .._blocks.categorical import (
    Gaps,
    check_codes,
    find_gaps,
    pad_levels,
)
from .._blocks.patterns import Patterns, find_patterns
from .._blocks.sticks import starting_labels
from .._core.padded_sizes import Sizes, padded_length
from .._core.random import Key, uniform


class MixedMixtureState(NamedTuple):
    """One value for each site of `mixed_mixture`, with the table's gaps filled."""

    cluster_concentration: Float[Array, ""]
    class_concentration: Float[Array, ""]
    component_concentration: Float[Array, ""]
    cluster_sticks: Float[Array, " clusters-1"]
    class_sticks: Float[Array, "clusters classes-1"]
    component_sticks: Float[Array, "clusters components-1"]
    level_log_probs: Float[Array, "levels classes"]
    coefficient_precision: Float[Array, " q"]
    mean_coefficients: Float[Array, "cells q"]
    coefficients: Float[Array, "components cells q"]
    scale_tril: Float[Array, "q q"]
    precision_trils: Float[Array, "components q q"]
    clusters: Int[Array, " rows"]
    classes: Int[Array, " rows"]
    components: Int[Array, " rows"]
    codes: Int[Array, "rows p"]
    values: Float[Array, "rows q"]

    @property
    def bounds(self) -> tuple[int, int, int]:
        """The truncation levels of the clusters, classes and components."""
        clusters, classes = self.class_sticks.shape
        return clusters, classes + 1, self.component_sticks.shape[1] + 1


class MixedMixtureData(NamedTuple):
    """The table as the arrays that a sweep reads."""

    design: LevelDesign
    codes: Int[Array, "rows p"]  # −1 where missing
    values: Float[Array, "rows q"]  # NaN where missing
    rounding: Float[Array, "rows q"] | None  # how far the true value may be from the recorded one
    gaps: Gaps
    patterns: Patterns
    real_levels: Int[Array, " p"] | None  # if the columns are padded


def prepare(
    codes: ArrayLike,
    values: ArrayLike,
    levels: Sequence[int],
    interactions: Sequence[Sequence[int]] = (),
    rounding: ArrayLike | None = None,
    sizes: Sizes | None = None,
) -> MixedMixtureData:
    """Check the arguments of `MixedMixtureGibbs`, and arrange them for a sweep."""
    codes, values = check_codes(codes, levels), np.asarray(values, float)
    if values.ndim != 2 or len(values) != len(codes):
        raise ValueError("values must be two-dimensional, with the same rows as codes")
    if np.isinf(values).any():
        raise ValueError("values must be finite, with NaN for a gap")
    for term in interactions:
        if len(term) < 2 or len(set(term) & set(range(len(levels)))) != len(term):
            raise ValueError(f"the interaction {term} must list two or more columns of codes")
    widths = np.where(np.isnan(values), 0, 0 if rounding is None else np.asarray(rounding))
    lengths, real_levels = pad_levels(levels, sizes)
    return MixedMixtureData(
        LevelDesign(lengths, tuple(map(tuple, interactions))),
        jnp.asarray(codes, jnp.int32),
        jnp.asarray(values),
        jnp.asarray(widths) if padded_length(sizes, "rounded", int(widths.any())) else None,
        find_gaps(codes < 0, sizes=sizes),
        find_patterns(np.isnan(values), sizes=sizes),
        real_levels,
    )


START_SHARES = (0.2, 0.7, 0.2)


@jax.jit(static_argnames="bounds")
def start(key: Key, data: MixedMixtureData, bounds: tuple[int, int, int]) -> MixedMixtureState:
    """Start with rows assigned at random to a random number of components, and random gaps.

    A sweep begins by drawing the parameters, so their starting values need only be valid.
    """
    rows, p = data.codes.shape
    q = data.values.shape[1]
    draws = uniform(key, (rows + 1, 3 + p + q))
    clusters, classes, components = map(starting_labels, draws.T, bounds, START_SHARES)
    levels = data.design.columns.lengths if data.real_levels is None else data.real_levels
    random_codes = (draws[1:, 3 : 3 + p] * levels).astype(jnp.int32)
    noise = 2 * draws[1:, 3 + p :].astype(float) - 1
    recorded = data.values if data.rounding is None else data.values + noise * data.rounding
    one = jnp.ones(())
    cells = data.design.cells.total
    return MixedMixtureState(
        cluster_concentration=one,
        class_concentration=one,
        component_concentration=one,
        cluster_sticks=jnp.zeros(bounds[0] - 1),
        class_sticks=jnp.zeros((bounds[0], bounds[1] - 1)),
        component_sticks=jnp.zeros((bounds[0], bounds[2] - 1)),
        level_log_probs=jnp.zeros((data.design.columns.total, bounds[1])),
        coefficient_precision=jnp.ones(q),
        mean_coefficients=jnp.zeros((cells, q)),
        coefficients=jnp.zeros((bounds[2], cells, q)),
        scale_tril=jnp.eye(q),
        precision_trils=jnp.tile(jnp.eye(q), (bounds[2], 1, 1)),
        clusters=clusters,
        classes=classes,
        components=components,
        codes=jnp.where(data.codes < 0, random_codes, data.codes),
        values=jnp.where(jnp.isnan(data.values), 2 * noise, recorded),
    )

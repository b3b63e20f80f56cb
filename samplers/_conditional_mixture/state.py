"""What CMM-Mix's steps read and write: the prepared table, and the state of a chain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import LevelDesign, Segments
from imputax.models._conditional_mixture.model import (
    ConditionalMixturePrior,
    cutoff_table,
    design_of,
    fixed_design,
    ranks_of,
)
from imputax.models._conditional_mixture.neighbourhoods import (
    Fixed,
    Space,
    all_claims,
    local_log_weights,
    locate,
)

from .._blocks.categorical import Gaps, check_codes, find_gaps
from .._blocks.patterns import Patterns, find_patterns
from .._core.conditioning import Recorded
from .._core.padded_sizes import Sizes
from .._core.random import Key, draw_index, uniform
from .level_regression import LevelRegression


class ConditionalMixtureState(NamedTuple):
    """One value for each site of `conditional_mixture`, with the table's gaps filled.

    A site that the model does not have is `None`.
    """

    component_concentration: Float[Array, ""]
    component_sticks: Float[Array, " components-1"]
    locations: Float[Array, "components d"]
    level_log_probs: Float[Array, "levels components"]
    coefficient_precision: Float[Array, " cells"]
    mean_coefficients: Float[Array, "cells q"]
    coefficients: Float[Array, "components cells q"]
    scale_tril: Float[Array, "q q"]
    precision_trils: Float[Array, "components q q"]
    components: Int[Array, " rows"]
    codes: Int[Array, "rows nominal"]
    values: Float[Array, "rows q"]
    ranks: Int[Array, "rows ordinal"]
    level_slopes: Any = None  # levels × the fixed columns' cells
    term_scales: Any = None  # terms × q


class Intervals(NamedTuple):
    """The columns whose observed cells are known only within bounds: ordinal, or rounded."""

    columns: Int[Array, " some"]
    low: Float[Array, "some rows"]  # infinite for a gap
    high: Float[Array, "some rows"]


class ConditionalMixtureData(NamedTuple):
    """The table as the arrays that a sweep reads. Ordinal latents follow the numeric columns."""

    design: LevelDesign
    nominal: Segments
    space: Space
    locations: Float[Array, "rows d"]
    fixed_codes: Int[Array, "rows categorical"]
    multipliers: Float[Array, "terms rows"]
    codes: Int[Array, "rows nominal"]  # −1 where missing
    values: Float[Array, "rows q"]  # NaN where missing, and within its bounds elsewhere
    cutoffs: Float[Array, "ordinal widest+1"]
    intervals: Intervals
    gaps: Gaps
    patterns: Patterns
    regression: LevelRegression | None
    is_counted: Any = None  # by row, if some are unused slots for rejected rows


def prepare(
    codes: ArrayLike,
    values: ArrayLike,
    levels: Sequence[int],
    fixed: Fixed,
    ranks: ArrayLike | None,
    cutoffs: Sequence[ArrayLike],
    rounding: ArrayLike | None,
    sizes: Sizes | None = None,
    number: int = 1,
    *,
    interactions: Sequence[Sequence[int]] = (),
    nominal_regression: bool = False,
) -> ConditionalMixtureData:
    """Check the arguments of `ConditionalMixtureGibbs`, and arrange them for a sweep."""
    codes, numbers = check_codes(codes, levels), np.asarray(values, float)
    rows = len(codes)
    table = cutoff_table(cutoffs)
    ranks = np.empty((rows, 0)) if ranks is None else ranks
    ranks = check_codes(ranks, [np.size(cuts) + 1 for cuts in cutoffs])
    fixed_codes = check_codes(fixed.codes, fixed.levels)
    if (fixed_codes < 0).any() or not np.isfinite(np.asarray(fixed.values, float)).all():
        raise ValueError("the fixed columns must be complete and finite")
    for part in (numbers, ranks, fixed_codes, np.asarray(fixed.values)):
        if part.ndim != 2 or len(part) != rows or np.isinf(part).any():
            raise ValueError(
                "every array must have the same rows and be finite, with NaN for a gap"
            )

    widths = np.zeros_like(numbers) + (0 if rounding is None else np.asarray(rounding))
    below, above = (table[np.arange(len(table)), ranks + end] for end in (0, 1))
    low, high = np.hstack([numbers - widths, below]), np.hstack([numbers + widths, above])
    missing = np.hstack([np.isnan(numbers), ranks < 0])
    bounded = np.flatnonzero(((high > low) & ~missing).any(0))
    low, high = np.where(missing, -np.inf, low), np.where(missing, np.inf, high)
    inside = (
        np.maximum(low, np.minimum(high, 0) - 1) + np.minimum(high, np.maximum(low, 0) + 1)
    ) / 2

    space, locations = locate(fixed)
    design, multipliers = design_of(levels, fixed, interactions)
    nominal, regression = Segments(tuple(map(int, levels))), None
    if nominal_regression and len(levels):
        regression = LevelRegression.of(
            fixed_design(fixed, len(levels), interactions), codes, nominal
        )
    fields = (
        design,
        nominal,
        space,
        locations,
        fixed_codes,
        multipliers,
        codes,
        np.where(missing, np.nan, inside),
        table,
        Intervals._make((bounded.astype(np.int32), low.T[bounded], high.T[bounded])),
        find_gaps(codes < 0, sizes=sizes, number=number),
        find_patterns(missing, sizes=sizes, number=number),
        regression,
        None,
    )
    return jax.tree.map(jnp.asarray, ConditionalMixtureData._make(fields))


def recorded(data: ConditionalMixtureData) -> dict[str, Recorded]:
    """Return what the table shows of the model's sites."""
    values, columns = Recorded.of_values(data.values), np.asarray(data.intervals.columns)
    values.low[:, columns], values.high[:, columns] = data.intervals.low.T, data.intervals.high.T
    return {"codes": Recorded.of_codes(data.codes), "values": values}


@jax.jit(static_argnames="components")
def start(
    key: Key, data: ConditionalMixtureData, components: int, prior: ConditionalMixturePrior
) -> ConditionalMixtureState:
    """Start with locations at random rows, and each row in one of its first few neighbours.

    A sweep begins by drawing the other parameters, so their starting values need only be valid.
    """
    rows, p = data.codes.shape
    q = data.values.shape[1]
    cells = data.design.cells.total
    draws = uniform(key, (max(rows, components) + 1, 2 + p + q))
    locations = data.locations[(draws[1 : components + 1, 0] * rows).astype(jnp.int32)]
    sticks = jnp.full(components - 1, 2 * draws[0, 0] - 1, float)
    claims = all_claims(data.space, data.space.place(data.locations), locations)
    draws = draws[1 : rows + 1]
    random_codes = (draws[:, 2 : 2 + p] * data.nominal.lengths).astype(jnp.int32)
    values = jnp.where(jnp.isnan(data.values), 4 * draws[:, 2 + p :] - 2, data.values)
    is_learned = q > 0 and prior.mean_coefficient_variance is None
    return ConditionalMixtureState(
        component_concentration=jnp.ones(()),
        component_sticks=sticks,
        locations=locations,
        level_log_probs=jnp.zeros((data.nominal.total, components)),
        coefficient_precision=jnp.ones(cells),
        mean_coefficients=jnp.zeros((cells, q)),
        coefficients=jnp.zeros((components, cells, q)),
        scale_tril=jnp.eye(q),
        precision_trils=jnp.tile(jnp.eye(q), (components, 1, 1)),
        components=draw_index(local_log_weights(claims, sticks.astype(jnp.float32)), draws[:, 1]),
        codes=jnp.where(data.codes < 0, random_codes, data.codes),
        values=values,
        ranks=ranks_of(values, data.cutoffs),
        level_slopes=data.regression and jnp.zeros(data.regression.spreads.shape),
        term_scales=jnp.full((len(data.design.terms), q), 0.5, float) if is_learned else None,
    )

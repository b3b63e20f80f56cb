"""Gibbs steps for each row's normal component, and for its missing numeric cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.forms import map_each
from imputax.models._blocks.layout import Segments

from .._core.arrays import (
    SHORT_AXIS,
    apart,
    apply,
    columns_of,
    in_lanes,
    matmul,
    pick,
    stored,
    sum_of_lookups,
    total,
)
from .._core.random import Key, draw_index, normal, uniform
from .categorical import weight_lookup
from .gaussian import Trils, draw_normal, gram, missing_conditional
from .patterns import Patterns


class ComponentRegressions(NamedTuple):
    """A mixture of normal regressions on a design of indicators, ready to be evaluated.

    A component's prior weight depends on the row's group. A plain normal mixture has one design
    cell and one group. `whiteners` and `log_scales` come from `marginal_whiteners`.
    """

    log_weights: Float[Array, "groups components"]
    cells: Segments
    coefficients: Float[Array, "components cells q"]
    whiteners: Float[Array, "patterns components q q"]
    log_scales: Float[Array, "patterns components"]


class Whitened(NamedTuple):
    """The same mixture as lookup tables, whose components are padded to whole vectors.

    Whitening the coefficients, not the residuals, leaves only sums of lookups for each row.
    """

    log_weights: Float[Array, "groups lanes"]
    log_scales: Float[Array, "patterns lanes"]
    of_values: Float[Array, "patterns q q*lanes"]
    of_cells: Float[Array, "patterns cells q*lanes"]

    @classmethod
    def of(cls, model: ComponentRegressions) -> "Whitened":
        def lanes_last(array: Array) -> Array:
            return in_lanes(array.astype(jnp.float32).T)

        whiteners = stored(jax.vmap(lanes_last)(model.whiteners))  # patterns × q × white × lanes
        if model.coefficients.shape[-1] <= SHORT_AXIS:
            by_lane = stored(lanes_last(model.coefficients))  # q × cells × lanes
            slopes = total(whiteners.swapaxes(0, 1)[:, :, None] * by_lane[:, None, :, None], 0)
        else:
            slopes = jax.vmap(lanes_last)(matmul(model.whiteners, model.coefficients.mT))
        tables = (jax.lax.collapse(each, 2) for each in (whiteners, -slopes))
        scales = in_lanes(model.log_scales.astype(jnp.float32))
        return cls(weight_lookup(model.log_weights), scales, *tables)


def component_logits(
    tables: Whitened,
    patterns: Int[Array, " blocks"],
    groups: Int[Array, " rows"],
    ones: Int[Array, "terms rows"],
    values: Float[Array, "rows q"],
    multipliers: Float[Array, "terms rows"] | None = None,
) -> Float[Array, "rows lanes"]:
    """Return log weight_r + log N(y^obs; D(x) B_r, Σ_r), for even blocks of one pattern each."""
    of_row = apart(jnp.repeat(patterns, len(groups) // len(patterns)))
    logits = pick(tables.log_weights, groups) + pick(tables.log_scales, of_row)
    if not values.size:
        return logits
    size, single = values.shape[1], stored(values.astype(jnp.float32))
    index = stored(ones + of_row * tables.of_cells.shape[1])
    white = sum_of_lookups(jax.lax.collapse(tables.of_cells, 0, 2), index, multipliers)
    if size <= SHORT_AXIS:
        index = of_row * size + np.arange(size, dtype=np.int32)[:, None]
        white += sum_of_lookups(jax.lax.collapse(tables.of_values, 0, 2), index, single.T)
    else:
        by_block = single.reshape(len(patterns), -1, size)
        white += matmul(by_block, pick(tables.of_values, patterns)).reshape(white.shape)
    by_column = stored(white).reshape(*values.shape, -1)
    return logits - total(by_column**2, 1) / 2


def log_fit(model: ComponentRegressions, patterns: Array, labels: Array, residuals: Array) -> Array:
    """Return each row's log N(y^obs; D(x) B_r, Σ_r) in its component r, without the constant."""
    return -total(apply(pick(model.whiteners, patterns, labels), residuals) ** 2) / 2


def draw_components(
    key: Key,
    model: ComponentRegressions,
    patterns: Patterns,
    groups: Int[Array, " rows"],
    ones: Int[Array, "terms rows"],
    values: Float[Array, "rows q"],
) -> Int[Array, " rows"]:
    """Draw each row's component, with the cells that its pattern hides integrated out."""
    (of_block, rows), tables = patterns.in_batches(), Whitened.of(model)

    def draw(batch: tuple[Array, Array, Array]) -> Array:
        of_block, rows, uniforms = batch
        rows = stored(jnp.minimum(rows, len(groups) - 1))
        given = stored(pick(groups, rows)), columns_of(ones, rows), pick(values, rows)
        return draw_index(component_logits(tables, of_block, *given), uniforms, 1)

    drawn = map_each(draw, (of_block, rows, uniform(key, rows.shape)), rows.shape[1])
    return jnp.zeros_like(groups).at[rows].set(drawn, mode="drop")


def draw_missing(
    key: Key,
    values: Float[Array, "rows q"],
    residuals: Float[Array, "rows q"],
    labels: Int[Array, " rows"],
    trils: Trils,
    patterns: Patterns,
) -> Float[Array, "rows q"]:
    """Return the values with each row's gaps drawn from their normal given its observed cells."""
    rows, cells = patterns.gappy_rows, patterns.gappy_cells
    conditional = missing_conditional(gram(trils), labels[rows], residuals[rows], cells)
    means = (values - residuals)[rows[:, None], cells]
    drawn = means + draw_normal(*conditional, normal(key, cells.shape))
    return values.at[rows[:, None], cells].set(drawn, mode="drop")

"""Gibbs steps for each row's normal component, and for its missing numeric cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import Segments

from .._core.arrays import apply, columns_of, matmul, one_hot, pick, total
from .._core.random import Key, draw_index, normal, uniform
from .gaussian import Trils, draw_normal, gram, missing_conditional
from .patterns import Patterns


class Regressions(NamedTuple):
    """A mixture of normal regressions on a design of indicators, ready to be evaluated.

    A component's prior weight depends on the row's group. A plain normal mixture has one design
    cell and one group. `whiteners` and `log_scales` come from `marginal_whiteners`.
    """

    log_weights: Float[Array, "components groups"]
    cells: Segments
    coefficients: Float[Array, "components cells q"]
    whiteners: Float[Array, "patterns components q q"]
    log_scales: Float[Array, "patterns components"]


def component_logits(
    model: Regressions,
    pattern: Array,
    groups: Int[Array, " rows"],
    cell_of: Int[Array, "terms rows"],
    values: Float[Array, "q rows"],
    multipliers: Float[Array, "terms rows"] | None = None,
) -> Float[Array, "components rows"]:
    """Return log weight_r + log N(y^obs; D(x) B_r, Σ_r) for rows of one missingness pattern."""
    components, _, size = model.coefficients.shape
    whiteners = model.whiteners[pattern].astype(jnp.float32)
    # Whitening the coefficients, not the residuals, leaves one product for all rows.
    slopes = matmul(whiteners, model.coefficients.mT)
    weights = jnp.concatenate([whiteners, -slopes], -1).swapaxes(0, 1)
    design = one_hot(cell_of, model.cells)
    if multipliers is not None:
        design *= pick(multipliers.astype(jnp.float32), model.cells.owner)
    features = jax.lax.optimization_barrier((values, design))
    white = matmul(jax.lax.collapse(weights, 0, 2), jnp.concatenate(features))
    squares = total(white.reshape(size, components, len(groups)) ** 2, 0)
    scales = model.log_scales[pattern, :, None].astype(jnp.float32)
    return columns_of(model.log_weights, groups) + scales - squares / 2


def log_fit(model: Regressions, patterns: Array, labels: Array, residuals: Array) -> Array:
    """Return each row's log N(y^obs; D(x) B_r, Σ_r) in its component r, without the constant."""
    return -total(apply(model.whiteners[patterns, labels], residuals) ** 2) / 2


def draw_components(
    key: Key,
    model: Regressions,
    patterns: Patterns,
    groups: Int[Array, " rows"],
    cell_of: Int[Array, "terms rows"],
    values: Float[Array, "rows q"],
) -> Int[Array, " rows"]:
    """Draw each row's component, with the cells that its pattern hides integrated out."""
    rows = patterns.blocks
    blocks = (
        patterns.of_block,
        groups[rows],
        cell_of[:, rows].swapaxes(0, 1),
        values[rows].mT.astype(jnp.float32),
    )
    drawn = jax.lax.map(
        lambda block: draw_index(component_logits(model, *block[0]), block[1]),
        (blocks, uniform(key, rows.shape)),
    )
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

"""Missing categories that are also regressors of the normal components."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import Design, Segments

from .._core.random import Key, uniform
from .categorical import Gaps, LogProbs, draw_levels, level_cdfs
from .components import Regressions, log_fit


def move_levels(
    key: Key,
    codes: Int[Array, "columns rows"],
    gaps: Gaps,
    proposal: tuple[LogProbs, Segments, Int[Array, " rows"]],
    model: Regressions,
    design: Design,
    patterns: Int[Array, " rows"],
    labels: Int[Array, " rows"],
    residuals: Float[Array, "rows q"],
) -> Int[Array, "columns rows"]:
    """Each gap in turn: proposed from its row's class, accepted on its component's density.

    `proposal` has the classes' level probabilities, their columns, and each row's class.
    """
    log_probs, columns, classes = proposal
    for_level, for_test = uniform(key, (2, *gaps.rows.shape))
    cdfs = level_cdfs(log_probs, columns)
    levels = draw_levels(for_level, cdfs, gaps.columns, classes[gaps.rows], columns)
    # Each column's terms, padded with terms that it does not enter and so cannot change.
    entered = design.strides.T > 0
    terms = np.argsort(~entered, axis=1, kind="stable")[:, : entered.sum(1).max()]

    def one_column(carry: tuple[Array, Array], gap: tuple[Array, ...]) -> tuple[tuple, None]:
        (ones, residuals), (column, rows, levels, uniforms) = carry, gap
        own, components = jnp.asarray(terms)[column, :, None], labels[rows]
        old = ones[own, rows]
        code = ones[1 + column, rows] - jnp.asarray(design.cells.starts)[1 + column]
        new = old + jnp.asarray(design.strides)[own, column] * (levels - code)
        change = (model.coefficients[components, new] - model.coefficients[components, old]).sum(0)
        both = jnp.stack([residuals[rows], residuals[rows] - change])
        before, after = log_fit(model, patterns[rows], components, both)
        moved = jnp.where(jnp.log(uniforms) < after - before, rows, len(residuals))
        ones = ones.at[own, moved].set(new, mode="drop")
        return (ones, residuals.at[moved].set(both[1], mode="drop")), None

    steps = (gaps.columns[:, 0], gaps.rows, levels, for_test)
    (ones, _), _ = jax.lax.scan(one_column, (design.ones_of(codes), residuals), steps)
    return (ones - design.cells.starts[:, None])[1 : 1 + len(codes)]

"""A Metropolis step for missing categories that are also regressors of the normal components."""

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
    """Update each missing category in turn, and return the new codes.

    A level is proposed from the row's latent class, and accepted on the normal density of the row's
    numeric cells. `proposal` has the classes' log probabilities, their layout, and each row's
    class.
    """
    log_probs, columns, classes = proposal
    for_level, for_test = uniform(key, (2, *gaps.rows.shape))
    cdfs = level_cdfs(log_probs, columns)
    levels = draw_levels(for_level, cdfs, gaps.columns, classes[gaps.rows], columns)
    # Each column's terms, padded with terms that it does not enter and so cannot change.
    entered = design.strides.T > 0
    terms = np.argsort(~entered, axis=1, kind="stable")[:, : entered.sum(1).max()]

    def one_column(carry: tuple[Array, Array], gap: tuple[Array, ...]) -> tuple[tuple, None]:
        ones, residuals = carry
        column, rows, levels, uniforms = gap
        its_terms = jnp.asarray(terms)[column, :, None]
        components = labels[rows]
        old = ones[its_terms, rows]
        code = ones[1 + column, rows] - jnp.asarray(design.cells.starts)[1 + column]
        new = old + jnp.asarray(design.strides)[its_terms, column] * (levels - code)
        change = (model.coefficients[components, new] - model.coefficients[components, old]).sum(0)
        both = jnp.stack([residuals[rows], residuals[rows] - change])
        before, after = log_fit(model, patterns[rows], components, both)
        moved = jnp.where(jnp.log(uniforms) < after - before, rows, len(residuals))
        ones = ones.at[its_terms, moved].set(new, mode="drop")
        return (ones, residuals.at[moved].set(both[1], mode="drop")), None

    steps = (gaps.columns[:, 0], gaps.rows, levels, for_test)
    (ones, _), _ = jax.lax.scan(one_column, (design.ones_of(codes), residuals), steps)
    return (ones - design.cells.starts[:, None])[1 : 1 + len(codes)]

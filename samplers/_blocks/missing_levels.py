"""A Metropolis step for missing categories that are also regressors of the normal components."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import LevelDesign, Segments

from .._core.arrays import apart, pick, total
from .._core.random import Key, uniform
from .categorical import Gaps, LogProbs, draw_levels, level_cdfs
from .components import ComponentRegressions, log_fit


def move_levels(
    key: Key,
    codes: Int[Array, "columns rows"],
    gaps: Gaps,
    proposal: tuple[LogProbs, Segments, Int[Array, " rows"]],
    model: ComponentRegressions,
    design: LevelDesign,
    patterns: Int[Array, " rows"],
    labels: Int[Array, " rows"],
    residuals: Float[Array, "rows q"],
) -> Int[Array, "columns rows"]:
    """Update each missing category in turn, and return the new codes.

    A level is proposed from the row's latent class, and accepted on the normal density of the row's
    numeric cells. `proposal` has the classes' log probabilities, their layout, and each row's
    class.
    """
    (log_probs, columns, classes), count = proposal, len(labels)
    for_level, for_test = uniform(key, (2, *gaps.rows.shape))
    cdfs = level_cdfs(log_probs, columns)
    levels = draw_levels(for_level, cdfs, gaps.columns, pick(classes, gaps.rows), columns)
    # Each column's terms, padded with terms that it does not enter and so cannot change.
    entered = design.strides.T > 0
    terms = np.argsort(~entered, axis=1, kind="stable")[:, : entered.sum(1).max()]

    def one_column(carry: tuple[Array, Array], gap: tuple[Array, ...]) -> tuple[tuple, None]:
        ones, residuals = carry
        column, rows, levels, thresholds = gap
        its_terms = jnp.asarray(terms, jnp.int32)[column, :, None]
        components, places = pick(labels, rows), its_terms * count + rows
        old, code = pick(ones, places), pick(ones, (1 + column) * count + rows)
        code -= jnp.asarray(design.cells.starts)[1 + column]
        new = old + jnp.asarray(design.strides)[its_terms, column] * (levels - code)
        components, old, new = apart((components, old, new))
        gained, lost = (pick(model.coefficients, components, cells) for cells in (new, old))
        before = pick(residuals, rows)
        before, after = apart((before, before - total(gained - lost, 0)))
        given = model, pick(patterns, rows), components
        is_moved = apart(thresholds < log_fit(*given, after) - log_fit(*given, before))
        is_moved &= rows < count
        ones = ones.at[jnp.where(is_moved, places, ones.size)].set(new, mode="drop")
        return (ones, residuals.at[jnp.where(is_moved, rows, count)].set(after, mode="drop")), None

    steps = (gaps.columns[:, 0], gaps.rows, levels, jnp.log(for_test))
    start = apart(design.ones_of(codes)).ravel(), residuals
    (ones, _), _ = jax.lax.scan(one_column, start, steps)
    return (ones.reshape(-1, count) - design.cells.starts[:, None])[1 : 1 + len(codes)]

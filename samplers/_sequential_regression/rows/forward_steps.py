"""Proposing some of a row's gaps afresh, each from its own equation given the columns before it.

Local moves take the relations to be linear, and change one level at a time. These follow any
relation exactly, so a level can change together with the amounts and levels that it all but fixes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from imputax.models._analysis.families import Cox, Poisson
from imputax.models._sequential_regression.memberships import NO_PARENT

from ..._core.arrays import matmul, stored
from ..._core.random import as_normal
from ..regressions import Regressions, Rows, column_sums
from ..state import RowBlocks
from .row_steps import Outliers

TIGHT = 2.0  # the effect, in residual standard deviations, from which one column follows another
EFFECT_RANGE = 2**0.5  # between two levels, in their standard deviations


def followers(coefficients: Array, fit: Regressions) -> Bool[Array, "equations equations"]:
    """Return whether each latent variable's column is tightly bound to each earlier one."""
    columns, utilities = fit.equations.columns, len(fit.equations.levels)
    is_tight = jnp.abs(coefficients[1 : 1 + len(columns)].T) * fit.inverse_sds > TIGHT
    is_tight &= ~fit.has_own_step
    if model := fit.levels:  # a numeric gap needs no help to follow one of these
        places, parents = model.memberships[:2]
        ranges = model.effects[..., :utilities].std(1) * EFFECT_RANGE
        is_tight = is_tight.at[:utilities, places].set(ranges.T > TIGHT)
        is_tight = is_tight.at[places, places[parents]].set(parents != NO_PARENT)
    is_same = columns[:utilities, None] == columns[:utilities]
    is_tight = is_tight.at[:utilities].set(matmul(is_same, is_tight[:utilities]) > 0)
    return is_tight.at[:, :utilities].set(matmul(is_tight[:, :utilities], is_same) > 0)


def redraw_followers(
    uniforms: Float[Array, "3 equations+1 rows"],
    latents: Array,
    block: RowBlocks,
    fit: Regressions,
    follows: Bool[Array, "equations equations"],
) -> Rows:
    """Pick one of each row's gaps, and if other gaps follow it, propose them all afresh."""
    is_head = block.is_gap & _is_head(fit)[:, None]
    is_first = is_head & (uniforms[2, 1:] == (uniforms[2, 1:] * is_head).max(0))
    picked = column_sums(is_first * (1 + fit.equations.columns[:, None])) - 1
    is_first = block.is_gap & (fit.equations.columns[:, None] == picked)
    is_following = block.is_gap & (matmul(follows, is_first) > 0)
    is_moving = is_following | is_first & (column_sums(is_following) > 0)
    return redraw(uniforms[:, :-1], latents, is_moving, fit)


def redraw_forwards(
    fit: Regressions, uniforms: Float[Array, "3 equations rows"], latents: Array, block: RowBlocks
) -> Array:
    """Propose all of a row's gaps at once. For a wholly blank row that is an exact draw."""
    return redraw(uniforms, latents, block.is_gap, fit).latents


def redraw(uniforms: Array, latents: Array, is_moving: Array, fit: Regressions) -> Rows:
    """Propose these latent variables, and accept them by the likelihood of the other columns."""
    equations, utilities = fit.equations, len(fit.equations.levels)
    if fit.outcome and isinstance(family := fit.outcome.outcome.family, Poisson | Cox):
        is_moving = is_moving.at[family.place].set(False)  # its residual is not normal
    outliers, inverse = Outliers.of(uniforms[1] < fit.outlier_shares, fit.skews), fit.line.inverse()
    residuals = outliers.shifts + stored(as_normal(stored(uniforms[0]))) / outliers.weights

    # The first pass evaluates the rows as they stand, and each settles at least one more column.
    def settle(turn: Array, carry: tuple) -> tuple:
        latents, kept, old = carry
        rows = fit.rows(latents, equations.indicators(latents))

        def judged() -> tuple:
            new = column_sums(fit.log_densities_of(rows) * ~is_moving)
            new = (new + fit.log_remainder(*rows[:2])).astype(old.dtype)
            is_kept = (turn == 0) | (turn == passes) & (jnp.log(uniforms[2, 0]) < new - old)
            heights = rows.heights + (residuals - rows.residuals) / rows.inverse_spreads
            drawn = latents.at[:utilities].set(heights[:utilities])
            drawn = drawn.at[utilities:].set(stored(inverse.at(heights[utilities:])[0], heights))
            if model := fit.levels:
                places = model.memberships.places
                levels = model.drawn(uniforms[0, places], model.memberships.levels(latents))
                drawn = drawn.at[places].set(levels.astype(drawn.dtype))
            return (
                jnp.where(is_moving, drawn, latents),
                jax.tree.map(lambda new, old: jnp.where(is_kept, new, old), rows, kept),
                jnp.where(turn == 0, new, old),
            )

        return jax.lax.cond(passes > 0, judged, lambda: (latents, rows, old))

    is_counted = is_moving & _is_head(fit)[:, None]
    if equations.sections:  # they settle side by side
        by_section = matmul(equations.sections.members, is_counted)
        passes = (by_section[:-1].max(0, initial=0) + by_section[-1]).max().astype(jnp.int32)
    else:
        passes = column_sums(is_counted).max().astype(jnp.int32)
    unset = Rows(latents, latents[:utilities], *[latents] * 4)
    return jax.lax.fori_loop(jnp.int32(0), passes + 1, settle, (latents, unset, latents[0]))[1]


def _is_head(fit: Regressions) -> Bool[Array, " equations"]:
    """Return whether each latent variable is the first of its column."""
    levels = fit.equations.levels
    return jnp.pad(levels == 1, (0, len(fit.inverse_sds) - len(levels)), constant_values=True)

"""The sequential model's steps for one block of rows, given the parameters.

A missing cell is the response of its own equation and a predictor in the later ones, so its
conditional is not normal once they have curves or products. It takes a Metropolis-Hastings move
whose proposal would be the exact conditional if they had none. The utilities are integrated out of
these moves, since they would hold a row's levels in place, and are drawn afresh afterwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._analysis.families import IMPOSSIBLE
from imputax.models._sequential_regression.model import OUTLIER_SCALE

from .._blocks.truncated_normal import inverted_truncated_normal
from .._core.arrays import matmul, stored
from .._core.random import as_normal
from .level_proposals import LevelProposals
from .regressions import Regressions, Rows, column_sums
from .state import RowBlocks

CARRIED = 4  # how many of a row's other gaps a move carries along
LEAST_UTILITY = 1e-12  # of a chosen level; far from underflow, which rescaling could then cause
LOOSE_WIDTH, OPEN_WIDTH = 4.0, 1.5  # a tie's, in spreads; and the most that counts, in latent units
SHORT_STEP = 0.35  # in conditional standard deviations


class Outliers(NamedTuple):
    """Which residuals are outliers. Given that, every error is normal."""

    weights: Float[Array, "equations rows"]  # 1, or 1 / OUTLIER_SCALE for an outlier
    shifts: Float[Array, "equations rows"]  # 0, or the outliers' mean

    @classmethod
    def of(cls, is_outlier: Array, skews: Array) -> "Outliers":
        return cls(jnp.where(is_outlier, np.float32(1 / OUTLIER_SCALE), 1), is_outlier * skews)

    def errors(self, residuals: Array) -> Float[Array, "equations rows"]:
        """Return the residuals as standard normals."""
        return (residuals - self.shifts) * self.weights


def draw_outliers(
    uniforms: Float[Array, "*blocks equations rows"], residuals: Array, fit: Regressions
) -> Outliers:
    ordinary, outlying = fit.log_kinds(residuals)
    return Outliers.of(uniforms * (1 + jnp.exp(ordinary - outlying)) < 1, fit.skews)


def redraw_latents(
    uniforms: Float[Array, "equations rows"],
    rows: Rows,
    outliers: Outliers,
    block: RowBlocks,
    fit: Regressions,
) -> Rows:
    """Draw each latent variable from its normal, within the interval that its observed value or
    its column's current level leaves.

    Predictors are values, which this leaves as they are, so all the draws are independent.
    """
    old, indicators = rows.latents, rows.indicators
    unbounded = fit.equations.is_passed_over(indicators) | (indicators > 0)
    tiny, infinity = np.float32(LEAST_UTILITY), np.float32(np.inf)
    low = jnp.concatenate([jnp.where(indicators > 0, tiny, -infinity), block.low])
    high = jnp.concatenate([jnp.where(unbounded, infinity, 0), block.high])
    # Fused with the joining of the bounds, the inversion below would not be vectorised.
    high, low = stored(jnp.stack([high, low]))

    # A tie lies within one piece of its margin, so there an error is linear in its latent variable.
    scales = rows.scales * outliers.weights
    means = old * scales - outliers.errors(rows.residuals)
    drawn = stored(inverted_truncated_normal(uniforms, low * scales - means, high * scales - means))
    latents = jnp.where(jnp.isnan(low), old, jnp.clip((means + drawn) / scales, low, high))
    return rows._replace(latents=latents, residuals=rows.residuals + (latents - old) * rows.scales)


def move_gaps(
    uniforms: Float[Array, "2 moves rows"],
    is_short: Bool[Array, " rows"],
    rows: Rows,
    outliers: Outliers,
    block: RowBlocks,
    fit: Regressions,
    walks: Float[Array, " rows"] | None = None,
) -> Rows:
    """Give each missing cell a Metropolis-Hastings move. Every row takes its t-th move at once.

    A move also shifts the row's latest numeric gaps by their regression on the moving cell, which
    keeps columns in a nearly exact relation from holding each other in place. These directions are
    conjugate (Gram-Schmidt in the metric of the linear terms) and do not depend on the row's state.

    An observed cell whose tie is many spreads wide is *loose*. Its latent variable would hold its
    predictors in place too, so it keeps its residual instead, and must only stay within its tie.

    Rows that are `is_short` take autoregressive steps of part of a standard deviation, which can
    follow a relation that curves away from the linear one. An analysis's curve can even turn back,
    so in rows whose `walks` are positive its columns take random-walk steps of that size instead.
    """
    equations, utilities = fit.equations, len(fit.equations.levels)
    is_gap = block.is_gap(equations)
    known = jnp.concatenate([rows.indicators, equations.values(rows.latents)])
    typical = jnp.where(is_gap, equations.centres[:, None], known)
    usual = fit.errors(typical[:utilities], typical[utilities:])[1]
    levels = LevelProposals.of(typical, usual, is_gap, fit)
    usual = usual[utilities:]
    is_loose = jnp.minimum(block.high - block.low, OPEN_WIDTH) * usual > LOOSE_WIDTH
    metric = ~is_loose * outliers.weights[utilities:] * usual / fit.inverse_sds[utilities:]
    # Only at the start is a gap exactly zero. Left near there, it would be learned as a relation.
    is_short &= column_sums((is_gap & (rows.latents == 0))[utilities:]) == 0
    noises, sizes = as_normal(uniforms[0]), jnp.where(is_short, jnp.float32(SHORT_STEP), 1)
    pulls = 1 - jnp.sqrt(1 - sizes**2)

    def along(image: Array, rows: Rows) -> tuple[Array, Array]:
        """Return a row's numeric errors, and their slopes in a direction under its own spreads."""
        errors = outliers.errors(rows.residuals)[utilities:]
        return errors, image * rows.inverse_spreads[utilities:] / usual

    def move(turn: Array, carry: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
        rows, directions, images = carry
        moving = equations.columns[:, None] == block.moves[turn]
        indicators = jnp.where(moving[:utilities], levels.draw(uniforms[0, turn]), rows.indicators)
        switches, direction = indicators - rows.indicators, moving[utilities:].astype(jnp.float32)
        is_numeric = column_sums(direction) > 0

        size, pull = sizes, pulls
        if walks is not None:
            is_walk = (walks > 0) & (moving & fit.is_analysed[:, None]).any(0)
            size, pull = jnp.where(is_walk, walks, sizes), jnp.where(is_walk, 0, pulls)

        # `direction` is the change in the numeric latents, and `image` that in their errors.
        image = metric * matmul(fit.slopes, jnp.concatenate([switches, direction]))
        overlaps = column_sums(images * image)
        for overlap, earlier, earlier_image in zip(overlaps, directions, images, strict=True):
            direction, image = direction - overlap * earlier, image - overlap * earlier_image
        old, here = along(image, rows)
        square, slope, length = column_sums(jnp.stack([here * here, here * old, image * image]))
        square, slope = jnp.stack([square, slope]) + fit.surroundings_along(direction, rows)
        step = (size * noises[turn] * jnp.sqrt(square) - pull * slope) / square

        shifted = rows.latents[utilities:] + jnp.where(is_numeric, step, 1) * direction
        proposal = fit.rows(
            jnp.concatenate([rows.latents[:utilities], shifted]), indicators
        )._replace(heights=None)
        proposal, stays = _with_loose_residuals(proposal, rows, is_loose, block)
        new, there = along(image, proposal)
        logs = (old - new) * (old + new) / 2 + jnp.log(proposal.scales / rows.scales)[utilities:]
        logs = jnp.where(is_loose, jnp.where(stays, 0, np.float32(IMPOSSIBLE)), logs)
        gain, square_back, slope_back = column_sums(jnp.stack([logs, there * there, there * new]))
        of_others = fit.surroundings_along(direction, proposal)
        square_back, slope_back = jnp.stack([square_back, slope_back]) + of_others
        noise_back = (pull * slope_back - step * square_back) / (size * jnp.sqrt(square_back))
        of_step = noises[turn] ** 2 - noise_back**2 + jnp.log(square_back / square)
        of_levels = fit.level_probabilities(proposal) / fit.level_probabilities(rows)
        gain += column_sums(jnp.log(of_levels) - switches * levels.log_odds)
        gain += fit.log_remainder(*proposal[:2]) - fit.log_remainder(*rows[:2])
        accepted = jnp.log(uniforms[1, turn]) < gain + jnp.where(is_numeric, of_step / 2, 0)

        rows = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, rows)
        replaced, unit = (
            (jnp.arange(CARRIED)[:, None, None] == turn % CARRIED) & is_numeric,
            jax.lax.rsqrt(length),
        )
        directions = jnp.where(replaced, direction * unit, directions)
        return rows, directions, jnp.where(replaced, image * unit, images)

    nothing = jnp.zeros((CARRIED, *rows.latents[utilities:].shape), jnp.float32)
    return jax.lax.fori_loop(jnp.int32(0), block.most_moves, move, (rows, nothing, nothing))[0]


def _with_loose_residuals(
    new: Rows, old: Rows, is_loose: Bool[Array, "numeric rows"], block: RowBlocks
) -> tuple[Rows, Bool[Array, "numeric rows"]]:
    """Give loose cells their old residuals, and return whether each then stays within its tie."""
    utilities = len(old.indicators)
    residuals = jnp.where(jnp.pad(is_loose, ((utilities, 0), (0, 0))), old.residuals, new.residuals)
    latents = new.latents + (residuals - new.residuals) / new.scales
    stays = (block.low <= latents[utilities:]) & (latents[utilities:] <= block.high)
    return new._replace(latents=latents, residuals=residuals), stays

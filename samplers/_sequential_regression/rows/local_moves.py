"""Metropolis-Hastings moves of a block's gaps, one at a time.

A missing cell is the response of its own equation and a predictor in the later ones, so its
conditional is not normal once they have curves or products. Its proposal would be the exact
conditional if they had none. The utilities are integrated out of these moves, since they would hold
a row's levels in place, and are drawn afresh afterwards.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._analysis.families import IMPOSSIBLE

from ..._core.arrays import matmul, pick, stored
from ..._core.random import as_normal
from ..regressions import Regressions, Rows, column_sums
from ..state import RowBlocks
from .level_proposals import LevelProposals
from .row_steps import Outliers
from .turns import Turns

CARRIED = 4  # how many of a row's other gaps a move carries along
LOOSE_WIDTH, OPEN_WIDTH = 4.0, 1.5  # a tie's, in spreads; and the most that counts, in latent units
SHORT_SHARE, SHORT_STEP = 0.3, 0.35  # of the rows; and in conditional standard deviations


class Proposals(NamedTuple):
    """What guides a block's moves. None of it depends on the gaps that they move.

    An observed cell whose tie is many spreads wide is *loose*. Its latent variable would hold its
    predictors in place, so it keeps its residual instead, and must only stay within its tie.

    Some rows take autoregressive steps of part of a standard deviation, which can follow a relation
    that curves away from the linear one. An analysis's curve can even turn back, so in some rows
    its columns take random-walk steps.
    """

    outliers: Outliers
    levels: LevelProposals
    usual: Float[Array, "numeric rows"]  # the inverse spreads, with the gaps at their centres
    is_loose: Bool[Array, "numeric rows"]
    metric: Float[Array, "numeric rows"]  # the errors' weights, beside the equations' own
    sizes: Float[Array, " rows"]  # of the autoregressive steps
    walks: Any  # likewise of the random walks, or zero; `None` without an analysis

    @classmethod
    def of(
        cls,
        uniforms: Float[Array, " rows"],
        rows: Rows,
        outliers: Outliers,
        block: RowBlocks,
        fit: Regressions,
        walks: Any,
    ) -> "Proposals":
        equations, utilities = fit.equations, len(fit.equations.levels)
        is_gap = block.is_gap & ~fit.has_own_step[:, None]
        known = jnp.concatenate([rows.indicators, equations.values(rows.latents)])
        typical = jnp.where(is_gap, equations.centres[:, None], known)
        usual = fit.errors(typical[:utilities], typical[utilities:])[1]
        levels, usual = LevelProposals.of(typical, usual, is_gap, fit), usual[utilities:]
        is_loose = jnp.minimum(block.high - block.low, OPEN_WIDTH) * usual > LOOSE_WIDTH
        metric = ~is_loose * outliers.weights[utilities:] * usual / fit.inverse_sds[utilities:]
        sizes = jnp.where(uniforms < SHORT_SHARE, jnp.float32(SHORT_STEP), 1)
        return cls(outliers, levels, usual, is_loose, metric, sizes, walks)

    def judge(self, new: Rows, old: Rows, block: RowBlocks) -> tuple[Rows, Array]:
        """Give loose cells their old residuals. Also return each numeric error's log density ratio.

        That is for a fixed spread, and is hopeless for a loose cell that has left its tie.
        """
        utilities = len(old.indicators)
        is_loose = jnp.pad(self.is_loose, ((utilities, 0), (0, 0)))
        residuals = jnp.where(is_loose, old.residuals, new.residuals)
        latents = new.latents + (residuals - new.residuals) / new.scales
        stays = (block.low <= latents[utilities:]) & (latents[utilities:] <= block.high)
        before, after = (self.outliers.errors(e)[utilities:] for e in (old.residuals, residuals))
        of_loose = jnp.where(stays, 0, np.float32(IMPOSSIBLE))
        logs = jnp.where(self.is_loose, of_loose, (before - after) * (before + after) / 2)
        return new._replace(latents=latents, residuals=residuals, heights=None), logs


class Carried(NamedTuple):
    """Orthonormal directions in which a row's latest numeric gaps can follow another move."""

    directions: Float[Array, "carried numeric rows"]  # the changes in the latent variables
    images: Float[Array, "carried numeric rows"]  # and those in their errors

    @classmethod
    def none(cls, proposals: Proposals) -> "Carried":
        return cls(*[jnp.zeros((CARRIED, *proposals.metric.shape), jnp.float32)] * 2)


class Parts(NamedTuple):
    """The parts of a row that move by themselves: its sections, or if `None` the whole."""

    members: Bool[np.ndarray, "parts variables"] | None

    def among(self, variables: slice) -> "Parts":
        return Parts(None if self.members is None else self.members[:, variables])

    def sums(self, array: Float[Array, "... variables rows"]) -> Float[Array, "... parts rows"]:
        if self.members is None:
            return column_sums(array)[..., None, :]
        return matmul(self.members, array)

    def spread(self, array: Float[Array, "parts rows"]) -> Float[Array, "variables rows"]:
        """Give each variable the value of its part."""
        return array if self.members is None else pick(array, self.members.argmax(0))


def move_gaps(
    uniforms: Float[Array, "2 turns parts rows"],
    rows: Rows,
    turns: Turns,
    parts: Parts,
    proposals: Proposals,
    block: RowBlocks,
    fit: Regressions,
) -> tuple[Rows, Carried]:
    """Give each missing cell a move. Every row, and each of its parts, takes its t-th move at once.

    A move also shifts the part's latest numeric gaps by their regression on the moving cell, which
    keeps columns in a nearly exact relation from holding each other in place. These directions are
    conjugate (Gram-Schmidt in the metric of the linear terms) and do not depend on the row's state.
    """
    equations, utilities, levels = fit.equations, len(fit.equations.levels), proposals.levels
    nominal, numeric = parts.among(np.s_[:utilities]), parts.among(np.s_[utilities:])

    def curvature(image: Array, direction: Array, rows: Rows, *more: Array) -> tuple[Array, ...]:
        """Return the square and the slope of a row's errors along a direction, and other sums."""
        errors = proposals.outliers.errors(rows.residuals)[utilities:]
        here = image * rows.inverse_spreads[utilities:] / proposals.usual
        sums = numeric.sums(jnp.stack([here * here, here * errors, *more]))
        return *(sums[:2] + fit.surroundings_along(direction, rows)), *sums[2:]

    def log_levels(rows: Rows) -> Float[Array, "utilities rows"]:
        """Return the log odds of a row's levels under the model, against their proposals'."""
        return jnp.log(fit.level_probabilities(rows)) - rows.indicators * levels.log_odds

    def move(turn: Array, carry: tuple[Rows, Carried, Array]) -> tuple[Rows, Carried, Array]:
        (rows, carried, old_levels), (choosing, accepting) = carry, uniforms[:, turn]
        moving = equations.columns[:, None] == parts.spread(turns.columns[turn])
        drawn = levels.draw(nominal.spread(choosing))
        indicators = jnp.where(moving[:utilities], drawn, rows.indicators)
        switches, direction = indicators - rows.indicators, moving[utilities:].astype(jnp.float32)
        is_numeric, noises = numeric.sums(direction) > 0, as_normal(choosing)

        size, pull = proposals.sizes, 1 - jnp.sqrt(1 - proposals.sizes**2)
        if (walks := proposals.walks) is not None:
            is_walk = (walks > 0) & (moving & fit.is_analysed[:, None]).any(0)
            size, pull = jnp.where(is_walk, walks, size), jnp.where(is_walk, 0, pull)

        image = proposals.metric * matmul(fit.slopes, jnp.concatenate([switches, direction]))
        overlaps = map(numeric.spread, numeric.sums(carried.images * image))
        for overlap, earlier, earlier_image in zip(overlaps, *carried, strict=True):
            direction, image = direction - overlap * earlier, image - overlap * earlier_image
        square, slope, length = curvature(image, direction, rows, image * image)
        step = (size * noises * jnp.sqrt(square) - pull * slope) / square

        reach, unit = stored(
            jnp.stack([jnp.where(is_numeric, step, 1), jax.lax.rsqrt(length)]), length
        )
        shift = numeric.spread(reach) * direction
        new = fit.rows(rows.latents + jnp.pad(shift, ((utilities, 0), (0, 0))), indicators)
        new, logs = proposals.judge(new, rows, block)
        logs += jnp.log(new.scales / rows.scales)[utilities:] * ~proposals.is_loose
        square_back, slope_back, gain = curvature(image, direction, new, logs)
        noise_back = (pull * slope_back - step * square_back) / (size * jnp.sqrt(square_back))
        of_step = noises**2 - noise_back**2 + jnp.log(square_back / square)
        new_levels = nominal.sums(log_levels(new))
        gain += new_levels - old_levels
        gain += fit.log_remainder(*new[:2]) - fit.log_remainder(*rows[:2])
        gain += jnp.where(is_numeric, of_step / 2, 0) - jnp.log(accepting)
        accepted = stored(gain, new_levels) > 0

        def kept(new: Array, old: Array) -> Array:
            return jnp.where(parts.among(np.s_[: len(old)]).spread(accepted), new, old)

        is_latest = (jnp.arange(CARRIED)[:, None, None] == turn % CARRIED) & numeric.spread(
            is_numeric
        )
        latest = (each * numeric.spread(unit) for each in (direction, image))
        carried = Carried(*(jnp.where(is_latest, *e) for e in zip(latest, carried, strict=True)))
        return jax.tree.map(kept, new, rows), carried, jnp.where(accepted, new_levels, old_levels)

    if not len(turns.columns):
        return rows, Carried.none(proposals)
    start = rows, Carried.none(proposals), nominal.sums(log_levels(rows))
    return jax.lax.fori_loop(jnp.int32(0), turns.most, move, start)[:2]

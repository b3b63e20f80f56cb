"""Moves of one block's gaps that an analysis proposes, and the regressions accept.

They have the utilities and the outliers integrated out, so those are drawn after them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._analysis.families import Cox

from ..._core.random import draw_index
from ..regressions import Regressions
from ..state import RowBlocks

DRAWS = 6  # uniforms for each row
LEAP_SHARE = 0.15  # of the sweeps, in which covariates may leap
SPACING, REACH, SPREAD = 0.35, 13, 1.5  # of the lattice: in latent units, in points, and its prior


def move_analysed(
    uniforms: Float[Array, "draws rows"], latents: Array, block: RowBlocks, fit: Regressions
) -> Array:
    """Make those of the moves that this analysis needs."""
    if fit.outcome is None:
        return latents
    if isinstance(fit.outcome.outcome.family, Cox):
        latents = redraw_times(uniforms[:3], latents, block, fit)
    design = fit.outcome.outcome.design
    if not (design.may_turn and len(design.readings.ordered)):
        return latents
    is_due = (uniforms[3, 0] < LEAP_SHARE) & (block.turns.most > 0)
    return jax.lax.cond(is_due, lambda: leap(uniforms[4:], latents, block, fit), lambda: latents)


def leap(
    uniforms: Float[Array, "2 rows"], latents: Array, block: RowBlocks, fit: Regressions
) -> Array:
    """Move one of each row's missing ordered covariates to another point of a lattice through it.

    Under a square, two distant values explain the outcome, and no local move crosses between them.
    A point is proposed in proportion to the outcome's likelihood there and a wide normal.
    """
    outcome, equations = fit.outcome, fit.equations
    assert outcome
    indicators, values = equations.indicators(latents), equations.values(latents)
    is_covariate = (
        jnp.zeros(len(values), bool).at[outcome.outcome.design.readings.ordered].set(True)
    )
    is_missing = is_covariate[:, None] & block.is_gap[len(indicators) :]
    turn, for_point = jnp.divmod(uniforms[0] * is_missing.sum(0), 1)
    is_moving = is_missing & (jnp.cumsum(is_missing, 0) - 1 == turn)

    current = (latents[len(indicators) :] * is_moving).sum(0)
    position = jnp.rint(current / SPACING)
    points = current + SPACING * (
        np.arange(-REACH, REACH + 1, dtype=np.float32)[:, None] - position
    )

    def log_weight(point: Array) -> Array:
        residual = outcome.residual(latents, indicators, jnp.where(is_moving, point, values))
        return -(residual**2 + (point / SPREAD) ** 2) / 2

    weights = jax.lax.map(log_weight, points)
    chosen = draw_index(weights, for_point.astype(weights.dtype))
    ends = jnp.stack([chosen, jnp.clip(position + REACH, 0, 2 * REACH).astype(chosen.dtype)])
    new_weight, old_weight = jnp.take_along_axis(weights, ends, 0)
    moved = jnp.where(
        is_moving, jnp.take_along_axis(points, chosen[None], 0), latents[len(indicators) :]
    )
    proposal = jnp.concatenate([latents[: len(indicators)], moved.astype(latents.dtype)])
    new, old = jax.lax.map(fit.log_likelihoods, jnp.stack([proposal, latents]))
    accepted = (jnp.abs(position) <= REACH) & (
        jnp.log(uniforms[1]) < new - old - new_weight + old_weight
    )
    return jnp.where(accepted, proposal, latents)


def redraw_times(
    uniforms: Float[Array, "3 rows"], latents: Array, block: RowBlocks, fit: Regressions
) -> Array:
    """Propose a Cox model's missing times from that model, and accept them by the later columns.

    Local moves would seldom find, or leave, a day on which many rows are censored.
    """
    assert fit.outcome
    equations, family, nuisance = (
        fit.equations,
        fit.outcome.outcome.family,
        fit.outcome.parameters.nuisance,
    )
    assert isinstance(family, Cox)
    is_missing = block.is_gap[family.place]

    def redraw() -> Array:
        assert fit.outcome
        indicators = equations.indicators(latents)
        predictor = fit.outcome.predictor(indicators, equations.values(latents))
        times, is_event = family.ending(-jnp.log(uniforms[:2]), predictor, nuisance)

        def log_ratio(latents: Array) -> Array:
            proposed = family.log_density(family.outcome(latents, indicators), predictor, nuisance)
            return fit.log_likelihoods(latents) - proposed

        proposal = latents.at[family.place].set(times.astype(latents.dtype))
        new, old = jax.lax.map(log_ratio, jnp.stack([proposal, latents]))
        keeps_status = is_event == (family.outcome(latents, indicators)[2] > 0.5)
        return jnp.where(
            is_missing & keeps_status & (jnp.log(uniforms[2]) < new - old), proposal, latents
        )

    return jax.lax.cond(is_missing.any(), redraw, lambda: latents)

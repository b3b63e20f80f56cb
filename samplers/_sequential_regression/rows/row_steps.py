"""The exact draws for one block of rows: which residuals are outliers, the latent variables of the
known cells, and any factors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._sequential_regression.model import OUTLIER_SCALE

from ..._blocks.truncated_normal import inverted_truncated_normal
from ..._core.arrays import stored
from ..._core.random import as_normal
from ..regressions import Regressions, Rows, column_sums
from ..state import RowBlocks

LEAST_UTILITY = 1e-12  # of a chosen level; far from underflow, which rescaling could then cause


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


def latent_bounds(indicators: Array, block: RowBlocks, fit: Regressions) -> tuple[Array, Array]:
    """Return the least and the most that each latent variable may be, or NaN if it is held."""
    unbounded = fit.equations.is_passed_over(indicators) | (indicators > 0)
    tiny, infinity = np.float32(LEAST_UTILITY), np.float32(np.inf)
    low = jnp.concatenate([jnp.where(indicators > 0, tiny, -infinity), block.low])
    return low, jnp.concatenate([jnp.where(unbounded, infinity, 0), block.high])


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
    old, (low, high) = rows.latents, latent_bounds(rows.indicators, block, fit)
    # Fused with the joining of the bounds, the inversion below would not be vectorised.
    high, low = stored(jnp.stack([high, low]))

    # A tie lies within one piece of its margin, so there an error is linear in its latent variable.
    scales = rows.scales * outliers.weights
    means = old * scales - outliers.errors(rows.residuals)
    drawn = stored(inverted_truncated_normal(uniforms, low * scales - means, high * scales - means))
    latents = jnp.where(jnp.isnan(low), old, jnp.clip((means + drawn) / scales, low, high))
    return rows._replace(latents=latents, residuals=rows.residuals + (latents - old) * rows.scales)


def redraw_factors(
    uniforms: Float[Array, "factors rows"], rows: Rows, outliers: Outliers, fit: Regressions
) -> Rows:
    """Draw each factor in turn from its normal conditional, as every error is linear in it."""
    assert fit.equations.sections

    def draw(rows: Rows, inputs: tuple) -> tuple[Rows, None]:
        place, noises = inputs
        changes = fit.loadings(place)[:, None] * rows.inverse_spreads
        image = changes * outliers.weights
        square, slope = column_sums(image * jnp.stack([image, outliers.errors(rows.residuals)]))
        step = noises * jax.lax.rsqrt(square) - slope / square
        latents, residuals = rows.latents.at[place].add(step), rows.residuals + step * changes
        return rows._replace(latents=latents, residuals=residuals), None

    return jax.lax.scan(draw, rows, (fit.equations.sections.factors, as_normal(uniforms)))[0]

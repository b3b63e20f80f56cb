"""The sequential model's steps for the parameters, given every row's latent variables.

The equations are then independent weighted regressions, and each step serves all of them at once.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._sequential_regression.clusters import EFFECT_SCALE
from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.model import (
    OUTLIER_SCALE,
    SKEW_SCALE,
    SPREAD_COUNTS,
    SequentialRegressionPrior,
    prior_counts,
)

from ..._core.arrays import matmul, stored, total
from ..._core.random import as_normal, try_log_gammas
from ..sample import Sample
from ..state import SequentialRegressionState
from . import mean_steps, spread_steps


def draws(state: SequentialRegressionState, equations: Equations) -> list[tuple[int, ...]]:
    """Return the shapes of the uniforms that `update_spreads` takes, and then `draw_means`."""
    gammas = 3 * len(state.residual_sds) + state.weights.size + state.spread_weights.size
    return [(4, gammas), *spread_steps.draws(state), *mean_steps.draws(state, equations)]


def update_spreads(
    uniforms: Sequence[Array],
    state: SequentialRegressionState,
    sample: Sample,
    equations: Equations,
    prior: SequentialRegressionPrior,
) -> tuple[SequentialRegressionState, Sample]:
    """Draw the shares and weights, and then the spreads."""
    state, sample = draw_shares(uniforms[0], state, sample, equations, prior)
    if len(state.skews):
        state, sample = spread_steps.draw_spreads(uniforms[1:], state, sample, equations, prior)
    return state, sample


def draw_shares(
    uniforms: Float[Array, "4 draws"],
    state: SequentialRegressionState,
    sample: Sample,
    equations: Equations,
    prior: SequentialRegressionPrior,
) -> tuple[SequentialRegressionState, Sample]:
    """Draw all that needs only a few sums. If a gamma variable's draw fails, the old value stays.

    - The outliers' share is Beta(1 + outliers, 1 / odds + the other rows). Their mean is normal.
    - Each family's weights are Dirichlet(prior + the counts of its coefficients' normals).
    - A probit's utilities and its p coefficients are multiplied by g, with
      g² ~ Gamma((n + p)/2, (e′e + Σβ²/s²)/2), which speeds their mixing (Liu and Wu, 1999).
      The sds of any random intercepts count among those coefficients. Rows in units go without.
    """
    count, utilities = len(state.residual_sds), len(equations.levels)

    parts = sample.residuals**2, sample.is_outlier, sample.is_outlier * sample.residuals, 1
    cells = jnp.concatenate([sample.is_counted * each for each in parts], 1)
    by_block = matmul(cells, jnp.ones((cells.shape[2], 1)))
    squares, outliers, outlying_sums, rows = by_block.sum(0, float).reshape(4, count)
    normals = np.arange(state.weights.shape[1])
    is_chosen = (state.normals[..., None] == normals) & equations.allowed[..., None]
    counts = (equations.families == np.arange(len(state.weights))[:, None]) @ is_chosen.sum(
        1, float
    )
    is_chosen = (state.spread_normals[..., None] == normals) & equations._spread_allowed[..., None]
    effect_sds = jnp.zeros((0, count)) if state.effect_sds is None else state.effect_sds
    shapes = [
        (rows + equations.allowed.sum(0) + len(effect_sds)) / 2,
        1 + outliers,
        1 / prior.outlier_odds + rows - outliers,
        (prior_counts(equations) + counts).ravel(),
        jnp.array(SPREAD_COUNTS) + is_chosen.sum((0, 1), float),
    ]
    logs, succeeded = try_log_gammas(uniforms[:3], jnp.concatenate(shapes))
    gammas, succeeded = stored(jnp.stack([jnp.exp(logs) + jnp.finfo(float).tiny, succeeded]))
    succeeded = succeeded > 0
    halved, outlying, ordinary = gammas[: 3 * count].reshape(3, count)
    is_drawn = succeeded[: 3 * count].reshape(3, count)

    penalty = ((state.coefficients / mean_steps.prior_sds(state, equations, prior)) ** 2).sum(0)
    penalty += total(effect_sds**2, 0) / EFFECT_SCALE**2
    is_probit = ~equations.has_free_variance & equations.allowed[0] & is_drawn[0]
    is_probit &= state.unit_settings is None
    factors = jnp.where(is_probit, jnp.sqrt(2 * halved / (squares + penalty)), 1)
    shares = outlying / (outlying + ordinary)
    weights = gammas[3 * count :].reshape(-1, len(normals))
    is_whole = succeeded[3 * count :].reshape(weights.shape).all(1, keepdims=True)
    old = jnp.vstack([state.weights, state.spread_weights])
    weights = jnp.where(is_whole, weights / total(weights)[:, None], old)
    precisions = outliers / OUTLIER_SCALE**2 + 1 / SKEW_SCALE**2
    skews = outlying_sums / OUTLIER_SCALE**2 + as_normal(uniforms[3, :count]) * jnp.sqrt(precisions)

    by_row = factors[:, None].astype(jnp.float32)
    state = state._replace(
        weights=weights[:-1],
        spread_weights=weights[-1:],
        coefficients=state.coefficients * factors,
        outlier_shares=jnp.where(is_drawn[1] & is_drawn[2], shares, state.outlier_shares),
        skews=(skews / precisions)[utilities:] * equations.is_uneven,
        latents=state.latents * by_row,
        effect_sds=effect_sds * factors if len(effect_sds) else None,
    )
    return state, sample._replace(residuals=sample.residuals * by_row)

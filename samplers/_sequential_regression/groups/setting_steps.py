"""The step for the settings of the units' levels, trends and series, with those integrated out."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._sequential_regression.equations import FAMILIES
from imputax.models._sequential_regression.model import SKEW_SCALE, SequentialRegressionPrior
from imputax.models._sequential_regression.unit_effects import (
    INNOVATION,
    Dynamics,
    UnitEffects,
    has_effects,
    laid_scales,
    settings_prior,
)

from ..._blocks.langevin import langevin_steps
from ..._core.arrays import matmul
from ..._core.random import Key, uniform
from ..parameters.mean_steps import prior_sds
from ..sample import Sample
from ..state import SequentialRegressionData, SequentialRegressionState
from .kalman import Evidence
from .unit_steps import effects_of

MOVING_SHARE = 0.75  # of the settings, which move together in a sweep
STRETCH_STEPS, MOST_STRETCHES = 48, 64  # into which the lanes are cut, to estimate the information


def move_settings(
    key: Key,
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> tuple[SequentialRegressionState, Sample]:
    """Move each equation's position: the change in its log σ, and then its "unit_settings".

    The outliers' mean stays as it is in latent units, so `skews` are divided by σ's factor.
    Likewise the series' larger inputs are divided by the factor of its innovations' spread.
    """
    units, equations, utilities = data.units, data.equations, len(data.equations.levels)
    centres, sds = settings_prior(units)
    start = jnp.vstack([jnp.zeros(len(equations.columns)), state.unit_settings]).T
    spread = 1 + min(INNOVATION, len(sds) - 1)  # without a time there are no inputs to divide
    is_input = (equations.families == FAMILIES.index("lag"))[:, None] & (state.normals > 0)
    inputs = state.coefficients * is_input * equations.allowed
    squares = ((inputs / prior_sds(state, equations, prior)) ** 2).sum(0)
    counts, skews = (inputs != 0).sum(0), jnp.pad(state.skews, (utilities, 0))

    def log_prior(position: Float[Array, "equations settings"]) -> tuple[Array, Array]:
        """Return it with the Jacobians, summed and by equation."""
        change, wider = position[:, 0], (position - start)[:, spread]
        total = (state.residual_sds * jnp.exp(change) / prior.residual_scale) ** 2
        total += (skews * jnp.exp(-change) / SKEW_SCALE) ** 2 + squares * jnp.exp(-2 * wider)
        total += (((position[:, 1:] - centres.T) / sds.T) ** 2).sum(1)
        logs = (skews == 0) * change - counts * wider - total / 2
        return logs.sum(), logs

    likelihood = _likelihood(state, sample, data, inputs, spread)
    of_priors = np.r_[2, sds[:, 0] ** -2] + 2 * counts[:, None] * (
        np.arange(1 + len(sds)) == spread
    )

    def density(position: Array) -> tuple[Array, Array, Array]:
        logs, gradient, information = likelihood(position)
        slopes, priors = jax.grad(log_prior, has_aux=True)(position)
        information += of_priors[:, None] * np.eye(1 + len(sds))
        return logs + priors, gradient + slopes, information

    keys, applies = jax.random.split(key), has_effects(units, equations)
    is_free = (uniform(keys[0], start.shape) < MOVING_SHARE) & applies[:, None]
    is_free = is_free.at[:, 0].set(is_free[:, 0] & equations.has_free_variance)
    moved = langevin_steps(keys[1], density, start, is_free)

    factors = jnp.exp(moved[:, 0])
    state = state._replace(
        unit_settings=moved[:, 1:].T,
        coefficients=state.coefficients + inputs * jnp.expm1((start - moved)[:, spread]),
        residual_sds=state.residual_sds * factors,
        skews=state.skews / factors[utilities:],
    )
    return state, sample.with_wider_spreads(factors[:, None])


def _likelihood(
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    inputs: Float[Array, "terms equations"],
    spread: int,
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """Return the function that gives each log likelihood, its gradient and its rough information.

    Each stretch of each lane has its own copy of the position, so one gradient gives all their
    scores. The information is the scores' sum of squares.
    """
    units, equations, (steps, lanes) = data.units, data.equations, data.units.rows.shape
    evidence, effects = Evidence.of(sample, state, units), effects_of(state, data, sample.columns)
    divided = effects_of(state._replace(coefficients=inputs), data, sample.columns).inputs
    scales = laid_scales(state.unit_scales, units, equations)
    first_spread = state.unit_settings[spread - 1, :, None].astype(jnp.float32)
    stretches = min(math.ceil(steps / STRETCH_STEPS), MOST_STRETCHES)
    is_within = np.arange(steps) * stretches // steps == np.arange(stretches)[:, None]
    shares = matmul(is_within, units.is_used[:, 0]).ravel()
    shares /= shares.sum()

    def log_likelihoods(copies: Array) -> tuple[Array, Array]:
        by_step = copies[:, is_within.argmax(0)] if stretches > 1 else copies
        factors, dynamics = jnp.exp(-by_step[0]), Dynamics.of(by_step[1:], scales, units, equations)
        scaled = evidence._replace(
            roots=evidence.roots * factors,
            log_roots=-evidence.counts * by_step[0],
            scatter=evidence.scatter * factors**2,
        )
        moved = effects.inputs + divided * jnp.expm1(first_spread - by_step[spread])
        logs = scaled.log_likelihoods(UnitEffects(dynamics, effects.between, moved))
        logs = matmul(is_within, logs.reshape(steps, -1)).reshape(stretches, -1, lanes)
        return logs.sum(), logs.sum((0, 2), float)

    def likelihood(position: Float[Array, "equations settings"]) -> tuple[Array, Array, Array]:
        count, size = position.shape
        copies = position.T[:, None, :, None].astype(jnp.float32)
        copies = jnp.broadcast_to(copies, (size, stretches, count, lanes))
        scores, logs = jax.grad(log_likelihoods, has_aux=True)(copies)
        scores = scores.transpose(2, 0, 1, 3).reshape(count, size, -1)
        gradient = scores.sum(2, float)
        scores -= (gradient[..., None] * shares).astype(scores.dtype)
        products = matmul(scores, scores.mT).astype(float)
        # Few stretches would leave some directions without any information.
        return logs, gradient, products * (1 + np.eye(size) * size / len(shares) / 8)

    return likelihood

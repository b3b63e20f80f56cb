"""The step for the settings of the units' levels, trends and series, with those integrated out."""

import math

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
from ..mean_steps import prior_sds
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
    """Move each equation's "unit_settings" together with its log σ.

    The outliers' mean stays as it is in latent units, so `skews` are divided by σ's factor.
    Likewise the series' larger inputs are divided by the factor of its innovations' spread.
    """
    units, equations, utilities = data.units, data.equations, len(data.equations.levels)
    evidence, effects = Evidence.of(sample, state, units), effects_of(state, data, sample.columns)
    (steps, lanes), (centres, sds) = units.rows.shape, settings_prior(units)
    stretches = min(math.ceil(steps / STRETCH_STEPS), MOST_STRETCHES)
    is_within = np.arange(steps) * stretches // steps == np.arange(stretches)[:, None]
    skews, scales = (
        jnp.pad(state.skews, (utilities, 0)),
        laid_scales(state.unit_scales, units, equations),
    )

    is_input = (equations.families == FAMILIES.index("lag"))[:, None] & (state.normals > 0)
    inputs = state.coefficients * is_input * equations.allowed
    squares, count = (
        ((inputs / prior_sds(state, equations, prior)) ** 2).sum(0),
        (inputs != 0).sum(0),
    )
    larger = effects_of(state._replace(coefficients=inputs), data, sample.columns).inputs
    spread = 1 + min(INNOVATION, len(sds) - 1)  # without a time it has no inputs to divide
    is_spread = np.arange(1 + len(sds)) == spread

    def log_likelihoods(copies: Array) -> tuple[Array, Array]:
        by_step = copies[:, is_within.argmax(0)] if stretches > 1 else copies
        factors, dynamics = jnp.exp(-by_step[0]), Dynamics.of(by_step[1:], scales, units, equations)
        scaled = evidence._replace(
            roots=evidence.roots * factors,
            log_roots=-evidence.counts * by_step[0],
            scatter=evidence.scatter * factors**2,
        )
        change = larger * jnp.expm1(start[:, spread, None].astype(jnp.float32) - by_step[spread])
        logs = scaled.log_likelihoods(
            UnitEffects(dynamics, effects.between, effects.inputs + change)
        )
        logs = matmul(is_within, logs.reshape(steps, -1)).reshape(stretches, -1, lanes)
        return logs.sum(), logs.sum((0, 2), float)

    def density(position: Float[Array, "equations settings"]) -> tuple[Array, Array, Array]:
        shape = (position.shape[1], stretches, len(position), lanes)
        copies = jnp.broadcast_to(position.T[:, None, :, None].astype(jnp.float32), shape)
        scores, logs = jax.grad(log_likelihoods, has_aux=True)(copies)
        scores = scores.transpose(2, 0, 1, 3).reshape(*position.shape, -1)

        change, apart = position[:, 0], (position[:, 1:] - centres.T) / sds.T
        of_sd = (state.residual_sds * jnp.exp(change) / prior.residual_scale) ** 2
        of_skew = (skews * jnp.exp(-change) / SKEW_SCALE) ** 2
        jacobian = 1 - (skews != 0)
        logs += jacobian * change - (of_sd + of_skew + (apart**2).sum(1)) / 2
        slopes = jnp.hstack([(jacobian - of_sd + of_skew)[:, None], -apart / sds.T])
        wider = position[:, spread] - start[:, spread]
        logs -= count * wider + squares * jnp.exp(-2 * wider) / 2
        slopes += is_spread * (squares * jnp.exp(-2 * wider) - count)[:, None]
        total = scores.sum(2, float)
        scores -= (total[..., None] * shares).astype(scores.dtype)
        products = jnp.einsum("eal,ebl->eab", scores, scores, precision="highest")
        # Few stretches would leave some directions without any information.
        ridge = products * np.eye(position.shape[1]) * (position.shape[1] / len(shares) / 8)
        return logs, total + slopes, products + ridge + np.eye(len(is_spread)) * of_priors[:, None]

    shares = matmul(is_within, units.is_used[:, 0]).ravel()
    shares /= shares.sum()
    start = jnp.vstack([jnp.zeros(len(skews)), state.unit_settings]).T
    keys, of_priors = (
        jax.random.split(key),
        np.r_[2, sds[:, 0] ** -2] + 2 * is_spread * count[:, None],
    )
    is_free = (uniform(keys[0], start.shape) < MOVING_SHARE) & has_effects(units, equations)[
        :, None
    ]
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

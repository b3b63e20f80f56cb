"""The steps for the units' scales, with the units' effects integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imputax.models._sequential_regression.model import SequentialRegressionPrior
from imputax.models._sequential_regression.unit_effects import (
    INNOVATION,
    SCALE_PRIOR,
    SETTINGS_PRIOR,
    UnitEffects,
    has_effects,
    laid_scales,
)
from imputax.models._sequential_regression.units import summed

from ..._core.random import Key, as_normal, uniform
from ..sample import Sample
from ..state import SequentialRegressionData, SequentialRegressionState
from .kalman import Evidence
from .unit_steps import effects_of

SCALE_WALKS, SCALE_STEP = 1, 2.0  # in a sweep, and their size in rough posterior sds
VARIANCE_WALKS = 6


def move_scales(
    key: Key,
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
) -> tuple[SequentialRegressionState, Sample]:
    """Give the log scales random-walk steps."""
    units, equations = data.units, data.equations
    effects, first = effects_of(state, data, sample.columns), state.unit_scales
    sizes = SCALE_STEP * jax.lax.rsqrt(2 * units.sizes + 1 / state.scale_variances)

    def scaled(logs: Array) -> tuple[Sample, UnitEffects]:
        factors, loadings = laid_scales(logs - first, units, equations), effects.dynamics.loadings
        loadings = loadings.at[0].multiply(factors) if units.timing else loadings
        dynamics = effects.dynamics._replace(loadings=loadings)
        return sample.with_wider_spreads(units.in_blocks(factors)), effects._replace(
            dynamics=dynamics
        )

    def walk(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (logs, old), (is_start, uniforms) = carry, inputs
        trial = logs + ~is_start * sizes * as_normal(uniforms[0])
        rows, theirs = scaled(trial)
        new = Evidence.of(rows, state, units).log_likelihoods(theirs)
        new = summed(new, units.members, len(logs)) - trial**2 / state.scale_variances / 2
        accepted = is_start | (jnp.log(uniforms[1]) < new - old)
        return (jnp.where(accepted, trial, logs), jnp.where(accepted, new, old)), None

    turns = np.arange(1 + SCALE_WALKS) == 0, uniform(key, (1 + SCALE_WALKS, 2, *first.shape))
    logs = jax.lax.scan(walk, (first, first), turns)[0][0]
    return state._replace(unit_scales=logs), scaled(logs)[0]


def fit_scales(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> SequentialRegressionState:
    """Trade a common factor of the scales against σ and λ, and move the log scales' variance.

    Neither changes any row's density. The factor is proposed from the scales' prior, and accepted
    by the priors of σ and λ.
    """
    logs, variances = state.unit_scales, state.scale_variances
    uniforms, settings = uniform(key, (2 + 2 * VARIANCE_WALKS, len(variances))), state.unit_settings
    shifts = logs.mean(0) + as_normal(uniforms[0]) * jnp.sqrt(variances / len(logs))
    applies = has_effects(data.units, data.equations) & data.equations.has_free_variance
    gains = shifts - (state.residual_sds / prior.residual_scale) ** 2 * jnp.expm1(2 * shifts) / 2
    if data.units.timing:
        centre, sd = SETTINGS_PRIOR[INNOVATION]
        gains -= shifts * (settings[INNOVATION] - centre + shifts / 2) / sd**2
    shifts *= applies & (jnp.log(uniforms[1]) < gains)

    return state._replace(
        unit_scales=logs - shifts,
        scale_variances=_walk_variances(uniforms[2:], variances, logs - shifts),
        residual_sds=state.residual_sds * jnp.exp(shifts),
        unit_settings=settings + shifts * (np.arange(len(settings)) == INNOVATION)[:, None],
    )


def _walk_variances(uniforms: Array, variances: Array, logs: Array) -> Array:
    """Take random-walk steps on the logits of the variances, given the log scales."""
    squares, (centre, sd) = (logs**2).sum(0), SCALE_PRIOR

    def log_density(logits: Array) -> Array:
        inverses = 1 + jnp.exp(-logits)
        return (
            len(logs) * jnp.log(inverses) - squares * inverses - ((logits - centre) / sd) ** 2
        ) / 2

    def walk(old: Array, uniforms: Array) -> tuple[Array, None]:
        new = old + SCALE_STEP * (2 / len(logs)) ** 0.5 * as_normal(uniforms[0])
        return jnp.where(jnp.log(uniforms[1]) < log_density(new) - log_density(old), new, old), None

    start = jax.scipy.special.logit(variances)
    return jax.nn.sigmoid(jax.lax.scan(walk, start, uniforms.reshape(-1, 2, len(start)))[0])

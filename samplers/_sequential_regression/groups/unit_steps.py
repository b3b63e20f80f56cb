"""The steps for the units' parameters and effects, given the latent variables and the outliers.

All but the last have the units' effects integrated out. Otherwise those would hold in place the
coefficients of whatever varies mostly between units, and the residual sd of a smooth series.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.forms import map_each
from imputax.models._sequential_regression.model import SKEW_SCALE, SequentialRegressionPrior
from imputax.models._sequential_regression.unit_effects import (
    Dynamics,
    UnitEffects,
    context_terms,
    has_effects,
    laid_scales,
    settings_prior,
)

from ..._blocks.langevin import langevin_steps
from ..._core.arrays import matmul, pick
from ..._core.random import Key, uniform
from ..sample import Sample, design_places, offered_columns, rows_in_pieces
from ..state import SequentialRegressionData, SequentialRegressionState
from .cluster_steps import Sums, update_groupings
from .kalman import Evidence, Gains, draw_variables, of_owners, pooled, whiten

MOVING_SHARE = 0.75  # of the settings, which move together in a sweep
STRETCH_STEPS, MOST_STRETCHES = 48, 64  # into which the lanes are cut, to estimate the information


def effects_of(
    state: SequentialRegressionState, data: SequentialRegressionData, columns: Array
) -> UnitEffects:
    """Return the units' part of the model, given the rows' indicators and values."""
    return state.unit_variables.effects(columns, state.coefficients, data.units, data.equations)


def move_settings(
    key: Key,
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    prior: SequentialRegressionPrior,
) -> tuple[SequentialRegressionState, Sample]:
    """Move each equation's "unit_settings" together with its log σ.

    The outliers' mean stays as it is in latent units, so `skews` are divided by σ's factor.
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

    def log_likelihoods(copies: Array) -> tuple[Array, Array]:
        by_step = copies[:, is_within.argmax(0)] if stretches > 1 else copies
        factors, dynamics = jnp.exp(-by_step[0]), Dynamics.of(by_step[1:], scales, units, equations)
        scaled = evidence._replace(
            roots=evidence.roots * factors,
            log_roots=-evidence.counts * by_step[0],
            scatter=evidence.scatter * factors**2,
        )
        logs = scaled.log_likelihoods(effects._replace(dynamics=dynamics))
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
        total = scores.sum(2, float)
        scores -= (total[..., None] * shares).astype(scores.dtype)
        squares = jnp.einsum("eal,ebl->eab", scores, scores, precision="highest")
        # Few stretches would leave some directions without any information.
        ridge = squares * np.eye(position.shape[1]) * (position.shape[1] / len(shares) / 8)
        return logs, total + slopes, squares + ridge + np.diag(np.r_[2, sds[:, 0] ** -2])

    shares = matmul(is_within, units.is_used[:, 0]).ravel()
    shares /= shares.sum()
    start = jnp.vstack([jnp.zeros(len(skews)), state.unit_settings]).T
    keys = jax.random.split(key)
    is_free = (uniform(keys[0], start.shape) < MOVING_SHARE) & has_effects(units, equations)[
        :, None
    ]
    is_free = is_free.at[:, 0].set(is_free[:, 0] & equations.has_free_variance)
    moved = langevin_steps(keys[1], density, start, is_free)

    factors = jnp.exp(moved[:, 0])
    state = state._replace(
        unit_settings=moved[:, 1:].T,
        residual_sds=state.residual_sds * factors,
        skews=state.skews / factors[utilities:],
    )
    return state, sample.with_wider_spreads(factors[:, None])


def whitened_products(
    chosen: Int[Array, "equations size"],
    is_free: Bool[Array, "equations size"],
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
) -> tuple[Float[Array, "equations _ _"], Float[Array, "pieces numeric"]]:
    """Do as `cross_products` does, with X′V⁻¹X for the covariance V within units."""
    units, equations = data.units, data.equations
    evidence, effects = Evidence.of(sample, state, units), effects_of(state, data, sample.columns)
    places, count = design_places(chosen, is_free, state), len(chosen)
    first_lag = equations._row_terms + count
    is_lag = ((places >= first_lag) & (places < len(state.coefficients)))[..., None]
    is_error = (np.arange(places.shape[1]) == places.shape[1] - 1)[:, None]

    def offered_of(rows: tuple[Array, ...]) -> Array:
        return offered_columns(*rows[:3], equations, rows[3])

    columns, size = units.laid(sample.columns), places.shape[1]
    errors, context = evidence.means - effects.between, context_terms(columns, units, equations)
    offered = map_each(offered_of, (units.laid(sample.latents), columns, errors, context))
    gains = whiten(effects.dynamics, evidence.roots, errors[:, None], effects.pushes(0))[1]
    products, shifts = jnp.zeros((count, size, size)), None
    if units.owners is not None:
        products, shifts = _of_rejected(offered_of, places, sample, state, data, evidence)
        shifts = (shifts * ~is_error).swapaxes(0, 1)

    def of_equation(inputs: tuple) -> Array:
        places, is_lag, by_step = inputs

        def add(carry: tuple, step: tuple) -> tuple[tuple, None]:
            (number, shift, roots, gains, of_series), means = step, []
            design, pushes = pick(offered, number, places), 0.0
            design += 0 if shift is None else shift
            if units.timing:
                pushes = of_series[0] * (is_error * of_series[1] - is_lag * design)
            design *= ~is_lag * roots
            for own, old in zip(zip(*gains, strict=True), carry[0], strict=True):
                new, design = Gains(*own).step(old, design, pushes)
                means, pushes = [*means, new], 0.0
            return (means, carry[1] + matmul(design, design.T)), None

        means = [jnp.zeros((size, errors.shape[2]), jnp.float32)] * len(gains.scales)
        steps = jnp.arange(len(offered), dtype=jnp.int32), *by_step
        return jax.lax.scan(add, (means, jnp.zeros((size, size))), steps)[0][1]

    def unless_idle(inputs: tuple) -> Array:
        return jax.lax.cond(inputs[0], of_equation, lambda _: jnp.zeros((size, size)), inputs[1:])

    roots, *of_series = jax.tree.map(
        lambda laid: laid.swapaxes(0, 1), (evidence.roots, effects.dynamics.gains, effects.inputs)
    )
    by_step = shifts, roots, [each.transpose(2, 1, 0, 3) for each in gains], of_series
    products += map_each(unless_idle, (equations.allowed[0], places, is_lag, by_step))
    return products, rows_in_pieces(sample, equations)


def _of_rejected(
    offered_of: Callable,
    places: Array,
    sample: Sample,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    evidence: Evidence,
) -> tuple[Array, Array]:
    """Return the products of the rows about their places' means, and each mean less its own row."""
    units, own = data.units, len(data.units.places)
    errors, roots = sample.errors(state.skews)
    cells, weights = (sample.latents, sample.columns, errors), (roots**2 * sample.is_counted)[own:]
    nothing = jnp.zeros((data.equations.context_scales.size, errors.shape[2]), jnp.float32)
    designs = jax.vmap(lambda *rows: pick(offered_of((*rows, nothing)), places))
    apart = designs(*(each[own:] for each in cells)) - designs(
        *(of_owners(e, units) for e in cells)
    )
    weighted = apart * weights[:, :, None]
    flat = jnp.pad(jax.lax.collapse(weighted, 1, 3), ((own, 0), (0, 0), (0, 0)))
    sums = pooled(flat, units).reshape(len(units.rows), *apart.shape[1:3], -1)
    shifts = sums / jnp.where(evidence.roots > 0, evidence.roots**2, 1)[:, :, None]
    squares, explained = (
        jnp.einsum("bear,becr->eac", *each, precision="highest").astype(float)
        for each in ((weighted, apart), (sums, shifts))
    )
    return squares - explained, shifts


def draw_effects(
    key: Key,
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    fits_sds: bool = False,
) -> tuple[SequentialRegressionState, Sample]:
    """Draw the effects of the groupings that hold whole units, and then the units' own.

    The sample that is returned has all the effects taken off its residuals.
    """
    units, clustering, keys = data.units, data.clustering, jax.random.split(key)
    evidence, effects = Evidence.of(sample, state, units), effects_of(state, data, sample.columns)
    change: Any = 0.0
    if clustering and len(clustering.nesting):
        columns = jnp.stack([evidence.means - effects.between, jnp.ones_like(evidence.means)], 1)
        whitened = whiten(effects.dynamics, evidence.roots, columns, effects.pushes(0))[0]
        errors, ones = jnp.unstack(whitened, axis=1)
        sums = Sums(*(by_row(each, sample, data) for each in (ones * ones, ones * errors)))
        state, change = update_groupings(
            keys[0], state, clustering, sums, clustering.nesting, fits_sds
        )
        evidence = evidence._replace(means=evidence.means - units.laid(change))
    drawn, innovations = draw_variables(keys[1], evidence, effects, units)
    offsets = units.in_blocks(effects.offsets(drawn, innovations, units))
    residuals = sample.residuals - (offsets + change) * sample.inverse_spreads
    drawn, innovations = jax.tree.map(lambda each: each.astype(float), (drawn, innovations))
    state = state._replace(unit_effects=drawn, innovations=innovations)
    return state, sample._replace(residuals=residuals)


def by_row(laid: Array, sample: Sample, data: SequentialRegressionData) -> Array:
    """Give what each place holds to the table's row there, and zero to any other row."""
    is_own = np.arange(len(sample.latents))[:, None, None] < len(data.units.places)
    return data.units.in_blocks(laid) * (is_own & data.blocks.is_real[:, None])

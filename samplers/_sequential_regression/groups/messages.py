"""Parting the rows of a unit, so that all can move at once as independent rows do.

Each standard normal η or e₀ is a sum of terms that belong to different rows. It is split at random
into independent normal shares, one for each term. Given those, a row has only its own shares to
answer to, and they tell it where its series and its columns should lie. Its series is then
integrated out of its moves, which could otherwise go no further than the residual sd allows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imputax.models._sequential_regression.model import OUTLIER_SCALE
from imputax.models._sequential_regression.unit_effects import UnitEffects
from imputax.models._sequential_regression.units import Units

from ..._core.arrays import matmul, stored
from ..._core.random import Key, as_normal, uniform
from ..regressions import Regressions, Surroundings
from ..rows.row_steps import draw_outliers
from ..sample import evaluate
from ..state import SequentialRegressionData, SequentialRegressionState
from .cluster_steps import Sums, update_crossing
from .kalman import Evidence
from .unit_steps import by_row, effects_of

LAG_SHARE = 0.3  # a lag's share of η, for coefficients of length one, beside 1 for the series'


def part_rows(
    key: Key,
    state: SequentialRegressionState,
    data: SequentialRegressionData,
    fits_sds: bool | None = None,
) -> tuple[SequentialRegressionState, Regressions, Array]:
    """Draw the outliers and the shares. Return the regressions given those, and the outliers.

    Unless `fits_sds` is `None`, the groupings that cut across units are updated on the way. The
    units' effects must be drawn afresh once the rows have moved.
    """
    keys, units, clustering = jax.random.split(key, 4), data.units, data.clustering
    fit = Regressions.of(state, data)
    sample = evaluate(state.latents, fit, data)
    effects = effects_of(state, data, sample.columns)
    offsets = effects.offsets(state.unit_effects, state.innovations, units)
    residuals = sample.residuals - units.in_blocks(offsets) * sample.inverse_spreads
    is_outlier = draw_outliers(uniform(keys[0], residuals.shape), residuals, fit).weights < 1
    sample = sample._replace(is_outlier=is_outlier)

    # Each message is a precision, and that times the change which it asks for.
    scales = data.equations.context_scales
    inputs = state.coefficients[-scales.size :] * scales.reshape(-1, 1)
    inputs = jnp.concatenate(inputs.reshape(*scales.shape, -1).mT).astype(jnp.float32)
    messages, variances = [_of_level(keys[1], state, units)], jnp.zeros_like(offsets)
    if units.timing:
        (precisions, pulls), *of_lags = _of_series(keys[2], state, effects, units)
        messages += of_lags
        variances = effects.dynamics.loadings[0] ** 2 / precisions
        offsets += effects.dynamics.loadings[0] * pulls / precisions

    if clustering and len(clustering.crossing) and fits_sds is not None:
        evidence = Evidence.of(sample, state, units)
        weights = evidence.roots**2 / (1 + variances * evidence.roots**2)
        sums = (
            by_row(each, sample, data) for each in (weights, weights * (evidence.means - offsets))
        )
        state, change = update_crossing(keys[3], state, data, Sums(*sums), fits_sds)
        sample = sample._replace(residuals=sample.residuals - change * sample.inverse_spreads)
        fit = Regressions.of(state, data)
    if units.owners is not None:
        is_rejected = np.arange(len(is_outlier))[:, None, None] >= len(units.places)
        others = Evidence.of(
            sample._replace(is_counted=sample.is_counted & is_rejected), state, units
        )
        variances /= 1 + variances * others.roots**2
        offsets += variances * others.roots**2 * (others.means - offsets)

    precisions, pulls = (jnp.concatenate(each, 1) for each in zip(*messages, strict=True))
    changes = units.in_blocks(pulls / jnp.where(precisions > 0, precisions, 1))
    sds = state.residual_sds[:, None].astype(jnp.float32)
    surroundings = Surroundings(
        shifts=is_outlier * fit.skews * sds,
        sds=jnp.where(is_outlier, OUTLIER_SCALE * sds, sds),
        variances=units.in_blocks(variances),
        targets=matmul(inputs, sample.columns) + changes,
        precisions=units.in_blocks(precisions),
    )
    typical = (variances * units.is_used).sum((0, 2)) / units.is_used.sum(dtype=jnp.float32)
    fit = fit.surrounded(surroundings, inputs, units.in_blocks(offsets), typical)
    return state, fit, is_outlier


def _of_level(key: Key, state: SequentialRegressionState, units: Units) -> tuple[Array, Array]:
    """Return the messages on b′x. With the level held, e₀ has the term −b′x̄ / τ₀."""
    sds = jnp.exp(state.unit_settings[0]) * jnp.ones_like(units.sizes)
    by_unit = 1 / (units.sizes * sds**2), state.unit_effects[0] / (units.sizes * sds)
    return _to_rows(key, units, *(each.astype(jnp.float32)[units.members].mT for each in by_unit))


def _to_rows(key: Key, units: Units, precisions: Array, pulls: Array) -> tuple[Array, Array]:
    """Split a message on a mean over each unit's rows. It is given over their number."""
    noises = stored(as_normal(uniform(key, pulls.shape)))
    return precisions, pulls + jnp.sqrt(precisions) * (noises - units.means(noises))


def _of_series(
    key: Key, state: SequentialRegressionState, effects: UnitEffects, units: Units
) -> list[tuple[Array, Array]]:
    """Return the messages on a, on c′x, on d′x and on f′x.

    η has two terms in each: one from its own row, and one from the last, the next or all of them.
    """
    decays, sds, keys = effects.dynamics.decays[0], effects.dynamics.sds[0], jax.random.split(key)
    count, gains, ones = len(state.residual_sds), effects.dynamics.gains / sds, jnp.ones_like(sds)
    lengths = jnp.sqrt((state.coefficients[-3 * count :].reshape(3, count, -1) ** 2).sum(1))
    lengths = LAG_SHARE * lengths[..., None].astype(jnp.float32) + 1e-4
    has_last, has_next = ones * ~units.is_first, units.following(ones)
    # The slope of η in each term, and the term's rough size.
    terms = [(1 / sds, ones), (-decays / sds, abs(decays))]
    for factor, length in zip((has_last, has_next, -ones), lengths, strict=True):
        terms += [(sign * factor * gains, abs(factor) * length) for sign in (1, -1)]
    slopes, sizes = (jnp.stack(each) for each in zip(*terms, strict=True))
    weights = stored((sizes + 1e-6) / sum(sizes + 1e-6))
    noises = stored(jnp.sqrt(weights) * as_normal(uniform(keys[0], weights.shape)))
    shares = noises + weights * (state.innovations.astype(jnp.float32) - sum(noises))
    messages = stored(jnp.stack([slopes**2, -slopes * shares], 1) / weights[:, None])
    sent = [
        *([*map(units.following, each)] for each in messages[1:4:2]),
        [*map(units.preceding, messages[5])],
        _to_rows(keys[1], units, *map(units.means, messages[7])),
    ]
    return [
        (own[0] + other[0], own[1] + other[1])
        for own, other in zip(messages[::2], sent, strict=True)
    ]


def with_own_rows(
    state: SequentialRegressionState, latents: Array, data: SequentialRegressionData
) -> SequentialRegressionState:
    """Replace the table's rows, which any rejected ones follow, and share the constants again."""
    return state._replace(latents=data.units.shared(state.latents.at[: len(latents)].set(latents)))

"""Parting the rows of a unit, so that all can move at once as independent rows do.

Each standard normal η or e₀ is a sum of terms that belong to different rows. It is split at random
into independent normal shares, one for each term. Given those, a row has only its own shares to
answer to, and they tell it where its series and its columns should lie. Its series is then
integrated out of its moves, which could otherwise go no further than the residual sd allows.
"""

from typing import Any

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
from ..row_steps import draw_outliers
from ..sample import evaluate
from ..state import SequentialRegressionData, SequentialRegressionState
from .cluster_steps import Sums, update_groupings
from .kalman import Evidence
from .unit_steps import by_row, effects_of

LAG_SHARE = 0.3  # a lag's share of η, for coefficients of length one, beside 1 for the series'


def part_rows(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData, fits_sds: Any = None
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
        state, change = update_groupings(
            keys[3], state, clustering, Sums(*sums), clustering.crossing, fits_sds
        )
        sample = sample._replace(residuals=sample.residuals - change * sample.inverse_spreads)
        fit = fit._replace(intercepts=fit.intercepts + change)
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
    return (
        state,
        fit.surrounded(surroundings, inputs, units.in_blocks(offsets), typical),
        is_outlier,
    )


def _of_level(key: Key, state: SequentialRegressionState, units: Units) -> tuple[Array, Array]:
    """Return the messages on b′x. With the level held, each of n rows has −b′x / (n τ₀) of e₀."""
    sizes, sds = units.sizes[units.members].mT, jnp.exp(state.unit_settings[0, :, None])
    of_unit, sds = state.unit_effects[0][units.members].mT, sds.astype(jnp.float32)
    noises = as_normal(uniform(key, of_unit.shape))
    shares = of_unit.astype(jnp.float32) / sizes + (noises - units.means(noises)) / jnp.sqrt(sizes)
    return 1 / (sizes * sds**2), shares / sds


def _of_series(
    key: Key, state: SequentialRegressionState, effects: UnitEffects, units: Units
) -> list[tuple[Array, Array]]:
    """Return the messages on a, on c′x and on d′x.

    η has two terms in each: one from its own row, and one from the last row or the next.
    """
    decays, sds, count = (
        effects.dynamics.decays[0],
        effects.dynamics.sds[0],
        len(state.residual_sds),
    )
    lengths = jnp.sqrt((state.coefficients[-2 * count :].reshape(2, count, -1) ** 2).sum(1))
    of_lag, of_lead = LAG_SHARE * lengths[..., None].astype(jnp.float32) + 1e-4
    has_last, has_next = ~units.is_first, units.following(jnp.ones_like(sds))
    gains = effects.dynamics.gains / sds
    # For each of the three, the slopes of η in its own row's and in the other's, and their sizes.
    terms: list[tuple[Any, ...]] = [
        (1 / sds, -decays / sds, jnp.ones_like(gains), decays),
        (gains * has_last, -gains * has_last, *[of_lag * has_last] * 2),
        (gains * has_next, -gains * has_next, *[of_lead * has_next] * 2),
    ]
    slopes, sizes = (
        jnp.stack([term[part] for term in terms for part in pair]) for pair in ((0, 1), (2, 3))
    )
    sizes = sizes + 1e-6
    weights = stored(sizes / sum(sizes))
    noises = stored(jnp.sqrt(weights) * as_normal(uniform(key, weights.shape)))
    shares = noises + weights * (state.innovations.astype(jnp.float32) - sum(noises))
    messages = stored(jnp.stack([slopes**2, -slopes * shares], 1) / weights[:, None])
    passing = units.following, units.following, units.preceding
    return [
        (own[0] + sent(other[0]), own[1] + sent(other[1]))
        for own, other, sent in zip(messages[::2], messages[1::2], passing, strict=True)
    ]


def with_own_rows(
    state: SequentialRegressionState, latents: Array, data: SequentialRegressionData
) -> SequentialRegressionState:
    """Replace the table's rows, which any rejected ones follow, and share the constants again."""
    return state._replace(latents=data.units.shared(state.latents.at[: len(latents)].set(latents)))

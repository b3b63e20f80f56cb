"""The steps for the coefficients of rows in units, and for the units' effects.

The first has the effects integrated out. Otherwise those would hold in place the coefficients of
whatever varies mostly between units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.forms import map_each
from imputax.models._sequential_regression.unit_effects import (
    UnitEffects,
    context_terms,
)

from ..._core.arrays import matmul, pick
from ..._core.random import Key
from ..sample import Sample, offered_columns
from ..state import SequentialRegressionData, SequentialRegressionState
from .cluster_steps import Sums, update_groupings
from .kalman import Evidence, Gains, draw_variables, of_owners, pooled, whiten


def effects_of(
    state: SequentialRegressionState, data: SequentialRegressionData, columns: Array
) -> UnitEffects:
    """Return the units' part of the model, given the rows' indicators and values."""
    return state.unit_variables.effects(columns, state.coefficients, data.units, data.equations)


def whitened_products(
    places: Int[Array, "equations size"],
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
) -> Float[Array, "equations size size"]:
    """Do as `cross_products` does, with X′V⁻¹X for the covariance V within units."""
    units, equations = data.units, data.equations
    evidence, effects = Evidence.of(sample, state, units), effects_of(state, data, sample.columns)
    count = len(places)
    first_lag = equations._row_terms + count
    is_lag = ((places >= first_lag) & (places < len(state.coefficients)))[..., None]
    is_error = (np.arange(places.shape[1]) == places.shape[1] - 1)[:, None]

    def offered_of(rows: tuple[Array, ...]) -> Array:
        latents, columns, errors, context = rows
        return offered_columns(latents, columns, errors, equations, context)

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
            number, shift, roots, gains, of_series = step
            means: list[Array] = []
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
    return products + map_each(unless_idle, (equations.allowed[0], places, is_lag, by_step))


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

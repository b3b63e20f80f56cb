"""The 4MC model's steps for one layer's probit latents, cut-offs and missing cells.

A *layer* is the rows or one classification's clusters. Each of its units has one normal vector.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._blocks.priors import Gamma

from .._blocks.gaussian import draw_normal, missing_conditional
from .._blocks.truncated_normal import normal_within
from .._core.arrays import cross, pick, product, stored
from .._core.random import Key, normal, uniform
from .precisions import precision_of
from .state import Layer, LayerData

WIDTH_PASSES = 3


def intervals(j: Array, layer: Layer, units: LayerData) -> tuple[Array, Array]:
    """Return the bounds on coordinate j in each unit, given its codes and other latents."""
    layout = units.layout
    open_ended = jnp.full(layer.values.shape[1], jnp.inf)
    if not layout.levels:
        return -open_ended, open_ended
    latent = jnp.maximum(j - layout.first_latent, 0)
    column = jnp.asarray(layout.latents.owner)[latent]
    codes = units.codes[column]
    positions, real = (jnp.asarray(part)[column] for part in layout.latents.padded)

    def higher(best: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        rival = layer.values[layout.first_latent + other[0]]
        return jnp.where(other[1], jnp.maximum(best, rival), best), None

    rivals = (positions, real & (positions != latent))
    best, _ = jax.lax.scan(higher, jnp.zeros_like(open_ended), rivals)
    chosen = codes == jnp.asarray(layout.latents.position)[latent] + 1
    low, high = jnp.where(chosen, best, -jnp.inf), jnp.where(chosen, jnp.inf, best)
    if layout.ordinal:
        ordered = (column == np.array(layout.ordinal)).any()
        cutoffs, level = layout.cutoffs(layer.widths)[column], jnp.maximum(codes, 0)
        low = jnp.where(ordered, pick(cutoffs, level), low)
        high = jnp.where(ordered, pick(cutoffs, level + 1), high)
    bound = (codes >= 0) & (j >= layout.first_latent)
    return jnp.where(bound, low, -jnp.inf), jnp.where(bound, high, jnp.inf)


def update_latents(
    key: Key, layer: Layer, residuals: Array, units: LayerData, backwards: Any = False
) -> tuple[Layer, Array]:
    """Draw each latent in turn from its truncated normal given the unit's other coordinates."""
    precision = precision_of(layer, units)
    layout = units.layout

    def one_latent(carry: tuple[Layer, Array], step: tuple[Key, Array]) -> tuple[tuple, None]:
        layer, residuals = carry
        key, j = step
        old = layer.values[j]
        diagonal = precision.diagonal(j)
        mean = old - precision.pulls(j, residuals) / diagonal
        new = normal_within(key, mean, diagonal, *intervals(j, layer, units))
        new, change = stored(jnp.stack([new, new - old]))
        layer = layer._replace(values=layer.values.at[j].set(new))
        return (layer, residuals.at[j].add(change)), None

    latents = jnp.arange(layout.first_latent, layout.size)
    latents = jnp.where(backwards, latents[::-1], latents)
    return jax.lax.scan(
        one_latent, (layer, residuals), (jax.random.split(key, len(latents)), latents)
    )[0]


def update_widths(
    key: Key, layer: Layer, residuals: Array, units: LayerData, prior: Gamma
) -> tuple[Layer, Array]:
    """Update the distances between ordinal cut-offs by Metropolis, moving the latents with them.

    A cut-off drawn given the latents would be trapped between its two nearest ones.
    """
    precision = precision_of(layer, units)
    layout = units.layout
    columns = np.array(layout.ordinal)
    positions, real = layout.widths.padded
    inner = np.arange(1, positions.shape[1] + 1)
    draws = uniform(key, (len(columns), WIDTH_PASSES * len(inner), 2))

    def one_column(carry: tuple[Layer, Array], step: tuple) -> tuple[tuple, None]:
        layer, residuals = carry
        column, j, positions, real, draws = step
        old = layer.widths[positions]
        codes = units.codes[column]
        latent = layer.values[j]
        within = (latent - layout.cutoffs(layer.widths)[column, inner, None]) / old[:, None]
        in_level = real[:, None] & (codes == inner[:, None])
        above = real[:, None] & (codes > inner[:, None])
        reach = jnp.where(
            in_level, within, above
        )  # how far each latent moves for each width's change
        pulls = precision.pulls(j, residuals)[None]
        quadratic = cross(reach * precision.diagonal(j), reach), cross(reach, pulls)[:, 0]
        new = _stretch(draws, old, in_level.sum(1) + prior.shape, prior.rate, *quadratic)
        change = product((new - old)[None], reach)[0]
        layer = layer._replace(
            widths=layer.widths.at[jnp.where(real, positions, len(layer.widths))].set(
                new, mode="drop"
            ),
            values=layer.values.at[j].add(change),
        )
        return (layer, residuals.at[j].add(change)), None

    latents = layout.first_latent + layout.latents.starts[columns]
    return jax.lax.scan(one_column, (layer, residuals), (columns, latents, positions, real, draws))[
        0
    ]


def _stretch(
    draws: Array, old: Array, shapes: Array, rate: float, curvature: Array, slope: Array
) -> Array:
    """Take Metropolis steps on the logarithm of each width d in turn.

    The target is Π d^shape exp(−rate d) · exp(−slope′δ − δ′ curvature δ / 2), where δ = d − old.
    """

    def one_width(widths: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        k, (for_move, for_test) = step
        now, a = widths[k], curvature[k, k]
        b = rate + slope[k] + curvature[k] @ (widths - old) - a * now
        mode = 2 * shapes[k] / (b + jnp.sqrt(b**2 + 4 * a * shapes[k]))
        move = 4 * (2 * for_move - 1) * jax.lax.rsqrt(shapes[k] + a * mode**2)
        trial = now * jnp.exp(move)
        gain = shapes[k] * move - (trial - now) * (b + a * (trial + now) / 2)
        return widths.at[k].set(jnp.where(jnp.log(for_test) < gain, trial, now)), None

    return jax.lax.scan(one_width, old, (jnp.arange(len(draws)) % len(old), draws))[0]


def update_missing(
    key: Key,
    layer: Layer,
    residuals: Float[Array, "size units"],
    units: LayerData,
    step: Any = None,
) -> Layer:
    """Draw each unit's missing residuals ε_M ~ N(Σ_MO Σ_OO⁻¹ ε_O, Σ_MM − Σ_MO Σ_OO⁻¹ Σ_OM).

    With a `step` under one for each gappy unit, it takes an autoregressive step in that normal.
    """
    gappy, cells = units.gappy_units[:, None], units.gappy_cells
    precisions = precision_of(layer, units).by_unit(units.gappy_units)
    conditional = missing_conditional(*precisions, residuals[:, gappy[:, 0]].T, cells)
    (precision, shift), noise, old = conditional, normal(key, cells.shape), residuals[cells, gappy]
    if step is not None:
        pull = 1 - jnp.sqrt(1 - step**2)
        shift, noise, old = pull * shift, step * noise, pull * old
    change = draw_normal(precision, shift, noise) - old
    return layer._replace(values=layer.values.at[cells, gappy].add(change, mode="drop"))

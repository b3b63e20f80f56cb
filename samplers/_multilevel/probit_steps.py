"""Steps for a layer of normal vectors that stand behind numeric and categorical columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from imputax.models._blocks.outcomes import Coordinates
from imputax.models._blocks.priors import Gamma
from imputax.models._multilevel.model import LayerPrior
from imputax.models._multilevel.wishart import free_entries, lost_degrees

from .._blocks.gaussian import draw_normal, gram, missing_conditional
from .._blocks.truncated_normal import normal_within
from .._core.arrays import cross, pick, product, stored
from .._core.random import Key, log_gammas, normal, uniform
from .state import Layer, Units

WIDTH_PASSES = 3


def precision_conditional(residuals: Array, layout: Coordinates, prior: LayerPrior) -> tuple:
    """Σ⁻¹ ~ Wishart(ν + n, (Λ⁻¹ + Σ e e′)⁻¹) in each block, given its pinned entries."""
    scatter = cross(residuals, residuals)
    return prior.dfs + residuals.shape[1], (np.diag(prior.rates) + scatter) * layout.linked


def draw_precision_trils(
    key: Key, conditionals: list[tuple[np.ndarray, Array]], layouts: list[Coordinates]
) -> list[Array]:
    """Bartlett's construction, in which pinning a block of the factor pins one of Bartlett's.

    Takes all layers at once, so that the generators are compiled once.
    """
    keys = jax.random.split(key)
    pairs = list(zip(conditionals, layouts, strict=True))
    logs = log_gammas(
        keys[0], [jnp.asarray(dfs - lost_degrees(own)) / 2 for (dfs, _), own in pairs]
    )
    ends = np.cumsum([layout.size**2 for layout in layouts])
    noises, trils = jnp.split(normal(keys[1], (ends[-1],)), ends[:-1]), []
    for ((_, rate), layout), log, noise in zip(pairs, logs, noises, strict=True):
        upper = jnp.flip(jnp.linalg.cholesky(jnp.flip(rate)))
        factor = jnp.tril(noise.reshape(rate.shape), -1) + jnp.diag(jnp.exp(log / 2) * 2**0.5)
        free, (pinned, values) = free_entries(layout), layout.pinned
        factor = jnp.where(pinned, product(upper.T, jnp.asarray(values)), factor * free)
        trils.append(jnp.where(free, solve_triangular(upper, factor, trans="T"), values))
    return trils


def intervals(j: Array, layer: Layer, units: Units) -> tuple[Array, Array]:
    """Where coordinate j may lie in each unit, given the observed codes and the other latents."""
    layout, open_ended = units.layout, jnp.full(layer.values.shape[1], jnp.inf)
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


def update_latents(key: Key, layer: Layer, residuals: Array, units: Units) -> tuple[Layer, Array]:
    """Each latent in turn from its normal given the unit's other coordinates, within its bounds."""
    precision, layout = gram(layer.precision_tril), units.layout

    def one(carry: tuple[Layer, Array], step: tuple[Key, Array]) -> tuple[tuple, None]:
        (layer, residuals), (key, j) = carry, step
        old, own = layer.values[j], precision[j, j]
        mean = old - product(precision[j, None], residuals)[0] / own
        new = normal_within(key, mean, own, *intervals(j, layer, units))
        new, change = stored(jnp.stack([new, new - old]))
        layer = layer._replace(values=layer.values.at[j].set(new))
        return (layer, residuals.at[j].add(change)), None

    latents = jnp.arange(layout.first_latent, layout.size)
    return jax.lax.scan(one, (layer, residuals), (jax.random.split(key, len(latents)), latents))[0]


def update_widths(
    key: Key, layer: Layer, residuals: Array, units: Units, prior: Gamma
) -> tuple[Layer, Array]:
    """Each ordinal level's width, stretching the latents with it. Metropolis on its logarithm.

    A cut-off drawn given the latents would be trapped between its two nearest ones.
    """
    precision, layout = gram(layer.precision_tril), units.layout
    columns, (places, real) = np.array(layout.ordinal), layout.widths.padded
    inner = np.arange(1, places.shape[1] + 1)
    draws = uniform(key, (len(columns), WIDTH_PASSES * len(inner), 2))

    def one(carry: tuple[Layer, Array], step: tuple) -> tuple[tuple, None]:
        (layer, residuals), (column, j, places, real, draws) = carry, step
        old, codes = layer.widths[places], units.codes[column]
        within = (layer.values[j] - layout.cutoffs(layer.widths)[column, inner, None]) / old[
            :, None
        ]
        at, above = (
            real[:, None] & test for test in (codes == inner[:, None], codes > inner[:, None])
        )
        reach = jnp.where(at, within, above)  # how far each latent moves for each width's change
        pulls = product(precision[j, None], residuals)
        quadratic = precision[j, j] * cross(reach, reach), cross(reach, pulls)[:, 0]
        new = _stretch(draws, old, at.sum(1) + prior.shape, prior.rate, *quadratic)
        change = product((new - old)[None], reach)[0]
        layer = layer._replace(
            widths=layer.widths.at[jnp.where(real, places, len(layer.widths))].set(
                new, mode="drop"
            ),
            values=layer.values.at[j].add(change),
        )
        return (layer, residuals.at[j].add(change)), None

    latents = layout.first_latent + layout.latents.starts[columns]
    return jax.lax.scan(one, (layer, residuals), (columns, latents, places, real, draws))[0]


def _stretch(
    draws: Array, old: Array, shapes: Array, rate: float, curvature: Array, slope: Array
) -> Array:
    """For the density Π d^shape exp(−rate d) · exp(−slope′δ − δ′ curvature δ / 2), δ = d − old."""

    def one(widths: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        k, (for_move, for_test) = step
        now, a = widths[k], curvature[k, k]
        b = rate + slope[k] + curvature[k] @ (widths - old) - a * now
        mode = 2 * shapes[k] / (b + jnp.sqrt(b**2 + 4 * a * shapes[k]))
        move = 4 * (2 * for_move - 1) * jax.lax.rsqrt(shapes[k] + a * mode**2)
        trial = now * jnp.exp(move)
        gain = shapes[k] * move - (trial - now) * (b + a * (trial + now) / 2)
        return widths.at[k].set(jnp.where(jnp.log(for_test) < gain, trial, now)), None

    return jax.lax.scan(one, old, (jnp.arange(len(draws)) % len(old), draws))[0]


def update_missing(
    key: Key, layer: Layer, residuals: Float[Array, "size units"], units: Units
) -> Layer:
    """ε_M ~ N(Σ_MO Σ_OO⁻¹ ε_O, Σ_MM − Σ_MO Σ_OO⁻¹ Σ_OM), for each unit's missing numeric cells."""
    own, cells = units.gappy_units[:, None], units.gappy_cells
    precision, same = gram(layer.precision_tril)[None], jnp.zeros(len(own), jnp.int32)
    conditional = missing_conditional(precision, same, residuals[:, own[:, 0]].T, cells)
    change = draw_normal(*conditional, normal(key, cells.shape)) - residuals[cells, own]
    return layer._replace(values=layer.values.at[cells, own].add(change, mode="drop"))

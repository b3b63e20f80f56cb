"""The 4MC model's steps for the random effects. Each keeps the residuals up to date.

Row i has y_i = B′x_i + Σ_c w_ic z_i′b_c + ε_i, with fixed effects B, membership weights w, cluster
c's random effects b_c ~ N(0, Ψ), and ε_i ~ N(0, Σ). A *layer* is the rows or one classification's
clusters, and a *term* is a random intercept or slope. The same steps serve for a coarser group's
effects on cluster-level columns: the `rows` are then the finer clusters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from imputax.models._multilevel.prior import LayerPrior

from .._blocks.by_label import apply_own
from .._blocks.gaussian import draw_normal, missing_conditional
from .._blocks.truncated_normal import normal_within
from .._core.arrays import columns_of, pick, product, stored, total
from .._core.random import Key, as_normal, normal, uniform
from .fitted_layer import FittedLayer, cluster_sums, contribution, effects_by_row, for_outcomes
from .precisions import ClusterPrecisions
from .probit_steps import intervals
from .state import GroupData


def _effect_prior(clusters: FittedLayer, start: Array | int, q: int) -> tuple[Array, Array]:
    """Return one term's block of Ψ⁻¹, and the gradient of each cluster's negative log prior."""
    band = jax.lax.dynamic_slice_in_dim(clusters.common_precision, start, q)
    return jax.lax.dynamic_slice_in_dim(band, start, q, 1), product(band, clusters.residuals)


def effect_conditional(
    rows: FittedLayer, clusters: FittedLayer, start: Array | int, sizes: Float[Array, " clusters"]
) -> tuple[Array, Array, Array]:
    """Return the full conditional of one term's random effects, in diagonal form.

    The results are axes in which every cluster's precision Ψ⁻¹ + Σ_i (w z)² Σ⁻¹ is diagonal, those
    diagonals, and the gradient of each cluster's negative log prior in the same axes.
    """
    q = rows.units.layout.outcomes
    block, pull = _effect_prior(clusters, start, q)
    root = jnp.linalg.cholesky(block)
    rotation, singular, _ = jnp.linalg.svd(
        solve_triangular(root, rows.layer.precision_tril[-q:], lower=True), full_matrices=False
    )
    axes = solve_triangular(root, rotation, trans="T", lower=True)
    return axes, 1 + singular[:, None] ** 2 * sizes, product(axes.T, pull)


def _effect_drawer(
    rows: FittedLayer, clusters: FittedLayer, start: Array, sizes: Array, noise: Array
) -> Callable[[Array, Array, Array, Array], Array]:
    """Return a function that draws the change in one term's effects, from some memberships.

    It takes their rows, those rows' residuals, their clusters, and their weights w z.
    """
    (q, count), precision = noise.shape, rows.precision
    if isinstance(precision, ClusterPrecisions):
        block, pull = _effect_prior(clusters, start, q)

        def by_cluster(at: Array, residuals: Array, members: Array, weights: Array) -> Array:
            matrices, labels = precision.by_unit(at)
            each = pick(matrices, labels) * weights[:, None, None] ** 2
            pulls = apply_own(matrices, labels, residuals.T).T
            shift = cluster_sums(pulls * weights, members, count) - pull
            matrices = block + jax.ops.segment_sum(each, members, count)
            return draw_normal(matrices, shift.T, noise.T).T

        return by_cluster

    axes, precisions, pull = effect_conditional(rows, clusters, start, sizes)
    gain = product(axes.T, precision.matrix[-q:])

    def in_axes(at: Array, residuals: Array, members: Array, weights: Array) -> Array:
        shift = product(gain, cluster_sums(residuals * weights, members, count)) - pull
        spreads = jax.lax.rsqrt(precisions.astype(jnp.float32))
        return product(axes, (shift * spreads + noise) * spreads)

    return in_axes


def update_effects(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: GroupData
) -> tuple[FittedLayer, FittedLayer]:
    """Draw the random effects b_c ~ N(U_c Σ⁻¹ Σ_i w_ic z_i e_i, U_c), one term at a time.

    Under multiple membership, clusters that share a row are dependent, so they are drawn in sets
    that share none.
    """
    terms, count = group.sizes.shape
    q, size = rows.units.layout.outcomes, rows.residuals.shape[1]

    def one_term(carry: tuple[Array, FittedLayer], term: tuple[Array, ...]) -> tuple[tuple, None]:
        residuals, clusters = carry
        start, covariate, sizes, noise = term
        draw = _effect_drawer(rows, clusters, start, sizes, noise)

        def one_set(carry: tuple[Array, Array], batch: tuple[Array, ...]) -> tuple[tuple, None]:
            residuals, so_far = carry
            chosen, at, members, weights = batch
            weights = weights * pick(covariate, at)
            drawn = draw(at, columns_of(residuals, at), members, weights)
            change = chosen * stored(drawn * group.movable)
            less = cluster_sums(columns_of(change, members) * weights, at, size)
            return (residuals - less, so_far + change), None

        if group.batches is None:
            members, weights = group.members[0], group.weights[0] * covariate
            change = stored(draw(jnp.arange(size), residuals, members, weights) * group.movable)
            residuals -= for_outcomes(columns_of(change, members) * weights, rows.units)
        else:
            (residuals, change), _ = jax.lax.scan(one_set, (residuals, 0 * noise), group.batches)
        return (residuals, clusters.moved(start, change)), None

    starts = group.place.start + q * jnp.arange(terms)
    each = (starts, group.terms, group.sizes, normal(key, (terms, q, count)))
    (residuals, clusters), _ = jax.lax.scan(one_term, (rows.residuals, clusters), each)
    return rows._replace(residuals=residuals), clusters


def rescale(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: GroupData, prior: LayerPrior
) -> tuple[FittedLayer, FittedLayer]:
    """Multiply each random effect, and its standard deviation in Ψ, by a common factor.

    Drawn in turn, the two mix slowly when the clusters carry little information. A learned scale
    of Ψ's prior moves along. The factor is proposed from the likelihood, and accepted on the prior.
    """
    layout, layer = rows.units.layout, clusters.layer
    q, count = layout.outcomes, len(group.terms) * layout.outcomes
    span = slice(group.place.start, group.place.start + count)
    parts = stored(effects_by_row(layer.values[span], group) * jnp.repeat(group.terms, q, 0))
    coordinates = layout.effects + np.arange(count) % q
    curvature = rows.precision.curvature(parts, coordinates)
    slopes = rows.precision.pulls_summed(parts, rows.residuals)[np.arange(count), coordinates]

    def log_prior(k: Array, factor: Array) -> Array:
        """Return the prior of effect k's multiple, with the Jacobian; NaN if it is negative."""
        df, rate = jnp.asarray(prior.dfs)[k], jnp.asarray(prior.rates)[k]
        of_scale = 0.0
        if layer.wishart_scales is not None:
            scale = layer.wishart_scales[k] * factor**2
            rate += scale
            of_scale = jnp.log(factor) - jnp.asarray(prior.scale_rates)[k] * scale
        tension = rate * clusters.common_precision[k, k] / factor**2
        return of_scale + (df * jnp.log(rate) - tension) / 2 - (df + 1) * jnp.log(factor)

    def one_effect(factors: Array, step: tuple) -> tuple[Array, None]:
        k, (for_move, for_test) = step
        precision = curvature[k, k]
        shift = (slopes[k] - curvature[k] @ (factors - 1)) / precision
        trial = 1 + shift + as_normal(for_move) * jax.lax.rsqrt(precision)
        gain = log_prior(span.start + k, trial) - log_prior(span.start + k, jnp.ones(()))
        return factors.at[k].set(jnp.where(jnp.log(for_test) < gain, trial, 1)), None

    steps = (jnp.arange(count), uniform(key, (count, 2)))
    factors = jax.lax.scan(one_effect, jnp.ones(count), steps)[0][:, None]
    change = total(((factors - 1) * parts).reshape(-1, q, parts.shape[1]), 0)
    moved = clusters.moved(span.start, (factors - 1) * layer.values[span])
    scaled = moved.layer._replace(precision_tril=layer.precision_tril.at[span].divide(factors))
    if layer.wishart_scales is not None:
        scales = layer.wishart_scales.at[span].multiply(factors[:, 0] ** 2)
        scaled = scaled._replace(wishart_scales=scales)
    return rows.with_means_raised(change), moved._replace(layer=scaled)


def redraw_unobserved_effects(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: GroupData
) -> tuple[FittedLayer, FittedLayer]:
    """Draw a cluster's effects on the responses that it lacks wholly, and shift those cells along.

    The rows' residuals stay as they are, so the effects are drawn jointly from N(0, Ψ) given the
    rest of the cluster's vector. One at a time they would barely move if Ψ is nearly singular.
    """
    listed, cells = group.unobserved
    residuals, at = clusters.residuals, (cells, listed[:, None])
    given = (*clusters.precision.by_unit(listed), residuals[:, listed].T, cells)
    drawn = draw_normal(*missing_conditional(*given), normal(key, cells.shape))
    change = jnp.zeros_like(residuals).at[at].set(drawn - residuals[at], mode="drop")
    values = rows.layer.values + for_outcomes(contribution(change, rows, group), rows.units)
    return rows._replace(layer=rows.layer._replace(values=values)), clusters.moved(0, change)


def carry_free_cells(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: GroupData
) -> tuple[FittedLayer, FittedLayer]:
    """Shift each cluster's effect together with its rows' missing and latent values.

    Drawn in turn, the two barely move in a large cluster with few observed values. The shift is
    drawn from its exact conditional, for one term and response at a time.
    """
    members, count = group.members[0], group.sizes.shape[1]
    units, row_precision, cluster_precision = rows.units, rows.precision, clusters.precision

    def one_response(
        carry: tuple[FittedLayer, FittedLayer], step: tuple[Key, Array]
    ) -> tuple[tuple, None]:
        rows, clusters = carry
        key, effect = step
        term, response = jnp.divmod(effect, units.layout.outcomes)
        j, k = units.layout.effects + response, group.place.start + effect
        weights = group.weights[0] * group.terms[term]
        free, values = units.free[j], rows.layer.values[j]
        pulls = row_precision.pulls(j, rows.residuals)
        each = jnp.stack([weights * row_precision.diagonal(j), pulls])
        held, shift = cluster_sums(~free * weights * each, members, count)
        precision = cluster_precision.diagonal(k) + held
        shift -= cluster_precision.pulls(k, clusters.residuals)
        below, above = ((end - values) / weights for end in intervals(j, rows.layer, units))
        low = jnp.where(weights == 0, -jnp.inf, jnp.minimum(below, above))
        high = jnp.where(weights == 0, jnp.inf, jnp.maximum(below, above))
        low = jax.ops.segment_max(low, members, count)
        high = jax.ops.segment_min(high, members, count)
        change = normal_within(key, shift / precision, precision, low, high) * group.movable
        by_row = pick(change, members) * weights
        layer = rows.layer._replace(values=rows.layer.values.at[j].add(free * by_row))
        rows = rows._replace(layer=layer, residuals=rows.residuals.at[j].add(~free * -by_row))
        return (rows, clusters.moved(k, change[None])), None

    steps = (jax.random.split(key, len(group.carried)), group.carried)
    return jax.lax.scan(one_response, (rows, clusters), steps)[0]

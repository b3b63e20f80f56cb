"""The 4MC model's steps for random and fixed effects. Each keeps the residuals up to date.

Row i has y_i = B′x_i + Σ_c w_ic z_i′b_c + ε_i, with fixed effects B, membership weights w, cluster
c's random effects b_c ~ N(0, Ψ), and ε_i ~ N(0, Σ). A *layer* is the rows or one classification's
clusters, and a *term* is a random intercept or slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from imputax.models._multilevel.model import LayerPrior

from .._blocks.gaussian import draw_normal, gram
from .._blocks.truncated_normal import normal_within
from .._core.arrays import columns_of, cross, pick, product, stored, total
from .._core.random import Key, normal, uniform
from .probit_steps import intervals
from .state import Centring, Group, Layer, Units


class FittedLayer(NamedTuple):
    """A layer's unknowns, with its units' residuals: their vectors less their means."""

    layer: Layer
    residuals: Float[Array, "size units"]

    @property
    def precision(self) -> Float[Array, "size size"]:
        return gram(self.layer.precision_tril)

    def moved(self, start: Array | int, change: Float[Array, "some units"]) -> "FittedLayer":
        """Add `change` to the values and residuals, from the coordinate `start` on."""

        def add(array: Array) -> Array:
            old = jax.lax.dynamic_slice_in_dim(array, start, len(change))
            return jax.lax.dynamic_update_slice_in_dim(array, old + change, start, 0)

        return FittedLayer(self.layer._replace(values=add(self.layer.values)), add(self.residuals))


def fit(layers: tuple[Layer, ...], units: tuple[Units, ...], groups: tuple[Group, ...]) -> list:
    """Compute every layer's residuals. The rows' are ε = y − B′x − Σ w z′b."""
    fitted = [
        FittedLayer(layer, layer.values - _means(layer.coefficients, its_units))
        for layer, its_units in zip(layers, units, strict=True)
    ]
    residuals = fitted[0].residuals
    q = len(layers[0].values)
    for layer, group in zip(layers[1:], groups, strict=True):
        effects = layer.values[: q * len(group.terms)]
        by_term = _by_row(effects, group).reshape(len(group.terms), *residuals.shape)
        residuals -= total(by_term * group.terms[:, None], 0)
    return [FittedLayer(layers[0], residuals), *fitted[1:]]


def _by_row(effects: Float[Array, "some clusters"], group: Group) -> Float[Array, "some rows"]:
    """Return each row's weighted sum of its clusters' effects, Σ_c w_ic b_c."""
    return total(
        jax.vmap(columns_of, (None, 0))(effects, group.members) * group.weights[:, None], 0
    )


def _means(coefficients: Array, units: Units) -> Array:
    """Return B′x for each unit, with zeros for the coordinates that are random effects."""
    return jnp.pad(product(coefficients.T, units.covariates), ((units.layout.effects, 0), (0, 0)))


def cluster_sums(values: Float[Array, "q rows"], members: Int[Array, " rows"], count: int) -> Array:
    """Sum the rows' values within each of `count` clusters."""
    indices = np.arange(len(values), dtype=np.int32)[:, None] * count + members
    sums = jnp.zeros(len(values) * count, values.dtype).at[indices.ravel()]
    return sums.add(values.ravel(), mode="promise_in_bounds").reshape(len(values), count)


def effect_conditional(
    rows: FittedLayer, clusters: FittedLayer, start: Array | int, sizes: Float[Array, " clusters"]
) -> tuple[Array, Array, Array]:
    """Return the full conditional of one term's random effects, in diagonal form.

    The results are axes in which every cluster's precision Ψ⁻¹ + Σ_i (w z)² Σ⁻¹ is diagonal, those
    diagonals, and the gradient of each cluster's negative log prior in the same axes.
    """
    q = len(rows.residuals)
    band = jax.lax.dynamic_slice_in_dim(clusters.precision, start, q)
    root = jnp.linalg.cholesky(jax.lax.dynamic_slice_in_dim(band, start, q, 1))
    rotation, singular, _ = jnp.linalg.svd(
        solve_triangular(root, rows.layer.precision_tril, lower=True)
    )
    axes = solve_triangular(root, rotation, trans="T", lower=True)
    pull = product(product(axes.T, band), clusters.residuals)
    return axes, 1 + singular[:, None] ** 2 * sizes, pull


def update_effects(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: Group
) -> tuple[FittedLayer, FittedLayer]:
    """Draw the random effects b_c ~ N(U_c Σ⁻¹ Σ_i w_ic z_i e_i, U_c), one term at a time.

    Under multiple membership, clusters that share a row are dependent, so they are drawn in sets
    that share none.
    """
    terms, count = group.sizes.shape
    q = len(rows.residuals)

    def one_term(carry: tuple[Array, FittedLayer], term: tuple[Array, ...]) -> tuple[tuple, None]:
        residuals, clusters = carry
        start, covariate, sizes, noise = term
        axes, precisions, pull = effect_conditional(rows, clusters, start, sizes)
        gain = product(axes.T, rows.precision)

        def change_given(residuals: Array, members: Array, weights: Array) -> Array:
            shift = product(gain, cluster_sums(residuals * weights, members, count)) - pull
            spreads = jax.lax.rsqrt(precisions.astype(jnp.float32))
            change = product(axes, (shift * spreads + noise) * spreads)
            return stored(change * group.movable)

        def one_set(carry: tuple[Array, Array], batch: tuple[Array, ...]) -> tuple[tuple, None]:
            residuals, so_far = carry
            chosen, set_rows, members, weights = batch
            weights = weights * pick(covariate, set_rows)
            change = chosen * change_given(columns_of(residuals, set_rows), members, weights)
            less = cluster_sums(columns_of(change, members) * weights, set_rows, residuals.shape[1])
            return (residuals - less, so_far + change), None

        if group.batches is None:
            members, weights = group.members[0], group.weights[0] * covariate
            change = change_given(residuals, members, weights)
            residuals -= columns_of(change, members) * weights
        else:
            (residuals, change), _ = jax.lax.scan(one_set, (residuals, 0 * pull), group.batches)
        return (residuals, clusters.moved(start, change)), None

    each = (q * jnp.arange(terms), group.terms, group.sizes, normal(key, (terms, q, count)))
    (residuals, clusters), _ = jax.lax.scan(one_term, (rows.residuals, clusters), each)
    return rows._replace(residuals=residuals), clusters


def coefficient_conditional(
    fitted: FittedLayer, covariates: Array, squares: Array, variances: np.ndarray
) -> tuple[Float[Array, "p q p q"], Float[Array, "p q"]]:
    """Return the precision and shift of the normal full conditional of a change in B.

    The precision is X′X ⊗ Σ⁻¹ plus the prior's.
    """
    p, q = fitted.layer.coefficients.shape
    precision = fitted.precision
    prior = np.eye(p)[:, None, :, None] * (np.eye(q) / variances)[:, None]
    shift = product(cross(covariates, fitted.residuals), precision[:, -q:])
    outer = squares[:, None, :, None] * precision[-q:, None, -q:]
    return outer + prior, shift - fitted.layer.coefficients / variances


def centred_conditional(
    rows: FittedLayer, clusters: FittedLayer, centring: Centring, variances: np.ndarray
) -> tuple[Array, Array]:
    """Return the same for a change in B that the random effects offset as far as they can."""
    terms, q = len(centring.between), len(rows.residuals)
    precision, shift = coefficient_conditional(
        rows, centring.within, centring.within_gram, variances
    )
    band = clusters.precision[: terms * q]
    blocks = band[:, : terms * q].reshape(terms, q, terms, q)
    precision += jnp.einsum("tuab,tjuk->ajbk", centring.between_gram, blocks, precision="highest")
    sums = cross(jax.lax.collapse(centring.between, 0, 2), clusters.residuals)
    pulls = sums.reshape(terms, -1, band.shape[1]), band.reshape(terms, q, -1)
    return precision, shift + jnp.einsum("tas,tjs->aj", *pulls, precision="highest")


def _draw_change(key: Key, precision: Array, shift: Array) -> Array:
    flat = precision.reshape(shift.size, shift.size), shift.ravel(), normal(key, (shift.size,))
    return draw_normal(*flat).reshape(shift.shape)


def update_coefficients(
    key: Key, fitted: FittedLayer, units: Units, variances: np.ndarray
) -> FittedLayer:
    """Draw B ~ N((X′X)⁻¹ X′(y − Σ w z′b), Σ ⊗ (X′X)⁻¹), shrunk by its prior."""
    change = _draw_change(
        key, *coefficient_conditional(fitted, units.covariates, units.gram, variances)
    )
    layer = fitted.layer._replace(coefficients=fitted.layer.coefficients + change)
    return FittedLayer(layer, fitted.residuals - _means(change, units))


def recentre(
    key: Key, rows: FittedLayer, clusters: FittedLayer, centring: Centring, variances: np.ndarray
) -> tuple[FittedLayer, FittedLayer]:
    """Draw B under hierarchical centring, holding b_c + B′x̄_c fixed in place of b_c.

    This mixes well just where `update_coefficients` mixes badly: when the clusters are informative.
    """
    change = _draw_change(key, *centred_conditional(rows, clusters, centring, variances))
    layer = rows.layer._replace(coefficients=rows.layer.coefficients + change)
    made_up = jax.vmap(product, (None, 0))(change.T, centring.between)
    return (
        FittedLayer(layer, rows.residuals - product(change.T, centring.within)),
        clusters.moved(0, -jax.lax.collapse(made_up, 0, 2)),
    )


def rescale(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: Group, prior: LayerPrior
) -> tuple[FittedLayer, FittedLayer]:
    """Multiply each random effect, and its standard deviation in Ψ, by a common factor.

    Drawn in turn, the two mix slowly when the clusters carry little information. The factor is
    proposed from the likelihood, and accepted on Ψ's prior.
    """
    q, count = len(rows.residuals), len(group.terms) * len(rows.residuals)
    parts = _by_row(clusters.layer.values[:count], group) * jnp.repeat(group.terms, q, 0)
    parts = stored(parts)
    responses = np.arange(count) % q
    curvature = cross(parts, parts) * rows.precision[np.ix_(responses, responses)]
    slopes = total(cross(parts, rows.residuals) * rows.precision[responses])
    tensions = prior.rates[:count] * jnp.diagonal(clusters.precision)[:count] / 2

    def one_effect(factors: Array, step: tuple) -> tuple[Array, None]:
        k, df, (for_move, for_test) = step
        noise = 2**0.5 * jax.lax.erf_inv(2 * for_move - 1)
        precision = curvature[k, k]
        trial = (
            1
            + (slopes[k] - curvature[k] @ (factors - 1)) / precision
            + noise * jax.lax.rsqrt(precision)
        )
        gain = -(df + 1) * jnp.log(trial) - tensions[k] * (trial**-2 - 1)  # NaN if negative
        return factors.at[k].set(jnp.where(jnp.log(for_test) < gain, trial, 1)), None

    steps = (jnp.arange(count), prior.dfs[:count], uniform(key, (count, 2)))
    factors = jax.lax.scan(one_effect, jnp.ones(count), steps)[0][:, None]
    change = total(((factors - 1) * parts).reshape(-1, *rows.residuals.shape), 0)
    layer, residuals = clusters.moved(0, (factors - 1) * clusters.layer.values[:count])
    layer = layer._replace(precision_tril=layer.precision_tril.at[:count].divide(factors))
    return rows._replace(residuals=rows.residuals - change), FittedLayer(layer, residuals)


def carry_free_cells(
    key: Key, rows: FittedLayer, clusters: FittedLayer, units: Units, group: Group
) -> tuple[FittedLayer, FittedLayer]:
    """Shift each cluster's intercept together with its rows' missing and latent values.

    Drawn in turn, the two barely move in a large cluster with few observed values. The shift is
    drawn from its exact conditional, for one response at a time.
    """
    members = group.members[0]
    count = group.sizes.shape[1]
    row_precision, cluster_precision = rows.precision, clusters.precision

    def one_response(
        carry: tuple[FittedLayer, FittedLayer], step: tuple[Key, Array]
    ) -> tuple[tuple, None]:
        rows, clusters = carry
        key, j = step
        free, values = units.free[j], rows.layer.values[j]
        pulls = product(row_precision[j, None], rows.residuals)[0]
        held, shift = cluster_sums(~free * jnp.stack([0 * pulls + 1, pulls]), members, count)
        precision = cluster_precision[j, j] + held * row_precision[j, j]
        shift -= product(cluster_precision[j, None], clusters.residuals)[0]
        low, high = intervals(j, rows.layer, units)
        low = jax.ops.segment_max(low - values, members, count)
        high = jax.ops.segment_min(high - values, members, count)
        change = normal_within(key, shift / precision, precision, low, high) * group.movable
        by_row = pick(change, members)
        layer = rows.layer._replace(values=rows.layer.values.at[j].add(free * by_row))
        rows = FittedLayer(layer, rows.residuals.at[j].add(~free * -by_row))
        return (rows, clusters.moved(j, change[None])), None

    steps = (jax.random.split(key, len(group.carried)), group.carried)
    return jax.lax.scan(one_response, (rows, clusters), steps)[0]

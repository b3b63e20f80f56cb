"""The 4MC model's steps for random and fixed effects. Each keeps the residuals up to date."""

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


class Fitted(NamedTuple):
    """A layer, and its values less their means."""

    layer: Layer
    residuals: Float[Array, "size units"]

    @property
    def precision(self) -> Float[Array, "size size"]:
        return gram(self.layer.precision_tril)

    def moved(self, start: Array | int, change: Float[Array, "some units"]) -> "Fitted":
        """With `change` added to the values, from one coordinate on."""

        def add(array: Array) -> Array:
            old = jax.lax.dynamic_slice_in_dim(array, start, len(change))
            return jax.lax.dynamic_update_slice_in_dim(array, old + change, start, 0)

        return Fitted(self.layer._replace(values=add(self.layer.values)), add(self.residuals))


def fit(layers: tuple[Layer, ...], units: tuple[Units, ...], groups: tuple[Group, ...]) -> list:
    """ε = y − B′x − Σ w z′b for the rows, and each cluster's vector less its mean."""
    fitted = [
        Fitted(layer, layer.values - _means(layer.coefficients, own))
        for layer, own in zip(layers, units, strict=True)
    ]
    residuals, q = fitted[0].residuals, len(layers[0].values)
    for layer, group in zip(layers[1:], groups, strict=True):
        effects = layer.values[: q * len(group.terms)]
        by_term = _by_row(effects, group).reshape(len(group.terms), *residuals.shape)
        residuals -= total(by_term * group.terms[:, None], 0)
    return [Fitted(layers[0], residuals), *fitted[1:]]


def _by_row(effects: Float[Array, "some clusters"], group: Group) -> Float[Array, "some rows"]:
    """Σ_c w_ic b_c."""
    return total(
        jax.vmap(columns_of, (None, 0))(effects, group.members) * group.weights[:, None], 0
    )


def _means(coefficients: Array, units: Units) -> Array:
    return jnp.pad(product(coefficients.T, units.covariates), ((units.layout.effects, 0), (0, 0)))


def cluster_sums(values: Float[Array, "q rows"], members: Int[Array, " rows"], count: int) -> Array:
    places = np.arange(len(values), dtype=np.int32)[:, None] * count + members
    sums = jnp.zeros(len(values) * count, values.dtype).at[places.ravel()]
    return sums.add(values.ravel(), mode="promise_in_bounds").reshape(len(values), count)


def effect_conditional(
    rows: Fitted, clusters: Fitted, start: Array | int, sizes: Float[Array, " clusters"]
) -> tuple[Array, Array, Array]:
    """For one term: axes W in which every cluster's precision Ψ⁻¹ + Σ(wz)² Σ⁻¹ is diagonal, those
    diagonals, and the prior's pull on each cluster in the same axes.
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


def update_effects(key: Key, rows: Fitted, clusters: Fitted, group: Group) -> tuple[Fitted, Fitted]:
    """b_c ~ N(U_c Σ⁻¹ Σ_i w_ic z_i e_i, U_c), a term at a time, in sets that share no row."""
    (terms, count), q = group.sizes.shape, len(rows.residuals)

    def one_term(carry: tuple[Array, Fitted], term: tuple[Array, ...]) -> tuple[tuple, None]:
        (residuals, clusters), (start, covariate, sizes, noise) = carry, term
        axes, precisions, pull = effect_conditional(rows, clusters, start, sizes)
        gain = product(axes.T, rows.precision)

        def change_given(residuals: Array, members: Array, weights: Array) -> Array:
            shift = product(gain, cluster_sums(residuals * weights, members, count)) - pull
            spreads = jax.lax.rsqrt(precisions.astype(jnp.float32))
            change = product(axes, (shift * spreads + noise) * spreads)
            return stored(change * group.movable)

        def one_set(carry: tuple[Array, Array], batch: tuple[Array, ...]) -> tuple[tuple, None]:
            (residuals, so_far), (chosen, own, members, weights) = carry, batch
            weights = weights * pick(covariate, own)
            change = chosen * change_given(columns_of(residuals, own), members, weights)
            less = cluster_sums(columns_of(change, members) * weights, own, residuals.shape[1])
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
    own: Fitted, covariates: Array, squares: Array, variances: np.ndarray
) -> tuple[Float[Array, "p q p q"], Float[Array, "p q"]]:
    """The precision X′X ⊗ Σ⁻¹ + the prior's, and the shift, of a change in the fixed effects."""
    (p, q), precision = own.layer.coefficients.shape, own.precision
    prior = np.eye(p)[:, None, :, None] * (np.eye(q) / variances)[:, None]
    shift = product(cross(covariates, own.residuals), precision[:, -q:])
    outer = squares[:, None, :, None] * precision[-q:, None, -q:]
    return outer + prior, shift - own.layer.coefficients / variances


def centred_conditional(
    rows: Fitted, clusters: Fitted, centring: Centring, variances: np.ndarray
) -> tuple[Array, Array]:
    """The same for a change that the random effects make up for, as far as they can."""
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


def update_coefficients(key: Key, own: Fitted, units: Units, variances: np.ndarray) -> Fitted:
    """B ~ N((X′X)⁻¹ X′(y − Σ w z′b), Σ ⊗ (X′X)⁻¹), shrunk by its prior."""
    change = _draw_change(
        key, *coefficient_conditional(own, units.covariates, units.gram, variances)
    )
    layer = own.layer._replace(coefficients=own.layer.coefficients + change)
    return Fitted(layer, own.residuals - _means(change, units))


def recentre(
    key: Key, rows: Fitted, clusters: Fitted, centring: Centring, variances: np.ndarray
) -> tuple[Fitted, Fitted]:
    """B again, holding b_c + B′x̄_c fixed in place of b_c. One of the two draws always mixes."""
    change = _draw_change(key, *centred_conditional(rows, clusters, centring, variances))
    layer = rows.layer._replace(coefficients=rows.layer.coefficients + change)
    made_up = jax.vmap(product, (None, 0))(change.T, centring.between)
    return (
        Fitted(layer, rows.residuals - product(change.T, centring.within)),
        clusters.moved(0, -jax.lax.collapse(made_up, 0, 2)),
    )


def rescale(
    key: Key, rows: Fitted, clusters: Fitted, group: Group, prior: LayerPrior
) -> tuple[Fitted, Fitted]:
    """Stretch each random effect together with its part of Ψ, which drawn in turn creep along when
    clusters say little. The factor is proposed from the likelihood, and accepted on Ψ's prior.
    """
    q, count = len(rows.residuals), len(group.terms) * len(rows.residuals)
    parts = _by_row(clusters.layer.values[:count], group) * jnp.repeat(group.terms, q, 0)
    parts, responses = stored(parts), np.arange(count) % q
    curvature = cross(parts, parts) * rows.precision[np.ix_(responses, responses)]
    slopes = total(cross(parts, rows.residuals) * rows.precision[responses])
    tensions = prior.rates[:count] * jnp.diagonal(clusters.precision)[:count] / 2

    def one(factors: Array, step: tuple) -> tuple[Array, None]:
        k, df, (for_move, for_test) = step
        noise, own = 2**0.5 * jax.lax.erf_inv(2 * for_move - 1), curvature[k, k]
        trial = 1 + (slopes[k] - curvature[k] @ (factors - 1)) / own + noise * jax.lax.rsqrt(own)
        gain = -(df + 1) * jnp.log(trial) - tensions[k] * (trial**-2 - 1)  # NaN if negative
        return factors.at[k].set(jnp.where(jnp.log(for_test) < gain, trial, 1)), None

    steps = (jnp.arange(count), prior.dfs[:count], uniform(key, (count, 2)))
    factors = jax.lax.scan(one, jnp.ones(count), steps)[0][:, None]
    change = total(((factors - 1) * parts).reshape(-1, *rows.residuals.shape), 0)
    layer, residuals = clusters.moved(0, (factors - 1) * clusters.layer.values[:count])
    layer = layer._replace(precision_tril=layer.precision_tril.at[:count].divide(factors))
    return rows._replace(residuals=rows.residuals - change), Fitted(layer, residuals)


def carry_free_cells(
    key: Key, rows: Fitted, clusters: Fitted, units: Units, group: Group
) -> tuple[Fitted, Fitted]:
    """Each cluster's intercept together with its missing and latent cells, a response at a time.

    Drawn in turn, the two barely move in a large cluster with few observed values.
    """
    members, count = group.members[0], group.sizes.shape[1]
    own_precision, cluster_precision = rows.precision, clusters.precision

    def one(carry: tuple[Fitted, Fitted], step: tuple[Key, Array]) -> tuple[tuple, None]:
        (rows, clusters), (key, j) = carry, step
        free, values = units.free[j], rows.layer.values[j]
        pulls = product(own_precision[j, None], rows.residuals)[0]
        held, shift = cluster_sums(~free * jnp.stack([0 * pulls + 1, pulls]), members, count)
        precision = cluster_precision[j, j] + held * own_precision[j, j]
        shift -= product(cluster_precision[j, None], clusters.residuals)[0]
        low, high = intervals(j, rows.layer, units)
        low = jax.ops.segment_max(low - values, members, count)
        high = jax.ops.segment_min(high - values, members, count)
        change = normal_within(key, shift / precision, precision, low, high) * group.movable
        by_row = pick(change, members)
        layer = rows.layer._replace(values=rows.layer.values.at[j].add(free * by_row))
        rows = Fitted(layer, rows.residuals.at[j].add(~free * -by_row))
        return (rows, clusters.moved(j, change[None])), None

    steps = (jax.random.split(key, len(group.carried)), group.carried)
    return jax.lax.scan(one, (rows, clusters), steps)[0]

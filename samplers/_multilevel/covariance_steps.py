"""The 4MC model's steps for a layer's covariance Σ, its prior's scales, and clusters' own ones.

A precision Σ⁻¹ is held as its Cholesky factor L, of which some blocks are *pinned* to identify the
probit. Under random covariances, cluster c has the factor L T_c.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from imputax.models._blocks.matrices import each_matrix
from imputax.models._blocks.outcomes import Coordinates
from imputax.models._multilevel.prior import MEAN_COVARIANCE_DF, LayerPrior
from imputax.models._multilevel.wishart import free_entries, lost_degrees

from .._blocks.by_label import scatter_matrices
from .._blocks.gaussian import gram
from .._core.arrays import cross, product, tally
from .._core.random import Key, log_gammas, normal, uniform
from .state import Layer, LayerData

SCALE_PASSES = 4


def precision_conditional(
    layer: Layer,
    residuals: Array,
    layout: Coordinates,
    prior: LayerPrior,
    is_counted: Array | None = None,
) -> tuple:
    """Return the parameters of Σ⁻¹ ~ Wishart(ν + n, (Λ⁻¹ + Σ e e′)⁻¹), by block."""
    rate = jnp.diag(prior.rates_given(layer.wishart_scales)) + cross(residuals, residuals)
    count = residuals.shape[1] if is_counted is None else is_counted.sum()
    return prior.dfs + count, rate * layout.linked


def draw_precision_trils(
    key: Key, conditionals: list[tuple[np.ndarray, Array]], layouts: list[Coordinates]
) -> list[Array]:
    """Draw several layers' precision factors at once, so that the generators are compiled once."""
    keys = jax.random.split(key)
    pairs = list(zip(conditionals, layouts, strict=True))
    logs = log_gammas(
        keys[0], [jnp.asarray(dfs - lost_degrees(layout)) / 2 for (dfs, _), layout in pairs]
    )
    ends = np.cumsum([layout.size**2 for layout in layouts])
    noises = jnp.split(normal(keys[1], (ends[-1],)), ends[:-1])
    return [
        _wishart_tril(rate, _bartlett(log, noise.reshape(rate.shape)), layout, layout.pinned[1])
        for ((_, rate), layout), log, noise in zip(pairs, logs, noises, strict=True)
    ]


def _bartlett(log_gammas: Float[Array, "*batch q"], noise: Float[Array, "*batch q q"]) -> Array:
    """Return Bartlett's factor: chi on the diagonal, and standard normal below it."""
    chis = jnp.exp(log_gammas / 2) * 2**0.5
    return jnp.tril(noise, -1) + chis[..., None] * jnp.eye(noise.shape[-1])


def _upper_root(rate: Array) -> Array:
    """Return the upper triangular U with U U′ = `rate`."""
    return jnp.flip(jnp.linalg.cholesky(jnp.flip(rate)))


def _wishart_tril(rate: Array, factor: Array, layout: Coordinates, values: np.ndarray) -> Array:
    """Turn Bartlett's factor into that of a Wishart whose pinned entries have these values.

    Pinning a block of the one pins a block of the other.
    """
    upper, free = _upper_root(rate), free_entries(layout)
    factor = jnp.where(layout.pinned[0], product(upper.T, jnp.asarray(values)), factor * free)
    return jnp.where(free, solve_triangular(upper, factor, trans="T"), values)


def scale_log_densities(scales: Array, layer: Layer, prior: LayerPrior) -> Array:
    """Return the full conditional of the logarithm of each learned Wishart scale s.

    With r the entry of Λ⁻¹ that holds s, it is s^½ exp(−rate s) · r^(ν/2) exp(−r Σ⁻¹_kk / 2).
    """
    learned = slice(len(scales))
    rates = prior.rates[learned] + scales
    diagonal = (layer.precision_tril[learned] ** 2).sum(1)
    wishart = prior.dfs[learned] * jnp.log(rates) - rates * diagonal
    return (jnp.log(scales) + wishart) / 2 - prior.scale_rates * scales


def update_wishart_scales(key: Key, layer: Layer, prior: LayerPrior) -> Layer:
    """Update the learned scales by Metropolis. They are independent given Σ."""
    count = len(layer.wishart_scales)

    def one_pass(scales: Array, uniforms: Array) -> tuple[Array, None]:
        trial = scales * jnp.exp(5 * (2 * uniforms[0] - 1) / np.sqrt(prior.dfs[:count] + 1))
        old, new = (scale_log_densities(each, layer, prior) for each in (scales, trial))
        return jnp.where(jnp.log(uniforms[1]) < new - old, trial, scales), None

    draws = uniform(key, (SCALE_PASSES, 2, count))
    return layer._replace(wishart_scales=jax.lax.scan(one_pass, layer.wishart_scales, draws)[0])


def cluster_scatters(layer: Layer, residuals: Array, units: LayerData) -> tuple[Array, Array]:
    """Return each cluster's number of rows n_c, and S_c = Σ L′e e′L over them."""
    assert units.covariance_of is not None
    count = len(layer.cluster_factors)
    white = product(layer.precision_tril.T, residuals).T
    labels = units.covariance_of
    labels = labels if units.is_counted is None else jnp.where(units.is_counted, labels, count)
    sizes = tally((count + 1,), labels)[:-1].astype(float)
    return sizes, scatter_matrices(white, labels, count)


def covariance_df_log_density(
    excess: Array, sizes: Array, scatters: Array, layout: Coordinates
) -> Array:
    """Return the full conditional of log(a − q), with every T_c integrated out."""
    free, df = free_entries(layout), layout.size + excess
    rate = df * jnp.eye(layout.size)

    def log_normaliser(dfs: Array, uppers: Array) -> Array:
        logs, left = jnp.log(jnp.diagonal(uppers, 0, 1, 2)), dfs[:, None] - lost_degrees(layout)
        chis = np.diag(free) * (gammaln(left / 2) + left * (np.log(2) / 2 - logs))
        pinned = (layout.pinned[0] * uppers.mT**2).sum()
        return (chis - np.tril(free, -1).sum(1) * logs).sum() - pinned / 2

    after = log_normaliser(df + sizes, each_matrix(_upper_root, rate + scatters))
    before = len(sizes) * log_normaliser(df[None], jnp.sqrt(rate)[None])
    return after - before + jnp.log(excess) - excess / MEAN_COVARIANCE_DF


def update_covariance_df(key: Key, layer: Layer, residuals: Array, units: LayerData) -> Layer:
    """Update a by Metropolis. `draw_cluster_factors` must follow."""
    given = (*cluster_scatters(layer, residuals, units), units.layout)
    for_width, for_move, for_test = uniform(key, (3,))
    both = layer.covariance_df * jnp.exp(jnp.array([0, 1]) * for_width**2 * (4 * for_move - 2))
    old, new = jax.lax.map(lambda excess: covariance_df_log_density(excess, *given), both)
    return layer._replace(covariance_df=jnp.where(jnp.log(for_test) < new - old, both[1], both[0]))


def draw_cluster_factors(key: Key, layer: Layer, residuals: Array, units: LayerData) -> Array:
    """Draw each T_c, the factor of a Wishart(a + n_c, (a I + S_c)⁻¹)."""
    keys, layout = jax.random.split(key), units.layout
    sizes, scatters = cluster_scatters(layer, residuals, units)
    df, identity = layout.size + layer.covariance_df, np.eye(layout.size)
    logs = log_gammas(keys[0], (df + sizes[:, None] - lost_degrees(layout)) / 2)
    return each_matrix(
        lambda rate, factor: _wishart_tril(rate, factor, layout, identity),
        df * identity + scatters,
        _bartlett(logs, normal(keys[1], scatters.shape)),
    )


def update_common_precision(
    key: Key, layer: Layer, layout: Coordinates, prior: LayerPrior
) -> Layer:
    """Update L, holding every cluster's L T_c fixed.

    Given those, the rows of L⁻¹ R are independent rows of a Bartlett factor, where R R′ is a times
    the sum of the clusters' precisions. Each row is proposed so, and accepted on the prior of L.
    """
    keys, q = jax.random.split(key, 3), layout.size
    df, free = q + layer.covariance_df, free_entries(layout)
    trils = jnp.matmul(layer.precision_tril, layer.cluster_factors, precision="highest")
    root = jnp.linalg.cholesky(df * gram(trils).sum(0))
    logs = log_gammas(keys[0], jnp.full(q, (len(trils) * df - q) / 2))
    proposed = _bartlett(logs, normal(keys[1], (q, q)))
    powers = np.diag(free) * (prior.dfs - lost_degrees(layout) - 1)
    rates = prior.rates_given(layer.wishart_scales)

    def tril_of(factor: Array) -> Array:
        tril = solve_triangular(factor, root.T, trans="T", lower=True).T
        return jnp.where(free, tril, layout.pinned[1])

    def log_prior(factor: Array) -> Array:
        tril = tril_of(factor)
        return (powers * jnp.log(jnp.diagonal(tril)) - rates * (tril**2).sum(1) / 2).sum()

    def one_row(factor: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        j, for_test = step
        trial = jnp.where(free & (np.arange(q) == j)[:, None], proposed, factor)
        accept = jnp.log(for_test) < log_prior(trial) - log_prior(factor)
        return jnp.where(accept, trial, factor), None

    current = solve_triangular(layer.precision_tril, root, lower=True)
    tril = tril_of(jax.lax.scan(one_row, current, (jnp.arange(q), uniform(keys[2], (q,))))[0])
    inverse = solve_triangular(tril, jnp.eye(q), lower=True)
    factors = jnp.where(free, jnp.matmul(inverse, trils, precision="highest"), jnp.eye(q))
    return layer._replace(precision_tril=tril, cluster_factors=factors)

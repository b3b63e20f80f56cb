"""Component covariances Σ_r ~ InverseWishart(v, Σ) with a shared scale Σ ~ Wishart(w, Σ_0)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.arrays import tally
from .._core.random import Key
from .by_label import scatter_matrices
from .gaussian import Trils, bartlett_factors, gram, wishart_trils
from .regression import Moments

Settings = tuple[float, float, float]  # v, w and the diagonal of Σ_0


def covariance_dfs(sizes: Array, settings: Settings) -> tuple[Array, Array]:
    """Return the posterior degrees of freedom: w + v · (occupied components), and v + n_r."""
    return settings[1] + settings[0] * (sizes > 0).sum(), settings[0] + sizes.astype(float)


def scale_rate(trils: Trils, sizes: Array, settings: Settings) -> Array:
    """Return the posterior rate matrix of Σ: Σ_0⁻¹ plus the occupied components' precisions."""
    used = jnp.where(sizes[:, None, None] > 0, gram(trils), 0)
    return jnp.eye(trils.shape[1]) / settings[2] + used.sum(0)


def covariance_rates(scale_tril: Array, residuals: Array, labels: Array, slots: int) -> Array:
    """Return the posterior rate matrix of each precision: Σ plus the component's scatter matrix."""
    return gram(scale_tril) + scatter_matrices(residuals, labels, slots)


def draw_covariances(
    key: Key,
    trils: Trils,
    labels: Int[Array, " rows"],
    residuals: Float[Array, "rows q"],
    settings: Settings,
    others: Moments | None = None,
) -> tuple[Float[Array, "q q"], Trils]:
    """Draw Σ with the empty components integrated out, and then every precision Σ_r⁻¹.

    Each is Wishart(df, rate⁻¹), and is returned as its Cholesky factor. `others` has the sufficient
    statistics of any augmented rows. A row whose label is past the last component is left out.
    """
    sizes = tally((len(trils) + 1,), labels)[:-1] + (others.products[:, 0, 0] if others else 0)
    factors = bartlett_factors(key, jnp.hstack(covariance_dfs(sizes, settings)), trils.shape[1])
    scale_tril = wishart_trils(factors[0], scale_rate(trils, sizes, settings))
    rates = covariance_rates(scale_tril, residuals, labels, len(trils))
    return scale_tril, wishart_trils(factors[1:], rates + others.squares if others else rates)

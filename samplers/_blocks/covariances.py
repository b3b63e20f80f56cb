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
    """w + v · (occupied components) for Σ, and v + n_r for each Σ_r."""
    return settings[1] + settings[0] * (sizes > 0).sum(), settings[0] + sizes.astype(float)


def scale_rate(trils: Trils, sizes: Array, settings: Settings) -> Array:
    """Σ_0⁻¹ + Σ_r Σ_r⁻¹ over the occupied components."""
    used = jnp.where(sizes[:, None, None] > 0, gram(trils), 0)
    return jnp.eye(trils.shape[1]) / settings[2] + used.sum(0)


def covariance_rates(scale_tril: Array, residuals: Array, labels: Array, slots: int) -> Array:
    """Σ + S_r."""
    return gram(scale_tril) + scatter_matrices(residuals, labels, slots)


def draw_covariances(
    key: Key,
    trils: Trils,
    labels: Int[Array, " rows"],
    residuals: Float[Array, "rows q"],
    settings: Settings,
    others: Moments | None = None,
) -> tuple[Float[Array, "q q"], Trils]:
    """Σ with the empty components integrated out, then every Σ_r⁻¹: each is Wishart(df, rate⁻¹)."""
    sizes = tally((len(trils),), labels) + (others.products[:, 0, 0] if others else 0)
    factors = bartlett_factors(key, jnp.hstack(covariance_dfs(sizes, settings)), trils.shape[1])
    scale_tril = wishart_trils(factors[0], scale_rate(trils, sizes, settings))
    rates = covariance_rates(scale_tril, residuals, labels, len(trils))
    return scale_tril, wishart_trils(factors[1:], rates + others.squares if others else rates)

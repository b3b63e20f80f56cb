"""The Gibbs step for the half-Cauchy scales that shrink a regression's terms."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from imputax.models._blocks.shrinkage import LARGEST_SCALE, LEAST_SCALE

from .._core.random import Key, try_log_gammas, uniform


def update_term_scales(
    key: Key,
    scales: Float[Array, "terms outcomes"],
    coefficients: Float[Array, "p outcomes"],
    in_term: Float[Array, "terms p"],
    medians: Float[Array, " terms"],
) -> Array:
    """Draw each scale λ given its term's k coefficients β, which `in_term` marks with ones.

    A half-Cauchy with median s is a mixture of inverse gammas (Makalic and Schmidt, 2016), so this
    draws w ~ Exponential(1/s² + 1/λ²), and then 1/λ² ~ Gamma((k + 1)/2, w + Σ β²/2). A draw outside
    the prior's bounds is refused.
    """
    uniforms = uniform(key, (4, *scales.shape))
    mixing = -jnp.log(uniforms[3]) / (medians[:, None] ** -2 + scales**-2)
    squares = jnp.matmul(in_term, coefficients**2, precision="highest")
    logs, is_drawn = try_log_gammas(uniforms, (in_term.sum(1, keepdims=True) + 1) / 2)
    trial = jnp.sqrt((mixing + squares / 2) * jnp.exp(-logs))
    return jnp.where(is_drawn & (trial > LEAST_SCALE) & (trial < LARGEST_SCALE), trial, scales)

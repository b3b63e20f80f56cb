"""Exact draws of a standard normal within an interval, however far out it lies."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

from .._core.arrays import stored
from .._core.random import Key

TAIL = 8.0  # up to here, the mass beyond keeps its digits in single precision


def truncated_normal(key: Key, low: Float[Array, "..."], high: Float[Array, "..."]) -> Array:
    """Inversion near the centre; beyond it, rejection from a Rayleigh tail (Marsaglia, 1964).

    Either end may be infinite. NaN gives NaN.
    """
    mirrored = low < -high
    near, far = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    in_tail = jnp.isfinite(near) & (near > TAIL) & (far >= near)

    def uniforms(key: Key, *count: int) -> Array:
        tiny = jnp.finfo(near.dtype).epsneg
        return jax.random.uniform(key, (*count, *near.shape), near.dtype, minval=tiny)

    def attempt(carry: tuple[Key, Array, Array]) -> tuple[Key, Array, Array]:
        (key, own), (_, drawn, pending) = jax.random.split(carry[0]), carry
        place, test = uniforms(own, 2)
        reach = jnp.expm1((near - far) * (near + far) / 2)
        trial = jnp.sqrt(near**2 - 2 * jnp.log1p(place * reach))
        rejected = (test * trial > near) & jnp.isfinite(trial)
        return key, jnp.where(pending, trial, drawn), pending & rejected

    keys, (above_near, above_far) = jax.random.split(key), erfc(jnp.stack([near, far]) / 2**0.5) / 2
    central = -ndtri(above_far + stored(uniforms(keys[0])) * (above_near - above_far))
    drawn = jax.lax.while_loop(lambda carry: carry[2].any(), attempt, (keys[1], central, in_tail))[
        1
    ]
    return jnp.where(mirrored, -1, 1) * jnp.clip(drawn, near, far)


def normal_within(key: Key, mean: Array, precision: Array, low: Array, high: Array) -> Array:
    """N(mean, 1 / precision) within bounds, drawn in single precision as suits a draw a cell."""
    root = jnp.sqrt(precision)
    ends = (((end - mean) * root).astype(jnp.float32) for end in (low, high))
    return jnp.clip(mean + truncated_normal(key, *ends) / root, low, high)

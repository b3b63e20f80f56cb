"""Exact draws of a standard normal within an interval, however far out it lies."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

from .._core.arrays import stored
from .._core.random import Key

TAIL = 8.0  # up to here, the mass beyond keeps its digits in single precision


def truncated_normal(key: Key, low: Float[Array, "..."], high: Float[Array, "..."]) -> Array:
    """Draw a standard normal between `low` and `high`. Either may be infinite; NaN gives NaN.

    It uses inversion near the centre and, beyond that, rejection from a Rayleigh tail (Marsaglia,
    1964).
    """
    mirrored = low < -high
    near, far = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    in_tail = jnp.isfinite(near) & (near > TAIL) & (far >= near)

    def uniforms(key: Key, *count: int) -> Array:
        tiny = jnp.finfo(near.dtype).epsneg
        return jax.random.uniform(key, (*count, *near.shape), near.dtype, minval=tiny)

    def attempt(carry: tuple[Key, Array, Array]) -> tuple[Key, Array, Array]:
        key, drawn, pending = carry
        key, subkey = jax.random.split(key)
        quantile, test = uniforms(subkey, 2)
        reach = jnp.expm1((near - far) * (near + far) / 2)
        trial = jnp.sqrt(near**2 - 2 * jnp.log1p(quantile * reach))
        rejected = (test * trial > near) & jnp.isfinite(trial)
        return key, jnp.where(pending, trial, drawn), pending & rejected

    keys = jax.random.split(key)
    above_near, above_far = erfc(jnp.stack([near, far]) / 2**0.5) / 2
    central = -ndtri(above_far + stored(uniforms(keys[0])) * (above_near - above_far))
    start = (keys[1], central, in_tail)
    _, drawn, _ = jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)
    return jnp.where(mirrored, -1, 1) * jnp.clip(drawn, near, far)


def normal_within(key: Key, mean: Array, precision: Array, low: Array, high: Array) -> Array:
    """Draw N(mean, 1 / precision) within bounds, in single precision as suits one draw a cell."""
    root = jnp.sqrt(precision)
    ends = (((end - mean) * root).astype(jnp.float32) for end in (low, high))
    return jnp.clip(mean + truncated_normal(key, *ends) / root, low, high)


def inverted_truncated_normal(
    uniforms: Float[Array, "..."], low: Float[Array, "..."], high: Float[Array, "..."]
) -> Array:
    """Turn uniforms into standard normals within bounds, with no loop to compile.

    Beyond `TAIL` standard deviations it inverts a Rayleigh tail, whose density differs from the
    normal's by under 2% over a region that has a probability of 10⁻¹⁵.
    """
    mirrored = low < -high
    near, far = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    above_near, above_far = erfc(near / 2**0.5) / 2, erfc(far / 2**0.5) / 2
    above = above_far + uniforms * (above_near - above_far)
    central = -ndtri(jnp.minimum(above, 1 - jnp.finfo(above.dtype).epsneg))
    reach = jnp.exp((near - far) * (near + far) / 2)
    tail = jnp.sqrt(near**2 - 2 * jnp.log(reach + uniforms * (1 - reach)))
    drawn = jnp.clip(jnp.where(near > TAIL, tail, central), near, far)
    return jnp.where(mirrored, -drawn, drawn)

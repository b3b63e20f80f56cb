"""Random draws in forms that compile quickly, since XLA compiles a generator anew at each use."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .arrays import fold, stored

Key = PRNGKeyArray

# Philox compiles in a third of the time that JAX's default generator takes on the CPU.
GENERATOR = "philox4x32"
ROW_SWEEPS = 40  # the burn-in of a new row's unknowns, given the parameters
MANY = 2048  # draws, from which they take longer to make than to compile


def fast_key(key: Key) -> Key:
    """Derive a Philox key from a key of any kind."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=GENERATOR)


def repeat(step: Callable[[Key, Any], Any], key: Key, state: Any, times: int = ROW_SWEEPS) -> Any:
    """Take a Markov step this many times, each with a key of its own."""
    return jax.lax.fori_loop(
        0, times, lambda i, current: step(jax.random.fold_in(key, i), current), state
    )


def uniform(key: Key, shape: tuple[int, ...]) -> Array:
    """Draw single-precision uniforms strictly inside (0, 1), as suits a draw for every row."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(key: Key, shape: tuple[int, ...]) -> Array:
    """Draw standard normals, in the default float type."""
    if math.prod(shape) < MANY:
        return jax.random.normal(key, shape, jnp.float32).astype(float)
    # Fused with the generator, the inverse would not be vectorised.
    return (2**0.5 * jax.lax.erf_inv(2 * stored(uniform(key, shape)) - 1)).astype(float)


def draw_index(
    logits: Float[Array, "choices rows"], uniforms: Float[Array, " rows"]
) -> Int[Array, " rows"]:
    """Draw a category for each row by inverting its CDF. One of probability zero is never drawn."""
    weights = jnp.exp(logits - fold(jnp.maximum, logits, -jnp.inf))

    def step(carry: tuple[Array, Array], choice: tuple[Array, Array]) -> tuple[Any, None]:
        left, drawn = carry
        weight, index = choice
        return (left - weight, jnp.where((left >= 0) & (weight > 0), index, drawn)), None

    start = (uniforms * fold(jnp.add, weights, 0), jnp.zeros(uniforms.shape, jnp.int32))
    (_, drawn), _ = jax.lax.scan(step, start, (weights, jnp.arange(len(logits), dtype=jnp.int32)))
    return drawn


def log_gammas(key: Key, shapes: PyTree[Float[Array, "..."]]) -> PyTree[Float[Array, "..."]]:
    """Draw log Gamma(shape, 1) for every entry of every array, in one rejection loop.

    Marsaglia and Tsang's method draws Gamma(shape + 1), and a factor U^(1/shape) brings it down.
    Logarithms keep draws with tiny shapes from underflowing.
    """
    flat, unravel = ravel_pytree(shapes)
    centre, log_centre = (flat + 2 / 3).astype(jnp.float32), jnp.log(flat + 2 / 3)

    def attempt(carry: tuple[Key, Array, Array]) -> tuple[Key, Array, Array]:
        key, (for_normal, for_test, for_boost), drawn = carry
        noise = 2**0.5 * jax.lax.erf_inv(2 * for_normal - 1)
        step = noise * jax.lax.rsqrt(9 * centre)
        log_cube = 3 * jnp.log1p(step)  # NaN for a negative cube, which fails the test
        bound = noise**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
        proposal = log_centre + log_cube + jnp.log(for_boost) / flat
        drawn = jnp.where((jnp.log(for_test) < bound) & (drawn == jnp.inf), proposal, drawn)
        # Drawn a round ahead: fused with the generator, the lines above are not vectorised.
        key, subkey = jax.random.split(key)
        return key, uniform(subkey, (3, flat.size)), drawn

    # An invalid shape yields NaN at once; otherwise the loop would never end.
    pending = jnp.where(jnp.isfinite(centre) & (flat > 0), jnp.inf, jnp.nan).astype(flat.dtype)
    start = (key, jnp.full((3, flat.size), jnp.nan, jnp.float32), pending)
    *_, drawn = jax.lax.while_loop(lambda carry: jnp.any(carry[2] == jnp.inf), attempt, start)
    return unravel(drawn)


def as_normal(uniforms: Array) -> Array:
    """Turn draws of `uniform` into standard normals, by inversion."""
    return 2**0.5 * jax.lax.erf_inv(2 * uniforms - 1)


def try_log_gammas(
    uniforms: Float[Array, "3 draws"], shapes: Float[Array, " draws"]
) -> tuple[Float[Array, " draws"], Array]:
    """Make one attempt at each draw of `log_gammas`, with no loop to compile.

    Returns:
        The logarithms, and whether each attempt succeeded. At least 95% do, whatever the chain's
        state, so a Gibbs step may keep its old value when one does not.
    """
    centre, noise = shapes + 2 / 3, as_normal(uniforms[0])
    step = noise * jax.lax.rsqrt(9 * centre)
    log_cube = 3 * jnp.log1p(step)  # NaN for a negative cube, which fails the test
    bound = noise**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
    logs = jnp.log(centre) + log_cube + jnp.log(uniforms[2]) / shapes
    return logs, jnp.log(uniforms[1]) < bound

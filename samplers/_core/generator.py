"""The samplers' source of random bits: Philox4x32-7 (Salmon, Moraes, Dror and Shaw, 2011).

XLA compiles a generator anew wherever it is used, and JAX's own took half of a sweep's compiling.
They put a JAX key into Philox's key schedule, whose scalar steps each become a kernel, and they
hash at every split. Here Philox's key is fixed, and the JAX key is half of the counter. Streams are
then independent as long as their keys differ, so a split needs only a cheap scramble.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from imputax.models._blocks.forms import FORM, PARALLEL

from .arrays import apart

MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)
WEYL = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
ROUNDS = 7  # with which it passes BigCrush

# Draws and splits are made in a few fixed numbers, so that their kernels are compiled only once.
LEAST_DRAWS, LEAST_KEYS = 128, 8
MOST_ROUNDED = 2**15


def philox(a: Any, b: Any, c: Any, d: Any, rounds: int = ROUNDS) -> tuple[jax.Array, ...]:
    """Return the four words for a counter of four words, under the key of zeros."""
    for first, second in np.arange(rounds, dtype=np.uint32)[:, None] * WEYL:
        a, b, c, d = (
            _high_word(MULTIPLIERS[1], c) ^ b ^ first,
            MULTIPLIERS[1] * c,
            _high_word(MULTIPLIERS[0], a) ^ d ^ second,
            MULTIPLIERS[0] * a,
        )
    return a, b, c, d


def _high_word(multiplier: Any, word: Any) -> jax.Array:
    """Return the upper half of a product. JAX 0.10 cannot spread its `mulhi` over devices."""
    if FORM.value == PARALLEL and jax.enable_x64.value:
        return (np.uint64(multiplier) * jnp.asarray(word, np.uint64) >> 32).astype(np.uint32)
    return jax.lax.mulhi(multiplier, word)


def _bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    if math.prod(shape) > 2**32:
        raise ValueError("one key gives at most 2³² draws")
    key, places = apart(key), jax.lax.iota(np.uint32, usual_count(math.prod(shape)))
    low, _, high, _ = philox(places ^ key[1], key[0], places ^ key[0], key[1])
    bits = high.astype(np.uint64) << 32 | low.astype(np.uint64) if width == 64 else low
    return apart(bits.astype(f"uint{width}"))[: math.prod(shape)].reshape(shape)


def usual_count(count: int) -> int:
    """Round a number of draws up to a power of two, unless they are too many to waste."""
    return count if count > MOST_ROUNDED else max(1 << (count - 1).bit_length(), LEAST_DRAWS)


def _children(key: jax.Array, numbers: jax.Array, tag: np.uint32) -> jax.Array:
    """Scramble a key with each number, by two rounds that are one to one in either."""
    a, b = key[0] ^ (numbers * WEYL[0] + tag), key[1]
    for multiplier in MULTIPLIERS:
        a, b = _high_word(multiplier, a) ^ b, multiplier * a
    return jnp.where(np.array([True, False]), a[..., None], b[..., None])


def _split(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    numbers = jax.lax.iota(np.uint32, max(math.prod(shape), LEAST_KEYS))
    return apart(_children(apart(key), numbers, WEYL[1]))[: math.prod(shape)].reshape(*shape, 2)


def _fold_in(key: jax.Array, number: Any) -> jax.Array:
    return _children(apart(key), jnp.asarray(number, np.uint32), MULTIPLIERS[0])


def _seed(seed: jax.Array) -> jax.Array:
    return jax.random.bits(jax.random.key(seed), (2,), np.uint32)


GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="imputax_philox",
    tag="ixp",
)

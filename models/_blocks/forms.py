"""The two forms of a step: a loop over small pieces for a CPU, and all at once for an accelerator.

A CPU wants each piece in its cache. On an accelerator every turn of a loop costs a launch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

SERIAL, PARALLEL = "serial", "parallel"
# What a piece's intermediate arrays take, roughly: in bytes a row, and over the piece's own size.
ROW_BYTES, WORKING_FACTOR = 4096, 32

# `with FORM(SERIAL):` traces that form alone. By default both are, and the compiler takes one.
FORM = jax.make_user_context(None)
MEMORY = jax.make_user_context(2**30)  # the bytes that one chain's parallel form may take at once


def by_platform(serial: Callable[[], Any], parallel: Callable[[], Any]) -> Any:
    """Call the form that suits the device. Both must draw from the same distribution."""
    if FORM.value:
        return {SERIAL: serial, PARALLEL: parallel}[FORM.value]()
    return jax.lax.platform_dependent(cpu=serial, default=parallel)


def rows_at_once() -> int:
    return MEMORY.value // ROW_BYTES


def map_each(function: Callable[[Any], Any], pieces: Any, rows: int = 1) -> Any:
    """Do as `lax.map` does, for pieces that each hold this many rows."""

    def at_once() -> Any:
        if most := _batch_size(pieces, rows):
            return jax.lax.map(function, pieces, batch_size=most)
        return jax.vmap(function)(pieces)

    return by_platform(lambda: jax.lax.map(function, pieces), at_once)


def sum_each(
    function: Callable[[Any], tuple[Any, Any]], start: Any, pieces: Any
) -> tuple[Any, Any]:
    """Add the first result for each piece to `start`, and stack the second."""

    def add(sums: Any, piece: Any) -> tuple[Any, Any]:
        added, result = function(piece)
        return jax.tree.map(jnp.add, sums, added), result

    def add_batch(sums: Any, batch: Any) -> tuple[Any, Any]:
        added, results = jax.vmap(function)(batch)
        return jax.tree.map(lambda a, b: a + b.sum(0, a.dtype), sums, added), results

    def at_once() -> tuple[Any, Any]:
        if not (most := _batch_size(pieces, 1)):
            return add_batch(start, pieces)
        whole = (len(jax.tree.leaves(pieces)[0]) - 1) // most * most
        batches = jax.tree.map(lambda e: e[:whole].reshape(-1, most, *e.shape[1:]), pieces)
        sums, first = jax.lax.scan(add_batch, start, batches)
        sums, last = add_batch(sums, jax.tree.map(lambda each: each[whole:], pieces))
        return sums, jax.tree.map(
            lambda a, b: jnp.concatenate([jax.lax.collapse(a, 0, 2), b]), first, last
        )

    return by_platform(lambda: jax.lax.scan(add, start, pieces), at_once)


def _batch_size(pieces: Any, rows: int) -> int | None:
    """Return how many pieces fit in `MEMORY`, or `None` if all do."""
    leaves = jax.tree.leaves(pieces)
    count, size = len(leaves[0]), sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    needed = max(count * rows * ROW_BYTES, WORKING_FACTOR * size)
    return max(count * MEMORY.value // needed, 1) if needed > MEMORY.value and count > 1 else None


def running(
    combine: Callable[[Any, Any], Any], start: Any, pieces: Any, reverse: bool = False
) -> Any:
    """Return, for each piece, the combination of those before it. `combine` must be associative."""

    def in_turn() -> Any:
        def step(so_far: Any, piece: Any) -> tuple[Any, Any]:
            return combine(so_far, piece), so_far

        return jax.lax.scan(step, start, pieces, reverse=reverse)[1]

    def shifted(first: jax.Array, all_of: jax.Array) -> jax.Array:
        joined = jnp.concatenate([all_of, first[None]] if reverse else [first[None], all_of])
        return joined[1:] if reverse else joined[:-1]

    def at_once() -> Any:
        return jax.lax.associative_scan(combine, jax.tree.map(shifted, start, pieces), reverse)

    return by_platform(in_turn, at_once)

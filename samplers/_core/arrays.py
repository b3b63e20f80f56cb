"""Ordinary array operations, in the forms that XLA runs quickly."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.forms import by_platform, map_each
from imputax.models._blocks.layout import Segments

Tree = TypeVar("Tree")  # of arrays

BLOCK_ROWS = 1024
SHORT_AXIS = 8
LANES = 16  # single-precision numbers in a processor's widest vector
MOST_TERMS = 16  # that one kernel adds up, which bounds the time to compile it

# Whether the compiler keeps optimisation barriers while it fuses, as JAX 0.10 on a CPU does not.
BARRIERS_HOLD = jax.make_user_context(False)


def total(array: Array, axis: int = -1) -> Array:
    """Sum over one axis. XLA's reduction is slow over a short or inner axis, so add slices."""
    if 0 < array.shape[axis] <= (4 * MOST_TERMS if 0 < axis < array.ndim - 1 else MOST_TERMS):
        first, *rest = jnp.unstack(array, axis=axis)
        return sum(rest, first)
    return array.sum(axis)


def apply(matrices: Float[Array, "*batch a b"], vectors: Float[Array, "*batch b"]) -> Array:
    """Multiply many small matrices by their vectors, which a batched `dot` does far more slowly."""
    if 0 < vectors.shape[-1] <= MOST_TERMS:
        columns = zip(jnp.unstack(matrices, axis=-1), jnp.unstack(vectors, axis=-1), strict=True)
        first, *rest = (column * weight[..., None] for column, weight in columns)
        return sum(rest, first)
    return (matrices * vectors[..., None, :]).sum(-1)


def product(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """Multiply two matrices at full precision, as a sum of outer products if the axis is short."""
    if 0 < len(right) <= SHORT_AXIS:
        pairs = zip(jnp.unstack(left, axis=1), jnp.unstack(right), strict=True)
        first, *rest = (column[:, None] * row for column, row in pairs)
        return sum(rest, first)
    return jnp.matmul(left, right, precision="highest")


def cross(left: Float[Array, "a rows"], right: Float[Array, "b rows"]) -> Float[Array, "a b"]:
    """Return left · right′. For a few long sums, matrix-vector products are five times faster."""
    if len(right) <= SHORT_AXIS:
        return map_each(lambda row: jnp.matmul(left, row, precision="highest"), right).T
    return product(left, right.T)


def matmul(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """Multiply two matrices in single precision, which GPUs may not round further."""
    return jnp.matmul(left.astype(jnp.float32), right.astype(jnp.float32), precision="highest")


def stored(array: Array, witness: Array | None = None) -> Array:
    """Return the array unchanged, but make XLA compute it once and keep it in memory.

    XLA would otherwise recompute it inside each gather from it. Where a barrier does not stop that,
    a branch does, which is taken if the `witness` starts with NaN. That is the array itself unless
    one that is cheaper to compile is given.
    """
    if BARRIERS_HOLD.value:
        return apart(array)
    is_nan = jnp.isnan((array if witness is None else witness).ravel()[:1]).any()
    return jax.lax.cond(is_nan, lambda: array * 0, lambda: array)


def apart(arrays: Tree) -> Tree:
    """Ask XLA not to fuse what makes these arrays with what reads them.

    XLA compiles equal kernels once, so a step that is set apart is cheap to use again.
    """
    return jax.lax.optimization_barrier(arrays)


def in_lanes(table: Array, value: float = 0.0) -> Array:
    """Pad the last axis to whole vectors, on which a CPU works about twice as fast."""
    spare = -table.shape[-1] % LANES if table.shape[-1] > LANES else 0
    widths = [(0, 0)] * (table.ndim - 1) + [(0, spare)]
    return jnp.pad(table, widths, constant_values=value)


def sum_of_lookups(
    table: Float[Array, "entries width"],
    index: Int[Array, "terms rows"],
    multipliers: Float[Array, "terms rows"] | None = None,
) -> Float[Array, "rows width"]:
    """Return Σ_t table[index[t]], each times any multiplier: a product with a one-hot design."""
    terms, rows = index.shape
    nothing = jnp.zeros((rows, table.shape[1]), table.dtype)

    def looked_up(index: Array, multipliers: Array | None) -> Array:
        found = pick(table, index)
        return found if multipliers is None else found * multipliers.astype(table.dtype)[..., None]

    def added(sums: Array, group: tuple[Array, Array | None]) -> tuple[Array, None]:
        index, multipliers = group
        for term in range(len(index)):
            sums += looked_up(index[term], None if multipliers is None else multipliers[term])
        return sums, None

    def in_groups() -> Array:
        if terms <= 2 * MOST_TERMS:
            return added(nothing, (index, multipliers))[0]
        both, rest = (index, multipliers), terms % MOST_TERMS
        first = jax.tree.map(lambda array: array[:rest], both)
        groups = jax.tree.map(lambda array: array[rest:].reshape(-1, MOST_TERMS, rows), both)
        return jax.lax.scan(added, added(nothing, first)[0], groups)[0]

    return by_platform(in_groups, lambda: looked_up(index, multipliers).sum(0))


def columns_of(table: Float[Array, "a b"], index: Int[Array, " rows"]) -> Float[Array, "a rows"]:
    """Return `table[:, index]`, without the transposed copy that XLA would make."""
    starts = np.arange(len(table), dtype=np.int32)[:, None] * table.shape[1]
    return pick(table.ravel(), starts + index)


def pick(array: Array, *indices: Array | np.ndarray) -> Array:
    """Return `array[indices]` without bounds checks. An index out of range gives any entry."""
    flat = _flat_index(array.shape[: len(indices)], indices)
    leading = jax.lax.collapse(array, 0, len(indices))
    return leading.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _flat_index(shape: tuple[int, ...], indices: tuple[Array | np.ndarray, ...]) -> Any:
    flat = indices[0]
    for length, index in zip(shape[1:], indices[1:], strict=True):
        flat = flat * length + index
    return flat


def one_hot(codes: Int[Array, "segments rows"], segments: Segments) -> Float[Array, "total rows"]:
    """Return an indicator for each level of each column. A negative code sets none."""
    return (pick(codes, segments.owner) == segments.position[:, None]).astype(jnp.float32)


def tally(shape: tuple[int, ...], *indices: Array) -> Int[Array, "..."]:
    """Return the contingency table of the (broadcast) indices."""
    flat = apart(_flat_index(shape, indices)).ravel()  # flattening it unstored costs a division
    counts = jnp.zeros(math.prod(shape), jnp.int32).at[flat]
    return counts.add(1, mode="promise_in_bounds", wrap_negative_indices=False).reshape(shape)


def map_rows(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function to even blocks of rows, so that no rows × classes array is ever whole.

    Rows run along the first axis of the arguments and of the results.
    """
    rows = len(arrays[0])
    blocks = max(math.ceil(rows / BLOCK_ROWS), 2)  # the loop keeps the arguments `stored`
    size = LANES * math.ceil(rows / blocks / LANES)

    def cut(array: Array) -> Array:
        widths = [(0, blocks * size - rows)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths).reshape(blocks, size, *array.shape[1:])

    results = map_each(lambda block: function(*block), [*map(cut, arrays)], size)
    return jax.tree.map(lambda result: jax.lax.collapse(result, 0, 2)[:rows], results)

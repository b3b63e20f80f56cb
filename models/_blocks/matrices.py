"""Linear algebra on batches of small matrices."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .forms import by_platform, map_each

SMALL_MATRIX = 16  # up to this size, elimination over a whole batch beats LAPACK on each matrix


def each_matrix(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function to one matrix of each array at a time, over the arrays' batch axes.

    On a CPU this loops, because LAPACK must never be given a batch within a sweep: jaxlib splits
    the batch over the thread pool that is running the sweep and waits, so chains that run side by
    side can deadlock. An accelerator takes the whole batch at once.
    """
    batch = arrays[0].shape[:-2]
    flat = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in arrays]
    results = map_each(lambda matrices: function(*matrices), flat)
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def inverse_roots(precisions: Float[Array, "count q q"]) -> Float[Array, "count q q"]:
    """Return the inverses of some matrices' Cholesky factors, reading their lower triangles."""

    def inverse_root(precision: Array) -> Array:
        root = jnp.linalg.cholesky(precision, symmetrize_input=False)
        return solve_triangular(root, np.eye(len(root), dtype=root.dtype), lower=True)

    return each_matrix(inverse_root, precisions)


def covariance_roots(trils: Float[Array, "components q q"]) -> Float[Array, "components q q"]:
    """Return square roots R of covariances, R R′ = (P P′)⁻¹, from precisions' Cholesky factors."""
    size = trils.shape[-1]
    identity = jnp.eye(size)
    solve = partial(solve_triangular, b=identity, trans="T", lower=True)
    by_lapack = partial(each_matrix, solve, trils)

    def substitute(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = step
        row = jax.lax.optimization_barrier(rest[j] / column[j])
        return rest - column[:, None] * row, row

    def together() -> Array:
        start = jnp.broadcast_to(identity[..., None], trils.T.shape)
        return jax.lax.scan(substitute, start, (jnp.arange(size), trils.T))[1].T

    return by_lapack() if size > SMALL_MATRIX else by_platform(together, by_lapack)


def left_singular(matrices: Float[Array, "count q q"]) -> tuple[Array, Float[Array, "count q"]]:
    """Return each full-rank matrix's left singular vectors and singular values, in any order."""
    size = matrices.shape[-1]

    def by_lapack() -> tuple[Array, Array]:
        return each_matrix(lambda matrix: tuple(jnp.linalg.svd(matrix))[:2], matrices)

    if not 0 < size <= SMALL_MATRIX // 2:
        return by_lapack()
    return by_platform(lambda: _by_rotations(matrices), by_lapack)


def _by_rotations(matrices: Float[Array, "count q q"]) -> tuple[Array, Array]:
    """Rotate pairs of columns until all are orthogonal: the one-sided Jacobi method."""
    size = matrices.shape[-1]
    own, tolerance = jnp.arange(size), 100 * jnp.finfo(matrices.dtype).eps

    def dot(left: Array, right: Array) -> Array:
        return reduce(jnp.add, jnp.unstack(left * right, axis=1))

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, last_moved, columns = carry
        partner = (turn - own) % size
        others = jax.lax.optimization_barrier(columns[partner])
        mine, theirs, shared = dot(columns, columns), dot(others, others), dot(columns, others)
        is_skew = (shared**2 > tolerance**2 * mine * theirs) & (partner != own)[:, None]
        sign = jnp.where(mine == theirs, jnp.sign(partner - own)[:, None], jnp.sign(theirs - mine))
        half = abs(theirs - mine) / 2
        tangent = jnp.where(is_skew, sign * shared / (half + jnp.sqrt(half**2 + shared**2)), 0)
        tangent = jax.lax.optimization_barrier(tangent)[:, None]
        rotated = (columns - tangent * others) * jax.lax.rsqrt(1 + tangent**2)
        return turn + 1, jnp.where(tangent.any(), turn, last_moved), rotated

    def is_moving(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] <= carry[1] + size) & (carry[0] < 50 * size)  # under ten cycles are usual

    columns = jax.lax.while_loop(is_moving, rotate, (jnp.array(0), jnp.array(-1), matrices.T))[2]
    lengths = jnp.sqrt(dot(columns, columns))
    return (columns / lengths[:, None]).T, lengths.T

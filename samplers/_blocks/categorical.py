"""Product-multinomial kernels: a probability for each level of each column in each class."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from imputax.models._blocks.distributions import log_normalise
from imputax.models._blocks.layout import Segments
from imputax.models._blocks.priors import dirichlet_shapes

from .._core.arrays import matmul, one_hot, pick, tally
from .._core.padded_sizes import agreed, is_agreeing, round_up
from .._core.random import Key, log_gammas

LogProbs = Float[Array, "levels classes"]

# The Dirichlet shape of a level that only pads its column, and a log probability that shows one.
ABSENT, NEVER = 1e-25, -1e15


class Gaps(NamedTuple):
    """The missing cells, in lists of one column each, padded with a row past the table's end."""

    columns: Int[Array, "lists 1"]
    rows: Int[Array, "lists size"]


def check_codes(codes: ArrayLike, levels: Sequence[int]) -> np.ndarray:
    codes = np.asarray(codes)
    if codes.ndim != 2 or codes.shape[1] != len(levels) or not len(codes):
        raise ValueError("codes must have some rows, and a column for each entry of levels")
    if not ((codes >= -1) & (codes < np.array(levels)) & (codes % 1 == 0)).all():
        raise ValueError("each column's codes must run from 0 to its levels − 1, with −1 for a gap")
    return codes.astype(np.int32)


def find_gaps(missing: np.ndarray, among: Sequence[int] | None = None) -> Gaps:
    """The gaps of all columns, or of some in a given order."""
    columns = range(missing.shape[1]) if among is None else among
    found = {
        column: rows for column in columns if (rows := np.flatnonzero(missing[:, column])).size
    }
    counts = [len(rows) for rows in found.values()] or [0]
    size = agreed("gap list", round_up(min(max(counts), max(int(1.25 * np.mean(counts)), 256))))
    pieces = [
        (j, rows[at : at + size]) for j, rows in found.items() for at in range(0, len(rows), size)
    ]
    spare = agreed("gap lists", len(pieces)) - len(pieces)
    pieces += [(columns[0], np.empty(0, int))] * spare if len(columns) else []
    padded = np.full((len(pieces), size), len(missing))
    for place, (_, rows) in zip(padded, pieces, strict=True):
        place[: len(rows)] = rows
    owners = np.reshape([column for column, _ in pieces], (-1, 1))
    return Gaps(jnp.asarray(owners, jnp.int32), jnp.asarray(padded, jnp.int32))


def pad_levels(levels: Sequence[int]) -> tuple[tuple[int, ...], Int[Array, " columns"] | None]:
    """The columns' lengths, and how many levels of each are real if tables share those lengths."""
    lengths = tuple(agreed("levels", own) for own in levels)
    return lengths, jnp.asarray(np.array(levels, np.int32)) if is_agreeing() else None


def level_shapes(shape: float | None, columns: Segments, real: Array | None) -> Array | np.ndarray:
    """The prior's Dirichlet shapes, which leave a padding level no probability."""
    if real is None:
        return dirichlet_shapes(shape, columns)
    own = real[columns.owner].astype(float)
    return jnp.where(columns.position < own, shape or 1 / own, ABSENT)[:, None]


def level_counts(
    codes: Int[Array, "rows columns"], classes: Array, columns: Segments, n_classes: int
) -> Int[Array, "levels classes"]:
    return tally((columns.total, n_classes), codes + columns.starts, classes[:, None])


def draw_log_probs(key: Key, shapes: Float[Array, "levels classes"], columns: Segments) -> LogProbs:
    """ψ_s^(j) ~ Dirichlet(shapes), as logarithms."""
    return log_normalise(log_gammas(key, shapes), columns)


def log_likelihoods(
    log_probs: LogProbs, codes: Int[Array, "columns rows"], columns: Segments
) -> Float[Array, "classes rows"]:
    """Σ_j log ψ_{s, x_j}^(j) over the cells whose code is not negative."""
    return matmul(log_probs.T, one_hot(codes, columns))


def level_cdfs(log_probs: LogProbs, columns: Segments) -> Float[Array, "levels classes"]:
    """The probability of the levels that come before each level in its column."""

    def step(total: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        probs, first = level
        before = jnp.where(first, 0, total)
        return before + probs, before

    levels = (jnp.exp(log_probs).astype(jnp.float32), columns.position == 0)
    cdfs = jax.lax.scan(step, jnp.zeros(log_probs.shape[1], jnp.float32), levels)[1]
    return jnp.where(log_probs < NEVER, 2, cdfs)  # past any uniform, whatever the sum's rounding


def draw_levels(
    uniforms: Array, cdfs: Array, column: Array, classes: Array, columns: Segments
) -> Array:
    """x ~ ψ_class^(column) for each (broadcast) column and class, by bisection."""
    start, last = jnp.asarray(columns.starts)[column], jnp.asarray(columns.lengths - 1)[column]
    flat = cdfs.ravel()

    def halve(code: Array, width: Array) -> tuple[Array, None]:
        trial = jnp.minimum(code + width, last)
        below = pick(flat, (start + trial) * cdfs.shape[1] + classes)
        return jnp.where(below < uniforms, trial, code), None

    widths = 2 ** np.arange(math.ceil(math.log2(columns.widest)), dtype=np.int32)[::-1]
    return jax.lax.scan(halve, jnp.zeros(uniforms.shape, jnp.int32), jnp.asarray(widths))[0]

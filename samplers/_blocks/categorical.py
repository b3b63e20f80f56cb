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
from imputax.models._blocks.forms import running
from imputax.models._blocks.layout import Segments
from imputax.models._blocks.priors import dirichlet_shapes

from .._core.arrays import in_lanes, matmul, pick, stored, sum_of_lookups, tally
from .._core.padded_sizes import LEVELS, Sizes, padded_length, round_up
from .._core.random import Key, log_gammas

LogProbs = Float[Array, "levels classes"]

# The Dirichlet shape of a level that only pads its column, and a log probability that shows one.
ABSENT, NEVER = 1e-25, -1e15
FEW_LEVELS = 256  # in all, up to which running totals are quickest as one product


class Gaps(NamedTuple):
    """The missing cells, in lists of one column each, padded with a row past the table's end."""

    columns: Int[Array, "lists 1"]
    rows: Int[Array, "lists size"]


def check_codes(codes: ArrayLike, levels: Sequence[int]) -> np.ndarray:
    """Return the codes as 32-bit integers, or raise a `ValueError` if they do not fit `levels`."""
    codes = np.asarray(codes)
    if codes.ndim != 2 or codes.shape[1] != len(levels) or not len(codes):
        raise ValueError("codes must have some rows, and a column for each entry of levels")
    if not ((codes >= -1) & (codes < np.array(levels)) & (codes % 1 == 0)).all():
        raise ValueError("each column's codes must run from 0 to its levels − 1, with −1 for a gap")
    return codes.astype(np.int32)


def find_gaps(
    missing: np.ndarray,
    among: Sequence[int] | None = None,
    *,
    sizes: Sizes | None = None,
    number: int = 1,
) -> Gaps:
    """List the missing cells of all columns, or of the columns `among` in that order."""
    columns = range(missing.shape[1]) if among is None else among
    size, count = _gap_shape(missing, among, sizes, number)
    lists = []
    for column in columns:
        rows = np.flatnonzero(missing[:, column])
        if rows.size:
            lists += [(column, rows[first : first + size]) for first in range(0, len(rows), size)]
    if len(columns):
        lists += [(columns[0], np.empty(0, int))] * (count - len(lists))
    padded = np.full((len(lists), size), len(missing))
    for padded_rows, (_, rows) in zip(padded, lists, strict=True):
        padded_rows[: len(rows)] = rows
    owners = np.reshape([column for column, _ in lists], (-1, 1))
    return Gaps(jnp.asarray(owners, jnp.int32), jnp.asarray(padded, jnp.int32))


def with_gaps(codes: Int[Array, "rows columns"], gaps: Gaps, levels: Array) -> Array:
    """Return the codes with these levels in their missing cells."""
    places = gaps.rows * codes.shape[1] + gaps.columns
    return codes.ravel().at[places].set(levels, mode="drop").reshape(codes.shape)


def _gap_shape(
    missing: np.ndarray, among: Sequence[int] | None, sizes: Sizes | None, number: int
) -> tuple[int, int]:
    """Return the length of a list of gaps, and the number of lists.

    A column with far more gaps than the average takes several lists, which keeps padding short.
    """
    counts = (missing if among is None else missing[:, list(among)]).sum(0)
    room = min(padded_length(sizes, "gappy columns", 0), len(counts))
    counts = counts[counts > 0]
    needed = min(counts.max(), max(int(1.25 * counts.mean()), 256)) if counts.size else 0
    size = padded_length(sizes, "gap list", round_up(needed), number)
    lists = sum(math.ceil(count / size) for count in counts)
    return size, padded_length(sizes, "gap lists", max(lists, room), number)


def pad_levels(
    levels: Sequence[int], sizes: Sizes | None = None
) -> tuple[tuple[int, ...], Int[Array, " columns"] | None]:
    """Return each column's padded number of levels and, if `sizes` is given, its real number."""
    lengths = tuple(padded_length(sizes, LEVELS, count, j) for j, count in enumerate(levels, 1))
    return lengths, None if sizes is None else jnp.asarray(np.array(levels, np.int32))


def level_shapes(shape: float | None, columns: Segments, real: Array | None) -> Array | np.ndarray:
    """Return the prior's Dirichlet shapes. Levels past each column's `real` count get no mass."""
    if real is None:
        return dirichlet_shapes(shape, columns)
    counts = real[columns.owner].astype(float)
    return jnp.where(columns.position < counts, shape or 1 / counts, ABSENT)[:, None]


def level_counts(
    codes: Int[Array, "rows columns"], classes: Array, columns: Segments, n_classes: int
) -> Int[Array, "levels classes"]:
    """Count the rows at each level of each column, within each class."""
    return tally((columns.total, n_classes), codes + columns.starts, classes[:, None])


def draw_log_probs(key: Key, shapes: Float[Array, "levels classes"], columns: Segments) -> LogProbs:
    """Draw the logarithms of each class's and column's probabilities ψ ~ Dirichlet(shapes)."""
    return log_normalise(log_gammas(key, shapes), columns)


def level_lookup(log_probs: LogProbs) -> Float[Array, "1+levels lanes"]:
    """Return the table that `log_likelihoods` reads: zeros for a gap, and then log ψ."""
    return in_lanes(jnp.pad(log_probs.astype(jnp.float32), ((1, 0), (0, 0))))


def log_likelihoods(
    lookup: Float[Array, "1+levels lanes"], codes: Int[Array, "rows columns"], columns: Segments
) -> Float[Array, "rows lanes"]:
    """Return each row's log-likelihood in each class s, Σ_j log ψ_{s, x_j}^(j), skipping gaps."""
    return sum_of_lookups(lookup, stored(jnp.where(codes < 0, 0, codes + 1 + columns.starts)).T)


def weight_lookup(log_weights: Float[Array, "groups classes"]) -> Float[Array, "groups lanes"]:
    """Return the classes' log weights as wide as `level_lookup`, with none on the padding."""
    return in_lanes(log_weights.astype(jnp.float32), -np.inf)


def level_cdfs(log_probs: LogProbs, columns: Segments) -> Float[Array, "levels classes"]:
    """Return, for each class, the probability of the levels before each level in its column."""

    def add(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        """Add two runs of levels. Each is its sum, and whether a column ends within it."""
        return jnp.where(later[1], 0, earlier[0]) + later[0], earlier[1] | later[1]

    probs = jnp.exp(log_probs.astype(jnp.float32))
    if columns.total <= FEW_LEVELS:
        is_before = np.tril(columns.owner[:, None] == columns.owner, -1)
        cdfs = matmul(jnp.asarray(is_before), probs)
    else:
        is_last = jnp.asarray(columns.position == columns.lengths[columns.owner] - 1)[:, None]
        nothing = jnp.zeros(log_probs.shape[1], jnp.float32), jnp.zeros(1, bool)
        cdfs, _ = running(add, nothing, (jnp.where(is_last, 0, probs), is_last))
    # A padding level's is past any uniform, whatever the sum's rounding.
    return stored(jnp.where(log_probs < NEVER, 2, cdfs))


def draw_levels(
    uniforms: Array, cdfs: Array, column: Array, classes: Array, columns: Segments
) -> Array:
    """Draw a level for each (broadcast) column and class, by bisection in `level_cdfs`."""
    start = jnp.asarray(columns.starts)[column]
    last = jnp.asarray(columns.lengths - 1)[column]
    flat = cdfs.ravel()

    def halve(code: Array, width: Array) -> tuple[Array, None]:
        trial = jnp.minimum(code + width, last)
        below = pick(flat, (start + trial) * cdfs.shape[1] + classes)
        return jnp.where(below < uniforms, trial, code), None

    widths = 2 ** np.arange(math.ceil(math.log2(columns.widest)), dtype=np.int32)[::-1]
    return jax.lax.scan(halve, jnp.zeros(uniforms.shape, jnp.int32), jnp.asarray(widths))[0]

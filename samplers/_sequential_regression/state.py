"""What the sequential model's steps read and write: the prepared table and the chain's state.

Rows are sorted by their number of gaps and cut into blocks. A block is small enough to stay in the
processor's cache, and takes only as many moves as the most incomplete of its rows needs.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.equations import PADDING, Equations
from imputax.models._sequential_regression.unit_effects import UnitVariables

from .._core.padded_sizes import round_up

NO_MOVE = -2
MOST_LEVEL_MOVES = 2  # a sweep, for one missing nominal cell
BLOCK_ROWS = ((1024, 128), (math.inf, 256))  # for tables of up to so many rows


class SequentialRegressionState(NamedTuple):
    """The sites of `imputax.models.sequential_regression`, with the latent variables in blocks."""

    weights: Float[Array, "families normals"]
    normals: Int[Array, "terms equations"]
    coefficients: Float[Array, "terms equations"]
    residual_sds: Float[Array, " equations"]
    outlier_shares: Float[Array, " equations"]
    latents: Float[Array, "blocks equations rows"]
    spread_weights: Float[Array, "1 normals"]
    spread_normals: Int[Array, "spread_terms numeric"]
    spread_coefficients: Float[Array, "spread_terms numeric"]
    skews: Float[Array, " numeric"]
    bends: Float[Array, "pieces numeric"]
    effect_sds: Any = None  # groupings × equations, if the rows lie in clusters
    effects: Any = None  # clusters × equations
    unit_settings: Any = None  # these five are the `UnitVariables`, if the rows lie in units
    unit_effects: Any = None
    innovations: Any = None
    scale_variances: Any = None
    unit_scales: Any = None

    @property
    def unit_variables(self) -> UnitVariables:
        return UnitVariables._make(getattr(self, name) for name in UnitVariables._fields)


class RowBlocks(NamedTuple):
    """What is known of each row. Indexing every field by one number gives one block."""

    low: Float[Array, "blocks numeric rows"]  # a latent variable's bounds; NaN for a gap
    high: Float[Array, "blocks numeric rows"]
    moves: Int[Array, "blocks moves rows"]  # the columns whose gaps are to be moved, in turn
    most_moves: Int[Array, " blocks"]
    is_real: Bool[Array, "blocks rows"]  # false for the rows that fill up the last blocks

    def is_gap(self, equations: Equations) -> Bool[Array, "equations rows"]:
        """Return which latent variables belong to the columns that one block's rows move."""
        return (equations.columns[:, None, None] == self.moves).any(1)


class SequentialRegressionData(NamedTuple):
    """The table as the steps see it."""

    equations: Equations
    blocks: RowBlocks
    clustering: Clustering | None = None
    units: Any = None  # `Units`, or `None`
    is_gap: Any = None  # with units, by block: which latent variables are gaps, constants included
    is_trailing: Any = None  # likewise those that nothing observed follows, if they are common


class PreparedTable(NamedTuple):
    """The data, and what is needed on the host to start a chain and to read its rows."""

    data: SequentialRegressionData
    slots: Int[np.ndarray, " rows"]  # where each of the table's rows lies among the blocks' rows
    start: Float[np.ndarray, "blocks equations rows"]  # agrees with the observed cells


class RowSlots(NamedTuple):
    """Where each of the table's rows lies in `blocks` blocks of `size` rows."""

    slots: np.ndarray
    blocks: int
    size: int

    def in_blocks(self, array: Any) -> Any:
        """Cut an array that has the table's rows along its last axis into the blocks."""
        return in_blocks(array, self.slots, self.blocks, self.size)

    def in_order(self, array: Any) -> Any:
        """Turn blocks × columns × rows into rows × columns, in the table's order."""
        rows = array.transpose(0, 2, 1).reshape(self.blocks * self.size, array.shape[1])
        return rows[self.slots]

    def followed_by(self, count: int) -> "RowSlots":
        """Return the slots of these rows and of some more, which take the first spare ones."""
        return self._replace(slots=np.r_[self.slots, len(self.slots) + np.arange(count)])


def prepare(
    codes: Int[np.ndarray, "rows nominal"],
    values: Float[np.ndarray, "rows numeric"],
    equations: Equations,
    least_rows: int = 0,
    held: Sequence[int] = (),
) -> PreparedTable:
    """Arrange a table, in which a gap is −1 or NaN, in blocks that hold at least `least_rows`.

    The columns at the `held` places in the sequence get no moves.
    """
    utilities, numeric = len(equations.levels), values.shape[1]
    columns = equations.columns
    nominal = columns[:utilities][equations.levels == 1]

    values = values.T.astype(np.float32)
    low, high = np.zeros((2, len(columns) - utilities, len(codes)), np.float32)
    low[:numeric] = high[:numeric] = values
    for lower, upper in zip(*equations.ties[:2, :, :numeric, None], strict=True):
        tied = (values > lower) & (values <= upper)
        # The lower end itself belongs to the interval below.
        low[:numeric] = np.where(tied, np.nextafter(lower, np.inf), low[:numeric])
        high[:numeric] = np.where(tied, upper, high[:numeric])

    # What is known of a column that has no equation is its value, and not where in a tie it lies.
    has_no_equation = ~equations.allowed[0, utilities:] & (columns[utilities:] != PADDING)
    low[has_no_equation] = high[has_no_equation] = np.nan

    start = np.zeros((len(columns), len(codes)), np.float32)
    start[utilities : utilities + numeric] = np.nan_to_num(values)
    for column, column_codes in zip(nominal, codes.T, strict=True):
        chosen = equations.levels[columns[:utilities] == column, None] == column_codes
        start[columns == column] = np.where(chosen, 1, -1)

    # Numeric gaps go first, the most tightly bound last: later moves carry the latest ones along.
    order = np.argsort(_tightest_correlations(values), kind="stable")
    repeats = np.minimum([np.sum(columns == column) for column in nominal], MOST_LEVEL_MOVES)
    repeated = np.repeat(np.arange(len(nominal)), repeats.astype(int))
    moving = np.concatenate([columns[utilities + order], nominal[repeated]])
    gaps = np.vstack([np.isnan(values[order]), codes.T[repeated] < 0])
    gaps &= ~np.isin(moving, held)[:, None]
    first = np.argsort(~gaps, 0, kind="stable")
    moves = np.full(start.shape, NO_MOVE, np.int32)
    moves[: len(gaps)] = np.where(np.take_along_axis(gaps, first, 0), moving[first], NO_MOVE)

    rows = max(len(codes), least_rows)
    size = next(size for most, size in BLOCK_ROWS if rows <= most)
    count = round_up(math.ceil(rows / size))
    slots = np.argsort(np.argsort(-gaps.sum(0), kind="stable"))

    def blocked(array: np.ndarray, filler: float = 0) -> np.ndarray:
        return in_blocks(array, slots, count, size, filler)

    moves = blocked(moves, NO_MOVE)
    most_moves = (moves != NO_MOVE).sum(1).max(1).astype(np.int32)
    is_real = blocked(np.ones(len(codes), bool))
    blocks = RowBlocks._make(
        (blocked(low, np.nan), blocked(high, np.nan), moves, most_moves, is_real)
    )
    return PreparedTable(SequentialRegressionData(equations, blocks), slots, blocked(start))


def in_blocks(
    array: np.ndarray, slots: np.ndarray, count: int, size: int, filler: float = 0
) -> np.ndarray:
    """Put the rows on an array's last axis in their slots, in `count` blocks of `size`."""
    whole = np.full((*array.shape[:-1], count * size), filler, array.dtype)
    whole[..., slots] = array
    return np.ascontiguousarray(np.moveaxis(whole.reshape(*array.shape[:-1], count, size), -2, 0))


def _tightest_correlations(values: Float[np.ndarray, "numeric rows"]) -> np.ndarray:
    """Return each column's largest absolute correlation with another, over the rows with both."""
    seen, filled = (~np.isnan(values)).astype(float), np.nan_to_num(values).astype(float)
    squares = filled**2 @ seen.T
    correlations = filled @ filled.T / np.sqrt(squares * squares.T + 1e-12)
    np.fill_diagonal(correlations, 0)
    return np.abs(correlations).max(1, initial=0).round(6)

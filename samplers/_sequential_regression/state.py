"""What the sequential model's steps read and write: the prepared table and the chain's state.

Rows are sorted by their number of gaps and cut into blocks. A block is small enough to stay in the
processor's cache, and takes only as many moves as the most incomplete of its rows needs.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.equations import PADDING, Equations
from imputax.models._sequential_regression.memberships import Memberships
from imputax.models._sequential_regression.unit_effects import UnitVariables

from .._core.padded_sizes import round_up
from .rows.turns import LEVEL_MOVES, NO_MOVE, Turns, list_moves

LONG_ROWS = 3000  # from which a table's time goes into its sweeps, rather than into compiling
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
    level_shares: Any = None  # of any columns of many levels

    @property
    def unit_variables(self) -> UnitVariables:
        return UnitVariables._make(getattr(self, name) for name in UnitVariables._fields)


class RowBlocks(NamedTuple):
    """What is known of each row. Indexing every field by one number gives one block."""

    low: Float[Array, "blocks numeric rows"]  # a latent variable's bounds; NaN for a gap
    high: Float[Array, "blocks numeric rows"]
    is_gap: Bool[Array, "blocks equations rows"]  # the latent variables that the rows' steps move
    is_real: Bool[Array, "blocks rows"]  # false for the rows that fill up the last blocks
    turns: Turns  # the gaps that move one after another
    section_turns: Turns | None = None  # in a wide table, those that move beside other sections'

    def blank(self, is_real: Bool[Array, "blocks rows"]) -> "RowBlocks":
        """Return further blocks, whose latent variables no step moves."""
        fillers = RowBlocks._make((np.nan, np.nan, False, False, *[Turns._make((NO_MOVE, 0))] * 2))
        fillers = fillers._replace(section_turns=self.section_turns and fillers.turns)

        def filled(array: Array, filler: Any) -> Array:
            shape = len(is_real), *array.shape[1:-1], *is_real.shape[1:][: array.ndim - 1]
            return jnp.full(shape, filler, array.dtype)

        return jax.tree.map(filled, self, fillers)._replace(is_real=is_real)


class SequentialRegressionData(NamedTuple):
    """The table as the steps see it."""

    equations: Equations
    blocks: RowBlocks
    clustering: Clustering | None = None
    units: Any = None  # `Units`, or `None`
    is_gap: Any = None  # with units, by block: which latent variables are gaps, constants included
    is_trailing: Any = None  # likewise those that nothing observed follows, if they are common
    is_idle: Any = False  # whether each equation is a numeric one that comes before every gap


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
    memberships: Memberships | None = None,
    level_moves: int = LEVEL_MOVES,
) -> PreparedTable:
    """Arrange a table, in which a gap is −1 or NaN, in blocks that hold at least `least_rows`.

    The columns at the `held` places in the sequence get no moves. A run stores its chains' rows in
    this arrangement, so it must not change.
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
    for place in memberships.places if memberships else ():  # the commonest would gain every gap
        is_seen = ~np.isnan(levels := values[place - utilities])
        if is_seen.any():
            start[place, ~is_seen] = np.random.default_rng(0).choice(
                levels[is_seen], (~is_seen).sum()
            )
    for column, column_codes in zip(nominal, codes.T, strict=True):
        chosen = equations.levels[columns[:utilities] == column, None] == column_codes
        start[columns == column] = np.where(chosen, 1, -1)

    is_gap = find_gaps(codes, values.T, equations) & ~np.isin(columns, held)[:, None]
    moves = list_moves(is_gap, values, equations, memberships, level_moves)
    counts = [(each != NO_MOVE).sum(0).max(0) for each in moves]

    rows = max(len(codes), least_rows)
    size = next(size for most, size in BLOCK_ROWS if rows <= most)
    count = round_up(math.ceil(rows / size))
    slots = np.argsort(np.argsort(-sum(counts), kind="stable"))

    def blocked(array: np.ndarray, filler: float = 0) -> np.ndarray:
        return in_blocks(array, slots, count, size, filler)

    turns = (
        Turns._make((blocked(each, NO_MOVE), blocked(own).max(1).astype(np.int32)))
        for each, own in zip(moves, counts, strict=True)
    )
    cells = blocked(low, np.nan), blocked(high, np.nan), blocked(is_gap)
    blocks = RowBlocks(*cells, blocked(np.ones(len(codes), bool)), *turns)  # type: ignore[arg-type]
    return PreparedTable(SequentialRegressionData(equations, blocks), slots, blocked(start))


def find_gaps(codes: np.ndarray, values: np.ndarray, equations: Equations) -> np.ndarray:
    """Return which latent variables belong to gaps, as equations × rows."""
    levels, is_gap = equations.levels, np.zeros((len(equations.columns), len(codes)), bool)
    is_gap[np.flatnonzero(levels)] = (codes.T < 0)[np.cumsum(levels == 1)[levels > 0] - 1]
    is_gap[len(levels) : len(levels) + values.shape[1]] = np.isnan(values.T)
    return is_gap


def in_blocks(
    array: np.ndarray, slots: np.ndarray, count: int, size: int, filler: float = 0
) -> np.ndarray:
    """Put the rows on an array's last axis in their slots, in `count` blocks of `size`."""
    whole = np.full((*array.shape[:-1], count * size), filler, array.dtype)
    whole[..., slots] = array
    return np.ascontiguousarray(np.moveaxis(whole.reshape(*array.shape[:-1], count, size), -2, 0))

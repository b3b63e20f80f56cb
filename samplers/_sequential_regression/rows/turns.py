"""The order in which a row's gaps take their moves. It is fixed before the chains start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.memberships import Memberships

from ..._core.padded_sizes import round_up

NO_MOVE = -2
LEVEL_MOVES = 2  # a sweep, for one missing nominal cell of over two levels
MOST_GUIDE_ROWS = 20_000  # by which the columns are ordered


class Turns(NamedTuple):
    """The column that each row moves at each turn, in each part of the row that moves by itself."""

    columns: Int[Array, "blocks turns parts rows"]
    most: Int[Array, " blocks"]  # the most turns that a row of the block takes


def list_moves(
    is_gap: Bool[np.ndarray, "equations rows"],
    values: Float[np.ndarray, "numeric rows"],
    equations: Equations,
    memberships: Memberships | None,
    level_moves: int,
) -> list[Int[np.ndarray, "turns parts rows"]]:
    """Return the moves of the whole row, and in a wide table also those of its sections.

    Numeric gaps go first, the most tightly bound last, since later moves carry the latest along.
    """
    columns, utilities, sections = equations.columns, len(equations.levels), equations.sections
    nominal = np.flatnonzero(equations.levels == 1)
    repeats = np.minimum(
        (columns[nominal, None] == columns).sum(1),
        level_moves,
    )
    places = np.asarray(memberships.places) - utilities if memberships else np.empty(0, int)
    tightness = _tightness(values[:, :: 1 + values.shape[1] // MOST_GUIDE_ROWS], places)
    order = np.r_[utilities + np.argsort(tightness, kind="stable"), np.repeat(nominal, repeats)]
    order = order[
        np.isin(order, np.r_[utilities + places, sections.factors if sections else []], invert=True)
    ]

    def listed(parts: list[np.ndarray], turns: int | None = None) -> np.ndarray:
        most = max(is_gap[part].sum(0).max() for part in parts)
        moves = np.full(
            (turns or round_up(most, 1), len(parts), is_gap.shape[1]), NO_MOVE, np.int32
        )
        for number, part in enumerate(parts):
            first = np.argsort(~is_gap[part], 0, kind="stable")[:most]
            is_moved = np.take_along_axis(is_gap[part], first, 0)
            moves[: len(first), number] = np.where(is_moved, columns[part][first], NO_MOVE)
        return moves

    if sections is None:
        return [listed([order], len(columns))]
    *own, shared = (order[is_member[order]] for is_member in sections.members)
    return [listed([shared]), listed([*own, order[:0]])]


def _tightness(values: Float[np.ndarray, "numeric rows"], places: np.ndarray) -> np.ndarray:
    """Return each column's largest absolute correlation with another, over the rows with both.

    With one of the columns of many levels, at these `places`, it is the correlation ratio.
    """
    seen, filled = (~np.isnan(values)).astype(float), np.nan_to_num(values).astype(float)
    filled[places] = 0
    squares = filled**2 @ seen.T
    correlations = filled @ filled.T / np.sqrt(squares * squares.T + 1e-12)
    np.fill_diagonal(correlations, 0)
    for place in places:
        levels = np.nan_to_num(values[place]).astype(int)
        for column, both in enumerate(seen * seen[place]):
            sums, rows = (np.bincount(levels, both * each) for each in (filled[column], 1))
            between = (sums**2 / np.maximum(rows, 1)).sum() / (squares[column, place] + 1e-12)
            correlations[column, place] = between**0.5
    return np.abs(correlations).max(1, initial=0).round(6)

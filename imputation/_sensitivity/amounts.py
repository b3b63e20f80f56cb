"""Shifting an amount's imputed values, as far as its support and the rules leave room."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from .._core.series import as_amounts, filled, numbers_like
from .._rules.skips import normal_form, unnegated_atoms
from .._rules.tree import Compare
from .._table.columns import Numbers
from .stack import Stack

HALVINGS = 30  # in the search for each cell's room
REACH = 2.0  # shifts, beyond which a bound does not matter
NO_ROOM = 0.01  # of a shift, which is about what a balance's tolerance leaves
Directions = dict[Hashable, np.ndarray]  # how far each column moves with a unit of the shifted one


def shift_amounts(
    stack: Stack, column: Numbers, moves: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the stack's rows with each value moved by its entry of `moves`, or less near a bound.

    A total that was imputed follows its part. In an observed total, another imputed part gives way.
    """
    directions, frame = _directions(stack, column), stack.frame
    columns = {name: stack.plan.table.by_name[name] for name in directions}
    starts = {name: as_amounts(frame[name]) for name in directions}
    if column.labels:  # a zero says that there is no such amount
        moves = np.where(starts[column.name] == 0, 0, moves)

    def moved(steps: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        trial, passes = frame.copy(), np.ones(len(frame), bool)
        for name, each in columns.items():
            assert isinstance(each, Numbers)
            rows = np.flatnonzero(steps * directions[name])
            values = (starts[name] + steps * directions[name])[rows]
            low, high = np.minimum(each.support[0], starts[name]), each.support[1]
            passes[rows] &= (values >= low[rows]) & (values <= np.maximum(high, starts[name][rows]))
            trial[name] = filled(trial[name], rows, numbers_like(trial[name], values, False))
        trial, meets_rules = stack.completed(trial)
        return trial, passes & meets_rules

    is_whole = np.any([(each != 0) & columns[n].whole for n, each in directions.items()], 0)  # type: ignore[attr-defined]
    signs, sizes = np.sign(moves), np.abs(moves)

    def passes(distances: np.ndarray) -> np.ndarray:
        return moved(signs * np.where(is_whole, np.floor(distances), distances))[1]

    rooms = _rooms(passes, REACH * sizes + is_whole)
    rooms = np.where(is_whole, np.floor(rooms), rooms)
    stack.warn_if_held(column.name, (rooms < NO_ROOM * sizes)[sizes > 0])
    distances = _within(sizes, rooms)
    distances = np.where(is_whole, np.floor(distances + rng.random(len(frame))), distances)
    # Rules with "or" can forbid a stretch short of the bound that was found.
    return moved(signs * distances * passes(distances))[0]


def _rooms(passes: Callable[[np.ndarray], np.ndarray], most: np.ndarray) -> np.ndarray:
    """Return how far each cell can move, by bisection; infinite if that is at least `most`."""
    is_free, low, high = passes(most), 0 * most, most
    for _ in range(0 if is_free.all() else HALVINGS):
        middle = (low + high) / 2
        is_allowed = passes(middle)
        low, high = np.where(is_allowed, middle, low), np.where(is_allowed, high, middle)
    return np.where(is_free, np.inf, low)


def _within(sizes: np.ndarray, rooms: np.ndarray) -> np.ndarray:
    """Return how far each cell moves: by its whole size, unless that takes it near its bound.

    `sizes` are the distances asked for, and `rooms` those to the bounds. If k cells would pass
    their bounds, they and up to k cells that would land nearest to theirs are spread evenly over
    a strip inside the bound, in their original order. So none piles up on a bound.
    """
    is_moving = (sizes > 0) & (rooms > 0)
    left = np.where(is_moving, rooms / np.where(is_moving, sizes, 1) - 1, np.inf)  # in shifts
    distances = np.minimum(sizes, rooms)
    if not (crossing := np.count_nonzero(left < -1e-6)):
        return distances
    order = np.argsort(left, kind="stable")
    # The further the shift overshoots, the closer to the bound its cells end up.
    width = np.mean((1 + left[order[:crossing]]) ** 2)
    if 2 * crossing <= len(left) and left[order[2 * crossing - 1]] > 0:
        width = min(width, left[order[2 * crossing - 1]])
    near = order[: np.count_nonzero(left <= width)]
    spread = width * np.arange(1, len(near) + 1) / (len(near) + 1)
    distances[near] = np.clip(rooms[near] - spread * sizes[near], 0, sizes[near])
    return distances


def _directions(stack: Stack, column: Numbers) -> Directions:
    """Return how far each column must move, by row, to keep the balances as this one moves by 1.

    Only imputed cells move. A total is moved in preference to another of its parts.
    """
    table = stack.plan.table
    amounts = {str(each.name): each for each in table.numeric}
    forms = [
        dict(atom.form.terms)
        for rule in stack.plan.rules
        for atom in unnegated_atoms(normal_form(rule.tree))
        if isinstance(atom, Compare) and atom.equal
    ]
    forms = [form for form in forms if len(form) > 1 and form.keys() <= amounts.keys()]
    others = [each for text, each in amounts.items() if any(text in form for form in forms)]
    others = [each for each in others if each is not column]
    directions = {column.name: np.ones(len(stack.frame))}
    if not any(str(column.name) in form for form in forms):
        return directions
    weights = np.array([[form.get(str(c.name), 0) for c in (*others, column)] for form in forms])
    signs = np.sign(weights)
    is_total = np.any([(signs == s) & ((signs == s).sum(1)[:, None] == 1) for s in (1, -1)], (0, 1))
    preferred = np.lexsort(([-each.scale.high for each in others], ~is_total[:-1]))
    values = np.transpose([as_amounts(stack.frame[each.name]) for each in (*others, column)])
    is_open = np.transpose([stack.is_imputed(each.name) for each in others])
    is_open &= ~np.isnan(values[:, :-1]) & ((values[:, :-1] != 0) | is_total[:-1])
    # A balance under a condition is kept in the rows in which it holds.
    constants = np.nan_to_num(values) @ weights.T
    holds = np.abs(constants) <= 1e-2 * np.abs(np.nan_to_num(values)) @ np.abs(weights).T
    holds |= np.ptp(constants, axis=0) <= 1e-9 * np.abs(constants).max(0)
    patterns, of_row = np.unique(np.hstack([is_open, holds]), axis=0, return_inverse=True)
    solved = np.array(
        [
            _following(weights[pattern[len(others) :]], preferred[pattern[preferred]])
            for pattern in patterns
        ]
    )
    return directions | {each.name: solved[of_row.ravel(), j] for j, each in enumerate(others)}


def _following(weights: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return the other columns' moves that keep the balances when the last column moves by 1.

    `weights` is balances × columns. The `candidates` are the columns that may move, best first;
    one is used only if it is linearly independent of those before it.
    """
    moves = np.zeros(weights.shape[1] - 1)
    chosen: list[int] = []
    for candidate in candidates.tolist() if len(weights) else ():
        if np.linalg.matrix_rank(weights[:, [*chosen, candidate]]) > len(chosen):
            chosen.append(candidate)
    if chosen:
        moves[chosen] = np.linalg.lstsq(weights[:, chosen], -weights[:, -1])[0].round(14)
    return moves

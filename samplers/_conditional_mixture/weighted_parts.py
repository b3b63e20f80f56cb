"""The steps of every part of a conditional mixture, under a weight on each of the table's rows."""

from functools import partial
from typing import Any

import jax
from jax.tree_util import Partial

from .._core.random import Key
from .._core.rejections import Rejected, RuledSteps
from .._core.weighted import Weigh, WeightedSteps
from .guarded_steps import holding_cells, move_cells, place_cells
from .kernel import fill, sweep
from .parts import UninformingRows
from .rejected_rows import fresh, fresh_cells, of_part, sweep_counting
from .whole_table import Place, Whole, merged


def weighted_steps(whole: Whole) -> WeightedSteps:
    return WeightedSteps(
        sweep=Partial(_sweep, whole),
        move=Partial(_move, whole),
        cells=Partial(merged, whole),
        place=Partial(_place, whole),
    )


def ruled_steps(whole: Whole) -> RuledSteps:
    return RuledSteps(
        fit=Partial(_fit, whole),
        settle=Partial(_settle, whole),
        move=Partial(_move_cells, whole),
        fresh=Partial(fresh, whole),
        fresh_cells=Partial(fresh_cells, whole),
    )


def _with_parameters(states: tuple, index: int) -> Any:
    """Return a subtable's state. Rows that do not inform a part borrow its parameters."""
    count = len(states) // 2
    if index < count:
        return states[index]
    return states[index - count]._replace(**states[index]._asdict())


def _replaced(states: tuple, index: int, state: Any) -> tuple:
    kept = state if index < len(states) // 2 else UninformingRows.of(state)
    return (*states[:index], kept, *states[index + 1 :])


def _fit(
    whole: Whole, key: Key, states: tuple, data: tuple, prior: Any, rejected: Rejected | None
) -> tuple[tuple, Any]:
    """Update each subtable with its cells held still; without a `prior`, only its rows."""
    rows = []
    for index, place in enumerate(whole.places):
        if place:
            subkey, state = jax.random.fold_in(key, index), _with_parameters(states, index)
            held = holding_cells(state, data[index], place.complete)
            if prior is None or index >= len(states) // 2:
                state = fill(subkey, state, held, 1)
            elif rejected is None:
                state = sweep(subkey, state, held, prior)
            else:
                own = of_part(whole, index, rejected)
                state, moved = sweep_counting(subkey, state, held, prior, own)
                rows.append(moved)
            states = _replaced(states, index, state)
    return states, rows


def _settle(whole: Whole, key: Key, states: tuple, data: tuple, rejected: None) -> tuple:
    return _fit(whole, key, states, data, None, rejected)


def _move_cells(whole: Whole, key: Key, states: tuple, data: tuple, weigh: Weigh) -> tuple:
    for index, place in enumerate(whole.places):
        if place:
            subkey, state = jax.random.fold_in(key, index), _with_parameters(states, index)
            of_rows = partial(_weights, weigh, states, index, place)
            states = _replaced(states, index, move_cells(subkey, state, data[index], of_rows))
    return states


def _sweep(whole: Whole, key: Key, states: tuple, data: tuple, prior: Any, weigh: Weigh) -> tuple:
    keys = jax.random.split(key)
    states, _ = _fit(whole, keys[0], states, data, prior, None)
    return _move_cells(whole, keys[1], states, data, weigh)


def _weights(weigh: Weigh, states: tuple, index: int, place: Place, state: Any) -> Any:
    return weigh(_replaced(states, index, state))[place.rows]


def _move(whole: Whole, key: Key, states: tuple, data: tuple, weigh: Weigh) -> tuple:
    return _sweep(whole, key, states, data, None, weigh)


def _place(whole: Whole, states: tuple, data: tuple, codes: Any, values: Any, chosen: Any) -> tuple:
    for index, place in enumerate(whole.places):
        if place:
            cells = codes[place.rows][:, place.categorical], values[place.rows][:, place.numeric]
            state = _with_parameters(states, index)
            states = _replaced(
                states, index, place_cells(state, data[index], *cells, chosen[place.rows])
            )
    return states

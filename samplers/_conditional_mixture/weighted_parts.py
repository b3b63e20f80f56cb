"""The steps of every part of a conditional mixture, under a weight on each of the table's rows."""

from functools import partial
from typing import Any

import jax
from jax.tree_util import Partial

from .._core.random import Key
from .._core.weighted import Weigh, WeightedSteps
from .guarded_steps import holding_cells, move_cells, place_cells
from .kernel import fill, sweep
from .parts import UninformingRows
from .whole_table import Place, Whole, merged


def weighted_steps(whole: Whole) -> WeightedSteps:
    return WeightedSteps(
        sweep=Partial(_sweep, whole),
        move=Partial(_move, whole),
        cells=Partial(merged, whole),
        place=Partial(_place, whole),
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


def _sweep(whole: Whole, key: Key, states: tuple, data: tuple, prior: Any, weigh: Weigh) -> tuple:
    """Update each subtable with its cells held still, and then move those under the weights."""
    for index, place in enumerate(whole.places):
        if place:
            keys = jax.random.split(jax.random.fold_in(key, index))
            state = _with_parameters(states, index)
            held = holding_cells(state, data[index], place.complete)
            if prior is None or index >= len(states) // 2:
                state = fill(keys[0], state, held, 1)
            else:
                state = sweep(keys[0], state, held, prior)
            of_rows = partial(_weights, weigh, states, index, place)
            states = _replaced(states, index, move_cells(keys[1], state, data[index], of_rows))
    return states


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

"""What a sampler offers so that its rows' gaps can be drawn in proportion to some further weight.

If a move of a row's unknowns is reversible under the sampler's own model, then accepting it with
the ratio of the row's weights makes it reversible under their product.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .random import Key, uniform

Weigh = Callable[[Any], Float[Array, " rows"]]  # from a state to each row's log weight
Move = Callable[[Key, Any], Any]
ROUNDS = 2  # of the moves in a sweep


class WeightedSteps(NamedTuple):
    """A sampler's steps under a weight on each row, as functions that a compiled sweep can hold.

    Attributes:
        sweep: `(key, state, data, prior, weigh)` updates all of the state.
        move: `(key, state, data, weigh)` updates what belongs to the rows, given the parameters.
        cells: `(state, data)` gives the completed codes and values.
        place: `(state, data, codes, values, rows)` puts those cells in the chosen rows' gaps.
    """

    sweep: Partial
    move: Partial
    cells: Partial
    place: Partial


def codes_and_values(state: Any, data: Any) -> tuple[Array, Array]:
    """Return the cells of a state that holds them as its fields `codes` and `values`."""
    cells = {name: getattr(state, name) for name in ("codes", "values") if name in state._fields}
    nothing = jnp.zeros((len(next(iter(cells.values()))), 0), jnp.int32)
    return cells.get("codes", nothing), cells.get("values", nothing * 1.0)


def _place(state: Any, data: Any, codes: Array, values: Array, rows: Array) -> Any:
    cells = {"codes": codes, "values": values}
    old = {name: getattr(state, name) for name in cells if name in state._fields}
    placed = {name: jnp.where(rows[:, None], cells[name], old[name]) for name in old}
    return state._replace(**{name: placed[name].astype(old[name].dtype) for name in old})


def mixture_steps(sweep: Callable, move: Callable) -> WeightedSteps:
    """Return the steps for a state that holds its cells as the fields `codes` and `values`."""
    return WeightedSteps(
        sweep=Partial(sweep),
        move=Partial(move),
        cells=Partial(codes_and_values),
        place=Partial(_place),
    )


def are_accepted(key: Key, gains: Float[Array, " units"]) -> Bool[Array, " units"]:
    return jnp.log(uniform(key, gains.shape)) < gains


def weighted_moves(
    key: Key, state: Any, moves: Sequence[Move], weigh: Weigh, row_sites: Collection[str]
) -> Any:
    """Make each reversible move in turn, for some rounds, and let each row accept or refuse it.

    The state is a `NamedTuple`, whose `row_sites` have the rows along their first axis.
    """

    def step(turn: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, weights = carry
        keys = jax.random.split(jax.random.fold_in(key, turn))
        # The first turn moves nothing, and so finds the weights of the rows as they stand.
        which = jnp.where(turn == 0, len(moves), turn % len(moves))
        trial = jax.lax.switch(which, [*moves, lambda _, same: same], keys[0], state)
        trial_weights = weigh(trial)
        accepted = (turn == 0) | are_accepted(keys[1], trial_weights - weights)
        chosen = {
            name: jnp.where(accepted, getattr(trial, name).T, getattr(state, name).T).T
            for name in row_sites
        }
        return state._replace(**chosen), jnp.where(accepted, trial_weights, weights)

    shape = jax.eval_shape(weigh, state)
    start = state, jnp.zeros(shape.shape, shape.dtype)
    return jax.lax.fori_loop(0, 1 + ROUNDS * len(moves), step, start)[0]

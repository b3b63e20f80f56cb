"""The CMM-Mix sweep for a table in parts, each of which has an independent model.

A *part* is a set of columns that is never observed together with another such set. A row *informs*
a part if it has a value in one of the columns that only that part has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from imputax.models._conditional_mixture.model import ConditionalMixturePrior

from .._core.random import Key, uniform
from .kernel import fill, sweep
from .state import ConditionalMixtureData, ConditionalMixtureState

REFILLED = 0.4  # the share of sweeps that redraw a part's columns in the rows that lack them all
CATCH_UP = 10  # passes in such a redraw, if it must allow for observed cells of shared columns


class UninformingRows(NamedTuple):
    """The unknowns of the rows that do not inform a part, which are only imputed from it."""

    components: jax.Array
    codes: jax.Array
    values: jax.Array
    ranks: jax.Array

    @classmethod
    def of(cls, state: ConditionalMixtureState) -> "UninformingRows":
        return cls._make(getattr(state, name) for name in cls._fields)


def sweep_each(key: Key, states: tuple, data: tuple, prior: ConditionalMixturePrior) -> tuple:
    """Take one sweep of every part.

    `states` and `data` hold each part's informing rows, and then each part's other rows or `None`.
    """
    count = len(states) // 2
    keys = jax.random.split(key, (count, 3))
    swept = [sweep(keys[j, 0], states[j], data[j], prior) for j in range(count)]
    others = map(_refill, keys, swept, states[count:], data[count:])
    return (*swept, *others)


def _refill(
    keys: Key,
    state: ConditionalMixtureState,
    others: UninformingRows | None,
    data: ConditionalMixtureData,
) -> UninformingRows | None:
    """In a random share of sweeps, redraw the rows that do not inform a part.

    One pass is an exact draw for rows that are wholly blank. Others start from a draw under
    earlier parameters, which takes several passes to forget.
    """

    def draw(others: UninformingRows) -> UninformingRows:
        is_blank = (data.codes < 0).all() & jnp.isnan(data.values).all()
        passes = jnp.where(is_blank, 1, CATCH_UP)
        return UninformingRows.of(fill(keys[1], state._replace(**others._asdict()), data, passes))

    return others and jax.lax.cond(uniform(keys[2], ()) < REFILLED, draw, lambda same: same, others)


def fill_each(key: Key, states: tuple, data: tuple) -> tuple:
    """Draw new rows' gaps from every part, given its parameters."""
    count = len(states) // 2
    return (*map(fill, jax.random.split(key, count), states, data), *states[count:])

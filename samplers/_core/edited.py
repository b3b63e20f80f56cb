"""What a mixture's sampler offers so that faulty rows can be edited within its chain."""

from collections.abc import Callable
from typing import NamedTuple

from jax.tree_util import Partial


class EditedSteps(NamedTuple):
    """A mixture's sweep in parts, as functions that a compiled sweep can hold.

    Attributes:
        rows: `(key, state, data)` updates each row by itself, given the parameters.
        parameters: `(key, state, data, prior)` updates those, given the completed rows.
        mixture: `(state, data)` gives them as a `Mixture`.
        read: `(state)` gives every row's class, component, codes and values, and its amounts if
            the state has those.
        write: `(key, state, data, indices, rows)` puts some `TrueRows` in the state.
    """

    rows: Partial
    parameters: Partial
    mixture: Partial
    read: Partial
    write: Partial

    @classmethod
    def of(cls, **functions: Callable) -> "EditedSteps":
        return cls(**{name: Partial(function) for name, function in functions.items()})

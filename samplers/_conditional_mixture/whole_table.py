"""The cells of a conditional mixture's parts as one table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._blocks.patterns import Patterns, find_patterns
from .state import ConditionalMixtureData


class Place(NamedTuple):
    """Where a subtable lies in the table, and its rows' patterns if they had no gaps."""

    rows: Any
    categorical: Any
    numeric: Any
    complete: Patterns

    @classmethod
    def of(
        cls,
        data: ConditionalMixtureData,
        rows: np.ndarray,
        categorical: Sequence[int],
        numeric: Sequence[int],
    ) -> "Place":
        return cls(
            rows=rows,
            categorical=np.array(categorical, np.int32),
            numeric=np.array(numeric, np.int32),
            complete=find_patterns(np.zeros(data.values.shape, bool)),
        )


class Whole(NamedTuple):
    """The table's observed cells, and the place of each subtable that has rows."""

    codes: Any
    values: Any
    places: tuple[Place | None, ...]


def merged(whole: Whole, states: tuple, data: tuple) -> tuple[Any, Any]:
    """Merge the parts. Informing rows are written last, so they fill shared columns' gaps."""
    codes, values = jnp.asarray(whole.codes), jnp.asarray(whole.values)
    for state, place in reversed([*zip(states, whole.places, strict=True)]):
        if place:
            drawn = jnp.hstack([state.codes, state.ranks]).astype(codes.dtype)
            codes = codes.at[place.rows[:, None], place.categorical].set(drawn)
            numbers = state.values[:, : len(place.numeric)]
            values = values.at[place.rows[:, None], place.numeric].set(numbers)
    return codes, values


def completed(whole: Whole, states: tuple, data: tuple) -> tuple[Any, Any]:
    """Merge the parts, and restore any observed level that a part was not shown."""
    codes, values = merged(whole, states, data)
    return jnp.where(whole.codes < 0, codes, whole.codes), values


def completed_on_host(whole: Whole, states: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return what `completed` does, in NumPy, which needs no compiling."""
    codes, values = whole.codes.copy(), whole.values.copy()
    for state, place in reversed([*zip(states, whole.places, strict=True)]):
        if place:
            codes[np.ix_(place.rows, place.categorical)] = np.hstack([state.codes, state.ranks])
            numbers = np.asarray(state.values)[:, : len(place.numeric)]
            values[np.ix_(place.rows, place.numeric)] = numbers
    return np.where(whole.codes < 0, codes, whole.codes), values

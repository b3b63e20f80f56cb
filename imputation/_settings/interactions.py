"""Checking the sets of columns that a model is asked to cross."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._core.errors import DataError, nearest
from .._table.encoding import Encoding

MOST_CELLS = 10_000


def as_interactions(terms: Any) -> tuple[tuple[Hashable, ...], ...]:
    """Return a list of sets of columns to cross as tuples, or raise a `ValueError`."""
    terms = list(terms) if isinstance(terms, Iterable) else [terms]
    for term in terms:
        if not isinstance(term, tuple | list) or not 2 <= len(set(term)) == len(term):
            raise ValueError(
                "interactions must be a list of sets of two or more columns, "
                f"like [('sex', 'married')]; found {term!r}"
            )
    return tuple(map(tuple, terms))


def interaction_positions(table: Encoding, terms: Sequence[Sequence[Hashable]]) -> list[list[int]]:
    """Check the interactions, and return each as positions among the categorical columns."""
    positions = {part.name: j for j, each in enumerate(table.categorical) for part in each.parts}
    for term in terms:
        for name in term:
            if name not in table.data.columns:
                hint = nearest(name, table.data.columns)
                raise DataError(f"the interaction {term} names no column {name!r}; {hint}")
            if name not in positions:
                raise DataError(
                    f"the interaction {term} needs categorical columns that vary, and "
                    f"{name!r} is not one; remove it, or declare it 'nominal'"
                )
        if (
            cells := math.prod(table.levels[j] for j in {positions[name] for name in term})
        ) > MOST_CELLS:
            raise DataError(
                f"the interaction {term} has {cells:,} cells, over the limit of "
                f"{MOST_CELLS:,}; cross fewer columns, or merge levels"
            )
    return [[*dict.fromkeys(positions[name] for name in term)] for term in terms]

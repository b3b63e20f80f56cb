"""From a model's completed arrays back to the cells that fill a table's gaps."""

from typing import TYPE_CHECKING

import numpy as np

from .columns import Column
from .nesting import nested
from .one_hot import Dummy
from .rough_values import draw_levels

if TYPE_CHECKING:
    from .encoding import Cells, Encoding


def decoded(
    table: "Encoding", codes: np.ndarray, amounts: np.ndarray, rng: np.random.Generator
) -> "Cells":
    """Return each column's imputed cells, with one-hot sets and nested levels made consistent."""
    codes_of = nested(table, dict(zip(table.categorical, codes.T, strict=True)), rng)
    amounts_of: dict[Column, np.ndarray] = dict(zip(table.numeric, amounts.T, strict=True))
    cells = {
        column.name: column.decode(
            codes_of[column][column.gaps] if column in codes_of else None,
            amounts_of[column][column.gaps] if column in amounts_of else None,
        )
        for column in table.filled
        if not isinstance(column, Dummy)
    }
    for variable in table.one_hot:
        places = variable.drawn_places(codes_of.get(variable))
        rows = np.flatnonzero(variable.possible.sum(1) > 1)
        rows = rows[(places[rows] < 0) | ~variable.possible[rows, places[rows]]]
        allowed = variable.possible[rows][:, variable.places]
        places[rows] = variable.possible[rows].argmax(1)  # if only unseen levels are left
        if (is_open := allowed.any(1)).any():
            levels = draw_levels(table, variable, rows[is_open], allowed[is_open], rng)
            places[rows[is_open]] = variable.places[levels]
        cells |= variable.dummy_cells(places)
    return cells

"""The truth of one test in every combination of its columns' levels.

It is worked out by the code behind `Rules.check`, so the samplers and the checker cannot disagree.
"""

import math

import numpy as np
import pandas as pd

from .._core.attrs import KNOWN_LEVELS
from .._core.errors import RuleError
from .._rules.check import holds
from .._rules.tree import Atom, Member, names
from .._rules.values import Values
from .._table.columns import Categories, Column, Constant
from .._table.encoding import Encoding
from .._table.one_hot import Dummy

MOST_CELLS = 1_000_000  # of the columns that one comparison joins


def truth_table(atom: Atom, table: Encoding) -> tuple[list[int], np.ndarray]:
    """Return the atom's columns as indices of categorical ones, and its truth by their levels."""
    columns = [table.by_text[name] for name in names(atom)]
    cells = dict(zip(names(atom), combinations(columns, MOST_CELLS), strict=True))
    if isinstance(atom, Member):
        for level in atom.levels:
            cells[atom.column].codes_of(level)
    indices = [table.categorical.index(column) for column in columns if column.labels]
    return indices, holds(atom, cells).reshape([table.levels[index] for index in indices])


def combinations(columns: list[Column], most: int) -> list[Values]:
    """Return the columns of a table with a row for each combination of levels, up to `most`."""
    levels = [_levels(column) for column in columns]
    if (cells := math.prod(map(len, levels))) > most:
        raise RuleError(
            f"this comparison spans {cells:,} combinations of levels, over the limit of "
            f"{most:,}; split it"
        )
    grids = np.meshgrid(*(range(len(column_levels)) for column_levels in levels), indexing="ij")
    return [
        Values(column_levels).at(grid.ravel())
        for column_levels, grid in zip(levels, grids, strict=True)
    ]


def _levels(column: Column) -> pd.Series:
    """Return one cell of each of a column's levels, in the order of their codes."""
    if not isinstance(column, Categories | Constant | Dummy):
        raise RuleError(
            f"the model cannot enforce a rule on {column.name!r}, which is not modelled; "
            "declare its kind, or drop the rule"
        )
    cells = column.value if isinstance(column, Constant) else column.levels
    if isinstance(column, Dummy):  # its rules name it alone, and have passed both of its values
        cells = cells[:1]
    levels = pd.Series(cells, name=column.name, dtype=column.source.dtype)
    # A rule may name a level that only blanked cells, or other strata, have.
    levels.attrs = {KNOWN_LEVELS: {str(column.name): Values(column.source).levels}}
    return levels

"""The checker's own verdict on every combination of an atom's categorical columns."""

import math

import numpy as np

from imputax._columns import Categories, Column, Constant
from imputax._encoding import Encoding
from imputax._errors import RuleError
from imputax._rule_check import Table, holds
from imputax._rule_tree import Atom, Member, names

MOST_CELLS = 1_000_000  # of the columns that one comparison joins


def truth_table(atom: Atom, table: Encoding, values: Table) -> tuple[list[int], np.ndarray]:
    """The columns' places among the categorical ones, and an array with an axis for each."""
    if isinstance(atom, Member):
        for level in atom.levels:
            values[atom.column].places(level)
    columns = [table.by_text[name] for name in names(atom)]
    grids = combinations(columns, MOST_CELLS)
    cells = {name: values[name].at(own) for name, own in zip(names(atom), grids, strict=True)}
    places = [table.categorical.index(column) for column in columns if column.labels]
    return places, holds(atom, cells).reshape([table.levels[place] for place in places])


def combinations(columns: list[Column], most: int) -> list[np.ndarray]:
    """For each column, a row that holds its level in each combination."""
    donors = [_donors(column) for column in columns]
    if (cells := math.prod(map(len, donors))) > most:
        raise RuleError(
            f"this comparison spans {cells:,} combinations of levels, over the limit of "
            f"{most:,}; split it"
        )
    return [grid.ravel() for grid in np.meshgrid(*donors, indexing="ij")]


def _donors(column: Column) -> np.ndarray:
    if isinstance(column, Categories):
        return column.donors
    if isinstance(column, Constant):
        return np.array([column.donor])
    raise RuleError(
        f"the model cannot enforce a rule on {column.name!r}, which is not modelled; "
        "declare its kind, or drop the rule"
    )

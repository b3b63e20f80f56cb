"""Shifting a column that has one value for each unit of a group."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.series import filled
from .._table.panel import unit_codes
from .stack import Stack


class ShiftedUnits:
    """The units in a stack that lack a constant. One row is shifted for each, and the rest follow.

    Args:
        stack: the rows in which the constant was imputed or solved.
        name: the constant.
        tables: how many tables the stack holds.
    """

    def __init__(self, stack: Stack, name: Hashable, tables: int) -> None:
        table = stack.plan.table
        units = unit_codes(table.data, [table.constants[name]])
        is_recorded = ~np.isin(np.arange(len(units)), table.by_name[name].gaps)
        numbers = np.repeat(np.arange(tables), len(stack.frame) // tables)
        self._stack, self._name = stack, name
        self._labels = numbers * len(units) + units[stack.positions]
        self._is_open = ~np.isin(units, units[is_recorded])[stack.positions]

    def leaders(self, chosen: np.ndarray) -> np.ndarray:
        """Return a mask of each unit's first chosen row, unless the unit has a recorded value."""
        rows = np.flatnonzero(chosen & self._is_open)
        return np.isin(np.arange(len(chosen)), rows[np.unique(self._labels[rows], True)[1]])

    def following(self, shifted: pd.DataFrame, leaders: np.ndarray) -> pd.DataFrame:
        """Give each unit its leader's value, unless one of its rows would then break a rule."""
        stack, name, leading = self._stack, self._name, np.flatnonzero(leaders)
        places = pd.Index(self._labels[leading]).get_indexer(self._labels)

        def moved(rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
            frame = stack.frame.copy()
            frame[name] = filled(frame[name], rows, shifted[name].array.take(leading[places[rows]]))
            return stack.completed(frame)

        is_held = np.isin(self._labels, self._labels[~moved(np.flatnonzero(places >= 0))[1]])
        return moved(np.flatnonzero((places >= 0) & ~is_held))[0]

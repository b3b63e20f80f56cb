"""The order in which the columns are regressed on each other."""

from collections.abc import Collection, Hashable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._table.columns import Column
from ..._table.encoding import Encoding
from ..._table.transforms.margins import Margin
from .repeats import Wave

NEARLY_COMPLETE = 0.02  # the share of gaps up to which a column goes first
MANY_ROWS = 5000  # from which an analysis's ordered covariates come before its nominal ones
STRONG_LEAD = 0.05  # by which a complete series follows one with gaps, and so comes after it


class Stages(NamedTuple):
    """What an analysis and rules ask. The columns that an analysis does not name come last.

    Attributes:
        covariates: the columns that come first.
        outcomes: those that follow them.
        margins: the margins that are given, and not to be fitted.
        one_part: the columns whose zeros must not have a regression of their own.
        ruled: the columns that rules link.
    """

    covariates: Collection[Hashable] = ()
    outcomes: Collection[Hashable] = ()
    margins: Mapping[Hashable, Margin] = MappingProxyType({})
    one_part: Collection[Hashable] = ()
    ruled: Collection[Hashable] = ()

    def of(self, column: Column) -> int:
        return 0 if column.name in self.covariates else 1 if column.name in self.outcomes else 2


def choose_sequence(
    table: Encoding,
    nominal: list[Column],
    ordered: list[Column],
    gaps: np.ndarray,
    stages: Stages,
    leads: np.ndarray,
) -> np.ndarray:
    """Return each column's place, given its number of gaps and by how much it `leads` the others.

    Complete columns come first, so that the gaps are modelled given them whatever their own
    distribution. Nominal columns come before ordered ones, whose means they then shift.
    """
    columns, rows = nominal + ordered, len(table.data)
    stage, is_late = np.array([*map(stages.of, columns)]), gaps > NEARLY_COMPLETE * rows
    is_late |= (leads[is_late] > STRONG_LEAD).any(0)
    # With rows enough, a probit's curves in an amount say more than a shift of the amount's mean.
    is_reversed = (stage == 0) & (rows > MANY_ROWS)
    # A smooth series would fit its slope to a level's few changes, and then hold those in place.
    is_reversed |= is_late & (table.time is not None)
    is_later = (np.arange(len(columns)) >= len(nominal)) ^ is_reversed
    tiers = np.array([_tier(column.name, table) for column in columns])
    return np.argsort(np.lexsort((gaps, -leads.sum(1), is_later, is_late, stage, tiers)))


def _tier(name: Hashable, table: Encoding) -> float:
    """Put the constants first, from the coarsest group's, and then the time."""
    if name in table.constants:
        return table.data[table.constants[name]].nunique() - len(table.data) - 1
    return 0 if name in (table.time, Wave) else 1

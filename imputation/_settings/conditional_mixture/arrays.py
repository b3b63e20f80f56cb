"""A table's columns in the roles that CMM-Mix gives them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from imputax.models import Fixed

from ..._table.encoding import Encoding


class ColumnPositions(NamedTuple):
    """The positions of some columns among the table's `categorical` and `numeric` ones, by kind."""

    nominal: list[int]
    ordinal: list[int]
    numeric: list[int]

    @classmethod
    def of(cls, table: Encoding, names: Sequence[Hashable]) -> "ColumnPositions":
        codes = [j for j, column in enumerate(table.categorical) if column.name in names]
        ordinal = [j for j in codes if table.categorical[j].choice.kind == "ordinal"]
        numeric = [j for j, column in enumerate(table.numeric) if column.name in names]
        return cls([j for j in codes if j not in ordinal], ordinal, numeric)

    @property
    def categorical(self) -> list[int]:
        return self.nominal + self.ordinal


def as_fixed(
    table: Encoding, names: Sequence[Hashable], weights: Mapping[Hashable, float], radius: float
) -> Fixed:
    """Return the named columns as the model's fixed columns.

    An amount with a spike at zero is an indicator and a number, which share its weight.
    """
    positions = ColumnPositions.of(table, names)
    parts = [table.categorical[j] for j in positions.categorical]
    parts += [table.numeric[j] for j in positions.numeric]
    # Without the dither of the modelled values, so that equal values are at distance zero.
    values = [
        table.numeric[j].scale.standardise(table.numeric[j].amounts) for j in positions.numeric
    ]
    return Fixed(
        table.codes[:, positions.categorical],
        np.nan_to_num(np.reshape(values, (-1, len(table.data))).T.astype(np.float32)),
        [table.levels[j] for j in positions.categorical],
        radius,
        range(len(positions.nominal), len(positions.categorical)),
        np.array([weights.get(part.name, 0) / parts.count(part) for part in parts]),
    )


def cutoffs_of(table: Encoding, positions: ColumnPositions, spacing: str) -> list[np.ndarray]:
    """Return each ordinal column's cut-offs: even, or normal quantiles of its observed shares."""
    cutoffs = []
    for j in positions.ordinal:
        counts = np.bincount(table.origin.codes[:, j] + 1)[1:]
        even = np.linspace(-3, 3, len(counts) - 1) * (len(counts) > 2)
        cutoffs.append(even if spacing == "even" else ndtri(counts.cumsum()[:-1] / counts.sum()))
    return cutoffs

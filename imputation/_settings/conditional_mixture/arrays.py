"""A table's columns in the roles that CMM-Mix gives them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from imputax.models import Fixed

from ..._table.encoding import Encoding


class Places(NamedTuple):
    """Positions among the table's `categorical` and `numeric` columns."""

    nominal: list[int]
    ordinal: list[int]
    numeric: list[int]

    @classmethod
    def of(cls, table: Encoding, names: Sequence[Hashable]) -> "Places":
        codes = [place for place, own in enumerate(table.categorical) if own.name in names]
        ordinal = [place for place in codes if table.categorical[place].choice.kind == "ordinal"]
        numeric = [place for place, own in enumerate(table.numeric) if own.name in names]
        return cls([place for place in codes if place not in ordinal], ordinal, numeric)

    @property
    def categorical(self) -> list[int]:
        return self.nominal + self.ordinal


def as_fixed(
    table: Encoding, names: Sequence[Hashable], weights: Mapping[Hashable, float], radius: float
) -> Fixed:
    """An amount with a spike is an indicator and a number, which share its weight."""
    places = Places.of(table, names)
    parts = [table.categorical[j] for j in places.categorical]
    parts += [table.numeric[j] for j in places.numeric]
    # Without the dither of the modelled values, so that equal values are at distance zero.
    values = [table.numeric[j].scale.standardise(table.numeric[j].amounts) for j in places.numeric]
    return Fixed(
        table.codes[:, places.categorical],
        np.nan_to_num(np.reshape(values, (-1, len(table.data))).T.astype(np.float32)),
        [table.levels[j] for j in places.categorical],
        radius,
        range(len(places.nominal), len(places.categorical)),
        np.array([weights.get(part.name, 0) / parts.count(part) for part in parts]),
    )


def cutoffs_of(table: Encoding, places: Places, spacing: str) -> list[np.ndarray]:
    cutoffs = []
    for place in places.ordinal:
        counts = np.bincount(table.origin.codes[:, place] + 1)[1:]
        even = np.linspace(-3, 3, len(counts) - 1) * (len(counts) > 2)
        cutoffs.append(even if spacing == "even" else ndtri(counts.cumsum()[:-1] / counts.sum()))
    return cutoffs

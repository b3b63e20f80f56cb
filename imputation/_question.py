"""A request for one column's distribution, and its values in the form that a model sees."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imputax._columns import Column, Numbers
from imputax._errors import DataError, listing, nearest


class Question(NamedTuple):
    column: Hashable
    given: Mapping[Hashable, Any]
    shares: pd.Series | None
    at: Sequence[float] | None
    confidence: float

    def cells(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The combinations of values to average over, and their shares."""
        shares = self.shares
        if shares is None:
            return pd.DataFrame({k: [v] for k, v in self.given.items()}, index=[0]), np.ones(1)
        if not isinstance(shares, pd.Series) or None in shares.index.names:
            raise TypeError(
                "shares must be a Series indexed by fixed columns, such as "
                "population.value_counts(['age', 'region'])"
            )
        weights = shares.to_numpy(float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DataError("shares must be finite and not negative")
        cells = shares.index.to_frame(index=False)
        for name, value in self.given.items():
            if name in cells:
                weights = weights * (cells[name] == value).to_numpy()
            cells[name] = value
        if not weights.any():
            raise DataError(f"shares has no positive share that agrees with {dict(self.given)}")
        return cells[weights > 0], weights[weights > 0] / weights.sum()


def encode_levels(column: Column, values: pd.Series) -> np.ndarray:
    if isinstance(column, Numbers):
        return (_amounts(column, values) != 0).astype(int)
    codes = pd.Index(column.labels, dtype=object).get_indexer(values.astype(object))
    if (codes < 0).any():
        value = values.iloc[codes.argmin()]
        raise DataError(
            f"no row of {column.name!r} has the level {listing([value])}; "
            f"{nearest(value, column.labels)}"
        )
    return codes


def encode_numbers(column: Numbers, values: pd.Series) -> np.ndarray:
    """Standardised, with zero for an amount that sits on its spike."""
    amounts = _amounts(column, values)
    spike = bool(column.labels) & (amounts == 0)
    if column.scale.log and (outside := (amounts <= 0) & ~spike).any():
        raise DataError(f"{column.name!r} is positive, so it cannot be {listing(amounts[outside])}")
    return np.where(spike, 0, column.scale.standardise(np.where(spike, 1, amounts)))


def _amounts(column: Numbers, values: pd.Series) -> np.ndarray:
    if bad := [own for own in values if not isinstance(own, Real) or not np.isfinite(float(own))]:
        raise DataError(f"{column.name!r} is numeric, so it cannot be {listing(bad)}")
    return values.to_numpy(float)

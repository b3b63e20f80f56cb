"""A request for one column's conditional distribution under a fitted model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError


class DistributionQuery(NamedTuple):
    """The arguments of `Imputations.distribution`, which documents them."""

    column: Hashable
    given: Mapping[Hashable, Any]
    shares: pd.Series | None
    at: Sequence[float] | None
    confidence: float

    def cells(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the combinations of conditioning values to average over, and their weights."""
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

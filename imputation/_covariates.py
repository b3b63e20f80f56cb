"""Fixed columns as the covariates of a linear model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from imputax._columns import Column, Numbers
from imputax._series import as_floats, holds_numbers


class Covariate(NamedTuple):
    name: str
    values: np.ndarray
    centre: float  # a covariate in its own units is `centre + spread * values`
    spread: float


def covariates(columns: Sequence[Column], linear: Sequence[Column] = ()) -> list[Covariate]:
    """Numbers on their modelled scale, and an indicator for each level but the first.

    A column of numbers in `linear` is a straight line even if it has few values.
    """
    found = []
    for column in columns:
        name = str(column.name)
        if isinstance(column, Numbers):
            logged, amounts = column.scale.log, column.amounts
            linked = np.log(amounts) if logged else amounts
            # Beside its indicator, an amount with a spike may be anything constant at zero.
            linked = np.nan_to_num(linked, nan=0.0) if column.labels else linked
            found.append(_standardised(f"log({name})" if logged else name, linked))
        elif column in linear and holds_numbers(column.source):
            found.append(_standardised(name, as_floats(column.source)))
            continue
        for level, label in enumerate(column.labels[1:], 1):
            indicator = 1.0 * (column.codes() == level)
            share = float(indicator.mean())
            found.append(Covariate(f"{name}={label}", indicator - share, share, 1.0))
    return found


def _standardised(name: str, values: np.ndarray) -> Covariate:
    unit = np.abs(values).max()
    centre, spread = (values / unit).mean() * unit, (values / unit).std() * unit
    # Single precision drops the last digits, in which a change of units would show.
    return Covariate(name, ((values - centre) / spread).astype(np.float32), centre, spread)

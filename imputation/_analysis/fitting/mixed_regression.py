"""Fitting a linear mixed model to one completed table."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError
from ..._core.series import is_missing
from ..._formulas.parsing import as_operand

OPTIMISERS = ("bfgs", "powell", "nm")


def fit_mixed(
    outcome: pd.Series,
    matrix: pd.DataFrame,
    table: pd.DataFrame,
    groups: Hashable,
    slopes: Sequence[Hashable],
) -> Any:
    """Return statsmodels' REML fit, with a random intercept and correlated random slopes."""
    from statsmodels.regression.mixed_linear_model import MixedLM  # slow to import

    if gappy := [name for name in (groups, *slopes) if is_missing(table[name]).any()]:
        raise DataError(f"cannot fit the mixed model: {gappy[0]!r} has gaps")
    random = {str(groups): np.ones(len(table))}
    for name in slopes:
        cells = as_operand(table[name])
        if cells.dtype == object or isinstance(table[name].dtype, pd.CategoricalDtype):
            levels = table[name].drop_duplicates().sort_values()[1:]
            random |= {
                f"{name}[T.{level}]": (table[name] == level).to_numpy(float) for level in levels
            }
        else:
            random[str(name)] = cells
    model = MixedLM(outcome, matrix, pd.factorize(table[groups])[0], pd.DataFrame(random))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that has not converged is reported with its table
        return model.fit(method=list(OPTIMISERS))

"""Running one analysis on each completed table."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import listing, warn
from .formulas import as_family, fit_formula

Analysis = str | Callable[[pd.DataFrame], Any]


def fit_each(tables: Iterable[pd.DataFrame], analysis: Analysis, family: Any) -> Iterator[Any]:
    """What the analysis returns for each table. A failure names its table."""
    if isinstance(analysis, str):
        analysis = partial(fit_formula, analysis, as_family(family))
    elif not callable(analysis):
        raise TypeError(f"the analysis must be a formula or a function, not {analysis!r}")
    elif family is not None:
        raise TypeError("family applies only to a formula")
    unfinished = []
    for number, table in enumerate(tables, 1):
        try:
            result = analysis(table)
        except Exception as error:
            error.add_note(f"while analysing table {number}")
            raise
        outcome = getattr(result, "mle_retvals", None) or {}
        if not outcome.get("converged", getattr(result, "converged", True)):
            unfinished.append(number)
        yield result
    if unfinished:
        warn(f"the analysis did not converge on tables {listing(unfinished)}; they are still used")


def analyse(results: Iterable[Any]) -> tuple[list[pd.Series], list[pd.Series], float | None]:
    """Each result's estimates and variances, and the fewest residual degrees of freedom."""
    estimates, variances, dofs = [], [], []
    for result in results:
        estimate, variance = _unpack(result)
        estimates.append(estimate)
        variances.append(variance)
        dofs += [float(result.df_resid)] if getattr(result, "df_resid", None) is not None else []
    return estimates, variances, min(dofs, default=None)


def _unpack(result: Any) -> tuple[pd.Series, pd.Series]:
    if hasattr(result, "params") and hasattr(result, "bse"):
        result = result.params, result.bse**2
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            "the analysis must return a fitted model with .params and .bse, or a pair "
            f"(estimates, variances), not a {type(result).__name__}"
        )
    estimates, variances = result
    if np.ndim(estimates) < 2 and np.ndim(variances) == 2:  # a covariance matrix
        variances = pd.Series(np.diag(variances), getattr(variances, "index", None))
    estimates, variances = by_term(estimates), by_term(variances)
    if isinstance(variances.index, pd.RangeIndex) and len(variances) == len(estimates):
        variances = variances.set_axis(estimates.index)
    return estimates, variances


def by_term(values: Any) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        return values.stack(future_stack=True)
    return pd.Series(values if isinstance(values, pd.Series | dict) else np.ravel(values))

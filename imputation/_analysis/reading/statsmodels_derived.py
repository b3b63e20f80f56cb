"""Reading what statsmodels derives from a fit: contrasts, marginal effects and predictions."""

from typing import Any

import numpy as np
import pandas as pd

from ..estimates import Estimates, UnreadableResult, unwrapped, with_errors
from .statsmodels_fits import read_fit


def read_contrasts(result: Any) -> Estimates:
    """Read a `t_test`. One that refers to the normal distribution keeps no degrees of freedom."""
    if getattr(result, "effect", None) is None or getattr(result, "sd", None) is None:
        raise UnreadableResult(
            "an F or Wald test has no estimates to pool; use result.test(full, reduced), or give "
            "the chi-square statistics to pool_chi_square"
        )
    effects = np.ravel(result.effect)
    errors = np.ravel(result.sd)
    # The value under test, such as the 1 of "x = 1", is kept only within the statistic.
    null = effects - np.ravel(result.statistic) * errors
    null[np.abs(null) < 1e-12 * np.abs(effects)] = 0
    dof = result.df_denom if result.distribution == "t" else np.inf
    return Estimates(pd.Series(effects, result.c_names), errors**2, dof=dof, null=null)


def read_pairwise(result: Any) -> Estimates:
    """Read a `t_test_pairwise`, which keeps only its table of differences."""
    table = result.result_frame
    return Estimates(table["coef"], table["std err"].to_numpy() ** 2, dof=_pairwise_dof(table))


def _pairwise_dof(table: pd.DataFrame) -> float:
    """Return the degrees of freedom that the table's p-values were made with."""
    from scipy import special

    if "t" not in table:
        return np.inf
    row = table.loc[table["t"].abs().sub(2).abs().idxmin()]  # where the p-value says most of them
    if row["P>|t|"] == 0:  # only hundreds of degrees of freedom make it underflow
        return np.inf
    return float(np.round(special.stdtridf(row["P>|t|"] / 2, -abs(row["t"])), 3))


def read_margins(margins: Any) -> Estimates:
    """Read a `get_margeff`. The effects have the degrees of freedom of their fit."""
    if margins.margeff_options["at"] == "all":
        raise UnreadableResult('marginal effects at="all" have no standard errors; use "overall"')
    fit = read_fit(margins.results)
    summary = margins.summary_frame()
    values, errors = summary.iloc[:, 0], summary.iloc[:, 1]
    return with_errors(values, errors, margins.margeff_cov, dof=fit.dof, clustered=fit.clustered)


def read_prediction(result: Any) -> Estimates:
    """Read a `get_prediction`: the predicted means, with their standard errors."""
    prediction = unwrapped(result)
    if hasattr(prediction, "se_mean"):
        means, errors = prediction.predicted_mean, prediction.se_mean
    else:
        means, errors = prediction.predicted, prediction.se
    if np.ndim(means) > 1:
        raise UnreadableResult("predictions with several columns must be pooled one at a time")
    labels = getattr(prediction, "row_labels", None)
    labelled = labels is not None and len(set(labels)) == np.size(means)
    values = pd.Series(np.ravel(means), labels if labelled else None)
    dof = getattr(prediction, "df", None)
    return Estimates(values, np.ravel(errors) ** 2, dof=np.inf if dof is None else dof)

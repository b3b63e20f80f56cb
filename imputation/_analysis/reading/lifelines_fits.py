"""Reading a fitted survival model of lifelines: Cox, accelerated failure time or parametric."""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from ..estimates import Estimates, UnreadableResult, is_a, with_errors
from .degrees_of_freedom import event_dof

COX = ("CoxPHFitter", "SemiParametricPHFitter", "CoxTimeVaryingFitter")
PARAMETRIC = ("ParametricRegressionFitter", "ParametricUnivariateFitter")


def read_survival_fit(fit: Any) -> Estimates:
    """Return the `coef` and `se(coef)` of the fit's summary, and the value that it tests.

    A Cox model's degrees of freedom count events, and a parametric model's rows, as in mice.
    """
    if not is_a(fit, *COX, *PARAMETRIC):
        raise UnreadableResult(
            f"a {type(fit).__name__} has no coefficients with standard errors to pool; use a Cox "
            "or parametric fitter"
        )
    if not hasattr(fit, "variance_matrix_"):
        raise UnreadableResult(f"this {type(fit).__name__} has not been fitted; call its fit")
    summary = fit.summary
    events = np.asarray(fit.event_observed)
    dof = event_dof(events.sum(), len(summary)) if is_a(fit, *COX) else len(events) - len(summary)
    clustered = getattr(fit, "cluster_col", None) is not None
    if clustered:
        dof = min(dof, len(pd.unique(np.ravel(fit._clusters))) - 1)
    specs = getattr(getattr(fit, "regressors", None), "mappings", {}).values()
    states = [state for spec in specs for state in getattr(spec, "transform_state", {}).values()]
    return with_errors(
        summary["coef"],
        summary["se(coef)"],
        fit.variance_matrix_,
        dof=dof,
        null=np.asarray(summary.get("cmp to", 0.0), float),
        clustered=clustered,
        knots=tuple(sorted(knot for state in states for knot in state.get("knots", ()))),
    )


def robust_covariance(fit: Any, table: pd.DataFrame) -> np.ndarray | None:
    """Return a Cox model's sandwich covariance, of which lifelines keeps only the diagonal.

    It is Lin and Wei's (1989), computed again from the table. The answer is `None` unless
    it gives the fit's own standard errors, as it will not if the fit saw other rows.
    """
    if not is_a(fit, "CoxPHFitter") or fit.baseline_estimation_method != "breslow":
        return None
    rows = table.reset_index(drop=True)
    if fit.formula is None:  # then lifelines takes every column that has no role as a covariate
        roles = [fit.duration_col, fit.event_col, fit.weights_col, fit.entry_col, fit.cluster_col]
        strata = fit.strata if isinstance(fit.strata, list) else [fit.strata]
        rows = rows.loc[:, rows.columns.isin([*fit.params_.index, *roles, *strata])]
    # The public `compute_residuals` does not standardise the columns as the fit did.
    try:
        cox = copy(fit._model)  # preparing the rows would change the user's fitter
        design, times, events, weights, *_ = cox._preprocess_dataframe(rows)
        design = (design[fit.params_.index] - cox._norm_mean) / cox._norm_std
        sandwich = cox._compute_sandwich_estimator(design, times, events, weights)
    except Exception:  # lifelines and its formulas fail in many ways on a table that is not theirs
        return None
    return with_errors(fit.params_, fit.standard_errors_, sandwich).covariance

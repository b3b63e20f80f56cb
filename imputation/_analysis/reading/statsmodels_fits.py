"""Reading the terms, estimates and covariance of a fitted statsmodels model."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..estimates import RETURN_A_PAIR, Estimates, UnreadableResult, is_a, unwrapped, with_errors
from .degrees_of_freedom import cluster_count, complete_data_dof
from .mixed_models import mixed_covariance, mixed_dof, mixed_estimates

REFUSED = {
    "RegularizedResults": "a regularised fit has no standard errors; fit the terms without penalty",
    "RollingRegressionResults": "a rolling regression is many fits; fit one window",
    "MarkovSwitchingResults": "its regimes may be numbered differently in each table",
    "DynamicFactorResults": "the signs of its factors may differ from table to table",
    "DynamicFactorMQResults": "the signs of its factors may differ from table to table",
    "SVARResults": "its `params` are not the structural coefficients",
}


def read_fit(result: Any) -> Estimates:
    """Return what the fit's own summary shows, under the names that it shows."""
    fit = unwrapped(result)
    _check_usable(fit)
    terms = term_names(fit)
    details: dict[str, Any] = {
        "clustered": cluster_count(fit) is not None,
        "knots": _knots(fit.model),
    }
    if is_a(fit, "MixedLMResults"):
        covariance = mixed_covariance(fit)
        values = pd.Series(mixed_estimates(fit), terms)
        return Estimates(values, np.diag(covariance), covariance, mixed_dof(fit), **details)
    values = pd.Series(np.ravel(fit.params), terms, float)
    errors = np.array(fit.bse, float).ravel()
    covariance = np.atleast_2d(fit.cov_params())
    if is_a(fit.model, "ConditionalMNLogit"):
        errors = np.sqrt(np.diag(covariance))  # its `bse` is laid out otherwise than its `params`
    elif np.ndim(fit.params) == 2 and not is_a(fit, "VARResults"):
        # The covariance runs equation by equation, and the terms regressor by regressor.
        order = np.arange(len(terms)).reshape(fit.params.shape, order="F").ravel()
        covariance = covariance[np.ix_(order, order)]
    if (fixed := terms.isin(getattr(fit, "fixed_params", ()))).any():
        errors[fixed] = 0
        covariance = np.where(fixed | fixed[:, None], 0, covariance)
    return with_errors(values, errors, covariance, dof=complete_data_dof(fit), **details)


def read_bayesian_fit(fit: Any) -> Estimates:
    """Return the posterior means and variances of a Bayesian mixed GLM.

    The terms are those of its summary: the fixed effects, then the log standard deviations of the
    random effects. A variational fit has no covariances.
    """
    terms = [*fit.model.fep_names, *fit.model.vcp_names]
    matrix = np.asarray(fit.cov_params())
    covariance = matrix[: len(terms), : len(terms)] if matrix.ndim == 2 else None
    values = pd.Series(np.r_[fit.fe_mean, fit.vcp_mean], terms)
    return with_errors(values, np.r_[fit.fe_sd, fit.vcp_sd], covariance)


def term_names(fit: Any) -> pd.Index:
    """Return the names of `np.ravel(fit.params)`: (term, outcome) if each outcome has its own."""
    model = fit.model
    if is_a(fit, "VARResults"):
        axes = [fit.exog_names, fit.names]
    else:
        names = model.data.param_names
        axes = [getattr(fit, "param_names", None) if names is None else names]
        if hasattr(model, "_ynames_map"):  # a multinomial model: the first level is the baseline
            axes.append(outcome_levels(model)[1:])
        elif np.ndim(fit.params) == 2:
            axes.append(np.atleast_1d(model.endog_names))
    if any(axis is None for axis in axes) or tuple(map(len, axes)) != np.shape(fit.params):
        raise UnreadableResult(
            f"the {type(model).__name__} model does not name each parameter; {RETURN_A_PAIR}"
        )
    if len(axes) == 2:
        return pd.MultiIndex.from_product(axes, names=["term", "outcome"])
    return pd.Index(list(axes[0]))


def outcome_levels(model: Any) -> list[str]:
    """Return the levels of a multinomial or ordered outcome as text, in which 2.0 is "2"."""
    labels = model._ynames_map.values() if hasattr(model, "_ynames_map") else model.labels
    return [re.sub(r"^(-?\d+)\.0$", r"\1", str(label)) for label in labels]


def _check_usable(fit: Any) -> None:
    """Refuse a fit whose numbers would pool into something false."""
    kind = type(fit).__name__
    for name, reason in REFUSED.items():
        if is_a(fit, name):
            raise UnreadableResult(f"a {kind} cannot be pooled: {reason}")
    try:
        np.asarray(fit.bse, float)
        fit.cov_params()
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise UnreadableResult(
            f"this {kind} has no standard errors, so it cannot be pooled; {RETURN_A_PAIR}"
        ) from error
    if is_regularised(fit):
        dropped = np.ravel(getattr(fit, "trimmed", False)) | (np.ravel(fit.params) == 0)
        if dropped.any():
            raise UnreadableResult(
                f"the penalty removed {listing(term_names(fit)[dropped])}, which then has no "
                "standard error; choose the terms once, and fit them without penalty"
            )
    elif not hasattr(fit, "constraints") and not is_a(fit.model, "GLMGam", "TimeSeriesModel"):
        # statsmodels solves a collinear design by the pseudo-inverse, and reports it as any other.
        design: Any = getattr(fit.model, "exog", None)
        if np.ndim(design) == 2 and (aliased := inestimable(design)).any():
            names = np.array(fit.model.data.xnames, object)
            if len(names) != len(aliased):
                names = np.array([f"column {j + 1}" for j in range(len(aliased))], object)
            raise DataError(
                f"{listing(names[aliased])} cannot be estimated; remove collinear terms, and "
                "levels or combinations that no row has"
            )


def is_regularised(fit: Any) -> bool:
    """Return whether the fit came from `fit_regularized`."""
    return bool(getattr(fit, "regularized", False)) or hasattr(fit, "trimmed")


def inestimable(design: Any) -> np.ndarray:
    """Return a mask of the columns that are linear combinations of the others."""
    design = np.asarray(design, float)
    if not design.size or not np.isfinite(design).all():
        return np.zeros(design.shape[1], bool)
    lengths = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    rank = (singular_values > singular_values[0] * max(design.shape) * np.finfo(float).eps).sum()
    return np.linalg.norm(directions[rank:], axis=0) > 1e-6


def _knots(model: Any) -> tuple[float, ...]:
    """Return the knots of the model's splines, from Patsy, Formulaic or a GAM's smoothers."""
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    knots = [state.get("knots", ()) for state in getattr(spec, "transform_state", {}).values()]
    for factor in getattr(spec, "factor_infos", {}).values():
        transforms = factor.state.get("transforms", {}).values()
        knots += [getattr(transform, "_all_knots", ()) for transform in transforms]
    if is_a(model, "GLMGam"):
        smoothers = getattr(model.smoother, "smoothers", ())
        knots += [getattr(smoother, "knots", ()) for smoother in smoothers]
    return tuple(sorted(float(knot) for spline in knots for knot in np.ravel(spline)))

"""The complete-data degrees of freedom of a statsmodels fit.

They are those that its t statistics would have on a table without gaps. `df_resid` counts rows,
which is too many wherever the information lies in clusters or in events.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..estimates import is_a


def complete_data_dof(fit: Any) -> float:
    """Return the least of the counts that apply: rows, events and clusters."""
    model = fit.model
    parameters = np.size(fit.params)
    residual = getattr(fit, "df_resid", None)
    limits = [np.inf if residual is None else residual]
    if is_a(model, "PHReg"):
        limits.append(event_dof(np.sum(model.status == 1), parameters))
    if is_a(model, "ConditionalLogit"):  # a Cox model with a stratum for each matched set
        limits.append(event_dof(np.sum(model.endog), parameters))
    if is_a(model, "_ConditionalModel"):  # each group's intercept is conditioned away
        limits.append(max(model.nobs - model._n_groups - parameters, 1))
    if (clusters := cluster_count(fit)) is not None:
        limits.append(clusters - 1)
    return float(min(limits))


def event_dof(events: float, parameters: int) -> float:
    """Return a Cox model's degrees of freedom as mice counts them: events less parameters."""
    return float(max(events - parameters, 1))


def cluster_count(fit: Any) -> int | None:
    """Return the number of independent clusters behind the standard errors, if they use any."""
    model = fit.model
    if hasattr(fit, "df_resid_inference"):  # the cluster-robust and panel covariances
        return int(fit.df_resid_inference) + 1
    if is_a(model, "GEE", "QIF", "MixedLM"):
        groups = model.groups
    elif is_a(model, "PHReg"):
        groups = getattr(fit, "groups", model.groups)
    else:
        return None
    return None if groups is None else len(pd.unique(np.ravel(groups)))

"""A regression with sandwich standard errors, of independent rows or of clusters."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._core.names import check_present
from ..._core.series import is_missing
from ..estimates import Estimates, FitWithEstimates
from ..reading.degrees_of_freedom import complete_data_dof
from ..reading.statsmodels_fits import term_names
from .regression import COX, Regression
from .survey_regression import weighted_scores


class RobustRegression(Regression):
    """The plain estimates, with the covariance of R's `sandwich::vcovCL`, or of `coxph`'s.

    Without `clusters`, each row is a cluster.
    """

    def __init__(self, plain: Regression, clusters: Hashable) -> None:
        if plain.groups is not None:
            raise DataError("a mixed model takes neither robust nor clusters; leave out its groups")
        vars(self).update(vars(plain))
        self._clusters = clusters

    def __call__(self, table: pd.DataFrame) -> FitWithEstimates:
        members = cluster_codes(table, self._clusters)
        fit, clusters = super().__call__(table), members.max() + 1
        values = pd.Series(np.asarray(fit.params), term_names(fit))
        scores, information = weighted_scores(fit.model, np.ones(len(table)), values.to_numpy())
        influence = np.linalg.solve(information, scores.T).T
        totals = pd.DataFrame(influence).groupby(members).sum().to_numpy()
        covariance = totals.T @ totals
        if (is_cancelled := np.diag(covariance) < 1e-12 * (influence**2).sum(0)).any():
            raise DataError(
                f"{listing(values.index[is_cancelled])} is estimated within single clusters, which "
                "gives no standard error; take the clusters out of the formula"
            )
        if self.family != COX:
            covariance *= clusters / (clusters - 1)
        if self.family is None:
            covariance *= (len(table) - 1) / fit.df_resid
        dof, is_clustered = min(complete_data_dof(fit), clusters - 1), self._clusters is not None
        estimates = Estimates(values, np.diag(covariance), covariance, dof, clustered=is_clustered)
        return FitWithEstimates(fit.model, estimates)


def cluster_codes(table: pd.DataFrame, clusters: Hashable) -> np.ndarray:
    """Return each row's cluster, counted from zero. Without a column, each row is its own."""
    if clusters is None:
        return np.arange(len(table))
    if not isinstance(clusters, Hashable) or isinstance(clusters, bool):
        raise TypeError(f"clusters must be the name of one column, not {clusters!r}")
    check_present([clusters], table, "clusters")
    if (gaps := is_missing(table[clusters])).any():
        raise DataError(
            f"the clusters {clusters!r} have gaps, in rows {listing(table.index[gaps])}"
        )
    codes = pd.factorize(table[clusters])[0]
    if not codes.any():
        raise DataError(f"the rows lie in one cluster of {clusters!r}, which gives no variance")
    return codes

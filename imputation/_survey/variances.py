"""Design-based variances, by Taylor linearisation or from replicate weights (Wolter, 2007).

A *domain* is the rows that an estimate is about. The other rows count as zeros, so that the
variance reflects how many of the domain's rows each cluster happened to have.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_floats
from .design import Design


class DomainEstimates(NamedTuple):
    """Some estimates in a domain, in the two forms from which their variances follow.

    Attributes:
        values: the estimates.
        influence: the domain's rows × estimates: each row's weighted share of their error.
        under: gives the estimates under other weights of those rows.
    """

    values: np.ndarray
    influence: np.ndarray
    under: Callable[[np.ndarray], np.ndarray]


class SurveySample(ABC):
    """A design, as it applies to one table's rows.

    Attributes:
        weights: each row's weight.
        dof: the design's degrees of freedom.
    """

    weights: np.ndarray
    dof: int

    @abstractmethod
    def covariance(self, rows: np.ndarray, statistic: DomainEstimates) -> np.ndarray:
        """Return the covariance matrix of the estimates in the domain of these rows."""

    def dof_in(self, rows: np.ndarray) -> int:
        """Return a domain's degrees of freedom."""
        return self.dof


def sample_of(design: Design | None, data: pd.DataFrame) -> SurveySample:
    """Return a table's sample under a design; under none, a simple random one."""
    if design is None:
        return ClusterSample(None, data)
    design = design._checked(data)
    return (ReplicatedSample if design.replicates else ClusterSample)(design, data)


class ClusterSample(SurveySample):
    """A stratified sample of clusters, in which the variance is that between their totals."""

    def __init__(self, design: Design | None, data: pd.DataFrame) -> None:
        strata, clusters = (design.strata, design.clusters) if design else (None, None)
        self.weights = design._weights(data) if design else np.ones(len(data))
        by_row, labels = pd.factorize(np.zeros(len(data)) if strata is None else data[strata])
        within = np.arange(len(data)) if clusters is None else pd.factorize(data[clusters])[0]
        _, first, self._members = np.unique(by_row * len(data) + within, True, True)
        self._strata = by_row[first]
        self._sizes = np.bincount(self._strata)
        self._unsampled = 1 - _sampling_fractions(design, data, by_row, self._sizes)
        self._remedy = design.single_cluster if design else "error"
        self._is_single = (self._sizes == 1) & (self._unsampled > 0)
        self.dof = int((self._sizes - 1).sum())
        unit = "row" if clusters is None else "cluster"
        if not self.dof:
            raise DataError(f"no stratum has more than one {unit}, so there is no variance")
        if self._is_single.any() and self._remedy == "error":
            raise DataError(
                f"stratum {listing(labels[self._is_single])} has only one {unit}, so its variance "
                "cannot be estimated. Merge it with a similar one, or set the design's "
                "single_cluster to 'certainty', 'adjust' or 'average'"
            )

    def covariance(self, rows: np.ndarray, statistic: DomainEstimates) -> np.ndarray:
        """Return Σ_h (1 − f_h) n_h / (n_h − 1) Σ_c (t_hc − t̄_h)(t_hc − t̄_h)′."""
        sums = pd.DataFrame(statistic.influence).groupby(self._members[rows]).sum()
        totals, sizes = sums.to_numpy(), self._sizes
        strata, of_cluster, present = np.unique(self._strata[sums.index], False, True, True)
        means = sums.groupby(of_cluster).sum().to_numpy() / sizes[strata, None]
        is_single = self._is_single[strata]
        if self._remedy == "adjust":
            means[is_single] = totals.sum(0) / sizes[strata].sum()
        factors = (self._unsampled * sizes / np.maximum(sizes - 1, 1))[strata]
        deviations = totals - means[of_cluster]
        covariance = (deviations.T * factors[of_cluster]) @ deviations
        covariance += (means.T * factors * (sizes[strata] - present)) @ means
        if self._remedy == "average" and not is_single.all():
            covariance /= 1 - is_single.mean()
        return covariance

    def dof_in(self, rows: np.ndarray) -> int:
        """Count the clusters less the strata, over the strata that hold some of the domain."""
        return int((self._sizes[np.unique(self._strata[self._members[rows]])] - 1).sum())


def _sampling_fractions(
    design: Design | None, data: pd.DataFrame, strata: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    if design is None or design.fpc is None:
        return np.zeros(len(sizes))
    stated = pd.Series(as_floats(data[design.fpc])).groupby(strata)
    values = stated.first().to_numpy()
    if (stated.nunique() > 1).any():
        raise DataError(f"the design's fpc {design.fpc!r} must have one value in each stratum")
    if (values <= 1).all():
        return values
    if (values < sizes).any():
        raise DataError(
            f"the design's fpc {design.fpc!r} gives some stratum fewer clusters than were sampled"
        )
    return sizes / values


class ReplicatedSample(SurveySample):
    """A sample with replicate weights, under each of which the estimates are made again."""

    def __init__(self, design: Design, data: pd.DataFrame) -> None:
        self.weights, self._replicates = design._weights(data), design._replicate_weights(data)
        self._design = design
        sums = self._replicates.sum(1) / self.weights.sum()
        if not 0.5 < np.median(sums) < 2:
            raise DataError(
                f"the replicate weights sum to {np.median(sums):.3g} times what {design.weights!r} "
                "does; if they are factors, multiply them by it"
            )
        self._scales = np.broadcast_to(design.scales or self._usual_scale(), sums.shape)

    @cached_property
    def dof(self) -> int:  # type: ignore[override]
        """The number of linearly independent replicates, less one."""
        sizes = np.linalg.svd(self._replicates, compute_uv=False)
        return max(int((sizes > 1e-6 * sizes[0]).sum()) - 1, 1)

    def _usual_scale(self) -> float:
        count, method = len(self._replicates), self._design.method
        if method == "jackknife":
            counted = self.weights > 0
            rises = (self._replicates[:, counted] / self.weights[counted]).max(1) - 1
            if np.median(rises) > 1.5 / (count - 1):
                raise DataError(
                    "these jackknife weights seem to be stratified or adjusted, so their scales "
                    "cannot be inferred. Give the survey's own: (n − 1) / n for each replicate of "
                    "a stratum of n clusters, 1 for paired ones (JK2), or without strata "
                    f"{(count - 1) / count:.6g}"
                )
            return (count - 1) / count
        if method == "bootstrap":
            return 1 / (count - 1)
        return 4 / count if method == "sdr" else 1 / (count * (1 - (self._design.fay or 0)) ** 2)

    def covariance(self, rows: np.ndarray, statistic: DomainEstimates) -> np.ndarray:
        """Return Σ_r scale_r (θ_r − θ̄)(θ_r − θ̄)′."""
        with np.errstate(all="ignore"):
            again = np.array([statistic.under(each[rows]) for each in self._replicates])
        if (failed := ~np.isfinite(again).all(1)).any():
            names = listing(np.array(self._design.replicates, object)[failed])
            raise DataError(
                f"the replicate weights {names} leave too few rows for the estimate; merge small "
                "groups or levels"
            )
        centre = statistic.values if self._design.mse else again[self._scales > 0].mean(0)
        return ((again - centre).T * self._scales) @ (again - centre)

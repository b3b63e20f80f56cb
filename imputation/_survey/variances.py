"""Design-based variances, by Taylor linearisation or from replicate weights (Wolter, 2007).

A *domain* is the rows that an estimate is about. The other rows count as zeros, so that the
variance reflects how many of the domain's rows each cluster happened to have.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_floats
from .design import Design
from .replicate_columns import is_comparable

# A replicate moves a row if it changes its weight by this share of the most that any replicate
# does. Smaller changes come from rounding and from calibration.
MOVED = 0.4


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

    def only(self, kept: np.ndarray) -> "DomainEstimates":
        """Return the estimates that a mask selects."""
        return DomainEstimates(
            self.values[kept], self.influence[:, kept], lambda weights: self.under(weights)[kept]
        )


class SurveySample(ABC):
    """A design, as it applies to one table's rows.

    Attributes:
        weights: each row's weight.
        clusters: each row's cluster, counted from zero.
        unsampled: for each row, the share of its stratum's clusters that were not sampled.
    """

    weights: np.ndarray
    clusters: np.ndarray
    unsampled: np.ndarray

    @abstractmethod
    def covariance(self, rows: np.ndarray, statistic: DomainEstimates) -> np.ndarray:
        """Return the covariance matrix of the estimates in the domain of these rows."""

    @abstractmethod
    def dof_in(self, rows: np.ndarray) -> int:
        """Return a domain's degrees of freedom. They are zero if it lies within one cluster."""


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
        _, first, self.clusters = np.unique(by_row * len(data) + within, True, True)
        self._strata = by_row[first]
        self._sizes = np.bincount(self._strata)
        self._unsampled = 1 - _sampling_fractions(design, data, by_row, self._sizes)
        self._remedy = design.single_cluster if design else "error"
        self._is_single = (self._sizes == 1) & (self._unsampled > 0)
        self.unsampled = self._unsampled[by_row]
        unit = "row" if clusters is None else "cluster"
        if (self._sizes == 1).all():
            raise DataError(f"no stratum has more than one {unit}, so there is no variance")
        if self._is_single.any() and self._remedy == "error":
            raise DataError(
                f"stratum {listing(labels[self._is_single])} has only one {unit}, so its variance "
                "cannot be estimated. Merge it with a similar one, or set the design's "
                "single_cluster to 'certainty', 'adjust' or 'average'"
            )

    def covariance(self, rows: np.ndarray, statistic: DomainEstimates) -> np.ndarray:
        """Return Σ_h (1 − f_h) n_h / (n_h − 1) Σ_c (t_hc − t̄_h)(t_hc − t̄_h)′."""
        sums = pd.DataFrame(statistic.influence).groupby(self.clusters[rows]).sum()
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

    def members_by_stratum(self) -> list[np.ndarray]:
        """Return each stratum's clusters."""
        return np.split(np.argsort(self._strata, kind="stable"), self._sizes.cumsum()[:-1])

    def dof_in(self, rows: np.ndarray) -> int:
        """Count the clusters that hold some of the domain's weight, less their strata.

        Clusters that each lie in a stratum of their own still give a variance, and count for one.
        """
        clusters = np.unique(self.clusters[rows[self.weights[rows] > 0]])
        strata = np.unique(self._strata[clusters])
        return max(len(clusters) - len(strata), 1) if len(clusters) > 1 else 0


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
        self._design, self.unsampled = design, np.ones(len(data))
        sums = self._replicates.sum(1) / self.weights.sum()
        if not 0.5 < np.median(sums) < 2:
            raise DataError(
                f"the replicate weights sum to {np.median(sums):.3g} times what {design.weights!r} "
                "does; if they are factors, multiply them by it"
            )
        is_constant = np.ptp(self._replicates, axis=1) == 0
        is_odd = (is_constant & (np.ptp(self.weights) > 0)) | ~is_comparable(sums, np.median(sums))
        if is_odd.any():
            raise DataError(
                f"{listing(np.array(design.replicates, object)[is_odd])} cannot be a replicate "
                "weight, being constant or of another size than the rest; leave it out of the "
                "design's replicates"
            )
        self._scales = np.broadcast_to(design.scales or self._usual_scale(), sums.shape)
        self._patterns, self.clusters = _patterns(self._replicates - self.weights)
        self._known_dofs: dict[bytes, int] = {}  # most domains are the same in every table

    def dof_in(self, rows: np.ndarray) -> int:
        """Count the replicates that are linearly independent in the domain's rows, less one.

        Rounding and calibration make the replicates of even one cluster independent. So the count
        is at most that of the patterns in which they move the rows up and down.
        """
        rows = rows[self.weights[rows] > 0]
        if (key := hashlib.sha256(rows.tobytes()).digest()) not in self._known_dofs:
            factors = 1 + self._patterns[np.unique(self.clusters[rows])].T / 2
            rank = min(_rank(self._replicates.take(rows, axis=1)), _rank(factors))
            self._known_dofs[key] = max(rank - 1, 0)
        return self._known_dofs[key]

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


def _patterns(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct ways in which the replicates move a row, and which is each row's.

    `changes` is replicates × rows. A pattern has −1, 0 or 1 for each replicate, and the rows of
    one cluster share it.
    """
    least = MOVED * np.abs(changes).max(0)
    signs = ((changes > least).astype(np.int8) - (changes < -least)).T
    members, _ = pd.factorize(np.array([row.tobytes() for row in signs], object))
    return signs[np.unique(members, return_index=True)[1]], members


def _rank(matrix: np.ndarray) -> int:
    """Return the rank of a wide matrix, counting singular values above 1e-6 of the largest."""
    squares = np.linalg.eigvalsh(matrix @ matrix.T)
    return int((squares > 1e-12 * squares[-1]).sum())

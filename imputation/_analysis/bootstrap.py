"""A statistic's variance in each completed table, by resampling that table.

Rubin's rules then pool the tables' own estimates with those variances. This is the method that
Schomaker and Heumann (2018) call MI Boot.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing, warn
from .._survey.design import Design
from .._survey.variances import ClusterSample, DomainEstimates, sample_of
from .domains import Domain
from .estimates import Estimates, by_term, is_a, unwrapped
from .fitting.robust_regression import cluster_codes
from .per_table import read

MOST_FAILED = 0.1  # of a table's resamples


@dataclass(frozen=True)
class Bootstrap:
    """A statistic, and how to resample a table for it.

    Attributes:
        statistic: a function of one table.
        resamples: how many to draw from each table.
        design: the weights, strata and clusters, or the replicate weights; `None` for plain rows.
        inner: the columns of groups that lie within the clusters.
    """

    statistic: Callable[[pd.DataFrame], Any]
    resamples: int
    design: Design | None
    inner: Sequence[Hashable] = ()

    def of_tables(self, domain: Domain, seed: int | None, executor: Executor | None) -> list:
        """Return each table's `Estimates`. Each is a task, with its own random numbers."""
        if not isinstance(executor, Executor | None):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
        self._check_design(domain[0])
        rows, seeds = (each for each, _ in domain.parts()), np.random.SeedSequence(seed)
        tasks = domain.whole, rows, seeds.spawn(len(domain)), range(1, len(domain) + 1)
        found = list((executor.map if executor else map)(self._of_table, *tasks))
        if failed := sum(count for _, count in found):
            warn(
                f"the statistic has no value in {failed:,} of the {len(found) * self.resamples:,} "
                "resamples, which are left out"
            )
        return [estimates for estimates, _ in found]

    def _check_design(self, table: pd.DataFrame) -> None:
        """Say what the resamples cannot follow, and if the statistic ignores the weights."""
        if not (design := self.design):
            return
        if design.single_cluster in ("adjust", "average"):
            raise DataError(
                f"bootstrap cannot follow single_cluster={design.single_cluster!r}; merge such "
                "strata with others"
            )
        if design.fpc is not None:
            warn("bootstrap ignores the design's fpc, so its intervals are too wide")
        if design.weights is None:
            return
        other = design._weights(table) * np.random.default_rng(0).uniform(0.2, 5, len(table))
        if self._values(_with(table, design.weights, other)).equals(self._values(table)):
            problem = f"the statistic does not use the weights {design.weights!r}"
            if design.replicates:
                raise DataError(f"{problem}, so their replicates give it no variance")
            warn(f"{problem}, so it describes the sample and not the population")

    def _of_table(
        self, table: pd.DataFrame, rows: np.ndarray, seed: np.random.SeedSequence, number: int
    ) -> tuple[Estimates, int]:
        """Return the estimates in the domain of these rows, and how many resamples failed."""
        try:
            sample, values = sample_of(self.design, table), self._values(table.take(rows))
            if not (dof := sample.dof_in(rows)):
                raise DataError("the rows lie in one cluster, which gives no variance")
            if not isinstance(sample, ClusterSample):
                covariance = sample.covariance(rows, self._reweighted(table.take(rows), values))
                return Estimates(values, np.diag(covariance), covariance, dof), 0
            resamples = self._resampled(table, rows, sample, np.random.default_rng(seed))
            again = self._in_each(resamples, values)
        except Exception as error:
            error.add_note(f"while analysing table {number}")
            raise
        variances = again.var(0, ddof=1) * self._inflation(sample)
        return Estimates(values, variances, dof=dof), self.resamples - len(again)

    def _values(self, table: pd.DataFrame) -> pd.Series:
        result = self.statistic(table)
        if is_a(unwrapped(result), "Results", "BaseFitter"):
            return read(result).values
        try:
            return by_term(getattr(result, "statistic", result)).astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"with bootstrap, the analysis must return numbers or a fitted model: {error}"
            ) from error

    def _reweighted(self, table: pd.DataFrame, values: pd.Series) -> DomainEstimates:
        def under(weights: np.ndarray) -> np.ndarray:
            assert self.design
            again = self._values(_with(table, self.design.weights, weights))
            return again.reindex(values.index).to_numpy()

        return DomainEstimates(values.to_numpy(), np.empty(0), under)

    def _in_each(self, resamples: Iterator[pd.DataFrame], values: pd.Series) -> np.ndarray:
        """Return resamples × terms, without the few resamples in which some term has no value."""
        if not np.isfinite(values).all():
            raise DataError(
                f"the statistic {listing(values.index[~np.isfinite(values)])} is not finite"
            )
        found, cause = [], "it is absent or not finite"
        for resample in resamples:
            try:
                again = self._values(resample).reindex(values.index).to_numpy()
                found += [again] * bool(np.isfinite(again).all())
            except (ValueError, ArithmeticError, KeyError) as error:  # as when a level is not drawn
                cause = str(error)
        if (failed := self.resamples - len(found)) > MOST_FAILED * self.resamples:
            raise DataError(
                f"the statistic has no value in {failed:,} of {self.resamples:,} resamples "
                f"({cause}); merge small groups or levels"
            )
        return np.array(found)

    def _resampled(
        self, table: pd.DataFrame, rows: np.ndarray, sample: ClusterSample, rng: np.random.Generator
    ) -> Iterator[pd.DataFrame]:
        """Yield the domain's rows in clusters that are drawn with replacement within each stratum.

        With weights, n − 1 of a stratum's n clusters are drawn, and their weights rise by
        n / (n − 1) (Rao and Wu, 1988). A cluster that is drawn twice gets two labels.
        """
        weights, clusters = (
            (self.design.weights, self.design.clusters) if self.design else (None, None)
        )
        strata = sample.members_by_stratum()
        sizes, listed = np.array([*map(len, strata)]), np.concatenate(strata)
        draws = np.maximum(sizes - (weights is not None), 1)
        starts, choices = np.repeat(sizes.cumsum() - sizes, draws), np.repeat(sizes, draws)
        rises = np.repeat(sizes / draws, draws)
        ordered = rows[np.argsort(sample.clusters[rows], kind="stable")]
        lengths = np.bincount(sample.clusters[rows], minlength=len(listed))
        inner = {name: pd.factorize(table[name])[0] for name in self.inner}
        for _ in range(self.resamples):
            drawn = listed[starts + rng.integers(choices)]
            labels = np.repeat(np.arange(len(drawn)), lengths[drawn])
            offsets = lengths.cumsum()[drawn] - lengths[drawn].cumsum()
            positions = ordered[offsets[labels] + np.arange(len(labels))]
            resample = table.take(positions).reset_index(drop=True)
            if weights is not None:
                resample[weights] = sample.weights[positions] * rises[labels]
            if clusters is not None:
                resample[clusters] = labels
            for name, codes in inner.items():
                resample[name] = pd.factorize(labels * len(table) + codes[positions])[0]
            yield resample

    def _inflation(self, sample: ClusterSample) -> float:
        """Return n / (n − 1), by which drawing all n of a stratum's clusters falls short."""
        if self.design and self.design.weights is not None:
            return 1.0
        sizes = np.array([*map(len, sample.members_by_stratum())])
        return sizes[sizes > 1].sum() / (sizes - 1).sum()


def clustering(
    table: pd.DataFrame, groups: Sequence[Sequence[Hashable]], clusters: Hashable
) -> tuple[Design | None, list[Hashable]]:
    """Return the design that resamples whole clusters, and the groups that lie within those.

    `groups` has the columns of each of the result's classifications. Unless `clusters` is named,
    it is the one that holds all the others.
    """
    if clusters is False or (clusters is None and not groups):
        return None, []
    names = [columns[0] for columns in groups if len(columns) == 1]
    for outer in names if clusters is None else [clusters]:
        codes = pd.Series(cluster_codes(table, outer))
        others = (name for name in names if name != outer)
        inner = [n for n in others if codes.groupby(pd.factorize(table[n])[0]).nunique().max() == 1]
        if clusters is not None or len(inner) == len(groups) - 1:
            return Design(clusters=outer), inner
    raise DataError(
        f"the groups {listing(name for columns in groups for name in columns)} are not nested, so "
        "bootstrap cannot resample them; name one as clusters, or pass clusters=False for rows"
    )


def _with(table: pd.DataFrame, name: Hashable, values: np.ndarray) -> pd.DataFrame:
    table = table.copy()
    table[name] = values
    return table

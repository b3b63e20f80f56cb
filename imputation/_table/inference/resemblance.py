"""Measuring how alike some rows are: those that share a label, and those that follow each other."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

MOST_SCORES = 60
MOST_LEVELS, LEAST_ROWS = 3, 10  # of a nominal column that get a score, and of each of those
LEAST_DF = 4
NOTHING = 1e-9  # of a score's variance


class Scores(NamedTuple):
    """Some columns on a common scale: rows × scores with NaN for a gap, and each one's column."""

    values: np.ndarray
    names: np.ndarray

    def without(self, *names: Hashable) -> "Scores":
        kept = np.array([name not in names for name in self.names], bool)
        return Scores(self.values[:, kept], self.names[kept])

    def at(self, rows: np.ndarray) -> "Scores":
        return self._replace(values=self.values[rows])

    def centred(self, labels: np.ndarray) -> "Scores":
        """Return the scores less their labels' means."""
        return self._replace(values=self.values - label_means(self.values, labels)[0][labels])

    def detrended(self, times: np.ndarray, units: np.ndarray) -> "Scores":
        """Return the scores less the cubic in the ranks of the times that fits within units."""
        terms = np.vander(2 * pd.Series(times).rank(pct=True).to_numpy() - 1, 4)[:, :3]
        values = self.values.copy()
        for column in values.T:
            seen = np.where(np.isnan(column)[:, None], np.nan, terms)
            seen = np.nan_to_num(seen - label_means(seen, units)[0][units])
            column -= (
                terms @ np.linalg.lstsq(seen.T @ seen, seen.T @ np.nan_to_num(column), 1e-9)[0]
            )
        return self._replace(values=values)


def scores_of(
    codes: Mapping[Hashable, np.ndarray], ordered: Mapping[Hashable, np.ndarray], rows: int
) -> Scores:
    """Return the standardised ranks of the `ordered` columns, and the others' commonest levels.

    `codes` has all the columns. Those with gaps come first, since they are to be imputed.
    """
    found: list[tuple[Hashable, np.ndarray]] = []
    for name in sorted(codes, key=lambda name: codes[name].min() >= 0)[:MOST_SCORES]:
        own = codes[name]
        counts = np.bincount(own[own >= 0], minlength=1)
        if counts.sum() - counts.max() < LEAST_ROWS:
            continue
        if name in ordered:
            found.append((name, pd.Series(ordered[name]).rank().to_numpy()))
        else:
            common = np.argsort(-counts, kind="stable")[: min(MOST_LEVELS, len(counts) - 1)]
            common = common[counts[common] >= LEAST_ROWS]
            found += [(name, np.where(own < 0, np.nan, own == level)) for level in common]
    values = np.empty((rows, len(found)), order="F")
    for index, (_, score) in enumerate(found):
        values[:, index] = (score - np.nanmean(score)) / np.nanstd(score)
    return Scores(values, np.fromiter((name for name, _ in found), object, len(found)))


def label_means(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return labels × scores twice: the means, NaN if there is no value, and their counts."""
    sums, counts = np.empty((2, labels.max() + 1, values.shape[1]))
    for index, column in enumerate(values.T):
        sums[:, index] = np.bincount(labels, np.nan_to_num(column))
        counts[:, index] = np.bincount(labels, ~np.isnan(column))
    return sums / np.where(counts, counts, np.nan), counts


class Components(NamedTuple):
    """A one-way analysis of each score's variance.

    Attributes:
        within: the variance among the rows of one label.
        between: the further variance between labels.
        p_value: that of there being none.
    """

    within: np.ndarray
    between: np.ndarray
    p_value: np.ndarray


def components(values: np.ndarray, labels: np.ndarray, neighbours: bool) -> Components:
    """Analyse the variances. With `neighbours`, a label is compared only with the next in order."""
    all_means, all_counts = label_means(values, labels)
    squares = np.nansum((values - all_means[labels]) ** 2, 0)
    found = np.tile([[0.0], [0.0], [1.0]], values.shape[1])
    for index, is_seen in enumerate(all_counts.T > 0):
        means, counts = all_means[is_seen, index], all_counts[is_seen, index]
        if min(within_df := counts.sum() - len(counts), len(counts) - 1) < LEAST_DF:
            continue
        if neighbours:
            sizes = 2 / (1 / counts[1:] + 1 / counts[:-1])
            # Successive differences overlap, and so are worth two thirds as many.
            square, df = np.mean(sizes * np.diff(means) ** 2) / 2, 2 * len(sizes) / 3
        else:
            sizes, df = counts, len(counts) - 1
            square = counts @ (means - np.average(means, weights=counts)) ** 2 / df
        within = squares[index] / within_df
        p_value = fdtrc(df, within_df, square / max(within, NOTHING))
        found[:, index] = within, max(square - within, 0) / sizes.mean(), p_value
    return Components(*found)


def serial_correlations(values: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each score's correlation between successive rows of a unit, and its standard error.

    The rows are in order, unit by unit. The correlation is one less von Neumann's ratio, which is
    zero on average if a unit's rows are shuffled, however few they are.
    """
    centred = values - label_means(values, units)[0][units]
    found = np.tile([[0.0], [1.0]], values.shape[1])
    for index, column in enumerate(centred.T):
        seen, own = column[~np.isnan(column)], units[~np.isnan(column)]
        if (squares := np.bincount(own, seen**2)).sum() > NOTHING * len(seen):
            steps = np.diff(seen)[np.diff(own) == 0]
            sizes = np.maximum(np.bincount(own), 2)
            error = np.sqrt(squares**2 @ ((sizes - 2) / (sizes**2 - 1))) / squares.sum()
            found[:, index] = 1 - steps @ steps / 2 / squares.sum(), error
    return found[0], found[1]

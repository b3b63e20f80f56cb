"""Choosing the local Dirichlet process's distance: its columns (appendix A.2) and its radius."""

from collections.abc import Sequence

import numpy as np

from imputax.models import Fixed
from imputax.models._conditional_mixture.neighbourhoods import PARTS, locate

from ..._table.columns import Column, Numbers

BINS = 8  # into which a numeric column is cut, at its quantiles
MOST_ROWS = 2000  # among which distances are measured


def select_columns(
    fixed: Sequence[Column], targets: Sequence[Column], relevance: float, redundancy: float
) -> list[Column]:
    """Choose fixed columns by forward selection, for most relevance and least redundancy.

    Both are measured by mutual information. Selection stops when no remaining column explains
    `relevance` of any target's entropy, or when a chosen column explains over `redundancy` of the
    entropy of each remaining one.
    """
    codes = [_discrete(column) for column in fixed]
    with_targets = np.array([[_information(a, b) for b in map(_discrete, targets)] for a in codes])
    best, explained = with_targets.max(1).T
    left, chosen, overlaps = list(range(len(fixed))), [], []
    scores = best
    while left:
        chosen.append(max(left, key=scores.__getitem__))
        left.remove(chosen[-1])
        overlaps.append([_information(codes[chosen[-1]], other) for other in codes])
        scores, repeated = best - np.mean(overlaps, 0)[:, 0], np.max(overlaps, 0)[:, 1]
        if (explained[left] < relevance).all() or (repeated[left] > redundancy).all():
            break
    return [fixed[j] for j in sorted(chosen)]


def _discrete(column: Column) -> np.ndarray:
    """Return a column as codes, with −1 for a gap. Numbers are binned, with a spike as one bin."""
    if not isinstance(column, Numbers):
        return column.codes()
    edges = np.nanquantile(column.amounts, np.arange(1, BINS) / BINS)
    codes = np.searchsorted(edges, np.nan_to_num(column.amounts, nan=-np.inf))
    codes += ~np.isnan(column.amounts)
    codes[column.gaps] = -1
    return codes


def _information(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return the mutual information where both are observed, and its share of H(`second`)."""
    seen = (first >= 0) & (second >= 0)
    first, second = first[seen].astype(np.int64), second[seen]
    entropy = _entropy(second)
    information = _entropy(first) + entropy - _entropy(first * (second.max() + 1) + second)
    return information, information / entropy if entropy else 0.0


def _entropy(codes: np.ndarray) -> float:
    shares = np.unique(codes, return_counts=True)[1] / len(codes)
    return float(-(shares * np.log(shares)).sum())


def neighbour_shares(fixed: Fixed) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct distances between rows, rising, and the share of pairs within each.

    A large table is represented by a fixed random sample of its rows.
    """
    space, locations = locate(fixed)
    if len(locations) > MOST_ROWS:
        locations = np.random.default_rng(0).choice(locations, MOST_ROWS, replace=False)
    distances = np.zeros((len(locations),) * 2, np.int32)
    for coordinates, step, reach in zip(
        locations.T, np.asarray(space.steps), np.asarray(space.reach), strict=True
    ):
        points = np.rint(coordinates * step).astype(np.int32)
        distances += np.minimum(np.abs(points[:, None] - points), reach)
    counts = np.bincount(distances.ravel())
    counts[0] -= len(locations)
    within = np.cumsum(counts) / max(counts.sum(), 1)
    occurring = np.flatnonzero(counts)
    slack = 2 * locations.shape[1]  # which the sampler allows too
    return np.minimum(occurring / PARTS, 1), within[np.minimum(occurring + slack, len(within) - 1)]

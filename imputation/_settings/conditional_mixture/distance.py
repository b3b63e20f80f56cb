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
    """Forward selection by most relevance and least redundancy, in mutual information.

    It stops when no column left explains `relevance` of any target's entropy, or when each column
    left has over `redundancy` of its own explained by a chosen one.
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
    return [fixed[place] for place in sorted(chosen)]


def _discrete(column: Column) -> np.ndarray:
    """Codes from zero, with −1 for a gap. A spike at zero is a bin of its own."""
    if not isinstance(column, Numbers):
        return column.codes()
    edges = np.nanquantile(column.amounts, np.arange(1, BINS) / BINS)
    codes = np.searchsorted(edges, np.nan_to_num(column.amounts, nan=-np.inf))
    codes += ~np.isnan(column.amounts)
    codes[column.gaps] = -1
    return codes


def _information(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """I(A, B) over the rows that have both, and that as a share of B's entropy."""
    seen = (first >= 0) & (second >= 0)
    first, second = first[seen].astype(np.int64), second[seen]
    own = _entropy(second)
    information = _entropy(first) + own - _entropy(first * (second.max() + 1) + second)
    return information, information / own if own else 0.0


def _entropy(codes: np.ndarray) -> float:
    shares = np.unique(codes, return_counts=True)[1] / len(codes)
    return float(-(shares * np.log(shares)).sum())


def neighbour_shares(fixed: Fixed) -> tuple[np.ndarray, np.ndarray]:
    """The distances between rows, rising, and the share of pairs that lie within each.

    A large table is stood in for by a fixed random sample of its rows.
    """
    space, locations = locate(fixed)
    if len(locations) > MOST_ROWS:
        locations = np.random.default_rng(0).choice(locations, MOST_ROWS, replace=False)
    distances = np.zeros((len(locations),) * 2, np.int32)
    for own, step, reach in zip(locations.T, *map(np.asarray, space[2:4]), strict=True):
        places = np.rint(own * step).astype(np.int32)
        distances += np.minimum(np.abs(places[:, None] - places), reach)
    counts = np.bincount(distances.ravel())
    counts[0] -= len(locations)
    within = np.cumsum(counts) / max(counts.sum(), 1)
    found = np.flatnonzero(counts)
    slack = 2 * locations.shape[1]  # which the sampler allows too
    return np.minimum(found / PARTS, 1), within[np.minimum(found + slack, len(within) - 1)]

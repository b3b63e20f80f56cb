"""Parting a wide table into sections of related columns, and finding the factors that link them."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from imputax.models._sequential_regression.sections import SHARED

MOST_TOGETHER = 64  # columns, up to which each is regressed on all the earlier ones
SECTION_SIZE = 24
FACTORS = (4, 16)  # the fewest and the most
NEAREST, ROWS_A_TERM = (16, 128), 10  # the fewest and the most shared variables in one equation
MOST_ROWS = 5000  # from which the correlations are taken


class Sectioning(NamedTuple):
    """The choices for a wide table. Its variables are the indicators, and then the ordered columns.

    Attributes:
        numbers: each variable's section, or `SHARED`.
        may_predict: whether each variable, and then each factor, may predict each variable.
        curved: the ordered columns that have curves, and may enter the spreads.
    """

    numbers: np.ndarray
    may_predict: np.ndarray
    curved: np.ndarray

    @property
    def factors(self) -> int:
        return len(self.may_predict) - len(self.numbers)


class Parting(NamedTuple):
    """A `Sectioning`, with what the guiding fits need.

    Attributes:
        sectioning: the choices, with no curves as yet.
        parts: each variable's section, with the shared ones dealt into further sections.
        scores: factors × rows, roughly.
    """

    sectioning: Sectioning
    parts: np.ndarray
    scores: np.ndarray


def part_columns(
    variables: np.ndarray, owners: np.ndarray, is_shared: np.ndarray, is_analysed: np.ndarray
) -> Parting:
    """Choose the sections and the factors, and each equation's nearest shared variables.

    Args:
        variables: variables × rows, with NaN for a gap.
        owners: the number of each variable's column.
        is_shared: whether each variable comes before all the sections.
        is_analysed: whether each is an analysis's. Those predict all others, and have no factors.
    """
    count, rows = variables.shape
    correlations, pair_rows = _correlations(variables[:, :: 1 + rows // MOST_ROWS])
    own, shared = (_clustered(correlations, owners, each) for each in (~is_shared, is_shared))
    parts = np.where(is_shared, shared + own.max() + 1, own)
    is_whole = len(np.unique(owners[~is_shared])) <= MOST_TOGETHER
    numbers = np.where(is_shared, SHARED, 0 if is_whole else own)
    nearest = int(np.clip(rows / ROWS_A_TERM, *NEAREST))

    loadings, has_room = np.zeros((count, 0)), is_shared.sum() <= nearest
    if not (is_whole and has_room):
        loadings = _loadings(correlations, pair_rows)
    left = np.abs(correlations - loadings @ loadings.T).round(6) * is_shared[:, None]
    is_near = np.argsort(np.argsort(-left, 0, kind="stable"), 0) < nearest
    may_predict = np.where(is_shared[:, None], is_near, numbers[:, None] == numbers)
    # Where every regression takes the shared variables, the factors need explain only the rest.
    has_factors = ~(is_shared if has_room else is_analysed)
    may_predict = np.vstack(
        [may_predict | is_analysed[:, None], *[has_factors] * loadings.shape[1]]
    )

    centred = np.nan_to_num(variables - _means(variables)[:, None])
    scores = loadings.T @ (centred / (centred.std(1, keepdims=True) + 1e-9))
    scores /= scores.std(1, keepdims=True) + 1e-9
    return Parting(Sectioning(numbers, may_predict, np.empty(0, int)), parts, scores)


def _means(variables: np.ndarray) -> np.ndarray:
    return np.nansum(variables, 1) / np.maximum((~np.isnan(variables)).sum(1), 1)


def _correlations(variables: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each pair's correlation over the rows that have both, and their usual number."""
    seen = (~np.isnan(variables)).astype(float)
    filled, rows = (
        np.nan_to_num(variables - _means(variables)[:, None]),
        np.maximum(seen @ seen.T, 1),
    )
    sums = filled @ seen.T
    squares = np.maximum(filled**2 @ seen.T - sums**2 / rows, 0)
    correlations = (filled @ filled.T - sums * sums.T / rows) / np.sqrt(squares * squares.T + 1e-12)
    return correlations * (rows > 3), float(np.median(rows))


def _loadings(correlations: np.ndarray, rows: float) -> np.ndarray:
    """Return the principal components that noise would not give (Marchenko and Pastur, 1967)."""
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(correlations))
    count = np.sum(variances > (1 + np.sqrt(len(variances) / rows)) ** 2)
    count = np.clip(count + -count % FACTORS[0], *FACTORS)
    axes = axes[:, :count] * np.copysign(1, axes[:, :count].sum(0))
    return axes * np.sqrt(np.maximum(variances[:count], 0))


def _clustered(correlations: np.ndarray, owners: np.ndarray, is_taken: np.ndarray) -> np.ndarray:
    """Return the sections of the variables that are taken, and −1 for the others.

    Columns are clustered by average linkage, until a merger would be too large for a section. The
    clusters are then packed into sections, from the largest.
    """
    sections, taken = np.full(len(owners), -1), np.flatnonzero(is_taken)
    columns, places = np.unique(owners[taken], return_inverse=True)
    if len(columns) <= SECTION_SIZE:
        return np.where(is_taken, 0, sections)
    likeness = np.zeros((len(columns), len(columns)))
    np.maximum.at(likeness, np.ix_(places, places), np.abs(correlations[np.ix_(taken, taken)]))
    distances = squareform(np.maximum(1 - likeness, 0).round(9), checks=False)
    clusters = {number: [number] for number in range(len(columns))}
    for number, pair in enumerate(linkage(distances, "average")[:, :2].astype(int), len(columns)):
        if all(map(clusters.get, pair)) and sum(len(clusters[e]) for e in pair) <= SECTION_SIZE:
            clusters[number] = clusters.pop(pair[0]) + clusters.pop(pair[1])
    room, by_column = np.full(len(clusters), SECTION_SIZE), np.zeros(len(columns), int)
    for members in sorted(clusters.values(), key=len, reverse=True):
        by_column[members] = section = np.argmax(room >= len(members))
        room[section] -= len(members)
    sections[taken] = by_column[places]
    return sections

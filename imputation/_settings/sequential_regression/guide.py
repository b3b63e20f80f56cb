"""The quick multivariate normal fit that guides the choices, and gives the chains their start."""

from typing import NamedTuple

import numpy as np

from ..._table.transforms.margins import Margin
from ..._table.transforms.normal_fit import RIDGE, NormalFit
from .margins import fit_margins
from .sections import Parting

RARE_ROWS = 15  # of a level, with which half of its effect is in the chains' start


class Guide(NamedTuple):
    """A rough fit. Its variables are the centred indicators, and then the ordered columns.

    Attributes:
        margins: each ordered column's.
        values: some rows × variables on their latent scales, with NaN for a gap.
        means: what the other cells of its row predict for each of those.
        spreads: each variable's residual standard deviation, given those before it.
        slopes: its intercept and its coefficients on the variables, and then on any factors.
    """

    margins: list[Margin]
    values: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    slopes: np.ndarray

    @property
    def completed(self) -> np.ndarray:
        return np.where(np.isnan(self.values), self.means, self.values)


def fit_guide(
    indicators: np.ndarray,
    numbers: np.ndarray,
    margins: list[Margin],
    is_given: list[bool],
    has_gaps: np.ndarray,
    shares: np.ndarray,
    places: np.ndarray,
    parting: Parting | None,
) -> Guide:
    """Fit the whole table, or each part of a wide one together with the factors' rough scores.

    `places` are the variables' in the sequence, and `shares` the indicators'. `fit_margins`
    describes the others.
    """
    utilities, count, margins = len(indicators), len(places), list(margins)
    parts, scores = parting[1:] if parting else (np.zeros(count, int), numbers[:0])
    factors, spreads = count + np.arange(len(scores)), np.ones(count)
    slopes = np.zeros((1 + count + len(scores), count))
    cells: dict[int, np.ndarray] = {}
    for part in np.unique(parts):
        own = np.flatnonzero(parts == part)
        nominal, ordered = own[own < utilities], own[own >= utilities] - utilities
        fitted, values, fit = fit_margins(
            np.vstack([scores, indicators[nominal]]),
            numbers[ordered],
            *([each[place] for place in ordered] for each in (margins, is_given)),  # type: ignore
            has_gaps[ordered],
            width=count,
        )
        for place, margin in zip(ordered, fitted, strict=True):
            margins[place] = margin
        sequence = np.r_[factors - len(slopes), places[own]]
        level_rows = np.r_[np.ones(len(scores)), shares[nominal]] * len(values)
        spreads[own] = _regressions(fit.covariance, sequence)[1][len(scores) :]
        first = _first_slopes(fit, sequence, level_rows)[:, len(scores) :]
        slopes[np.ix_(np.r_[0, 1 + factors, 1 + own], own)] = first
        cells |= zip(own, np.stack([values, fit.means]).T[len(scores) :], strict=True)
    in_order = [cells[place] for place in range(count)]
    values, means = np.array(in_order or np.empty((0, numbers.shape[1], 2))).T
    return Guide(margins, values, means, spreads, slopes)


def _regressions(covariance: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's slopes on those before it in the sequence, and its residual sd."""
    order = np.argsort(places, kind="stable")
    root = np.linalg.cholesky(covariance[np.ix_(order, order)] + RIDGE * np.eye(len(order)))
    slopes, back = np.eye(len(order)) - np.linalg.inv(root / np.diag(root)).T, np.argsort(order)
    return slopes[np.ix_(back, back)], np.diag(root)[back]


def _first_slopes(fit: NormalFit, places: np.ndarray, level_rows: np.ndarray) -> np.ndarray:
    """Return the ordered columns' intercepts and slopes, at which the chains start.

    Rare levels have almost none. If their rows have gaps, a tight relation would lock in any guess.
    """
    ridges = np.pad(
        (RARE_ROWS / np.maximum(level_rows, 1)) ** 3, (0, len(places) - len(level_rows))
    )
    slopes = _regressions(fit.covariance * (1 + np.diag(ridges)), places)[0]
    slopes = np.vstack([fit.centre - fit.centre @ slopes, slopes])
    return slopes * (np.arange(len(places)) >= len(level_rows))

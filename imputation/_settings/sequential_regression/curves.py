"""Choosing each ordered column's curves, from its observed values."""

from collections.abc import Sequence

import numpy as np

from imputax.models._sequential_regression.curves import Curves, orthonormal_curves

from ..._table.transforms.margins import Margin

CURVES = 6
KNOT_GRID = 24  # quantiles among which the knots are chosen
# Beyond the outer knots. A few rows there would each hold a steep curve, and be held by it.
TAIL_ROWS, TAIL_SHARES = 30, (0.03, 0.15)
AMOUNT_WEIGHT = 10  # of the fit to the amounts in choosing knots, beside that to a wave
LEAST_BEND = 0.03  # of the amounts' spread, below which they are as good as straight


def choose_curves(
    margins: Sequence[Margin], observed: Sequence[np.ndarray]
) -> tuple[Curves, np.ndarray]:
    """Return the ordered columns' curves, and how many each has."""
    knots, weights = np.zeros((CURVES, len(margins))), np.zeros((CURVES, 2 + CURVES, len(margins)))
    counts = np.zeros(len(margins), int)
    for place, (margin, amounts) in enumerate(zip(margins, observed, strict=True)):
        distinct, rows = np.unique(
            np.sort(amounts)[:: 1 + len(amounts) // 2000], return_counts=True
        )
        if (count := min(len(distinct) - 2, CURVES)) > 0:
            own = _curves_of(margin.scores(distinct), distinct, rows, count)
            count = counts[place] = len(own[0])
            knots[:count, place], weights[:count, : 2 + count, place] = own
    return Curves(knots, weights), counts


def _curves_of(
    values: np.ndarray, amounts: np.ndarray, rows: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return one column's knots and weights.

    Its first curve turns its latent value back into its amount, so that a sum of amounts stays a
    simple relation whatever their margins are.
    """
    shares, tail = rows / rows.sum(), np.clip(TAIL_ROWS / rows.sum(), *TAIL_SHARES)
    roots, grid = np.sqrt(shares), np.linspace(tail, 1 - tail, KNOT_GRID)
    grid = np.searchsorted(np.cumsum(shares), grid)
    grid = values[np.unique(np.clip(np.r_[grid, grid + 1], 1, len(values) - 2))]
    scaled = (amounts - shares @ amounts) / np.sqrt(np.cov(amounts, aweights=shares, ddof=0))
    targets = np.vstack([AMOUNT_WEIGHT * scaled, np.sin(2 * values), np.cos(2 * values)]) * roots
    hinges, chosen = np.maximum(values - grid[:, None], 0) * roots, []
    basis = np.linalg.qr(np.column_stack([roots, roots * values]))[0]
    hinges -= hinges @ basis @ basis.T
    for _ in range(count):
        squares = (hinges**2).sum(1)
        gains = ((hinges @ targets.T) ** 2).sum(1) / (squares + 1e-5) * (squares > 1e-5)
        if not gains.any():
            break
        chosen.append(best := np.argmax(gains.round(9)))
        hinges = hinges - np.outer(hinges @ hinges[best], hinges[best]) / squares[best]
    if not chosen:
        return np.empty(0), np.empty((0, 2))
    knots = np.sort(grid[chosen])
    weights = orthonormal_curves(values, shares, knots)
    curves = weights @ np.vstack(
        [np.ones_like(values), values, np.maximum(values - knots[:, None], 0)]
    )
    bend = curves @ (shares * scaled)
    if np.linalg.norm(bend) > LEAST_BEND:
        weights = np.linalg.qr(np.column_stack([bend, np.eye(len(bend))]))[0].T @ weights
    return knots, weights

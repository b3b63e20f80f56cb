"""Estimating each column's margin: the monotone map that makes it nearly normal given the rest.

A margin starts as the best of three powers (Box and Cox, 1964), which keeps sums or ratios of
columns linear. It is then bent at some knots to raise the column's likelihood given the other
columns, as in a transformation model. Under a nearly exact relation that leaves it almost as it
is. With no relation it tends to the column's normal scores.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from ..._core.fitters import maximise
from .margins import MOST_TIES, Margin
from .precision import recording_step

POWERS = (1.0, 0.5, 0.0)
HEAP_ROWS, HEAP_SHARE = 5, 0.02  # on one value, from which it has a stretch of its own
MOST_PIECES = 10  # between the knots at quantiles
STIFFNESS = 10.0  # the rows' worth of prior weight that holds each piece to the power
_GRID = 40  # points at which a power is tabulated, by quantile and again by distance
_NARROWEST = 1e-3  # an interval's width in the likelihood


def ordinal_margin(codes: np.ndarray, levels: int) -> Margin:
    """Return the margin of codes from 0 to `levels` − 1, with cut points at their normal scores."""
    counts = np.bincount(codes.astype(int), minlength=levels) + 0.01
    cuts = ndtri(np.cumsum(counts)[:-1] / counts.sum())
    latents = np.r_[cuts[0] - 1, cuts, cuts[-1] + 1]
    knots = np.arange(levels + 1) - 0.5
    margin = Margin(knots, latents, 0.0, 1.0, 0.5, (0.0, levels - 1.0), (True, True), np.empty(0))
    return margin.with_ties(codes)


def power_margin(observed: np.ndarray, support: tuple[float, float]) -> Margin:
    """Return the power of the amounts under which they are most likely to be normal.

    An end of the support that some rows lie on is censored.
    """
    distinct, counts = np.unique(observed, return_counts=True)
    low, high = distinct[0], distinct[-1]
    step = recording_step(distinct)
    half_width = step / 2 or min(np.diff(distinct).min() / 2, 1e-7 * (high - low))
    censored = (bool(low <= support[0]), bool(high >= support[1]))
    shift = 0 if low > 1.01 * half_width else max(2 * half_width, 0.02 * (high - low)) - low

    spread = np.r_[np.quantile(distinct, np.linspace(0, 1, _GRID)), np.linspace(low, high, _GRID)]
    knots = _spaced(
        np.r_[low - half_width, low + half_width, spread, high + half_width], half_width
    )
    relative = (knots + shift) / (np.median(distinct) + shift)

    def standardised(power: float) -> Margin:
        latents = np.log(relative) if power == 0 else (relative**power - 1) / power
        margin = Margin(knots, latents, low, step, half_width, support, censored, np.empty(0))
        at_rows = np.interp(observed, knots, latents)
        return replace(margin, latents=(latents - at_rows.mean()) / at_rows.std())

    candidates = [standardised(each) for each in POWERS]
    best = candidates[
        np.argmax(np.round([counts @ log_likelihoods(each, distinct) for each in candidates], 6))
    ]
    return best.within(*support).with_ties(observed)


def bent(margin: Margin, observed: np.ndarray, means: np.ndarray, sds: np.ndarray) -> Margin:
    """Return the margin that makes the observed values likeliest as normal around `means`.

    The means and standard deviations are those of each row's latent value given its other columns.
    """
    distinct, counts = np.unique(observed, return_counts=True)
    edges, prior_widths, stiffness = _pieces(
        margin, distinct, counts, _is_heap(margin, distinct, counts)
    )
    if not len(prior_widths):
        return margin
    knots = _spaced(np.r_[edges, margin.amounts], margin.half_width / 2, first=len(edges))
    old, old_edges = (np.interp(each, margin.amounts, margin.latents) for each in (knots, edges))

    def ramps(latents: np.ndarray) -> np.ndarray:
        return np.clip((latents[:, None] - old_edges[:-1]) / np.diff(old_edges), 0, 1)

    # Each end of a row's interval, standardised, is linear in (intercept, slope, pieces' widths).
    ends = margin.intervals(observed)
    designs = [
        np.column_stack([np.ones(len(end)), -means, ramps(end)]) / sds[:, None] for end in ends
    ]
    start = np.r_[old_edges[0], 1, np.diff(old_edges)]
    if (prior_widths > 2 * start[2:]).any():
        start[2:] = prior_widths
    fitted = _posterior_mode(designs, np.isinf(ends), start, prior_widths, stiffness)

    latents = ramps(old) @ fitted[2:]
    outside = old - np.clip(old, old_edges[0], old_edges[-1])
    result = replace(margin, amounts=knots, latents=latents + outside)
    at_rows = np.interp(observed, knots, result.latents)
    centre, spread = at_rows.mean(), at_rows.std()
    if any(margin.censored):  # rows at a censored end say little of where the middle is
        centre, spread = (
            (fitted[1] * means).mean() - fitted[0],
            np.sqrt(np.var(fitted[1] * means) + np.mean(sds**2)),
        )
    return replace(result, latents=(result.latents - centre) / spread)


def sampled_pieces(
    margin: Margin, observed: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the latent values at which the sampler bends a margin, and the pieces' stiffness."""
    distinct, counts = np.unique(observed, return_counts=True)
    is_tie = np.isin(distinct, margin.tied) & (counts >= HEAP_ROWS)
    edges, _, stiffness = _pieces(margin, distinct, counts, is_tie)
    knots = margin.latent(edges)
    # An edge that is a tie's end must equal it exactly, and none may lie inside a tie.
    for low, high, _ in margin.ties():
        is_inside = (knots > low - 1e-9) & (knots < high + 1e-9)
        knots = np.where(is_inside, np.where(knots - low < high - knots, low, high), knots)
    is_wide = np.diff(knots) > 1e-4
    knots, stiffness = np.r_[knots[:1], knots[1:][is_wide]], stiffness[is_wide]
    while len(stiffness) > most:  # join the two neighbours that hold the least probability
        first = np.argmin(log_masses(knots[:-2], knots[2:]).round(9))
        stiffness[first + 1] = stiffness[first : first + 2].max()
        knots, stiffness = np.delete(knots, first + 1), np.delete(stiffness, first)
    return knots, stiffness


def straightened(margin: Margin, observed: np.ndarray) -> Margin:
    """Return the margin whose latent values are the standardised amounts."""
    if len(np.unique(observed)) < 2:
        return margin
    latents = (margin.amounts - observed.mean()) / observed.std()
    return replace(margin, latents=latents).with_ties(observed)


def log_likelihoods(
    margin: Margin, observed: np.ndarray, means: Any = 0, sds: Any = 1
) -> np.ndarray:
    """Return the log probability of each recorded value, if its latent value is normal."""
    lower, upper = (np.array(margin.intervals(observed)) - means) / sds
    widths = np.clip(upper - lower, 1e-300, _NARROWEST)
    return log_masses(lower, np.maximum(upper, lower + _NARROWEST)) + np.log(widths)


def reaching(margin: Margin, least: float, most: float) -> Margin:
    """Extend the margin's tails linearly to these latent values, where the support allows."""
    amounts, latents = margin.amounts, margin.latents
    for end, sign, target in ((0, -1, least), (-1, 1, most)):
        amount = amounts[end] + margin.tail_slope(end) * (target - latents[end])
        if sign * (target - latents[end]) > 1e-6 and sign * (margin.support[end] - amount) > 0:
            place = len(amounts) if end else 0
            amounts, latents = np.insert(amounts, place, amount), np.insert(latents, place, target)
    return replace(margin, amounts=amounts, latents=latents)


def _spaced(points: np.ndarray, gap: float, first: int = 0) -> np.ndarray:
    """Sort points and drop near repeats, keeping all of the `first` ones."""
    kept, rest = points[:first], np.unique(points[first:])
    rest = rest[np.r_[True, np.diff(rest) > 1e-3 * gap]]
    if first:
        rest = rest[np.abs(rest[:, None] - kept).min(1) > 1e-3 * gap]
    return np.unique(np.r_[kept, rest])


def has_heaps(margin: Margin, observed: np.ndarray) -> bool:
    """Return whether some value is recorded far more often than the margin allows."""
    return bool(_is_heap(margin, *np.unique(observed, return_counts=True)).any())


def _is_heap(margin: Margin, distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    low, high = margin.intervals(distinct)
    expected = counts.sum() * np.exp(log_masses(low, np.maximum(high, low + 1e-12)))
    return (counts >= max(HEAP_ROWS, HEAP_SHARE * counts.sum())) & (counts > 2 * expected + 3)


def _pieces(
    margin: Margin, distinct: np.ndarray, counts: np.ndarray, is_heap: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the observed range at some quantiles, and on both sides of each heap.

    Returns:
        The edges in the column's units, each piece's latent width a priori, and its stiffness.
    """
    rows, below, half = counts.sum(), np.cumsum(counts), margin.half_width
    is_heap = is_heap | (margin.censored == (True, True) and len(distinct) <= MOST_TIES)
    count = int(np.clip(np.sqrt(rows) / 3, 3, MOST_PIECES))
    shares = np.exp(log_ndtr(np.linspace(-1, 1, count - 1) * ndtri(1 - min(0.2, 12 / rows))))
    cuts = np.minimum(np.searchsorted(below, shares * rows), len(distinct) - 1)
    first = distinct[0] + (half if margin.censored[0] else -half)
    last = distinct[-1] + (-half if margin.censored[1] else half)
    heaps = distinct[is_heap]
    edges = _spaced(np.r_[first, last, heaps - half, heaps + half, distinct[cuts] + half], half)
    edges = edges[(edges >= first - 1e-3 * half) & (edges <= last + 1e-3 * half)]
    # Amounts that differ only by rounding error can fall on one latent value.
    edges = edges[
        np.diff(np.interp(edges, margin.amounts, margin.latents), prepend=-np.inf) > 1e-12
    ]

    widths = np.diff(np.interp(edges, margin.amounts, margin.latents))
    piece = np.searchsorted(edges, heaps) - 1
    inside = (piece >= 0) & (piece < len(widths))
    normal = np.diff(ndtri(np.clip(np.r_[0, below] / rows, 0.5 / rows, 1 - 0.5 / rows)))
    widths[piece[inside]] = np.maximum(widths[piece[inside]], normal[is_heap][inside])
    stiffness = np.full(len(widths), STIFFNESS)
    stiffness[piece[inside]] = 1
    return edges, widths, stiffness


def _posterior_mode(
    designs: list[np.ndarray],
    is_open: np.ndarray,
    start: np.ndarray,
    prior_widths: np.ndarray,
    stiffness: np.ndarray,
) -> np.ndarray:
    """Return the intercept, slope and widths that best fit the rows' latent intervals.

    Each width has a gamma prior with its mode at `prior_widths`, which also keeps it positive.
    """
    lower, upper = designs
    # A narrow interval is widened in proportion, which changes its log-likelihood by a constant.
    stretch = np.maximum(_NARROWEST / np.maximum((upper - lower) @ start, 1e-300), 1)
    upper = lower + (upper - lower) * np.where(is_open.any(0), 1, stretch)[:, None]

    def intervals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = np.where(is_open[0], -40, lower @ point)
        high = np.where(is_open[1], 40, upper @ point)
        return np.minimum(low, high - 1e-9), np.maximum(high, low + 1e-9)

    def log_posterior(point: np.ndarray) -> float:
        if not ((ratios := point[2:] / prior_widths) > 0).all():
            return -np.inf
        return log_masses(*intervals(point)).sum() + stiffness @ (np.log(ratios) - ratios)

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = intervals(point)
        masses = log_masses(low, high)
        at_low, at_high = (
            np.exp(-(end**2) / 2 - masses) / np.sqrt(2 * np.pi) for end in (low, high)
        )
        scores = upper * at_high[:, None] - lower * at_low[:, None]
        information = scores.T @ scores + (upper.T * high * at_high) @ upper
        information -= (lower.T * low * at_low) @ lower
        information += np.diag(np.r_[1e-6, 1e-6, stiffness / point[2:] ** 2])
        gradient = scores.sum(0) + np.r_[0, 0, stiffness * (1 / point[2:] - 1 / prior_widths)]
        return gradient, information

    return maximise(log_posterior, derivatives, start, most_steps=20, tolerance=0.05)


def log_masses(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return log(Φ(high) − Φ(low)), accurately in either tail."""
    mirrored = low > -high
    larger = log_ndtr(np.where(mirrored, -low, high))
    smaller = log_ndtr(np.where(mirrored, -high, low))
    return larger + np.log(np.maximum(-np.expm1(smaller - larger), 1e-300))

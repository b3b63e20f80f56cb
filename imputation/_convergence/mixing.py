"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

These equal ArviZ's `rhat` and `ess`, as the tests check. They are here because importing ArviZ
takes longer than imputing a small table. Arrays are chains × draws × quantities.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the larger of the R-hats of each quantity's location and of its spread."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, (0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = [np.divide(*_variances(_normal_scores(each))) for each in (halves, folded)]
    return np.sqrt(np.fmax(*ratios))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Return each quantity's effective sample size, by Geyer's initial monotone sequence."""
    scores = _normal_scores(_split(draws))
    chains, length, count = scores.shape
    total, within = _variances(scores)
    spectrum = np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length, axis=1)
    autocovariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1).mean(0)[:length] / length
    correlations = 1 - (within - autocovariances) / np.where(total > 0, total, 1)
    correlations[0] = 1

    # Pairs of lags count until one's sum is not positive, or the lags run out.
    last = max((length - 3) // 2, 0)
    even, odd = correlations[: 2 * last + 2].reshape(-1, 2, count).transpose(1, 0, 2)
    sums = even + odd
    stop = np.minimum(np.cumprod(sums > 0, 0).sum(0), last)
    counted = np.minimum.accumulate(sums) * (np.arange(last + 1)[:, None] < stop)
    final, final_sum = even[stop, np.arange(count)], sums[stop, np.arange(count)]
    time = 2 * counted.sum(0) - 1 + np.where((final > 0) | (final_sum >= 0), final, 0)
    size = chains * length
    return np.where(total > 0, size / np.maximum(time, 1 / np.log10(size)), size)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimate of the posterior variance from all chains, and that within a chain."""
    length, within = draws.shape[1], draws.var(1, ddof=1).mean(0)
    return within * (length - 1) / length + draws.mean(1).var(0, ddof=1), within


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank over all chains. Ties share a rank."""
    pooled = draws.reshape(-1, draws.shape[2]).T
    ranks = [
        (rising.searchsorted(each, "left") + rising.searchsorted(each, "right") + 1) / 2
        for each, rising in zip(pooled, np.sort(pooled), strict=True)
    ]
    return ndtri((np.transpose(ranks) - 3 / 8) / (pooled.shape[1] + 1 / 4)).reshape(draws.shape)

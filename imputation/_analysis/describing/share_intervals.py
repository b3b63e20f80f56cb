"""Pooled intervals for shares, which hold near 0 and 1, where the estimate ± its error does not.

Each is a binomial interval for the pooled share, at a sample size that is reduced for what the
gaps or the synthesis add to the variance.
"""

import numpy as np
import pandas as pd

from ..rubin import combine
from ..synthetic import Nests
from .descriptives import Summaries, pool_summaries

Limits = tuple[np.ndarray, np.ndarray]
ENDS = ["conf_low", "conf_high"]


def pool_means(
    summaries: Summaries, confidence: float, nests: Nests, has_design: bool
) -> pd.DataFrame:
    """Pool means, giving those of zeros and ones the intervals of shares."""
    pooled = pool_summaries(summaries, confidence, nests)
    if (is_share := _are_binary(summaries) & pooled["std_error"].notna().to_numpy()).any():
        limits_of = korn_graubard_limits if has_design else wilson_limits
        pooled.loc[is_share, ENDS] = np.transpose(
            limits_of(_only(summaries, is_share), confidence, nests)
        )
    return pooled


def pool_totals(summaries: Summaries, confidence: float, nests: Nests) -> pd.DataFrame:
    """Pool totals, giving a count whose interval would reach zero that of a share."""
    pooled = pool_summaries(summaries, confidence, nests)
    if (is_rare := _are_binary(summaries) & (pooled["conf_low"] <= 0).to_numpy()).any():
        low, high = count_limits(_only(summaries, is_rare), confidence, nests)
        # A share's limit stops at the estimated population, which is itself uncertain.
        high = np.fmax(high, pooled["conf_high"].to_numpy()[is_rare])
        pooled.loc[is_rare, ENDS] = np.transpose([low, high])
    return pooled


def _are_binary(summaries: Summaries) -> np.ndarray:
    return summaries["is_binary"].all().to_numpy()


def _only(summaries: Summaries, chosen: np.ndarray) -> Summaries:
    return {part: numbers.loc[:, chosen] for part, numbers in summaries.items()}


def wilson_limits(summaries: Summaries, confidence: float, nests: Nests) -> Limits:
    """Return Lott and Reiter's (2020) limits, for a simple random sample.

    They are the two p with (p − p̄)² = t² (1 + r) p (1 − p) / n, where r is the relative increase
    in the binomial variance. Tables that agree give Wilson's interval.
    """
    from scipy import stats  # slow to import

    shares, counts = summaries["estimate"], summaries["count"]
    pooled = combine(shares, shares * (1 - shares) / counts, None, confidence, nests)
    share, critical = pooled["estimate"], stats.t.ppf((1 + confidence) / 2, pooled["df"])
    size = counts.mean().to_numpy() / (1 + pooled["riv"])
    centre = size * share + critical**2 / 2
    margin = critical * np.sqrt(size * share * (1 - share) + critical**2 / 4)
    return _closed(
        share, (centre - margin) / (size + critical**2), (centre + margin) / (size + critical**2)
    )


def korn_graubard_limits(summaries: Summaries, confidence: float, nests: Nests) -> Limits:
    """Return Korn and Graubard's (1998) limits, for a sample with a design.

    They are Clopper and Pearson's at the effective size p̄ (1 − p̄) / T, where T is the pooled
    variance. That size is multiplied by (t_{n−1} / t_df)², since few clusters give a poor T.
    """
    from scipy import stats  # slow to import

    variances, dof = summaries["variance"], summaries["dof"].min().to_numpy()
    pooled = combine(summaries["estimate"], variances, None, confidence, nests)
    size, kish_size, unsampled = (
        summaries[part].mean().to_numpy() for part in ("size", "kish_size", "unsampled")
    )
    share, within = pooled["estimate"].to_numpy().clip(0, 1), variances.mean().to_numpy()
    between, tail = pooled["std_error"].to_numpy() ** 2 - within, (1 - confidence) / 2
    # Barnard and Rubin's, less their factor (dof + 1) / (dof + 3): without gaps it is the design's.
    df = 1 / (1 / pooled["df"] + (1 + pooled["riv"].where(within > 0, 0)) / dof).to_numpy()
    penalty = np.maximum(stats.t.isf(tail, df) / stats.t.isf(tail, np.maximum(size - 1, 1)), 1) ** 2

    # A share of 0 or 1 shows no design effect, so the weights' own is taken.
    is_inside = (share > 1e-12) & (share < 1 - 1e-12)
    binomial = np.where(is_inside, share * (1 - share), 1)
    sampling = penalty * np.where(is_inside, within / binomial, unsampled / kish_size)
    # A few rows of little weight would otherwise claim more precision than all the rows have.
    sampling = np.maximum(sampling, unsampled / size)
    effective = 1 / np.maximum(sampling + penalty * between / binomial, 1e-15)
    hits, misses = effective * share, effective * (1 - share)
    return _closed(
        share, stats.beta.ppf(tail, hits, misses + 1), stats.beta.isf(tail, hits + 1, misses)
    )


def count_limits(summaries: Summaries, confidence: float, nests: Nests) -> Limits:
    """Return Korn and Graubard's limits for a population's count, as a share of the population."""
    population = summaries["population"].mean().clip(1e-100)
    shares = {
        "estimate": summaries["estimate"] / population,
        "variance": summaries["variance"] / population**2,
    }
    low, high = korn_graubard_limits(summaries | shares, confidence, nests)
    return low * population.to_numpy(), high * population.to_numpy()


def _closed(share: np.ndarray | pd.Series, low: np.ndarray, high: np.ndarray) -> Limits:
    """Make the limit exactly 0 or 1 where the share is."""
    return np.where(share > 0, low, 0).clip(0, 1), np.where(share < 1, high, 1).clip(0, 1)

"""Pooled tests of several terms at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import DataError, check_count, listing
from ..estimates import Estimates, UnreadableResult
from ..per_table import AnyAnalysis, fit_each, read, warn_if_knots_differ
from ..reading.lifelines_fits import robust_covariance
from ..rubin import aligned
from ..synthetic import Excess, Nests, excess_variance
from .likelihoods import check_comparable, likelihood_fit, mean_log_likelihoods
from .nesting import ModelTerms, describe, same_rows, tested_terms


@dataclass(frozen=True)
class PooledTest:
    """An F test of several terms at once, pooled over the completed tables.

    Attributes:
        statistic: the F statistic.
        df1: its numerator degrees of freedom: the number of terms tested.
        df2: its denominator degrees of freedom, which may be infinite.
        p_value: the chance of so large a statistic if all those terms are zero.
        riv: the average relative increase in variance that the gaps cause.
        method: "D1" (Wald), "D2" (from chi-square statistics) or "D3" (likelihood ratio).

    Examples:
        >>> import imputax as ix
        >>> test = ix.pool_chi_square([7.1, 9.4, 8.0], df=2)
        >>> test.method, test.df1, round(test.p_value, 3)
        ('D2', 2, 0.024)
    """

    statistic: float
    df1: int
    df2: float
    p_value: float
    riv: float
    method: str


def pool_chi_square(statistics: Sequence[float], df: int) -> PooledTest:
    """Combine one chi-square statistic from each completed table into an F test.

    This is the D2 statistic of Li, Meng, Raghunathan and Rubin (1991). It needs no estimates or
    covariances, and is less precise than the tests that use them.

    Args:
        statistics: the m chi-square statistics.
        df: the degrees of freedom of each.

    Returns:
        The pooled test.

    Examples:
        >>> import imputax as ix
        >>> round(ix.pool_chi_square([7.1, 9.4, 8.0], df=2).statistic, 2)
        3.77
    """
    values = np.asarray(statistics, float)
    k = check_count("df", df)
    if values.ndim != 1 or len(values) < 2 or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError("statistics must be two or more finite numbers, none of them negative")
    m = len(values)
    roots = np.sqrt(values)
    riv = (1 + 1 / m) * np.var(roots - roots[0], ddof=1)
    statistic = (values.mean() / k - (m + 1) / (m - 1) * riv) / (1 + riv)
    df2 = k ** (-3 / m) * (m - 1) * (1 + 1 / riv) ** 2 if riv else np.inf
    return _f_test(statistic, k, df2, riv, "D2")


class Fitted(NamedTuple):
    """One model fitted to one table. `likelihood` is the statsmodels fit, kept only for D3."""

    estimates: Estimates
    terms: ModelTerms
    likelihood: Any


def compare_models(
    tables: Sequence[pd.DataFrame],
    full: AnyAnalysis,
    reduced: AnyAnalysis,
    method: str,
    dof: float | None,
    nests: Nests = None,
) -> PooledTest:
    """Test whether the terms that only `full` has are all zero."""
    if method not in ("D1", "D2", "D3"):
        raise ValueError(f"method must be 'D1', 'D2' or 'D3', not {method!r}")
    if dof is not None and not dof > 0:
        raise ValueError(f"dof must be positive, not {dof!r}")
    if nests is not None and method != "D1":
        raise DataError(f"synthetic tables have only the Wald test, method='D1', and no {method}")
    pairs = zip(
        fit_each(tables, full, None, partial(_fitted, method, is_full=True)),
        fit_each(tables, reduced, None, partial(_fitted, method, is_full=False)),
        strict=True,
    )
    results, tested, likelihoods = [], [], []
    for larger, smaller in pairs:
        results.append(larger.estimates)
        tested.append(larger.estimates.terms[tested_terms(larger.terms, smaller.terms)])
        if method == "D3":
            if not same_rows(larger.terms, smaller.terms):
                raise DataError("D3 needs both models to be fitted to the same rows")
            check_comparable(larger.likelihood, smaller.likelihood)
            likelihoods.append((larger.likelihood, smaller.likelihood))
    values = [result.values for result in results]
    aligned(values, [row.abs() for row in values])  # refuses a term that some table lacks
    if differing := [n for n, names in enumerate(tested, 1) if set(names) != set(tested[0])]:
        raise DataError(
            f"the terms to test in tables {listing(differing)} are not those in table 1"
        )
    if method == "D3":
        return _likelihood_ratio(likelihoods, len(tested[0]))
    return _test_terms(list(warn_if_knots_differ(results)), tested[0], method, dof, nests)


def _fitted(method: str, result: Any, table: pd.DataFrame, *, is_full: bool) -> Fitted:
    likelihood = likelihood_fit(result) if method == "D3" else None
    estimates = read(result)
    if is_full and estimates.covariance is None:
        estimates = replace(estimates, covariance=robust_covariance(result, table))
    return Fitted(estimates, describe(result, estimates.terms, table), likelihood)


def _test_terms(
    results: list[Estimates], terms: Any, method: str, dof: float | None, nests: Nests
) -> PooledTest:
    """Return D1 or D2 for these terms of the full model."""
    positions = [result.terms.get_indexer(terms) for result in results]
    chosen = list(zip(results, positions, strict=True))
    _, estimates, _ = aligned(
        [result.values.iloc[where] for result, where in chosen],
        [result.variances[where] for result, where in chosen],
    )
    covariances = np.array([_covariance(result, where) for result, where in chosen])
    if dof is None:
        dof = min(result.labelled(result.dof).iloc[where].min() for result, where in chosen)
    if nests is not None:
        return _synthetic_wald(estimates, covariances, dof, nests)
    if method == "D1":
        return _wald(estimates, covariances, dof)
    each = zip(estimates, covariances, strict=True)
    test = pool_chi_square([row @ np.linalg.solve(matrix, row) for row, matrix in each], len(terms))
    if not results[0].clustered or np.isinf(dof):
        return test
    # With few clusters, each table's Wald statistic is far from a chi-square.
    df2 = _combined_df(test.df2, test.riv, dof)
    return _f_test(test.statistic, test.df1, df2, test.riv, "D2")


def _covariance(result: Estimates, positions: np.ndarray) -> np.ndarray:
    """Return the covariance matrix of the terms at these positions, which must be invertible."""
    if len(positions) == 1:
        matrix = result.variances[positions][None]
    elif result.covariance is None:
        raise UnreadableResult(
            "to test several terms, the analysis must give their covariance matrix, and one that "
            "agrees with its standard errors"
        )
    else:
        matrix = result.covariance[np.ix_(positions, positions)]
    errors = np.sqrt(np.diag(matrix))
    usable = np.isfinite(matrix).all() and (errors > 0).all()
    if not usable or np.linalg.eigvalsh(matrix / np.outer(errors, errors))[0] < 1e-12:
        raise DataError(
            f"the covariance matrix of {listing(result.terms[positions])} is singular: they are "
            "constrained, or more than the clusters can support; test fewer terms"
        )
    return matrix


def _wald(estimates: np.ndarray, covariances: np.ndarray, dof: float) -> PooledTest:
    """Return D1 (Li, Raghunathan and Rubin, 1991), with Reiter's (2007) degrees of freedom."""
    m, k = estimates.shape
    mean = estimates.mean(0)
    within = covariances.mean(0)
    between = np.atleast_2d(np.cov((estimates - estimates[0]).T))
    riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + riv))
    df2 = _small_sample_df(riv, k, m, dof) if np.isfinite(dof) else _large_sample_df(riv, k, m)
    return _f_test(statistic, k, df2, riv, "D1")


def _synthetic_wald(
    estimates: np.ndarray, covariances: np.ndarray, dof: float, nests: Sequence[int]
) -> PooledTest:
    """Return the Wald test for synthetic tables (Reiter, 2005; Kinney and Reiter, 2010).

    Its denominator has Satterthwaite's degrees of freedom, as one term's test has.
    """
    k = estimates.shape[1]
    white = np.linalg.solve(np.linalg.cholesky(covariances.mean(0)), estimates.T).T
    parts, dofs = excess_variance(white, np.ones(k), nests)
    excess = Excess(parts.mean(1, keepdims=True), k * dofs)
    (riv,) = excess.total
    inverse = excess.inverse_df(1 + excess.total)[0] + 1 / ((1 + riv) ** 2 * dof)
    statistic = (white.mean(0) ** 2).mean() / (1 + riv)
    return _f_test(statistic, k, min(1 / inverse, dof) if inverse else np.inf, riv, "D1")


def _large_sample_df(riv: float, k: int, m: int) -> float:
    """Return Li, Raghunathan and Rubin's denominator degrees of freedom for k terms."""
    if not riv:
        return np.inf
    if (t := k * (m - 1)) > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    return t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2


def _small_sample_df(riv: float, k: int, m: int, dof: float) -> float:
    """Return Reiter's denominator degrees of freedom, given the complete-data `dof`."""
    t = k * (m - 1)
    observed = dof * (dof + 1) / (dof + 3)
    a = riv * t / max(t - 2, 1)
    less_two, less_four = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or less_four <= 0:  # Reiter's expansion fails
        return _combined_df(_large_sample_df(riv, k, m), riv, dof)
    terms = (
        less_two / ((1 + a) ** 2 * less_four),
        8 * less_two / ((1 + a) * less_four**2) + 4 / ((1 + a) * less_four),
        4 / (less_four * less_two) + 16 * less_two / less_four**3 + 8 / less_four**2,
    )
    return 4 + 1 / (1 / less_four + a**2 * sum(terms) / (t - 4))


def _combined_df(large_sample_df: float, riv: float, dof: float) -> float:
    """Combine large-sample and observed-data degrees of freedom, as Barnard and Rubin do."""
    observed = dof * (dof + 1) / (dof + 3) / (1 + riv)
    return 1 / (1 / large_sample_df + 1 / observed)


def _likelihood_ratio(pairs: Sequence[tuple[Any, Any]], k: int) -> PooledTest:
    """Return D3 (Meng and Rubin, 1992) from each table's full and reduced fits.

    It compares the mean likelihood ratios at each table's estimates and at the pooled ones.
    """
    full, reduced = (mean_log_likelihoods(fits) for fits in zip(*pairs, strict=True))
    separate, pooled = 2 * (full - reduced)
    m = len(pairs)
    riv = (m + 1) / (k * (m - 1)) * (separate - pooled)
    riv = riv if riv > 1e-9 else 0  # equal tables differ by rounding error
    return _f_test(pooled / (k * (1 + riv)), k, _large_sample_df(riv, k, m), riv, "D3")


def _f_test(statistic: float, df1: int, df2: float, riv: float, method: str) -> PooledTest:
    """Refer a statistic to the F distribution, or to its chi-square limit if `df2` is huge."""
    from scipy import stats  # slow to import

    statistic = max(float(statistic), 0.0)
    p = stats.f.sf(statistic, df1, df2) if df2 < 1e12 else stats.chi2.sf(df1 * statistic, df1)
    return PooledTest(statistic, df1, float(df2), float(p), float(riv), method)

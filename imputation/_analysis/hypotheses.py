"""Pooled tests of several terms at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, check_count, listing
from .per_table import analyse
from .rubin import aligned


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
        ('D2', 2, 0.023)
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
        3.8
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


def compare_fits(
    full: Iterable[Any], reduced: Iterable[Any], method: str, dof: float | None
) -> PooledTest:
    if method not in ("D1", "D2", "D3"):
        raise ValueError(f"method must be 'D1', 'D2' or 'D3', not {method!r}")
    if dof is not None and not dof > 0:
        raise ValueError(f"dof must be positive, not {dof!r}")
    fits = list(full), list(reduced)
    (*given, own_dof), (*smaller, _) = map(analyse, fits)
    (terms, estimates, _), (kept, fewer, _) = aligned(*given), aligned(*smaller)
    if len(extra := kept.difference(terms)):
        raise DataError(f"the reduced model must lie within the full one, but has {listing(extra)}")
    if not (tested := ~terms.isin(kept)).any():
        raise DataError("the two models have the same terms, so there is nothing to test")
    if method == "D3":
        means = pd.Series(estimates.mean(0), terms), pd.Series(fewer.mean(0), kept)
        return _likelihood_ratio(fits, means, int(tested.sum()))
    pairs = zip(fits[0], given[0], strict=True)
    covariances = np.array([_covariance(fit, own.index, terms[tested]) for fit, own in pairs])
    if method == "D1":
        return _wald(estimates[:, tested], covariances, own_dof if dof is None else dof)
    each = zip(estimates[:, tested], covariances, strict=True)
    return pool_chi_square([own @ np.linalg.solve(u, own) for own, u in each], int(tested.sum()))


def _covariance(result: Any, terms: pd.Index, tested: pd.Index) -> np.ndarray:
    matrix = result.cov_params() if hasattr(result, "cov_params") else result[1]
    if np.ndim(matrix) < 2 and len(tested) == 1:
        return analyse([result])[1][0][tested].to_numpy()[None]
    if np.shape(matrix) != (len(terms),) * 2:
        raise TypeError("to test several terms, the analysis must give their covariance matrix")
    labelled = isinstance(matrix, pd.DataFrame) and terms.isin(matrix.index).all()
    places = (matrix.index if labelled else terms).get_indexer(tested)
    return np.asarray(matrix, float)[np.ix_(places, places)]


def _wald(estimates: np.ndarray, covariances: np.ndarray, dof: float | None) -> PooledTest:
    """D1 (Li, Raghunathan and Rubin, 1991), with Reiter's (2007) degrees of freedom."""
    m, k = estimates.shape
    mean = estimates.mean(0)
    within = covariances.mean(0)
    between = np.atleast_2d(np.cov((estimates - estimates[0]).T))
    riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + riv))
    finite = dof is not None and np.isfinite(dof)
    df2 = _small_sample_df(riv, k, m, float(dof or 0)) if finite else _large_sample_df(riv, k, m)
    return _f_test(statistic, k, df2, riv, "D1")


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
    if t <= 4 or less_four <= 0:  # Reiter's expansion fails, so combine as Barnard and Rubin do
        return 1 / (1 / _large_sample_df(riv, k, m) + (1 + riv) / observed)
    terms = (
        less_two / ((1 + a) ** 2 * less_four),
        8 * less_two / ((1 + a) * less_four**2) + 4 / ((1 + a) * less_four),
        4 / (less_four * less_two) + 16 * less_two / less_four**3 + 8 / less_four**2,
    )
    return 4 + 1 / (1 / less_four + a**2 * sum(terms) / (t - 4))


def _likelihood_ratio(fits: Sequence[list], means: Sequence[pd.Series], k: int) -> PooledTest:
    """D3 (Meng and Rubin, 1992): at each table's own estimates, and at the pooled ones."""
    own, pooled = np.transpose(
        [
            np.mean([_log_likelihoods(fit, mean) for fit in each], 0)
            for each, mean in zip(fits, means, strict=True)
        ]
    ) @ [2, -2]
    m = len(fits[0])
    riv = max((m + 1) / (k * (m - 1)) * (own - pooled), 0)
    riv = riv if riv > 1e-9 else 0  # equal tables differ by rounding error
    return _f_test(pooled / (k * (1 + riv)), k, _large_sample_df(riv, k, m), riv, "D3")


def _log_likelihoods(fit: Any, pooled: pd.Series) -> list[float]:
    model = getattr(fit, "model", None)
    if model is None or not hasattr(model, "loglike") or getattr(model, "reml", False):
        raise TypeError(
            "D3 needs statsmodels results fitted by maximum likelihood, and not by REML"
        )
    points = (fit.params, pooled[getattr(fit.params, "index", pooled.index)])
    if hasattr(fit, "params_object"):  # MixedLM, whose loglike reads another packing by default
        sizes = (model.k_fe, model.k_re, False, True)
        return [
            model.loglike(fit.params_object.from_packed(np.asarray(p), *sizes), False)
            for p in points
        ]
    return [model.loglike(np.asarray(point)) for point in points]


def _f_test(statistic: float, df1: int, df2: float, riv: float, method: str) -> PooledTest:
    """Refer a statistic to the F distribution, or to its chi-square limit if `df2` is huge."""
    from scipy import stats  # slow to import

    statistic = max(float(statistic), 0.0)
    p = stats.f.sf(statistic, df1, df2) if df2 < 1e12 else stats.chi2.sf(df1 * statistic, df1)
    return PooledTest(statistic, df1, float(df2), float(p), float(riv), method)

"""Rubin's (1987) rules, with Barnard and Rubin's (1999) degrees of freedom."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, check_share, listing
from .synthetic import Nests, excess_variance

# As in mice, so that the degrees of freedom stay finite when the tables agree exactly.
LEAST_MISSING_SHARE = 1e-4


def pool(
    estimates: Any, variances: Any, dof: Any = None, *, confidence: float = 0.95
) -> pd.DataFrame:
    """Combine the estimates from m completed tables by Rubin's rules.

    Args:
        estimates: m numbers, or m rows with a column for each term. Labelled terms (a DataFrame,
            or a list of Series) are matched by name.
        variances: their squared standard errors, in the same form.
        dof: the degrees of freedom that the analysis would have on a table without gaps: one
            number, or one for each term. They are infinite by default.
        confidence: the level of the intervals.

    Returns:
        A row for each term: `estimate`, `std_error`, the t `statistic` with its `df` and
        `p_value`, `conf_low`, `conf_high`, `riv` (the relative increase in variance that the gaps
        cause) and `fmi` (the fraction of missing information).

    Raises:
        DataError: if there are fewer than two tables, or a term's estimate or variance is absent
            or not finite in some table.

    Examples:
        >>> import imputax as ix
        >>> pooled = ix.pool([1.0, 1.2, 0.8], [0.04, 0.05, 0.06])
        >>> pooled[["estimate", "std_error"]].round(3).to_dict("records")
        [{'estimate': 1.0, 'std_error': 0.321}]
    """
    return combine(estimates, variances, dof, confidence, None)


def combine(
    estimates: Any, variances: Any, dof: Any, confidence: float, nests: Nests
) -> pd.DataFrame:
    """Pool by Rubin's rules, or by the rules for synthetic data if the tables have `nests`."""
    from scipy import stats  # slow to import

    if dof is not None and not np.all(
        np.asarray(pd.Series(dof) if isinstance(dof, dict) else dof) > 0
    ):
        raise ValueError(f"dof must be positive, not {dof!r}")
    check_share("confidence", confidence)
    terms, estimates, variances = aligned(estimates, variances)
    if isinstance(dof, pd.Series | dict):
        dof = in_order_of(terms, pd.Series(dof), "dof")
    if np.ndim(dof) and np.shape(dof) not in ((1,), (len(terms),)):
        raise DataError(f"dof must be one number, or one for each of the {len(terms)} terms")
    m = len(estimates)
    shifted = estimates - estimates[0]  # equal estimates then have a variance of exactly zero
    estimate = estimates[0] + shifted.mean(0)
    within = variances.mean(0)
    between = (1 + 1 / m) * shifted.var(0, ddof=1)  # with the correction for finite m
    if nests is not None:
        between = (excess := excess_variance(estimates, within, nests)).total
    error = np.sqrt(within + between)
    with np.errstate(divide="ignore", invalid="ignore"):
        riv = np.where(between > 0, between / within, 0)
        missing = np.where(between > 0, between / (within + between), 0)
        df = _degrees_of_freedom(np.maximum(missing, LEAST_MISSING_SHARE), m, dof)
        if nests is not None:
            complete = np.asarray(np.inf if dof is None else dof, float)
            df = 1 / np.maximum(excess.inverse_df(error**2) + (1 - missing) ** 2 / complete, 1e-9)
            df = np.minimum(df, complete)
        statistic = np.where(estimate == 0, 0, estimate / error)
    margin = stats.t.ppf((1 + confidence) / 2, df) * error
    pooled = pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "statistic": statistic,
            "df": df,
            "p_value": 2 * stats.t.sf(np.abs(statistic), df),
            "conf_low": estimate - margin,
            "conf_high": estimate + margin,
            "riv": riv,
            "fmi": missing + (1 - missing) * 2 / (df + 3),
        },
        index=terms if any(terms.names) or terms.nlevels > 1 else terms.rename("term"),
    )
    pooled.attrs["m"] = m
    return pooled


def transformed_back(
    pooled: pd.DataFrame, inverse: Callable[[Any], Any], slope: Callable[[Any], Any]
) -> pd.DataFrame:
    """Return results that were pooled on another scale, on their own.

    `inverse` leads back from that scale, and `slope` is its derivative, which gives the standard
    errors by the delta method. The tests, `riv` and `fmi` stay as they are.
    """
    centre = pooled["estimate"].to_numpy()
    with np.errstate(divide="ignore", over="ignore"):
        low, high = np.sort(inverse(pooled[["conf_low", "conf_high"]].to_numpy()), axis=1).T
        errors = pooled["std_error"] * np.abs(slope(centre))
        return pooled.assign(
            estimate=inverse(centre), std_error=errors, conf_low=low, conf_high=high
        )


def imputations_needed(pooled: pd.DataFrame, cv: float = 0.05) -> int:
    """Return how many tables make the standard errors reproducible.

    This is von Hippel's (2020) rule, 1 + (fmi / cv)² / 2, at the upper 95% limit of the largest
    fraction of missing information (fmi) in a pilot analysis.

    Args:
        pooled: the pilot analysis: a result of `pool`, `Imputations.pool` or their like.
        cv: the coefficient of variation that a standard error may have, were the data imputed
            again with another seed.

    Returns:
        The number of tables, m, which is at least 2.

    Examples:
        >>> import imputax as ix
        >>> ix.imputations_needed(ix.pool([1.0, 1.2, 0.8, 1.1, 0.9], [0.04] * 5))
        116
    """
    from scipy.special import expit, logit

    if "m" not in getattr(pooled, "attrs", {}):
        raise TypeError("pooled must be a result of pooling, such as result.pool(formula)")
    upper = expit(logit(pooled["fmi"].max()) + 1.96 * (2 / pooled.attrs["m"]) ** 0.5)
    return max(math.ceil(1 + (upper / check_share("cv", cv)) ** 2 / 2), 2)


def _degrees_of_freedom(missing: np.ndarray, m: int, dof: Any) -> np.ndarray:
    """Return Barnard and Rubin's degrees of freedom.

    `missing` is the share of each term's variance that the gaps cause, and `dof` the
    complete-data degrees of freedom.
    """
    complete = np.asarray(np.inf if dof is None else dof, float)
    observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - missing, 1e-300)
    return 1 / (missing**2 / (m - 1) + 1 / observed)


def aligned(estimates: Any, variances: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Return the terms, and their estimates and variances as finite arrays of tables by terms."""
    estimates, variances = _labelled_alike(estimates, variances)
    estimates = _frame("estimates", estimates)
    variances = _frame("variances", variances)
    if estimates.shape != variances.shape:
        raise DataError(
            f"the estimates have shape {estimates.shape}, the variances {variances.shape}"
        )
    if len(estimates) < 2:
        raise DataError("pooling needs the results of at least two tables")
    terms = estimates.columns
    positions = pd.Series(np.arange(len(terms)), variances.columns)
    values = estimates.to_numpy(float)
    squared_errors = variances.to_numpy(float)[:, in_order_of(terms, positions, "variance")]
    for problem, bad in {
        "estimate is absent or not finite": ~np.isfinite(values),
        "variance is absent, negative or not finite": ~(
            np.isfinite(squared_errors) & (squared_errors >= 0)
        ),
    }.items():
        if bad.any():
            tables = listing(np.flatnonzero(bad.any(1)) + 1)
            raise DataError(f"for {listing(terms[bad.any(0)])} the {problem} in tables {tables}")
    return terms, values, squared_errors


def in_order_of(terms: pd.Index, numbers: pd.Series, what: str) -> np.ndarray:
    """Return the numbers in the order of `terms`: by label, or as they come if they have none."""
    if numbers.index.equals(terms):
        return numbers.to_numpy()
    if numbers.index.is_unique and numbers.index.nlevels == terms.nlevels:
        positions = numbers.index.get_indexer(terms)
        if (positions >= 0).all():
            return numbers.to_numpy()[positions]
    if numbers.index.equals(pd.RangeIndex(len(terms))) and isinstance(numbers.index, pd.RangeIndex):
        return numbers.to_numpy()
    labels = set(numbers.index)
    absent = [term for term in terms if term not in labels]
    raise DataError(f"there is no {what} for {listing(absent or terms)}")


def _labelled_alike(estimates: Any, variances: Any) -> tuple[Any, Any]:
    """Give unlabelled variances the labels of their own table's estimates, whose order may vary."""
    estimates, variances = (
        list(rows) if isinstance(rows, Iterator) else rows for rows in (estimates, variances)
    )
    lists = isinstance(estimates, list | tuple) and isinstance(variances, list | tuple | np.ndarray)
    if not lists or len(estimates) != len(variances):
        return estimates, variances
    return estimates, [
        pd.Series(row, pd.Series(labelled).index)
        if isinstance(labelled, pd.Series | dict)
        and isinstance(row, list | tuple | np.ndarray)
        and np.shape(row) == (len(labelled),)
        else row
        for labelled, row in zip(estimates, variances, strict=True)
    ]


def _frame(name: str, rows: Any) -> pd.DataFrame:
    """Return the numbers with a row for each table and a column for each term."""
    try:
        if isinstance(rows, Mapping):  # iterating would give its keys
            raise TypeError("a mapping is neither; give a list, an array or a DataFrame")
        if isinstance(rows, pd.DataFrame):
            return rows.astype(float)
        rows = list(rows)
        labelled = any(isinstance(row, pd.Series | dict) for row in rows)
        return pd.DataFrame(rows if labelled else np.asarray(rows, float)).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"the {name} must be m numbers, or m rows of numbers: {error}") from error

"""Running one analysis on each completed table, and pooling what it returns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing, warn
from .._formulas.analysis import Analysis
from .._formulas.formula import Formula
from .domains import Domain
from .estimates import (
    RETURN_A_PAIR,
    Estimates,
    FitWithEstimates,
    UnreadableResult,
    is_a,
    read_pair,
    unwrapped,
    with_errors,
)
from .estimates import by_term as by_term
from .fitting.regression import Regression
from .fitting.survey_regression import SurveyRegression
from .reading.lifelines_fits import read_survival_fit
from .reading.statsmodels_derived import (
    read_contrasts,
    read_margins,
    read_pairwise,
    read_prediction,
)
from .reading.statsmodels_fits import read_bayesian_fit, read_fit
from .rubin import combine
from .synthetic import Nests

AnyAnalysis = str | Analysis | Callable[[pd.DataFrame], Any]
READERS: dict[tuple[str, ...], Callable[[Any], Estimates]] = {
    ("ContrastResults",): read_contrasts,
    ("MultiCompResult",): read_pairwise,
    ("DiscreteMargins", "GEEMargins"): read_margins,
    ("PredictionResults", "PredictionResultsBase"): read_prediction,
    ("BayesMixedGLMResults",): read_bayesian_fit,
    ("Results", "VARResults", "RollingRegressionResults"): read_fit,
    ("BaseFitter",): read_survival_fit,
}


def as_function(analysis: AnyAnalysis, tables: Sequence[pd.DataFrame], family: Any) -> Any:
    """Return the analysis as a function of one of these tables."""
    if isinstance(analysis, str):
        return Regression(Formula(analysis, tables[0].columns), family, tables)
    if not (callable(analysis) or isinstance(analysis, Analysis)):
        raise TypeError(f"the analysis must be a formula or a function, not {analysis!r}")
    if family is not None:
        raise TypeError("family applies only to a formula")
    return Regression.of(analysis, tables) if isinstance(analysis, Analysis) else analysis


def fit_each(
    tables: Sequence[pd.DataFrame],
    analysis: AnyAnalysis,
    family: Any,
    then: Callable[[Any, pd.DataFrame], Any] = lambda result, table: result,
) -> Iterator[Any]:
    """Run the analysis on each table, and yield `then(result, table)`. An error names its table.

    `then` runs before the next fit, since a lifelines fitter that is used again forgets the last.
    A `SurveyRegression` needs its `tables` to be a `Domain`.
    """
    analyse = as_function(analysis, tables, family)
    unconverged = []
    parts = tables.parts() if isinstance(tables, Domain) else ((None, table) for table in tables)
    for number, (rows, table) in enumerate(parts, 1):
        try:
            is_weighted = isinstance(analyse, SurveyRegression)
            result = analyse.weighted(table, rows) if is_weighted else analyse(table)
            if not _converged(result):
                unconverged.append(number)
            yield then(result, table)
        except Exception as error:
            error.add_note(f"while analysing table {number}")
            raise
    if unconverged:
        warn(f"the analysis did not converge on tables {listing(unconverged)}; they are still used")


def _converged(result: Any) -> bool:
    fit = result.results if is_a(result, "DiscreteMargins", "GEEMargins") else result
    if is_a(fit, "BaseFitter") or isinstance(fit, pd.Series | pd.DataFrame):
        return True
    fit = getattr(fit, "results_constrained", fit)  # the fit that `fit_constrained` really ran
    optimiser = getattr(fit, "mle_retvals", None) or {}
    return bool(np.all(optimiser.get("converged", getattr(fit, "converged", True))))


def read(result: Any) -> Estimates:
    """Return the estimates in whatever an analysis returned, or refuse it."""
    if isinstance(result, FitWithEstimates):
        return result.estimates
    for classes, reader in READERS.items():
        if is_a(unwrapped(result), *classes):
            return reader(result)
    if hasattr(result, "params") and hasattr(result, "bse"):  # another library's likeness of a fit
        estimates = read_pair(result.params, np.square(result.bse))
        matrix = result.cov_params() if hasattr(result, "cov_params") else None
        dof = getattr(result, "df_resid", None)
        estimates = with_errors(estimates.values, np.sqrt(estimates.variances), matrix)
        return estimates if dof is None else replace(estimates, dof=dof)
    if hasattr(result, "pvalue"):  # SciPy's tests are pairs too
        raise UnreadableResult(
            f"a {type(result).__name__} holds a statistic and a p-value, which cannot be pooled; "
            "return the estimate and its variance, or use pool_chi_square"
        )
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise UnreadableResult(
            "the analysis must return a fitted model with .params and .bse, or a pair "
            f"(estimates, variances), not a {type(result).__name__}"
        )
    return read_pair(*result)


def pool_estimates(
    results: Iterable[Estimates], dof: Any, confidence: float, nests: Nests = None
) -> pd.DataFrame:
    """Apply Rubin's rules. By default each term has the fewest degrees of freedom of any table."""
    from scipy import stats  # slow to import

    values, variances, dofs, nulls = [], [], [], []
    for number, result in enumerate(results, 1):  # their covariance matrices are not kept
        if (unknown := np.isnan(result.variances)).any():
            raise DataError(
                f"for {listing(result.terms[unknown])} the variance is absent in table {number}; "
                f"to pool the other terms, {RETURN_A_PAIR}"
            )
        values.append(result.values)
        variances.append(result.labelled(result.variances))
        dofs.append(result.labelled(result.dof))
        nulls.append(result.labelled(result.null))
    if dof is None and dofs:
        dof = pd.DataFrame(dofs).min()
        if (dof <= 0).any():
            raise DataError(
                "the fit has no degrees of freedom left: too few rows or clusters for its terms"
            )
    pooled = combine(values, variances, dof, confidence, nests)
    null = pd.DataFrame(nulls).to_numpy()
    if null.any():
        if (np.ptp(null, axis=0) > 1e-6 * pooled["std_error"]).any():
            raise DataError("the value that is tested differs from table to table")
        pooled["statistic"] = ((pooled["estimate"] - null[0]) / pooled["std_error"]).fillna(0)
        pooled["p_value"] = 2 * stats.t.sf(pooled["statistic"].abs(), pooled["df"])
    return pooled


def warn_if_knots_differ(results: Iterable[Estimates]) -> Iterator[Estimates]:
    """Yield the results unchanged, and then warn if their splines had different knots."""
    knots = set()
    for result in results:
        knots.add(result.knots)
        yield result
    if len(knots) > 1:
        warn(
            "the analysis sets a spline's knots anew in each table, so its coefficients are not "
            "comparable and their missing information is overstated; give the knots and bounds "
            "yourself, or pass the formula as text"
        )

"""Pooled predictions for given rows.

Each table's predictions are pooled on the scale of the link, where they are close to normal, and
then transformed back (Marshall, Altman, Holder and Royston, 2009).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.frames import as_frame
from .._formulas.aliases import Aliases
from .estimates import Estimates, UnreadableResult, is_a, unwrapped
from .fitting.regression import Regression
from .per_table import fit_each, pool_estimates, read
from .reading.statsmodels_fits import outcome_levels
from .rubin import transformed_back
from .synthetic import Nests

# Each model whose mean is a function of one linear predictor, with the name of its link.
LINKS = {
    "RegressionModel": "Identity",
    "RLM": "Identity",
    "MixedLM": "Identity",
    "Logit": "Logit",
    "Probit": "Probit",
    "Poisson": "Log",
    "NegativeBinomial": "Log",
    "NegativeBinomialP": "Log",
    "GeneralizedPoisson": "Log",
}
SEVERAL_LEVELS = ("MNLogit", "OrderedModel")
OTHERWISE = "pool a function that returns the fit's get_prediction, or (predictions, variances)"


def pooled_predictions(
    tables: Sequence[pd.DataFrame],
    analyse: Callable[[pd.DataFrame], Any],
    rows: Any,
    complete: Callable[[pd.DataFrame, list, list], Sequence[pd.DataFrame]],
    scale: str,
    dof: float | None,
    confidence: float,
    nests: Nests,
) -> pd.DataFrame:
    """Return the pooled mean outcome of each row, or its probability of each level.

    `complete` takes the rows, the outcome's columns and the predictors. It gives the rows for each
    table, with the predictors' gaps filled.
    """
    if scale not in ("response", "link"):
        raise ValueError(f"scale must be 'response' or 'link', not {scale!r}")
    given, links, completed = _as_rows(rows), [], []  # type: ignore[var-annotated]

    def predict(result: Any, table: pd.DataFrame) -> Estimates:
        fit = unwrapped(result)
        links.append(_link(fit))
        if not completed:  # only a fit says which columns a function reads
            is_ours = isinstance(analyse, Regression)
            sides = analyse.formula.sides if is_ours else _sides(fit.model, table)  # type: ignore[attr-defined]
            completed.extend(complete(given, *sides))
        rows = completed[len(links) - 1]
        if isinstance(analyse, Regression):
            design_of = partial(analyse.formula.design_of_rows, table=table)
            design, offset, _ = design_of(rows)
            _check_row_by_row(lambda some: np.column_stack(design_of(some)), rows, table)
            return _linear_predictor(fit, design.to_numpy(), offset)
        if is_a(fit.model, *SEVERAL_LEVELS):
            return _log_odds_of_levels(fit, _design_of_rows(fit, rows))
        return _linear_predictor(fit, _design_of_rows(fit, rows), 0.0)

    pooled = pool_estimates(fit_each(tables, analyse, None, predict), dof, confidence, nests)
    if pooled.index.nlevels == 1:
        pooled.index = given.index
    else:  # the rows' labels may repeat, so they were pooled by position
        labels = given.index.to_flat_index()[pooled.index.get_level_values(0)]
        levels = pooled.index.get_level_values(1)
        pooled.index = pd.MultiIndex.from_arrays([labels, levels], names=[labels.name, "outcome"])
    return pooled if scale == "link" else _on_response_scale(pooled, links[0])


def _as_rows(rows: Any) -> pd.DataFrame:
    if isinstance(rows, pd.Series | list):  # one row, or a list of records
        rows = pd.DataFrame([rows] if isinstance(rows, pd.Series) else rows)
    elif isinstance(rows, Mapping):
        rows = pd.DataFrame(rows if any(map(np.ndim, rows.values())) else [rows])
    rows = as_frame(rows)
    if not len(rows):
        raise DataError("there are no rows to predict")
    if rows.columns.has_duplicates:
        raise DataError(
            f"the rows have two columns {listing(rows.columns[rows.columns.duplicated()])}"
        )
    return rows


def _sides(model: Any, table: pd.DataFrame) -> tuple[list, list]:
    """Return the columns of a statsmodels model's outcome, and those of its predictors."""
    if not isinstance(formula := getattr(model, "formula", None), str):
        outcomes, predictors = np.ravel(model.endog_names), np.ravel(model.exog_names)
        return [n for n in table if n in outcomes], [n for n in table if n in predictors]
    aliases = Aliases(table.columns)
    left, _, right = map(aliases.columns_in, aliases.substitute(formula).partition("~"))
    return [*left.values()], [*right.values()]


def _link(fit: Any) -> Any:
    """Return the link of the scale on which the fit's predictions are pooled."""
    from statsmodels.genmod.families import links

    model: Any = getattr(fit, "model", None)
    if is_a(model, "GLM") and not is_a(model, "GLMGam", "NominalGEE", "OrdinalGEE"):
        return model.family.link
    if is_a(model, *SEVERAL_LEVELS):
        return links.Logit()
    if is_a(model, "BetaModel"):
        return model.link
    for name, link in LINKS.items():
        if is_a(model, name):
            return getattr(links, link)()
    kind = type(model if is_a(model, "Model") else fit).__name__
    raise UnreadableResult(f"predict cannot use a {kind}; {OTHERWISE}")


def _design_of_rows(fit: Any, rows: pd.DataFrame) -> np.ndarray:
    """Return the rows' design matrix, from the fit's own formula or its columns' names."""
    model = fit.model
    offsets = (getattr(model, name, None) for name in ("offset", "exposure"))
    if any(offset is not None and np.any(offset) for offset in offsets):
        raise UnreadableResult(
            f"the rows' offset or exposure is unknown; put offset() in a formula, or {OTHERWISE}"
        )
    numbered = rows.reset_index(drop=True)
    fitted = model.data.orig_exog
    if hasattr(model, "formula"):
        try:
            design, _ = fit._transform_predict_exog(numbered)
        except Exception as error:  # the formula is any Python
            reason = str(error.__cause__ or error).partition("\n")[0]
            raise DataError(
                f"the fit's formula cannot read the rows to predict: {reason}"
            ) from error
        if isinstance(frame := model.data.frame, pd.DataFrame) and np.isfinite(design).all():
            _check_row_by_row(lambda some: fit._transform_predict_exog(some)[0], numbered, frame)
    elif isinstance(fitted, pd.DataFrame):
        if "const" in fitted and "const" not in numbered:
            numbered = numbered.assign(const=1.0)
        if absent := [name for name in fitted.columns if name not in numbered.columns]:
            raise DataError(f"the rows to predict have no column {listing(absent)}")
        design = numbered[list(fitted.columns)]
    else:
        raise UnreadableResult("a fit to arrays has no names to find in the rows; use a formula")
    design = np.asarray(design, float)
    if len(design) != len(rows) or not np.isfinite(design).all():
        raise DataError("the rows to predict have gaps, or give a term that is not finite")
    return design


def _check_row_by_row(design_of: Callable, rows: pd.DataFrame, table: pd.DataFrame) -> None:
    """Refuse a term such as `x - x.mean()`, which would take its mean from the rows to predict."""
    others = table.loc[:, table.columns.isin(rows.columns)].head(200).dropna(how="all")
    alone = design_of(rows)
    together = design_of(pd.concat([others, rows], ignore_index=True))
    if not np.allclose(together[-len(rows) :], alone, rtol=1e-6, atol=1e-12 * np.abs(alone).max()):
        raise DataError(
            "a term of the formula depends on the other rows, as x.mean() does, so it would mean "
            "something else in the rows to predict; use center(x) or scale(x), or write the number"
        )


def _linear_predictor(fit: Any, design: np.ndarray, offset: Any) -> Estimates:
    """Return xβ and its variance. The coefficients come before any dispersion or variance."""
    estimates = read(fit)
    if estimates.covariance is None:
        raise UnreadableResult("the fit has no covariance matrix of its coefficients")
    k = design.shape[1]
    values = design @ estimates.values.to_numpy()[:k] + offset
    variances = np.sum(design @ estimates.covariance[:k, :k] * design, axis=1)
    # Within one cluster the coefficients' errors cancel, and leave only rounding.
    is_cancelled = variances < 1e-12 * (design**2 @ estimates.variances[:k])
    if estimates.clustered and is_cancelled.any():
        raise DataError(
            "some prediction rests on the rows of one cluster, which gives no standard error; "
            "merge small groups or levels"
        )
    dof = estimates.labelled(estimates.dof).iloc[:k].min()
    return Estimates(pd.Series(values), np.maximum(variances, 0), dof=dof)


def _log_odds_of_levels(fit: Any, design: np.ndarray) -> Estimates:
    """Return the log odds of each level in each row, with variances by the delta method."""
    from scipy.special import logit
    from statsmodels.tools.numdiff import approx_fprime

    estimates = read(fit)
    errors = np.sqrt(estimates.variances)

    def log_odds(steps: np.ndarray) -> np.ndarray:
        point = estimates.values.to_numpy() + steps * errors  # so that units do not matter
        return logit(fit.model.predict(point.reshape(np.shape(fit.params)), design)).ravel()

    origin = np.zeros(len(errors))
    jacobian = approx_fprime(origin, log_odds, 1e-4, centered=True) / errors
    variances = np.sum(jacobian @ estimates.covariance * jacobian, axis=1)
    index = pd.MultiIndex.from_product([range(len(design)), outcome_levels(fit.model)])
    return Estimates(pd.Series(log_odds(origin), index), variances, dof=estimates.dof)


def _on_response_scale(pooled: pd.DataFrame, link: Any) -> pd.DataFrame:
    """Transform the estimates and limits back, and the standard errors by the delta method."""
    if is_a(link, "Power") and link.power != 1:  # such a link has no negative values
        pooled = pooled.assign(**pooled[["conf_low", "conf_high"]].clip(0))
    return transformed_back(pooled, link.inverse, link.inverse_deriv)

"""Running one analysis on each completed table."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from imputax._errors import DataError, listing
from imputax._series import as_floats, holds_numbers

Analysis = str | Callable[[pd.DataFrame], Any]


def analyse(
    tables: Iterable[pd.DataFrame], analysis: Analysis
) -> tuple[list[pd.Series], list[pd.Series], float | None]:
    """Each table's estimates and variances, and the fewest residual degrees of freedom."""
    if isinstance(analysis, str):
        analysis = partial(_least_squares, analysis)
    if not callable(analysis):
        raise TypeError(f"the analysis must be a formula or a function, not {analysis!r}")
    estimates, variances, dofs = [], [], []
    for number, table in enumerate(tables, 1):
        try:
            estimate, variance, dof = _unpack(analysis(table))
        except Exception as error:
            error.add_note(f"while analysing table {number}")
            raise
        estimates.append(estimate)
        variances.append(variance)
        dofs += [] if dof is None else [float(dof)]
    return estimates, variances, min(dofs, default=None)


def _unpack(result: Any) -> tuple[pd.Series, pd.Series, float | None]:
    dof = getattr(result, "df_resid", None)
    if hasattr(result, "params") and hasattr(result, "bse"):
        result = result.params, result.bse**2
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            "the analysis must return a fitted model with .params and .bse, or a pair "
            f"(estimates, variances), not a {type(result).__name__}"
        )
    estimates, variances = result
    if np.ndim(estimates) < 2 and np.ndim(variances) == 2:  # a covariance matrix
        variances = pd.Series(np.diag(variances), getattr(variances, "index", None))
    estimates, variances = _by_term(estimates), _by_term(variances)
    if isinstance(variances.index, pd.RangeIndex) and len(variances) == len(estimates):
        variances = variances.set_axis(estimates.index)
    return estimates, variances, dof


def _by_term(values: Any) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        return values.stack(future_stack=True)
    return pd.Series(values if isinstance(values, pd.Series | dict) else np.ravel(values))


def _least_squares(formula: str, table: pd.DataFrame) -> Any:
    from statsmodels.regression.linear_model import OLS  # slow to import

    outcome, design = _matrices(formula, table)
    for matrix in (outcome, design):
        if (bad := ~np.isfinite(matrix)).any(axis=None):
            raise DataError(
                f"{listing(matrix.columns[bad.any()])} of the formula is not finite in rows "
                f"{listing(table.index[bad.any(axis=1)])}"
            )
    lengths = np.linalg.norm(design, axis=0)
    rank = np.linalg.matrix_rank(design / np.where(lengths > 0, lengths, 1))
    if rank < design.shape[1] or len(design) <= rank:
        raise DataError(
            f"the {design.shape[1]} terms of {formula!r} cannot all be estimated: their rank is "
            f"{rank}, from {len(design)} rows; remove collinear terms or empty combinations"
        )
    return OLS(outcome.iloc[:, 0], design).fit(method="qr")


def _matrices(formula: str, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    import formulaic

    plain = pd.DataFrame({str(name): _plain(column) for name, column in table.items()})
    try:
        with np.errstate(all="ignore"):
            matrices = formulaic.model_matrix(formula, plain, context={"np": np}, na_action="raise")
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        raise DataError(f"cannot fit {formula!r}: {str(error).splitlines()[0]}") from error
    if not isinstance(getattr(matrices, "rhs", None), pd.DataFrame) or matrices.lhs.shape[1] != 1:
        raise DataError(f"{formula!r} must have one numeric outcome to the left of '~'")
    return pd.DataFrame(matrices.lhs).astype(float), pd.DataFrame(matrices.rhs).astype(float)


def _plain(column: pd.Series) -> Any:
    """The column in a dtype that formulas understand, without levels that no row has."""
    if holds_numbers(column):
        whole = types.is_integer_dtype(column.dtype) and not column.hasnans
        return column.to_numpy(np.int64) if whole else as_floats(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if types.infer_dtype(column) == "boolean" and not column.hasnans:
        return column.to_numpy(bool)
    return column.reset_index(drop=True).astype(object)

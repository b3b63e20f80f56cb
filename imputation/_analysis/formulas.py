"""Fitting a formula to one completed table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._core.errors import DataError, listing, nearest
from .._core.series import as_floats, holds_numbers

FAMILIES = {"gaussian": None, "logistic": "Binomial", "binomial": "Binomial", "poisson": "Poisson"}


def as_family(family: Any) -> Any:
    """A statsmodels family, or `None` for least squares."""
    from statsmodels.genmod import families  # slow to import

    if family is None or isinstance(family, families.Family):
        return family
    if not isinstance(family, str) or family.lower() not in FAMILIES:
        raise ValueError(f"there is no family {family!r}; {nearest(family, FAMILIES)}")
    return (name := FAMILIES[family.lower()]) and getattr(families, name)()


def columns_in(formula: str) -> set[str]:
    """The columns that a formula reads; none if it cannot be parsed, which fitting will report."""
    import formulaic

    try:
        return set(map(str, formulaic.Formula(formula).required_variables))
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError):
        return set()


def fit_formula(formula: str, family: Any, table: pd.DataFrame) -> Any:
    from statsmodels.genmod.families import Binomial
    from statsmodels.regression.linear_model import OLS

    outcomes, design = _matrices(formula, table)
    binary = isinstance(family, Binomial)
    # Of two levels, the second is the event, as in R.
    if outcomes.shape[1] != 1 and not (
        binary and outcomes.shape[1] == 2 and (outcomes.sum(axis=1) == 1).all()
    ):
        wanted = "one numeric or two-level" if binary else "one numeric"
        raise DataError(f"{formula!r} must have {wanted} outcome to the left of '~'")
    for matrix in (outcomes, design):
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
    outcome = outcomes.iloc[:, -1]
    if family is None:
        return OLS(outcome, design).fit(method="qr")
    return _fit_family(outcome, design, family, binary)


def _fit_family(outcome: pd.Series, design: pd.DataFrame, family: Any, binary: bool) -> Any:
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    if not (binary or isinstance(family, Poisson)):
        return GLM(outcome, design, family).fit(tol=1e-12)
    if not outcome.between(0, 1 if binary else np.inf).all():
        wanted = "from 0 to 1" if binary else "zero or more"
        raise DataError(f"the outcome {outcome.name!r} must be {wanted} in this family")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Perfect separation|overflow|divide by zero")
        fit = GLM(outcome, design, family).fit(tol=1e-12)
    # An effect that runs off to infinity stops where its error is absurd on the link's scale.
    if (endless := ~(fit.bse * design.std().where(design.std() > 0, 0) < 100)).any():
        raise DataError(
            f"{listing(design.columns[endless])} predicts {outcome.name!r} perfectly in some rows, "
            "so its coefficient is infinite; merge levels, or drop the term"
        )
    return fit


def _matrices(formula: str, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    import formulaic

    plain = pd.DataFrame({str(name): _plain(column) for name, column in table.items()})
    try:
        with np.errstate(all="ignore"):
            matrices = formulaic.model_matrix(formula, plain, context={"np": np}, na_action="raise")
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        raise DataError(f"cannot fit {formula!r}: {str(error).splitlines()[0]}") from error
    if not isinstance(getattr(matrices, "rhs", None), pd.DataFrame):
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

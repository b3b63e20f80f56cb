"""Fitting a formula to one completed table, as a linear, generalised linear, Cox or mixed model."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing, nearest
from ..._formulas.analysis import Analysis
from ..._formulas.formula import Formula, RightSide
from ..._formulas.transforms import follow_up
from ..domains import Domain, outcomes_within
from ..reading.statsmodels_fits import inestimable
from .mixed_regression import fit_mixed

COX = "cox"
FAMILIES = {"gaussian": None, "logistic": "Binomial", "binomial": "Binomial", "poisson": "Poisson"}


def as_family(family: Any) -> Any:
    """Return a statsmodels family, `COX`, or `None` for least squares."""
    from statsmodels.genmod import families  # slow to import

    if family is None or isinstance(family, families.Family):
        return family
    if isinstance(family, str) and family.lower() == COX:
        return COX
    if not isinstance(family, str) or family.lower() not in FAMILIES:
        raise ValueError(f"there is no family {family!r}; {nearest(family, [*FAMILIES, COX])}")
    name = FAMILIES[family.lower()]
    return None if name is None else getattr(families, name)()


class Regression:
    """A formula and a family. Calling it with one of `tables` returns a statsmodels fit."""

    def __init__(
        self,
        formula: Formula,
        family: Any,
        tables: Sequence[pd.DataFrame],
        groups: Hashable = None,
        slopes: Sequence[Hashable] = (),
    ) -> None:
        is_survival = formula.text.lstrip().startswith("Surv(")
        self.family = as_family(COX if family is None and is_survival else family)
        if is_survival != (self.family == COX):
            raise DataError("the family 'cox' goes with an outcome that is Surv(time, event)")
        self.formula, self.groups, self.slopes = formula, groups, slopes
        formula.learn_transforms(tables)
        if is_survival and isinstance(tables, Domain):
            for whole, (rows, _) in zip(tables.whole, tables.parts(), strict=True):
                if (
                    len(rows) < len(whole)
                    and not follow_up(outcomes_within(formula, whole, rows))[2].any()
                ):
                    raise DataError(f"the rows that were chosen have no event for {formula.text!r}")

    @classmethod
    def of(cls, analysis: Analysis, tables: Sequence[pd.DataFrame]) -> "Regression":
        """Return an analysis's regression. Knots and centres that it lacks come from table 1."""
        first = tables[0]
        analysis = analysis._fixed_by(first) if analysis._constants is None else analysis
        formula = analysis._parsed(first.columns)
        return cls(formula, analysis.family, tables, analysis.groups, analysis.slopes)

    def __call__(self, table: pd.DataFrame) -> Any:
        from statsmodels.genmod.families import Binomial
        from statsmodels.regression.linear_model import OLS

        text = self.formula.text
        if not len(table):
            raise DataError(f"there is no row to which all the columns of {text!r} apply")
        outcomes, design = self.formula.matrices(table)
        if self.family == COX:
            from .cox import fit_cox

            matrix = design.matrix.drop(columns="Intercept", errors="ignore")
            # Each stratum's baseline takes up a constant, so a term that has no more becomes zero.
            matrix = (
                matrix - matrix.iloc[np.unique(design.strata, True)[1][design.strata]].to_numpy()
            )
            _check_estimable(matrix, text)
            return fit_cox(outcomes, design._replace(matrix=matrix))
        binary = isinstance(self.family, Binomial)
        # Of two levels, the second is the event, as in R.
        two_levels = outcomes.shape[1] == 2 and (outcomes.sum(axis=1) == 1).all()
        if outcomes.shape[1] != 1 and not (binary and two_levels):
            wanted = "one numeric or two-level" if binary else "one numeric"
            raise DataError(f"{text!r} must have {wanted} outcome to the left of '~'")
        _check_estimable(design.matrix, text)
        outcome = outcomes.iloc[:, -1]
        if self.groups is not None:
            return fit_mixed(
                outcome - design.offset, design.matrix, table, self.groups, self.slopes
            )
        if self.family is None:
            return OLS(outcome - design.offset, design.matrix).fit(method="qr")
        return _fit_family(outcome, design, self.family, binary)


def _check_estimable(matrix: pd.DataFrame, text: str) -> None:
    rows, terms = matrix.shape
    if not terms:
        raise DataError(f"{text!r} has no term to estimate")
    if rows <= terms:
        raise DataError(f"the {terms} terms of {text!r} cannot all be estimated from {rows} rows")
    if (aliased := inestimable(matrix)).any():
        raise DataError(
            f"the {terms} terms of {text!r} cannot all be estimated; remove collinear terms or "
            f"empty combinations among {listing(matrix.columns[aliased])}"
        )


def _fit_family(outcome: pd.Series, design: RightSide, family: Any, binary: bool) -> Any:
    """Fit a GLM. Refuse an outcome outside the family's range, and an infinite coefficient."""
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    matrix, offset = design.matrix, design.offset
    counts = isinstance(family, Poisson)
    if (binary or counts) and not outcome.between(0, 1 if binary else np.inf).all():
        wanted = "from 0 to 1" if binary else "zero or more"
        raise DataError(f"the outcome {outcome.name!r} must be {wanted} in this family")
    model = GLM(outcome, matrix, family, offset=offset if offset.any() else None)
    if not (binary or counts):
        return model.fit(tol=1e-12)
    if (outcome == 0).all() or (binary and (outcome == 1).all()):
        raise DataError(f"the outcome {outcome.name!r} is the same in every row")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Perfect separation|overflow|divide by zero")
        fit = model.fit(tol=1e-12)
    # An effect that runs off to infinity stops where its error is absurd on the link's scale.
    if (infinite := ~(fit.bse * matrix.std() < 100)).any():
        raise DataError(
            f"{listing(matrix.columns[infinite])} predicts {outcome.name!r} perfectly in some "
            "rows, so its coefficient is infinite; merge levels, or drop the term"
        )
    return fit

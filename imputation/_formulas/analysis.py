"""The analysis that the imputed tables are meant for."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from .._core.errors import DataError, nearest
from .._core.names import is_date_part
from .parsed_formula import Constants, ParsedFormula

FAMILIES = ("gaussian", "logistic", "poisson", "cox")


@dataclass(frozen=True)
class Analysis:
    """A regression that will be fitted to the completed tables, and that `impute` is to respect.

    An imputation model that lacks one of the analysis's curves or products pulls that term towards
    zero. Given the analysis, `impute` draws each gap in proportion to its likelihood as well
    (Bartlett, Seaman, White and Carpenter, 2015), and the result's `pool()` fits it.

    Attributes:
        formula: such as `"y ~ z + x + I(x**2) + x:sex"`. It is parsed, and never run as Python.
        family: "gaussian", "logistic", "poisson" or "cox". By default it is "cox" if the outcome is
            `Surv(time, event)`, and otherwise "gaussian".
        groups: the column of cluster ids, for a linear mixed model with a random intercept.
        slopes: the columns whose effects vary by cluster too. They may have gaps.

    Examples:
        >>> import imputax as ix
        >>> ix.Analysis("Surv(time, died) ~ age + np.log(bili)").family
        'cox'
        >>> ix.Analysis("score ~ x * wave", groups="school", slopes="x").slopes
        ('x',)
    """

    formula: str
    family: str | None = None
    groups: Hashable = field(default=None, kw_only=True)
    slopes: Any = field(default=(), kw_only=True)
    _constants: Constants | None = field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise TypeError(f"an analysis's formula must be a text, not {self.formula!r}")
        is_survival = self.formula.lstrip().startswith("Surv(")
        family = self.family or ("cox" if is_survival else "gaussian")
        family = {"binomial": "logistic"}.get(name := str(family).lower(), name)
        if family not in FAMILIES:
            raise ValueError(f"there is no family {self.family!r}; {nearest(family, FAMILIES)}")
        if is_survival != (family == "cox"):
            raise ValueError("the family 'cox' goes with an outcome that is Surv(time, event)")
        is_list = isinstance(self.slopes, list | tuple)
        slopes = () if self.slopes is None else tuple(self.slopes) if is_list else (self.slopes,)
        if isinstance(self.groups, list | tuple):
            raise TypeError(f"an analysis's groups must be one column, not {self.groups!r}")
        if slopes and self.groups is None:
            raise ValueError("an analysis with slopes needs groups, by which they vary")
        if self.groups is not None and family != "gaussian":
            raise ValueError(
                f"groups make a linear mixed model, so the family cannot be {family!r}"
            )
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "slopes", slopes)

    def _parsed(self, columns: Sequence[Hashable]) -> ParsedFormula:
        """Return the formula in a table's columns. A dot leaves out groups and dates' helpers."""
        others = [name for name in columns if name != self.groups and not is_date_part(name)]
        return ParsedFormula(self.formula, others, dict(self._constants or {}))

    def _fixed_by(self, data: pd.DataFrame) -> "Analysis":
        """Check the analysis against a table, and fix its transforms by the observed values."""
        for name in (*[self.groups] * (self.groups is not None), *self.slopes):
            if name not in data.columns:
                raise DataError(
                    f"the analysis names no column {name!r}; {nearest(name, data.columns)}"
                )
        formula = self._parsed(data.columns)
        formula.learn_constants(data)
        return replace(self, _constants=formula.constants)


def as_analysis(analysis: Any) -> Analysis | None:
    """Accept an `Analysis`, its formula alone, a settings file's table, or nothing."""
    if isinstance(analysis, Analysis | None):
        return analysis
    if isinstance(analysis, Mapping):
        return Analysis(**analysis)
    if isinstance(analysis, str):
        return Analysis(analysis)
    raise TypeError(f"analysis must be a formula or an imputax.Analysis, not {analysis!r}")

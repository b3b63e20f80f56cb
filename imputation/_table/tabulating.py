"""Expressions in one categorical variable, as tables that a sampler looks up by code."""

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression

from .._formulas.parsing import as_operand
from .columns import Categories
from .encoding import Encoding
from .one_hot import OneHot


def only_variable(expression: Expression, table: Encoding) -> Categories | None:
    """Return the categorical variable that an expression reads, if it reads no other."""
    variable, *others = {table.variable_of(name) for name in expression.columns} or [None]
    return variable if isinstance(variable, Categories) and variable.labels and not others else None


def at_levels(expression: Expression, variable: Categories) -> np.ndarray:
    """Return an expression's value at each level of the one variable that it reads."""
    if isinstance(variable, OneHot):
        dummies = enumerate(variable.dummies)
        return expression.evaluate({each.name: (variable.places == k) * 1.0 for k, each in dummies})
    return expression.evaluate({variable.name: as_operand(pd.Series(variable.levels))})


def looked_up(values: np.ndarray, code: Expression) -> Expression:
    """Return the expression that gives these values at a variable's codes."""
    return Expression("lookup", (code,), tuple(np.asarray(values, float).tolist()))

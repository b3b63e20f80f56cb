"""Computing a factor of a formula on a table, by walking its syntax tree.

Nothing is run as Python. Only the functions and methods that are listed here can be reached, and
none of them reads or writes anything but its arguments.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy

from .parsing import Reader, as_operand, check_operands
from .transforms import (
    BASES,
    STANDARDISING,
    formulaics,
    is_contrast,
    stratum_codes,
    survival,
    transformed,
)

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_SUMMARIES = "mean median std var min max sum quantile cumsum "
# NumPy's, beside its functions of single values, such as `log` and `maximum`.
_NUMPY = _SUMMARIES + "where clip round around digitize isin select interp percentile average "
_NUMPY += "array asarray arange linspace column_stack nan_to_num ones_like pi e inf nan "
_NUMPY += "float64 float32 int64 int32"
_OF_COLUMNS = _SUMMARIES + "abs astype between clip eq ne lt le gt ge add sub mul div pow fillna "
_OF_COLUMNS += "isin isna notna map mask rank replace round where shift diff to_numpy values "
_OF_COLUMNS += "groupby cat codes str lower upper strip len startswith endswith contains"
_OF_GROUPS = "transform rank shift diff cumsum cumcount"  # its `transform` takes only a summary


def _row_mean(*columns: Any) -> Any:
    if len(columns) < 2:
        raise ValueError("a row's mean needs two or more columns; a column's is np.mean(x)")
    return sum(1.0 * column for column in columns) / len(columns)


_FUNCTIONS: dict[str, Any] = {
    "mean": _row_mean,
    "strata": stratum_codes,
    "I": lambda values: values,
    "offset": lambda values: values,
    "exp10": lambda exponent: 10.0**exponent,
    "Surv": survival,
    **{kind.__name__: kind for kind in (bool, int, float, str)},
    **{function.__name__: function for function in (len, max, min, round, sum)},
    "pow": np.power,
    "where": np.where,
}


class Evaluator:
    """Computes factors from some columns, by alias.

    Args:
        reader: words the errors.
        columns: the values of the columns.
        states: the constants of each basis and scaling, by its code. It learns those that it lacks.
    """

    def __init__(self, reader: Reader, columns: Mapping[str, Any], states: dict[str, dict]) -> None:
        self._reader, self._columns, self._states = reader, columns, states

    def value(self, node: ast.expr) -> Any:
        """Return the value of a factor's tree, or of a branch."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in self._columns:
                return self._columns[name]
            case ast.Name() | ast.Attribute(ast.Name("np" | "contr")):
                return self._listed(node)
            case ast.Attribute(owner, name):
                return self._attribute(node, self.value(owner), name)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return [*map(self.value, items)]
            case ast.Dict(keys, values) if all(keys):
                pairs = zip(filter(None, keys), values, strict=True)
                return {self.value(key): self.value(value) for key, value in pairs}
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self.value(operand))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
                type(sign) in _OPERATORS
            ):
                return self._operation(node, sign, self.value(left), self.value(right))
            case ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Compare():
                return self._logic(node)
            case ast.Call():
                return self._call(node)
        raise self._refusal(node)

    def _logic(self, node: ast.expr) -> pd.Series:
        """Compute `and`, `or`, `not`, `in` or a chain of comparisons, as an analysis does."""
        operands = {
            name: as_operand(self._columns[alias])
            for alias, name in self._reader.columns_in(node).items()
        }
        expression = self._reader.expression(node)
        check_operands(expression, operands, self._reader.subject)
        return pd.Series(expression.evaluate(operands)).astype(bool)

    def _operation(self, node: ast.expr, sign: ast.AST, left: Any, right: Any) -> Any:
        if isinstance(sign, ast.BitXor) and np.isscalar(right):
            raise self._reader.error(node, "has ^; write a power with **")
        if isinstance(sign, ast.Pow) and np.isscalar(left) and np.isscalar(right):
            return float(left) ** right  # type: ignore[arg-type, operator]  # whole ones never end
        return _OPERATORS[type(sign)](left, right)

    def _call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        function = None if name in (*BASES, *STANDARDISING) else self.value(node.func)
        given = [*map(self.value, node.args)]
        named = self._reader.keywords(node, self.value)
        if function:
            return function(*given, **named)
        return transformed(name, given, named, self._states.setdefault(ast.unparse(node), {}))

    def _listed(self, node: ast.expr) -> Any:
        """Return the function, contrast or constant that has a name, with or without `np.`."""
        name = ast.unparse(node)
        if name in _FUNCTIONS:
            return _FUNCTIONS[name]
        if name == "C" or is_contrast(name):
            return formulaics(name)
        found = vars(np).get(name.removeprefix("np."))
        is_listed = name.startswith("np.") and name[len("np.") :] in _NUMPY.split()
        if is_listed or isinstance(found, np.ufunc):
            return found
        raise self._reader.unknown(name) if isinstance(node, ast.Name) else self._refusal(node)

    def _attribute(self, node: ast.expr, owner: Any, name: str) -> Any:
        listed = _OF_GROUPS if isinstance(owner, SeriesGroupBy) else _OF_COLUMNS
        is_data = isinstance(owner, pd.Series | np.ndarray | np.generic | SeriesGroupBy)
        is_accessor = isinstance(owner, pd.Series.str | pd.Series.cat)
        if name not in listed.split() or not (is_data or is_accessor):
            raise self._refusal(node)
        return getattr(owner, name)

    def _refusal(self, node: ast.expr) -> Exception:
        return self._reader.error(
            node, "is not allowed in a formula; add it as a column, or pool a function"
        )

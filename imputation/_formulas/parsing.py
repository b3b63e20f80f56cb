"""Reading an expression in the columns against a short list of functions, without running it.

Python's parser gives the syntax tree. Only the nodes that are named here are accepted.
"""

import ast
import re
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from imputax.models._blocks.expressions import Expression, column, number

from .._core.errors import DataError
from .._core.series import as_amounts, holds_numbers, is_missing
from .aliases import ALIAS, Aliases

MOST_CHARACTERS = 10_000
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    **dict.fromkeys([ast.And, ast.BitAnd], "logical_and"),
    **dict.fromkeys([ast.Or, ast.BitOr], "logical_or"),
    **dict.fromkeys([ast.Not, ast.Invert], "logical_not"),
}


def _call(operation: str) -> Callable[..., Expression]:
    return lambda *parts: Expression(operation, parts)


def _logarithm(base: float) -> Callable[..., Expression]:
    return lambda part: Expression("divide", (Expression("log", (part,)), number(np.log(base))))


def _where(test: Expression, first: Expression, second: Expression) -> Expression:
    is_plain_test = test.is_test and (first, second) == (number(1), number(0))
    return test if is_plain_test else Expression("where", (test, first, second))


def _mean(*parts: Expression) -> Expression:
    return Expression("divide", (reduce(_call("add"), parts), number(len(parts))))


SEVERAL = 0  # as a number of arguments: two or more
# Each function's number of arguments, and its tree. It may be written with `np.` in front.
FUNCTIONS: dict[str, tuple[int, Callable[..., Expression]]] = {
    **{name: (1, _call(name)) for name in ("log", "log1p", "exp", "sqrt", "abs", "floor", "ceil")},
    **{name: (2, _call(name)) for name in ("power", "minimum", "maximum")},
    "log2": (1, _logarithm(2)),
    "log10": (1, _logarithm(10)),
    "square": (1, lambda part: Expression("power", (part, number(2)))),
    "where": (3, _where),
    "mean": (SEVERAL, _mean),
    "I": (1, lambda part: part),
}


class Reader:
    """Turns syntax trees into expressions, whose columns are the table's names.

    Args:
        aliases: those that stand for the columns in the text.
        subject: what is being read, for the start of an error's message.
        further: more functions, in the form of `FUNCTIONS`.
    """

    def __init__(self, aliases: Aliases, subject: str, further: dict | None = None) -> None:
        self._aliases, self.subject, self._further = aliases, subject, further or {}

    @property
    def _functions(self) -> dict:
        """The functions by name. They are joined afresh, since a reader must be picklable."""
        return FUNCTIONS | self._further

    def syntax(self, aliased: str) -> ast.expr:
        """Return Python's tree of a text in which the columns are under their aliases."""
        try:
            if len(aliased) <= MOST_CHARACTERS:
                return ast.parse(aliased.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            if in_backticks := re.search("`(.*?)`", aliased):  # a column's would be an alias now
                raise self.unknown(in_backticks[1]) from None
        shown = self._aliases.restore(aliased[:200], [aliased[:200]])
        raise DataError(f"{self.subject}: {shown!r} is not an expression")

    def expression(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(name) if ALIAS.fullmatch(name):
                return column(self._aliases.columns_in(name)[name])
            case ast.Name(name):
                raise self.error(node, f"is no column; {self._aliases.nearest(name)}")
            case ast.Constant(bool() | int() | float() as value):
                return number(value)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.expression(operand)
            case ast.UnaryOp(operator, operand):
                return self._operation(node, operator, [operand])
            case ast.BinOp(_, ast.BitXor(), _):
                raise self.error(node, "has ^; write a power with **")
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._operation(node, operator, [left, right])
            case ast.BoolOp(operator, values):
                return reduce(_call(_OPERATORS[type(operator)]), map(self.expression, values))
            case ast.Compare(left, operators, rights):
                tests = map(self._comparison, [left, *rights], operators, rights)
                return reduce(_call("logical_and"), tests)
            case ast.Call(_, arguments, []) if (name := function_of(node)) in self._functions:
                count, build = self._functions[name]
                if count == SEVERAL and len(arguments) < 2:
                    raise self.error(node, "is a row's mean, and needs two or more arguments")
                if count not in (SEVERAL, len(arguments)):
                    raise self.error(node, f"should have {count} argument{'s' * (count > 1)}")
                return build(*map(self.expression, arguments))
        allowed = ", ".join(self._functions)
        raise self.error(node, f"is not allowed; there are arithmetic, comparisons, and {allowed}")

    def columns_in(self, node: ast.expr) -> dict[str, Hashable]:
        """Return the columns that a tree reads, by alias."""
        return self._aliases.columns_in(ast.unparse(node))

    def literal(self, node: ast.expr) -> Any:
        """Return a number, a text, or a list of such."""
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self.error(node, "must be a number, a text, or a list of them") from None

    def keywords(self, node: ast.Call, read: Callable[[ast.expr], Any]) -> dict[str, Any]:
        """Return a call's arguments by keyword, each as `read` gives it. None may be private."""
        if any((each.arg or "_").startswith("_") for each in node.keywords):
            raise self.error(node, "has an argument that is not allowed")
        return {str(each.arg): read(each.value) for each in node.keywords}

    def unknown(self, name: str) -> DataError:
        """Return the error for a name that means nothing here."""
        advice = self._aliases.nearest(name)
        return DataError(f"{self.subject}: there is no column or function {name!r}; {advice}")

    def error(self, node: ast.expr, problem: str) -> DataError:
        text = ast.unparse(node)
        return DataError(f"{self.subject}: {self._aliases.restore(text, [text])!r} {problem}")

    def _operation(self, node: ast.expr, operator: Any, operands: list[ast.expr]) -> Expression:
        name, parts = _OPERATORS[type(operator)], tuple(map(self.expression, operands))
        if name.startswith("logical") and any(part.operation == "number" for part in parts):
            raise self.error(node, "joins a number by & or |; put each comparison in brackets")
        built = Expression(name, parts)
        return built if built.columns else number(built.evaluate({}))

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Expression:
        if _is_text(left):
            left, right = right, left
        is_listed = isinstance(operator, ast.In | ast.NotIn)
        if is_listed or (_is_text(right) and isinstance(operator, ast.Eq | ast.NotEq)):
            labels = self.literal(right)
            labels = tuple(labels) if isinstance(labels, list | tuple | set) else (labels,)
            among = Expression("among", (self.expression(left),), labels)
            is_negated = isinstance(operator, ast.NotIn | ast.NotEq)
            return Expression("logical_not", (among,)) if is_negated else among
        if type(operator) not in _OPERATORS or _is_text(right):
            raise self.error(ast.Compare(left, [operator], [right]), "is not allowed; use == or in")
        parts = self.expression(left), self.expression(right)
        return Expression(_OPERATORS[type(operator)], parts)


def function_of(node: ast.expr) -> str:
    """Return the name of the function that a node calls, without `np.`; empty if it calls none."""
    return ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def parse_expression(text: str, columns: Iterable[Hashable], subject: str) -> Expression:
    """Return the expression that a text states in some columns. `subject` starts any error."""
    aliases = Aliases(columns)
    reader = Reader(aliases, subject)
    return reader.expression(reader.syntax(aliases.substitute(text)))


def as_operand(cells: pd.Series, gaps: np.ndarray | None = None) -> np.ndarray:
    """Return a column as an expression reads it: numbers if it can, else labels. A gap is NaN."""
    missing = is_missing(cells, gaps)
    if not holds_numbers(cells):
        cells = cells.astype(object).mask(missing)
        if not (missing.all() or holds_numbers(cells) or types.infer_dtype(cells) == "boolean"):
            return np.where(missing, np.nan, cells.to_numpy(object))
    return np.where(missing, np.nan, as_amounts(cells))


def check_operands(expression: Expression, operands: Any, subject: str) -> None:
    """Refuse arithmetic on labels, and a comparison with a label that a column does not have."""
    for node in Expression("", (expression,)).nodes():
        for part in (part for part in node.parts if part.operation == "column"):
            cells = operands[part.setting]
            if node.operation != "among" and cells.dtype == object:
                raise DataError(
                    f"{subject}: {part.setting!r} holds labels, which can only be compared with "
                    "text by ==, != or in"
                )
            for label in node.setting if node.operation == "among" else ():
                if isinstance(label, str) and label not in cells.tolist():
                    raise DataError(f"{subject}: no row of {part.setting!r} has {label!r}")

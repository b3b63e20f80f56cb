"""A formula that is parsed against a short list of functions, and never run as Python.

An analysis's formula may come from a settings file or a saved run. Formulaic expands its terms and
codes its levels, but is handed each factor's values, which are computed here.
"""

import ast
import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression, number

from .._core.errors import DataError
from .formula import Formula, event_of, survival
from .parsing import Reader, as_operand, check_operands, function_of

BASES = ("bs", "cr", "cs", "cc", "poly")
STANDARDISING = ("center", "scale", "standardize")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
CONTRASTS += tuple(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly"))  # type: ignore[assignment]

EVENT = "the event"  # among the constants
Constants = dict[str, Any]  # what each transform has learnt from the data, by its text


class Factor(NamedTuple):
    """One factor of a formula.

    Attributes:
        function: "C", "offset", "Surv", one of `BASES`, or nothing.
        parts: the expressions that it is applied to. Only "Surv" has several.
        arguments: its other arguments, by position and then by keyword.
        name: the factor as it was written.
    """

    function: str
    parts: tuple[Expression, ...]
    arguments: tuple[list, dict]
    name: str


class ParsedFormula(Formula):
    """A formula whose factors are expressions, and whose transforms are fixed by `constants`.

    Attributes:
        outcome: the left side.
        terms: the right side's terms, each as its factors. The intercept has none.
        constants: the knots of the splines, and the means and spreads of the scalings.
    """

    def __init__(self, text: str, columns: Sequence[Hashable], constants: Constants) -> None:
        super().__init__(text, columns)
        self.constants, self._subject = constants, f"in the analysis {text!r}"
        further = {name: (1, self._standardiser(name)) for name in STANDARDISING}
        self._reader = Reader(self._aliases, self._subject, further)
        self._factors: dict[str, Factor] = {}
        left, self.terms = (
            [self._read_term(term) for term in side]
            for side in (self._parsed.lhs, self._parsed.rhs)
        )
        if [*map(len, left)] != [1] or left[0][0].function not in ("", "Surv"):
            raise DataError(f"{text!r} must have one outcome to the left of '~'")
        if any(factor.function == "Surv" for term in self.terms for factor in term):
            raise DataError(f"in {text!r}, Surv() belongs to the left of '~'")
        self.outcome = left[0][0]

    def _read_term(self, term: Any) -> tuple[Factor, ...]:
        factors = [factor for factor in term.factors if factor.eval_method.value != "literal"]
        for factor in factors:
            if factor.expr not in self._factors:
                self._factors[factor.expr] = self._read_factor(factor.expr)
            factor.eval_method = "lookup"
        return tuple(self._factors[factor.expr] for factor in factors)

    def _read_factor(self, code: str) -> Factor:
        reader, name = self._reader, self._aliases.restore(code, self._code)
        node = reader.syntax(code)
        function = function_of(node)
        if not isinstance(node, ast.Call) or function not in ("C", "offset", "Surv", *BASES):
            return Factor("", (reader.expression(node),), ([], {}), name)
        count = 2 if function == "Surv" else 1
        is_bare = function in ("offset", "Surv")
        if len(node.args) < count or (is_bare and (node.args[count:] or node.keywords)):
            raise reader.error(node, f"should have {count} argument{'s' * (count > 1)}")
        parts = tuple(map(reader.expression, node.args[:count]))
        return Factor(function, parts, self._arguments(node, count), name)

    def _arguments(self, node: ast.Call, skipped: int = 0) -> tuple[list, dict]:
        """Return a call's arguments, each of which must be a literal or a contrast."""
        from formulaic.transforms import TRANSFORMS

        def value(node: ast.expr) -> Any:
            name = function_of(node) or ast.unparse(node)
            if name not in CONTRASTS:
                return self._reader.literal(node)
            registry, _, name = name.rpartition(".")
            contrast: Any = getattr(TRANSFORMS[registry], name) if registry else TRANSFORMS[name]
            given, named = self._arguments(node) if isinstance(node, ast.Call) else ([], {})
            with self._errors_named():
                return contrast(*given, **named)

        if any((each.arg or "_").startswith("_") for each in node.keywords):
            raise self._reader.error(node, "has an argument that is not allowed")
        named = {each.arg: value(each.value) for each in node.keywords}
        return [*map(value, node.args[skipped:])], named

    @staticmethod
    def _standardiser(name: str) -> Any:
        return lambda part: Expression("standardised", (part,), name)

    def learn_constants(self, data: pd.DataFrame) -> None:
        """Fix each transform, and which status is the event, by the observed values."""
        operands, self.constants = (
            {name: as_operand(data[name]) for name in self.columns.values()},
            {},
        )
        for factor in self._factors.values():
            for part in factor.parts:
                if part.operation != "column" or factor.function == "offset":
                    check_operands(part, operands, self._subject)
                for node in reversed([*part.nodes()]):
                    if node.operation == "standardised":
                        values = self._seen(factor, node.parts[0], operands)
                        spread = {"center": 1, "scale": values.std(ddof=1)}.get(node.setting)
                        self.constants[repr(node)] = [values.mean(), spread or values.std() or 1]
            if factor.function in BASES:
                values, state = self._seen(factor, factor.parts[0], operands), {}  # type: ignore[var-annotated]
                self._basis(factor, values, state)
                self.constants[factor.name] = {
                    "state": state,
                    "range": [values.min(), values.max()],
                }

        if self.outcome.function == "Surv":
            status = self.fixed(self.outcome.parts[1])
            is_bare = status.operation == "column"
            cells = data[status.setting] if is_bare else pd.Series(status.evaluate(operands))
            self.constants[EVENT] = event_of(cells)

    @property
    def left(self) -> tuple[Expression, ...]:
        """The outcome; or a survival outcome's time, and whether it ended in the event."""
        if self.outcome.function != "Surv":
            return self.outcome.parts
        time, status = self.outcome.parts
        return time, Expression("among", (status,), (self.constants[EVENT],))

    def _seen(self, factor: Factor, part: Expression, operands: dict) -> np.ndarray:
        check_operands(part, operands, self._subject)
        values = np.asarray(self.fixed(part).evaluate(operands), float)
        if len(np.unique(values := values[np.isfinite(values)])) < 2:
            raise DataError(f"{self._subject}: {factor.name!r} needs values that vary")
        return values

    def fixed(self, expression: Expression) -> Expression:
        """Return an expression with its scalings as plain arithmetic."""

        def scaled(node: Expression) -> Expression | None:
            if node.operation != "standardised":
                return None
            centre, spread = map(number, self.constants[repr(node)])
            centred = Expression("subtract", (self.fixed(node.parts[0]), centre))
            return Expression("divide", (centred, spread))

        return expression.substituted(scaled)

    def basis(self, factor: Factor, points: np.ndarray) -> np.ndarray:
        """Return a spline's or a polynomial's basis, as functions × points."""
        columns = self._basis(factor, points, copy.deepcopy(self.constants[factor.name]["state"]))
        return np.array([*columns.values()] if isinstance(columns, dict) else np.transpose(columns))

    def _basis(self, factor: Factor, values: np.ndarray, state: dict) -> Any:
        """A spline goes on beyond its outer knots, since imputed values may lie there."""
        from formulaic.transforms import TRANSFORMS

        given, named = factor.arguments
        named = named if factor.function == "poly" else {"extrapolation": "extend"} | named
        transform: Any = TRANSFORMS[factor.function]
        with self._errors_named():
            return transform(values, *copy.deepcopy(given), **copy.deepcopy(named), _state=state)

    def learn_transforms(self, tables: Sequence[pd.DataFrame]) -> None:
        """Learn nothing: the transforms stay those under which the tables were imputed."""

    def _context(self, frame: pd.DataFrame) -> dict[str, Any]:
        from formulaic.transforms import C

        names = self._aliases.columns_in(" ".join(frame.columns))
        cells = {name: frame[alias] for alias, name in names.items()}
        operands = {name: as_operand(column) for name, column in cells.items()}
        context = {}
        for code, factor in self._factors.items():
            if code in frame or not {name for part in factor.parts for name in part.columns} <= {
                *cells
            }:
                continue
            trees = self.left if factor is self.outcome else factor.parts
            parts = [self._values(part, cells, operands, len(frame)) for part in trees]
            if factor.function in BASES:
                state = copy.deepcopy(self.constants[factor.name]["state"])
                context[code] = self._basis(factor, np.asarray(parts[0], float), state)
            elif factor.function == "C":
                context[code] = C(parts[0], *factor.arguments[0], **factor.arguments[1])
            else:
                context[code] = survival(*parts) if factor.function == "Surv" else parts[0]
        return context

    def _values(self, part: Expression, cells: dict, operands: dict, rows: int) -> pd.Series:
        if part.operation == "column":
            return cells[part.setting]
        values = pd.Series(self.fixed(part).evaluate(operands) * np.ones(rows))
        return values.astype(bool) if part.is_test else values

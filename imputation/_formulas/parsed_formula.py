"""The formula of an analysis, whose factors are expressions that a sampler can evaluate too."""

import ast
import copy
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression, number

from .._core.errors import DataError
from .evaluation import Evaluator
from .formula import Formula, keys_of
from .parsing import Reader, as_operand, check_operands, function_of
from .transforms import (
    BASES,
    STANDARDISING,
    event_of,
    is_contrast,
)

BARE = {"offset": (1,), "strata": (1,), "Surv": (2, 3)}  # by their numbers of arguments
PART = "_part{}"  # the name under which a call finds one of its parts
EVENT = "the event"  # among the constants
Constants = dict[str, Any]  # what each transform has learnt from the data, by its text


class ParsedFactor(NamedTuple):
    """One factor of a formula.

    Attributes:
        function: "C", one of `BARE` or `BASES`, or nothing.
        parts: the expressions that it is applied to. Only "Surv" has several.
        name: the factor as it was written.
        call: the function's call for the `Evaluator`, with a stand-in for each part.
    """

    function: str
    parts: tuple[Expression, ...]
    name: str
    call: ast.Call | None = None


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
        further = {name: (1, partial(self._standardised, name)) for name in STANDARDISING}
        self._reader = Reader(self._aliases, self._subject, further)
        self._factors = {key: self._read_factor(key) for key in self._trees}
        left, self.terms = (
            [tuple(self._factors[key] for key in keys_of(term)) for term in side]
            for side in (self._parsed.lhs, self._parsed.rhs)
        )
        if [*map(len, left)] != [1] or left[0][0].function not in ("", "Surv"):
            raise DataError(f"{text!r} must have one outcome to the left of '~'")
        if any(factor.function == "Surv" for term in self.terms for factor in term):
            raise DataError(f"in {text!r}, Surv() belongs to the left of '~'")
        self.outcome = left[0][0]

    def _read_factor(self, key: str) -> ParsedFactor:
        reader, node, name = self._reader, self._trees[key], self._shown(key)
        function = function_of(node)
        if not isinstance(node, ast.Call) or function not in ("C", *BARE, *BASES):
            return ParsedFactor("", (reader.expression(node),), name)
        counts, count = BARE.get(function, (1,)), len(node.args) if function in BARE else 1
        if not node.args or count not in counts or (function in BARE and node.keywords):
            wanted = " or ".join(map(str, counts))
            raise reader.error(node, f"should have {wanted} argument{'s' * (counts[0] > 1)}")
        parts = tuple(map(reader.expression, node.args[:count]))
        self._check_arguments(node, count)
        keywords = [*node.keywords]
        is_spline = function in BASES and function != "poly"
        if is_spline and all(each.arg != "extrapolation" for each in keywords):
            # Imputed values may lie beyond the outer knots.
            keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        given = [*(ast.Name(PART.format(place)) for place in range(count)), *node.args[count:]]
        return ParsedFactor(function, parts, name, ast.Call(ast.Name(function), given, keywords))

    def _check_arguments(self, call: ast.Call, skipped: int = 0) -> None:
        """Refuse an argument that is neither a literal nor a contrast of literals."""
        for node in (*call.args[skipped:], *self._reader.keywords(call, lambda n: n).values()):
            if not is_contrast(function_of(node) or ast.unparse(node)):
                self._reader.literal(node)
                continue
            if isinstance(node, ast.Call):
                self._check_arguments(node)
            with self._errors_named():
                Evaluator(self._reader, {}, {}).value(node)

    @staticmethod
    def _standardised(name: str, part: Expression) -> Expression:
        return Expression("standardised", (part,), name)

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
                self._called(factor, [values], state)
                self.constants[factor.name] = {
                    "state": state,
                    "range": [values.min(), values.max()],
                }

        if self.outcome.function == "Surv":
            status = self.fixed(self.outcome.parts[-1])
            is_bare = status.operation == "column"
            cells = data[status.setting] if is_bare else pd.Series(status.evaluate(operands))
            self.constants[EVENT] = event_of(cells)

    @property
    def left(self) -> tuple[Expression, ...]:
        """The outcome; or a survival outcome's time, and whether it ended in the event."""
        if self.outcome.function != "Surv":
            return self.outcome.parts
        *_, time, status = self.outcome.parts
        return time, Expression("among", (status,), (self.constants[EVENT],))

    @property
    def entry(self) -> tuple[Expression, ...]:
        """A survival outcome's time of entry, if that is delayed; and otherwise nothing."""
        return self.outcome.parts[:-2]

    def _seen(self, factor: ParsedFactor, part: Expression, operands: dict) -> np.ndarray:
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

    def basis(self, factor: ParsedFactor, points: np.ndarray) -> np.ndarray:
        """Return a spline's or a polynomial's basis, as functions × points."""
        columns = self._called(factor, [points])
        return np.array([*columns.values()] if isinstance(columns, dict) else np.transpose(columns))

    def _called(self, factor: ParsedFactor, parts: list, state: dict | None = None) -> Any:
        """Apply a factor's function to its parts' values. A basis fills an empty `state`."""
        if factor.call is None:
            return parts[0]
        if state is None:
            state = copy.deepcopy(self.constants.get(factor.name, {}).get("state", {}))
        values = {PART.format(place): part for place, part in enumerate(parts)}
        evaluator = Evaluator(self._reader, values, {ast.unparse(factor.call): state})
        with self._errors_named():
            return evaluator.value(factor.call)

    def learn_transforms(self, tables: Sequence[pd.DataFrame]) -> None:
        """Learn nothing: the transforms stay those under which the tables were imputed."""

    def _value(self, key: str, frame: pd.DataFrame) -> Any:
        """Compute the parts by the expressions that the sampler has, so that the two agree."""
        factor = self._factors[key]
        cells = {name: frame[alias] for alias, name in self._reads[key].items()}
        operands = {name: as_operand(column) for name, column in cells.items()}
        trees = (*self.entry, *self.left) if factor is self.outcome else factor.parts
        parts = [self._values(part, cells, operands, len(frame)) for part in trees]
        is_basis = factor.function in BASES
        return self._called(factor, [np.asarray(parts[0], float)] if is_basis else parts)

    def _values(self, part: Expression, cells: dict, operands: dict, rows: int) -> pd.Series:
        if part.operation == "column":
            return cells[part.setting]
        values = pd.Series(self.fixed(part).evaluate(operands) * np.ones(rows))
        return values.astype(bool) if part.is_test else values

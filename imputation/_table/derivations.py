"""Derived columns as expressions in the others, and the precision to which they were recorded."""

from collections.abc import Hashable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression

from .._core.errors import DataError, listing
from .._core.series import as_floats, holds_numbers, precision
from .._formulas.parsing import as_operand, parse_expression

Operands = dict[Hashable, np.ndarray]  # the columns as expressions read them
MOST_DECIMALS, LEAST_DIGITS, MOST_DIGITS = 8, 4, 10


class Derivation(NamedTuple):
    """How a derived column follows from the others.

    Attributes:
        text: its expression.
        decimals: the decimal places to which it was recorded; `None` if it shows no rounding.
        digits: the most significant digits of any value, in case it was rounded to those.
        least: the lower limit that the rules put on it.
        most: their upper limit.
        noise: the error that single precision may leave in the expression; zero if the table is
            in double precision.
    """

    text: str
    decimals: int | None = None
    digits: int = MOST_DIGITS
    least: float = -np.inf
    most: float = np.inf
    noise: float = 0.0

    def recorded_as(self, observed: np.ndarray, computed: np.ndarray) -> "Derivation":
        """Return a copy with the decimals and digits to which the `observed` values are rounded.

        `computed` has the expression's value in each row, and NaN where an input is missing.
        """
        seen = observed[np.isfinite(observed)]
        if not len(seen):
            return self
        if _is_widened(seen):
            seen = seen.astype(np.float32).astype(str).astype(float)
        leading = seen / 10.0 ** _magnitudes(seen)
        digits = next((k for k in range(1, MOST_DIGITS) if _is_rounded(leading, k - 1)), 0)
        digits = digits if digits >= LEAST_DIGITS else MOST_DIGITS
        possible = [k for k in range(-MOST_DECIMALS, MOST_DECIMALS + 1) if _is_rounded(seen, k)]
        errors = np.abs(observed - computed)[np.isfinite(observed - computed)]
        # Whole thousands are taken as rounded only if the rows that can be checked say so.
        is_coarse = bool(len(errors)) and np.median(errors) > 0.5
        decimals = next((k for k in possible if k >= 0 or is_coarse), None)
        return self._replace(decimals=decimals, digits=digits)

    def tolerance(self, recorded: np.ndarray) -> np.ndarray:
        """Return how far the expression may lie from each recorded value."""
        typical = (
            np.median(np.abs(recorded[np.isfinite(recorded)])) if np.isfinite(recorded).any() else 0
        )
        in_digits = 10.0 ** (_magnitudes(recorded) + 1 - self.digits)
        step = np.maximum(
            in_digits * (recorded != 0), 0 if self.decimals is None else 10.0**-self.decimals
        )
        return step / 2 + self.noise + 1e-11 * (np.abs(recorded) + typical + 1e-6)


def is_single_precision(cells: pd.Series) -> bool:
    """Return whether a column is held in single precision, or once was."""
    if precision(cells) or not holds_numbers(cells):
        return bool(precision(cells))
    values = as_floats(cells)
    return _is_widened(values[np.isfinite(values)])


def _is_widened(values: np.ndarray) -> bool:
    """Return whether these doubles were converted from single precision."""
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all()) and not _is_rounded(values, 6)


def single_precision_error(expression: Expression, operands: Operands) -> float:
    """Return a bound on what rounding its inputs and its steps to single precision may change."""
    values, unit = expression.evaluate(operands), float(np.finfo(np.float32).eps)
    errors = unit * np.abs(values)
    for name in {name for name in expression.columns if operands[name].dtype != object}:
        nudged = expression.evaluate(operands | {name: operands[name] * (1 + unit)})
        change = np.abs(nudged - values)
        errors += np.where(
            change < 1e-3 * np.abs(values[np.isfinite(values)]).max(initial=0), change, 0
        )  # no jump
    return 4 * float(errors[np.isfinite(errors)].max(initial=0))


def _magnitudes(values: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(np.abs(np.where(values == 0, 1, values))))


def _is_rounded(values: np.ndarray, decimals: int) -> bool:
    return bool((np.abs(values - values.round(decimals)) <= 1e-13 * np.abs(values)).all())


class Derivations:
    """A table's derived columns, each after those that it reads.

    Attributes:
        by_name: how each is derived.
        expressions: each one's expression. A derived column within it is its recorded value where
            it has one, and otherwise its own expression, rounded as it would have been recorded.
    """

    def __init__(
        self, derivations: Mapping[Hashable, Derivation], columns: Iterable[Hashable]
    ) -> None:
        columns = list(dict.fromkeys([*columns, *derivations]))
        parsed = {
            name: parse_expression(each.text, columns, f"in the derived column {name!r}")
            for name, each in derivations.items()
        }
        if constant := [name for name, expression in parsed.items() if not expression.columns]:
            raise DataError(
                f"the expression of the derived column {listing(constant)} reads no column"
            )
        try:
            order = list(
                TopologicalSorter(
                    {name: each.columns for name, each in parsed.items()}
                ).static_order()
            )
        except CycleError as error:
            raise DataError(
                f"{listing(dict.fromkeys(error.args[1]))} is derived from itself"
            ) from None
        self.by_name = {name: derivations[name] for name in order if name in derivations}
        self.parsed = parsed
        self.expressions: dict[Hashable, Expression] = {}
        for name in self.by_name:
            self.expressions[name] = parsed[name].substituted(self._known)

    def _known(self, node: Expression) -> Expression | None:
        if node.operation == "column" and node.setting in self.by_name:
            return Expression("known", (node, self.recorded(node.setting)))
        return None

    def recorded(self, name: Hashable) -> Expression:
        """Return a derived column's expression, rounded as the column is."""
        expression, decimals = self.expressions[name], self.by_name[name].decimals
        is_exact = decimals is None or expression.is_test
        return expression if is_exact else Expression("rounded", (expression,), decimals)

    def inputs(self, name: Hashable | None = None) -> list[Hashable]:
        """Return the columns, themselves not derived, from which one or any is computed."""
        chosen = self.expressions.values() if name is None else [self.expressions[name]]
        read = (column for expression in chosen for column in expression.columns)
        return [column for column in dict.fromkeys(read) if column not in self.by_name]

    def operands(self, data: pd.DataFrame, gaps: Mapping[Hashable, np.ndarray]) -> Operands:
        """Return the derived columns and their inputs. One that the table lacks is all gaps."""
        return {
            name: as_operand(data[name], gaps.get(name))
            if name in data
            else np.full(len(data), np.nan)
            for name in (*self.inputs(), *self.by_name)
        }

    def ends(self, name: Hashable, operands: Operands) -> np.ndarray:
        """Return 2 × rows: the limits on a derived column's expression, or NaN for none.

        They are the rounding interval of a recorded value, and elsewhere those of the rules.
        """
        derivation, recorded = self.by_name[name], operands[name]
        least, most = derivation.least, derivation.most
        if derivation.decimals is not None:  # an amount within these must stay so when rounded
            unit = 10.0**derivation.decimals
            least, most = np.ceil(least * unit - 1e-9) / unit, np.floor(most * unit + 1e-9) / unit
        free = [[least], [most]] if np.isfinite([least, most]).any() else np.nan
        around = recorded + [[-1], [1]] * derivation.tolerance(recorded)
        return np.where(np.isnan(recorded), free, around)

    def unknowns(self, name: Hashable, operands: Operands) -> dict[Hashable, np.ndarray]:
        """Return, for each input, the rows in which it is missing and the expression needs it."""
        waiting: dict[Hashable, np.ndarray] = {}

        def visit(node: Expression, rows: np.ndarray) -> None:
            if node.columns:
                rows = rows & pd.isna(node.evaluate(operands))
            if node.operation == "column" and node.setting not in self.by_name:
                waiting[node.setting] = waiting.get(node.setting, False) | rows
            for part in node.parts:
                visit(part, rows)

        visit(self.expressions[name], np.array(True))
        return waiting

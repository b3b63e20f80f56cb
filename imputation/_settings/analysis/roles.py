"""Which of a table's variables are an analysis's covariates, and which make its outcome."""

from collections.abc import Hashable, Iterable, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression, column, number

from ..._core.errors import DataError
from ..._core.series import holds_numbers
from ..._formulas.analysis import Analysis
from ..._formulas.parsed_formula import ParsedFactor
from ..._formulas.parsing import as_operand
from ..._table.columns import Categories, Column, Numbers
from ..._table.encoding import Encoding
from ..._table.kinds import Choice
from ..._table.tabulating import at_levels, only_variable

Sums = Mapping[Hashable, tuple[float, dict[Hashable, float]]]  # a total's constant and its parts


class Roles:
    """An analysis's formula, restated in the variables that a model sees.

    Attributes:
        formula: the formula as it was written.
        terms: its terms, with derived columns, totals and constant columns written out.
        slopes: likewise, the factors that have random slopes.
        left: the outcome, or a survival outcome's time and whether it ended in the event.
        entry: those that give a survival outcome's delayed entry.
        covariates: the variables that the right side reads, and those of the entry, since the rows
            that survive until a late one are a selection.
        outcomes: the others that the left side reads.
    """

    def __init__(self, analysis: Analysis, table: Encoding, sums: Sums) -> None:
        self.analysis, self.table, self.sums = analysis, table, sums
        self.formula = analysis._parsed(table.data.columns)
        self.terms = [tuple(map(self._restated, term)) for term in self.formula.terms]
        slopes = (ParsedFactor("", (column(name),), str(name)) for name in analysis.slopes)
        self.slopes = [*map(self._restated, slopes)]
        self.left = [*map(self._written_out, self.formula.left)]
        factors = [*(factor for term in self.terms for factor in term), *self.slopes]
        entry = [*map(self._written_out, self.formula.entry)]
        self.entry = self.variables(entry)
        self.covariates = self.variables([*entry, *(factor.parts[0] for factor in factors)])
        self.outcomes = [each for each in self.variables(self.left) if each not in self.covariates]
        if self.variables(self.left) and not self.outcomes:
            raise DataError(
                f"the outcome of the analysis {analysis.formula!r} is among its covariates"
            )

    def variables(self, expressions: Iterable[Expression]) -> list[Column]:
        names = (name for expression in expressions for name in expression.columns)
        return list(dict.fromkeys(map(self.table.variable_of, names)))

    def coarsened(self) -> list[Column]:
        """Return the covariates of which the terms see only a part: those whose levels they merge,
        and the amounts that they only compare with limits.
        """
        seen: dict[Column, list[np.ndarray]] = {}
        in_full = set(self.entry)

        def note(node: Expression) -> Expression | None:
            if variable := only_variable(node, self.table):
                seen.setdefault(variable, []).append(at_levels(node, variable))
                return node
            if node.operation == "column":
                in_full.add(self.table.variable_of(node.setting))
            return node if node.is_test else None

        for factor in (*(factor for term in self.terms for factor in term), *self.slopes):
            factor.parts[0].substituted(note)
        for variable, values in seen.items():
            if len({*zip(*values, strict=True)}) == len(variable.labels):
                in_full.add(variable)
        return [each for each in self.covariates if each not in in_full]

    def _restated(self, factor: ParsedFactor) -> ParsedFactor:
        """Return a factor in the modelled variables. A column of labels is made `C()` of itself."""
        part = factor.parts[0]
        if factor.function == "strata":  # the sampler's baselines are proportional
            factor = factor._replace(function="C")
        if not factor.function and part.operation == "column":
            cells = self.table.data[part.setting]
            if isinstance(cells.dtype, pd.CategoricalDtype) or as_operand(cells).dtype == object:
                factor = factor._replace(function="C")
        part = self._written_out(part)
        if factor.function == "C" and (part.is_test or not part.columns):
            factor = factor._replace(function="")
        return factor._replace(parts=(part,))

    def _written_out(self, expression: Expression) -> Expression:
        table = self.table

        def stand_in(node: Expression) -> Expression | None:
            if node.operation == "known":
                return node.parts[1].substituted(stand_in)
            if node.columns and all(map(self._is_constant, node.columns)):
                value = node.evaluate({name: self._first_value(name) for name in node.columns})
                return number(value[0] if value.dtype != object else 1)
            if node.operation != "column":
                return None
            if (name := node.setting) in table.derivations.by_name:
                return table.derivations.recorded(name).substituted(stand_in)
            if name in self.sums:
                constant, weights = self.sums[name]
                parts = (Expression("multiply", (number(w), column(n))) for n, w in weights.items())
                return reduce(lambda *both: Expression("add", both), parts, number(constant))
            if table.variable_of(name) not in table.modelled:
                raise DataError(
                    f"the analysis uses {name!r}, which is {table.by_name[name].describe()}; "
                    "declare a kind for it, or take it out of the formula"
                )
            return node

        return self.formula.fixed(expression).substituted(stand_in)

    def _is_constant(self, name: Hashable) -> bool:
        """Return whether a column is left out of the model and has one value, as in a stratum."""
        table = self.table
        if table.variable_of(name) in table.modelled or name in table.derivations.by_name:
            return False
        return pd.Series(as_operand(table.data[name], table.by_name[name].gaps)).nunique() == 1

    def _first_value(self, name: Hashable) -> np.ndarray:
        cells = as_operand(self.table.data[name], self.table.by_name[name].gaps)
        return cells[cells == cells][:1]

    def kinds(self, numbers_only: bool) -> dict[Hashable, Choice]:
        """Return the inferred kinds that the formula overrules, such as a rating's as an outcome.

        If `numbers_only`, the covariates' model takes no categorical column.
        """
        kinds, family = {}, self.analysis.family
        amounts = self.variables(self.left[:1]) if family != "logistic" else []
        amounts = amounts if len(amounts) == 1 else []
        for each in [*amounts, *(self.covariates if numbers_only else ())]:
            is_scale = isinstance(each, Categories) and holds_numbers(each.source)
            if is_scale and (
                len(each.labels) > 2 or (each in self.covariates and not len(each.gaps))
            ):
                ends = float(min(each.labels)), float(max(each.labels))
                kinds[each.name] = Choice("continuous", "an amount in the analysis", bounds=ends)
        if family == "cox" and (status := only_variable(self.left[1], self.table)):
            kinds[status.name] = status.choice._replace(kind="nominal")
        for factor in (factor for term in self.terms for factor in term if factor.function == "C"):
            for each in self.variables(factor.parts):
                if isinstance(each, Numbers) and factor.parts[0].operation == "column":
                    kinds[each.name] = Choice("ordinal", "a factor in the analysis")
        columns = self.table.by_name
        return {
            name: kind
            for name, kind in kinds.items()
            if name in self.table.data
            and not columns[name].choice.declared
            and kind != columns[name].choice
        }

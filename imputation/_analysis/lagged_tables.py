"""The completed tables with a column for each `lag()` and `diff()` of a formula."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from imputax.models._blocks.expressions import Expression

from .._core.errors import DataError
from .._facts.panel import Panel, previous_in
from .._formulas.aliases import lag_calls
from .._formulas.lags import check_lagged, earlier_rows, lagged_operands, lags_in, parse_lagged
from .._formulas.parsing import as_operand


class LaggedTables(Sequence[pd.DataFrame]):
    """Tables with more columns, each named as its call is written, and blank in a unit's first row.

    Args:
        tables: the completed tables.
        formula: a formula's text.
        panel: the tables' groups and time.

    Attributes:
        calls: the expression of each added column.
    """

    def __init__(self, tables: Sequence[pd.DataFrame], formula: str, panel: Panel) -> None:
        self._tables, first = tables, tables[0]
        self._subject = f"cannot fit {formula!r}"
        texts = (formula[span] for span in lag_calls(formula))
        self.calls: dict[Hashable, Expression] = {
            text: parse_lagged(text, first.columns, self._subject)
            for text in texts
            if text not in first
        }
        if not all(each.columns for each in self.calls.values()):
            raise DataError(f"{self._subject}: a lag must read a column")
        self._previous = previous_in(first, panel) if self.calls else np.empty(0, int)

    def __len__(self) -> int:
        return len(self._tables)

    def __getitem__(self, index: Any) -> Any:
        table = self._tables[index].copy(deep=False)
        for name, expression in self.calls.items():
            operands = {each.name: as_operand(table[each.name]) for each in lags_in(expression)}
            check_lagged(expression, operands, self._subject)
            if expression.parts:
                table[name] = expression.evaluate(
                    lagged_operands(expression, operands, self._previous)
                )
            else:  # a copy, which keeps the order of any levels
                source, steps = expression.setting
                rows = earlier_rows(self._previous, steps)
                table[name] = table[source].array.take(rows, allow_fill=True)
        return table

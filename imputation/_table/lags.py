"""The derived columns that read the earlier rows of a unit. They are computed last."""

from collections.abc import Hashable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._formulas.lags import earlier_rows, lagged_operands, lags_in, parse_lagged
from .._formulas.parsing import as_operand
from .derivations import Derivation, Operands


class Lags:
    """A table's lagged columns, each after those that it reads.

    Args:
        derivations: how each is derived.
        columns: the table's other columns.

    Attributes:
        by_name: how each is derived.
        expressions: each one's expression, whose columns are `Lag`s.
    """

    def __init__(
        self, derivations: Mapping[Hashable, Derivation], columns: Iterable[Hashable]
    ) -> None:
        columns = [*dict.fromkeys([*columns, *derivations])]
        self.expressions = {
            name: parse_lagged(each.text, columns, f"in the derived column {name!r}")
            for name, each in derivations.items()
        }
        try:
            order = [*TopologicalSorter({n: self.read_by(n) for n in derivations}).static_order()]
        except CycleError as error:
            cycle = listing(dict.fromkeys(error.args[1]))
            raise DataError(f"{cycle} is derived from itself") from None
        self.by_name = {name: derivations[name] for name in order if name in derivations}

    def read_by(self, name: Hashable) -> list[Hashable]:
        """Return the columns that one's expression names."""
        return [*dict.fromkeys(each.name for each in lags_in(self.expressions[name]))]

    def sources(self, name: Hashable | None = None) -> list[Hashable]:
        """Return the columns, themselves not lagged, from which one or any is computed."""
        read = self.by_name if name is None else self.read_by(name)
        found = (self.sources(each) if each in self.by_name else [each] for each in read)
        return [*dict.fromkeys(source for each in found for source in each)]

    def computed(self, name: Hashable, operands: Operands, previous: np.ndarray) -> np.ndarray:
        """Return a column's expression in each row, rounded as the column was recorded."""
        expression, decimals = self.expressions[name], self.by_name[name].decimals
        values = expression.evaluate(lagged_operands(expression, operands, previous))
        return values if decimals is None or not expression.parts else values.round(decimals)

    def completed(
        self, data: pd.DataFrame, gaps: Mapping[Hashable, np.ndarray], previous: np.ndarray
    ) -> Operands:
        """Return the sources, and the lagged columns with each gap filled that those allow.

        `gaps` has the recorded cells of lagged columns that count as gaps too.
        """
        operands = {name: as_operand(data[name]) for name in self.sources()}
        for name in self.by_name:
            recorded = as_operand(data[name], gaps.get(name))
            computed = self.computed(name, operands, previous)
            operands[name] = np.where(pd.isna(recorded), computed, recorded)
        return operands

    def reading(
        self, cells: Mapping[Hashable, np.ndarray], previous: np.ndarray
    ) -> dict[Hashable, np.ndarray]:
        """Return the cells of the lagged columns that are computed from any of `cells`."""
        found = dict(cells)
        for name in self.by_name:
            reads = [
                np.isin(earlier_rows(previous, each.steps), found.get(each.name, []))
                for each in lags_in(self.expressions[name])
            ]
            found[name] = np.flatnonzero(np.any(reads, 0))
        return {name: found[name] for name in self.by_name if len(found[name])}

    def held(
        self,
        name: Hashable,
        data: pd.DataFrame,
        gaps: Mapping[Hashable, np.ndarray],
        previous: np.ndarray,
    ) -> np.ndarray:
        """Return the rows whose cell of a source is read by a recorded lagged value."""
        rows = [np.empty(0, int)]
        for lagged, expression in self.expressions.items():
            is_recorded = ~pd.isna(as_operand(data[lagged], gaps.get(lagged)))
            own = (each for each in lags_in(expression) if each.name == name)
            rows += [earlier_rows(previous, each.steps)[is_recorded] for each in own]
        return np.setdiff1d(np.concatenate(rows), -1)

"""Columns that are computed in each completed table, after the imputation."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.frames import by_row
from .._core.series import is_missing
from .._engine.chain_history import Draw
from .._formulas.parsing import as_operand, check_operands, parse_expression
from .tables import CompletedTables, Provenance

Recipe = str | Callable[[pd.DataFrame], Any] | None  # a function becomes `None` when it is saved


@dataclass(frozen=True, eq=False)
class Assigned:
    """The assigned columns, and how to compute them in other tables.

    Attributes:
        steps: each assignment's column and recipe, in order.
        columns: their values. A cell counts as imputed if it rests on one that was, and
            `left_blank` lists the columns that are blank only where a skipped one is.
    """

    steps: tuple[tuple[Hashable, Recipe], ...]
    columns: CompletedTables

    @classmethod
    def nothing(cls, tables: CompletedTables) -> Self:
        draws = [Draw({}, {}) for _ in tables.draws]
        return cls((), CompletedTables(pd.DataFrame(index=tables.data.index), {}, draws))

    @property
    def names(self) -> list[Hashable]:
        return list(self.columns.data.columns)

    def joined(self, tables: CompletedTables) -> CompletedTables:
        """Return the tables with these columns last."""
        return _with_columns(tables, self.columns) if self.steps else tables

    def then(
        self, name: Hashable, recipe: Recipe, tables: CompletedTables, skipped: Collection[Hashable]
    ) -> Self:
        """Add or replace one assigned column.

        `tables` have no assigned columns. `skipped` names the follow-ups that a skip leaves blank.
        """
        if name in tables.data:
            raise DataError(f"the table has a column {name!r}, which never changes; use a new name")
        if recipe is None:
            raise DataError(
                f"the function that gave {name!r} was not saved, so it cannot be computed in other "
                "tables; assign it again"
            )
        skipped = [*skipped, *self.columns.provenance.left_blank]
        column = _computed(name, recipe, self.joined(tables), skipped)
        steps = ((each, old or (recipe if each == name else None)) for each, old in self.steps)
        return type(self)((*steps, (name, recipe)), _with_columns(self.columns, column))

    def inputs(self, names: Collection[Hashable], columns: Sequence[Hashable]) -> set[Hashable]:
        """Return some columns, with all those from which expressions compute them."""
        found = set(names)
        for name, recipe in reversed(self.steps):
            if name in found and isinstance(recipe, str):
                found |= {*parse_expression(recipe, columns, "").columns}
        return found

    def stored(self) -> dict[str, Any]:
        """Return plain values for a file or a pickle, neither of which can hold a function."""
        steps = [(name, recipe if isinstance(recipe, str) else None) for name, recipe in self.steps]
        parts = ("data", "gaps", "draws", "provenance")
        return {"steps": steps, **{part: getattr(self.columns, part) for part in parts}}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        parts = dict(stored)
        return cls(tuple(parts.pop("steps")), CompletedTables(**parts))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restored, (self.stored(),)


def _with_columns(tables: CompletedTables, added: CompletedTables) -> CompletedTables:
    """Return the tables with more columns, each of which replaces any of its name."""
    data = tables.data.copy()
    for name, cells in added.data.items():
        data[name] = cells.array

    def merged(own: dict, theirs: dict) -> dict:
        return {name: each for name, each in own.items() if name not in added.data} | theirs

    draws = [
        Draw(merged(own.cells, theirs.cells), own.parameters)
        for own, theirs in zip(tables.draws, added.draws, strict=True)
    ]
    blank = merged(*(dict.fromkeys(each.provenance.left_blank) for each in (tables, added)))
    provenance = tables.provenance._replace(left_blank=tuple(blank))
    gaps = merged(tables.gaps, added.gaps)
    return replace(tables, data=data, gaps=gaps, draws=draws, provenance=provenance)


def _computed(
    name: Hashable, recipe: Any, tables: CompletedTables, skipped: Sequence[Hashable]
) -> CompletedTables:
    """Return one new column of each table."""
    if not (isinstance(recipe, str) or callable(recipe)):
        raise TypeError(f"{name!r} must be an expression or a function of a table, not {recipe!r}")
    index, subject = tables.data.index, f"in the assigned column {name!r}"
    is_imputed = np.zeros(len(index), bool)
    if isinstance(recipe, str):
        expression = parse_expression(recipe, tables.data.columns, subject)
        if not (inputs := expression.columns):
            raise DataError(f"{subject}: the expression reads no column")
        for each in inputs:
            is_imputed[tables.gaps.get(each, [])] = True
        skipped = [each for each in skipped if each in inputs]
        stacked = {n: pd.concat([t[n].drop_duplicates() for t in tables]) for n in {*inputs}}
        check_operands(expression, {n: as_operand(each) for n, each in stacked.items()}, subject)
    columns, follows_skips = [], True
    for number, table in enumerate(tables, 1):
        skips = table[list(skipped)].isna().any(axis=1).to_numpy()
        try:
            values = (
                _evaluated(expression, table, subject) if isinstance(recipe, str) else recipe(table)
            )
            if np.ndim(values) != 1:
                raise DataError(f"{subject}: the function must return one value for each row")
            columns.append(by_row(values, index, repr(name)).reset_index(drop=True))
        except Exception as error:
            error.add_note(f"while computing {name!r} in table {number}")
            raise
        follows_skips &= not (is_missing(columns[-1]) & ~skips).any()
    cells = pd.concat(columns, ignore_index=True)  # which gives them one dtype
    codes = pd.factorize(cells)[0].reshape(len(columns), -1)
    rows = np.flatnonzero(is_imputed | (codes != codes[0]).any(0))
    starts = len(index) * np.arange(len(columns))
    gaps = {name: rows} if len(rows) else {}
    draws = [Draw({each: cells.array.take(start + rows) for each in gaps}, {}) for start in starts]
    data = pd.DataFrame({name: cells.array[: len(index)].copy()}, index)
    provenance = Provenance(left_blank=(name,) if cells.hasnans and follows_skips else ())
    return CompletedTables(data, gaps, draws, provenance=provenance)


def _evaluated(expression: Any, table: pd.DataFrame, subject: str) -> np.ndarray:
    """Return an expression's values. It may lack one only where an input is blank."""
    operands = {name: as_operand(table[name]) for name in expression.columns}
    values = expression.evaluate(operands)
    has_inputs = ~np.any([pd.isna(each) for each in operands.values()], 0)
    if values.dtype != object and (bad := np.isinf(values) | np.isnan(values) & has_inputs).any():
        raise DataError(f"{subject}: it is not finite in rows {listing(table.index[bad])}")
    return values

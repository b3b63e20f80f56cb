"""The m completed tables, stored as the input and each table's imputed cells."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self, overload

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import SamplingError

from .._core.errors import listing
from .._core.series import blank, filled, is_missing
from .._engine.chain_history import Draw
from .._engine.derived.cells import all_gaps, with_derived_cells
from .._engine.plan import Plan
from .._engine.unseen_values import blame_unseen_values


@dataclass(frozen=True, eq=False)
class CompletedTables(Sequence[pd.DataFrame]):
    """A sequence of completed tables, each of which is built when it is asked for.

    Attributes:
        data: the input.
        gaps: for each imputed column, the positions of its imputed cells.
        draws: for each table, the values of those cells.
        changes: the observed cells that were blanked for breaking a rule; `None` if the tables
            were read from the long form, which does not list them.
    """

    data: pd.DataFrame
    gaps: dict[Hashable, np.ndarray]
    draws: list[Draw]
    changes: pd.DataFrame | None = None

    @classmethod
    def checked(cls, plan: Plan, draws: list[Draw], earlier: Sequence[Draw] = ()) -> Self:
        """Return a plan's completed tables, after checking that each meets every rule.

        The `draws` get their derived columns here. Those of `earlier` tables have them already.
        """
        data = plan.table.data
        if plan.table.derivations.by_name:
            draws = [Draw(with_derived_cells(plan, draw.cells), draw.parameters) for draw in draws]
        tables = cls(data, all_gaps(plan), [*earlier, *draws], plan.changes)
        for table in tables if plan.rules else ():
            if violations := plan.broken(table):
                row, rule = violations[0]
                blame_unseen_values(plan.table, row, rule)
                raise SamplingError(f"row {listing(data.index[[row]])} came out breaking {rule!r}")
        return tables

    def __len__(self) -> int:
        return len(self.draws)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "CompletedTables": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | CompletedTables":
        if isinstance(index, slice):
            return replace(self, draws=self.draws[index])
        table = self.data.copy()
        for name, cells in self.draws[index].cells.items():
            table.isetitem(table.columns.get_loc(name), filled(table[name], self.gaps[name], cells))
        return table

    def incomplete(self) -> pd.DataFrame:
        """Return the input, with a gap wherever a cell was imputed."""
        table = self.data.copy()
        for name, rows in self.gaps.items():
            if not is_missing(table[name])[rows].all():
                table.isetitem(table.columns.get_loc(name), blank(table[name], rows))
        return table


def merge_strata(
    data: pd.DataFrame, rows: Sequence[np.ndarray], strata: Sequence[CompletedTables]
) -> CompletedTables:
    """Return the strata's tables as whole tables, with the rows in the order of `data`.

    `rows` holds, for each stratum, the positions of its rows in `data`.
    """
    data = data.copy()
    for name in strata[0].data.columns.difference(data.columns, sort=False):  # derived ones
        data[name] = np.nan
    gaps: dict[Hashable, np.ndarray] = {}
    draws = [Draw({}, {}) for _ in range(len(strata[0]))]
    row_order = np.argsort(np.concatenate(rows))
    for column_index, name in enumerate(data.columns):
        # A stratum may have erased answers that it skips, solved cells, or widened a dtype.
        pieces = [stratum.data[name] for stratum in strata]
        differs = sum(piece.count() for piece in pieces) != data[name].count()
        if differs or any(piece.dtype != data[name].dtype for piece in pieces):
            data.isetitem(column_index, pd.concat(pieces).array.take(row_order))
        imputing = [index for index, stratum in enumerate(strata) if name in stratum.gaps]
        if imputing:
            positions = np.concatenate(
                [rows[index][strata[index].gaps[name]] for index in imputing]
            )
            gaps[name] = np.sort(positions)
            gap_order = np.argsort(positions)
            for number, draw in enumerate(draws):
                arrays = (strata[index].draws[number].cells[name] for index in imputing)
                joined = pd.concat([pd.Series(cells, dtype=cells.dtype) for cells in arrays])
                draw.cells[name] = joined.array.take(gap_order)
    changes = pd.concat(
        stratum.changes.assign(position=positions[stratum.changes.position])
        for positions, stratum in zip(rows, strata, strict=True)
        if stratum.changes is not None
    )
    changes = changes.sort_values("position", kind="stable", ignore_index=True)
    return CompletedTables(data, gaps, draws, changes)

"""The m completed tables, stored as the input and each table's imputed cells."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, overload

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import SamplingError

from .._core.errors import listing
from .._core.series import blank, filled, is_missing
from .._engine.chain_history import Draw
from .._formulas.analysis import Analysis
from .._plan.plan import Plan
from .._plan.unseen_values import blame_unseen_values
from .._survey.design import Design
from .derived_cells import all_gaps
from .edited_cells import changed_only
from .finishing import blame_known_gaps, check_within_intervals, finished_cells
from .rounding import Rounding


class Provenance(NamedTuple):
    """What an analysis must know of some tables, beyond their cells.

    Attributes:
        design: how the rows were sampled.
        left_blank: the columns in which some gaps were left on purpose, or skipped.
        shifts: in words, each change that `shift` has made to the imputed cells.
        synthesized: the columns that were drawn afresh for a release.
        nests: for synthetic tables and replicates, each one's nest, as `Nests` numbers them.
        relabelled: in a release, the columns of cluster ids whose labels are not the real ones.
        analysis: the one for which a release was made.
        groups: the columns that say which rows belong together, with the unit last.
        time: the column that orders each unit's rows.
        time_order: its labels from the earliest, unless it holds numbers or dates.
    """

    design: Design | None = None
    left_blank: tuple[Hashable, ...] = ()
    shifts: tuple[str, ...] = ()
    synthesized: tuple[Hashable, ...] = ()
    nests: tuple[int, ...] | None = None
    relabelled: tuple[Hashable, ...] = ()
    analysis: Analysis | None = None
    groups: tuple[Hashable, ...] = ()
    time: Hashable | None = None
    time_order: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class CompletedTables(Sequence[pd.DataFrame]):
    """A sequence of completed tables, each of which is built when it is asked for.

    Attributes:
        data: the input.
        gaps: for each imputed column, the positions of its imputed cells.
        draws: for each table, the values of those cells.
        changes: the observed cells that were blanked for breaking a rule; `None` if the tables
            were read from the long form, which does not list them.
        provenance: what else an analysis must know.
        plan: the columns and rules that the tables were checked against, unless they were loaded.
    """

    data: pd.DataFrame
    gaps: dict[Hashable, np.ndarray]
    draws: list[Draw]
    changes: pd.DataFrame | None = None
    provenance: Provenance = Provenance()  # noqa: RUF009  it is immutable
    plan: Plan | None = None

    @classmethod
    def checked(
        cls, plan: Plan, draws: list[Draw], earlier: "CompletedTables | None" = None
    ) -> Self:
        """Return a plan's completed tables, after checking that each meets every rule.

        The `draws` get their derived columns here. The `earlier` tables come first.
        """
        data = plan.table.input
        gaps = {
            name: np.setdiff1d(rows, plan.unfilled(name)) for name, rows in all_gaps(plan).items()
        }
        gaps = {name: rows for name, rows in gaps.items() if len(rows) and name in data}
        finished = [
            Draw(
                {name: table[name].array.take(rows) for name, rows in gaps.items()}, draw.parameters
            )
            for table, draw in zip(earlier or (), earlier.draws if earlier else (), strict=True)
        ]
        rounded = Rounding(plan)
        for cells, parameters in draws:
            check_within_intervals(plan.table, cells)
            finished.append(
                Draw(plan.table.as_written(finished_cells(plan, rounded(cells))), parameters)
            )
        changes = plan.changes
        if changes.column.isin([*plan.table.dates]).any():
            old = (
                data[name].iloc[row] if name in plan.table.dates else value
                for name, row, value in zip(
                    changes.column, changes.position, changes.old_value, strict=True
                )
            )
            changes = changes.assign(old_value=pd.Series(old, changes.index, object))
        if plan.editing is not None:
            gaps, finished, changes = changed_only(data, gaps, finished, changes)
        skipped = plan.region.routing.conditions if plan.region else {}
        blank = [name for name in data if name in plan.left_blank or str(name) in skipped]
        blank += [name for name in plan.table.lags.by_name if name not in blank]
        time = next((each for each in plan.table.origin.columns if each.choice.is_time), None)
        provenance = Provenance(
            plan.table.design,
            tuple(blank),
            groups=tuple(plan.table.groups),
            time=time and time.name,
            time_order=time.choice.order if time else (),
        )
        tables = cls(data, gaps, finished, changes, provenance, plan)
        for table in tables if plan.rules else ():
            if violations := plan.broken(table):
                row, rule = violations[0]
                blame_unseen_values(plan.table, row, rule)
                blame_known_gaps(plan, row, rule)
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
            nests = self.provenance.nests
            provenance = self.provenance._replace(nests=nests and nests[index])
            gaps, draws, changes = self.gaps, self.draws[index], self.changes
            if draws and changes is not None and "probability" in changes:
                gaps, draws, changes = changed_only(self.data, gaps, draws, changes)
            return replace(self, gaps=gaps, draws=draws, changes=changes, provenance=provenance)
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
    left_blank = (name for stratum in strata for name in stratum.provenance.left_blank)
    provenance = strata[0].provenance._replace(left_blank=tuple(dict.fromkeys(left_blank)))
    return CompletedTables(data, gaps, draws, changes, provenance)

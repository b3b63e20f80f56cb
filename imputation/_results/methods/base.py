"""What every result holds: its tables, and the run behind them if there is one."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from ..._analysis.poolable import Poolable
from ..._analysis.synthetic import Nests
from ..._completed.assigned import Assigned, Recipe
from ..._completed.tables import CompletedTables
from ..._engine.chain_history import Draw
from ..._engine.fitted_model import Fit
from ..._facts.panel import Panel
from ..._formulas.analysis import Analysis
from ..._rules.skips import Routing
from ..._rules.tree import Rule
from ..._survey.design import Design
from ..single_run import SingleRun
from ..stratified import Stratified

if TYPE_CHECKING:
    from ..imputations import Imputations

_NO_RUN = (
    "these tables hold no run: they were read from the long form, or drawn from another result. "
    "Use the result of impute, or one that was saved"
)


class TablesAndRun(Poolable):
    """The contents of a result, and the private questions that its methods ask of them.

    Its `_tables` are the `_plain` ones, which its run knows, with the `_assigned` columns.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        gaps: dict[Hashable, np.ndarray],
        draws: list[Draw],
        fit: Fit | None = None,
        changes: pd.DataFrame | None = None,
    ) -> None:
        self._tables = self._plain = CompletedTables(data, gaps, draws, changes)
        self._assigned = Assigned.nothing(self._plain)
        self._backing: SingleRun | Stratified | None = SingleRun(self._tables, fit) if fit else None
        self._analysis = fit.plan.analysis if fit else None

    @classmethod
    def _of(
        cls, source: CompletedTables | SingleRun | Stratified, analysis: Analysis | None = None
    ) -> "Imputations":
        """Return the result for tables alone, for one run, or for a run in each stratum."""
        tables = source if isinstance(source, CompletedTables) else source.tables
        from ..imputations import Imputations  # both are subclasses
        from ..release import Release

        kind = Release if tables.provenance.synthesized else Imputations
        result = kind(tables.data, tables.gaps, tables.draws)
        result._tables = result._plain = tables
        result._backing = None if isinstance(source, CompletedTables) else source
        fits = result._fits()
        result._analysis = fits[0].plan.analysis if fits else analysis
        return result

    def _with(self, assigned: Assigned) -> "Imputations":
        """Return this result with those assigned columns."""
        result: Any = object.__new__(type(self))
        vars(result).update(vars(self), _assigned=assigned, _tables=assigned.joined(self._plain))
        return result

    def _after(self, steps: Iterable[tuple[Hashable, Recipe]]) -> "Imputations":
        """Return this result after some assignments."""
        assigned, skipped = self._assigned, self._skipped_plain()
        for name, recipe in steps:
            assigned = assigned.then(name, recipe, self._plain, skipped)
        return self._with(assigned)

    def _like(self, source: CompletedTables | SingleRun | Stratified) -> "Imputations":
        """Return the result for other tables of these rows, with the same columns assigned."""
        return self._of(source, self._analysis)._after(self._assigned.steps)

    def __len__(self) -> int:
        return len(self._tables)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | Imputations":
        if not isinstance(index, slice):
            return self._tables[index]
        source = self._backing.sliced(index) if self._backing else self._plain[index]
        assigned = replace(self._assigned, columns=self._assigned.columns[index])
        return self._of(source, self._analysis)._with(assigned)

    def _skipped(self) -> list[Hashable]:
        return [*self._skipped_plain(), *self._assigned.columns.provenance.left_blank]

    def _skipped_plain(self) -> list[Hashable]:
        """Return the columns that are blank on purpose in some rows, as a skipped one is.

        Tables that hold no run have no rules, so there they are the columns filled only in part.
        """
        tables = self._plain
        blank = [*tables.provenance.left_blank]
        if self._fits():
            follow_ups = {*Routing(self._rules()).conditions, *map(str, blank)}
            derivations = self._fits()[0].plan.table.derivations

            def sources(name: Hashable) -> list[Hashable]:
                return [name, *(derivations.inputs(name) if name in derivations.by_name else ())]

            return [name for name in tables.data if follow_ups & {*map(str, sources(name))}]
        partly_filled = (
            name
            for draw in tables.draws
            for name, cells in draw.cells.items()
            if 0 < pd.isna(cells).sum() < len(cells)
        )
        return list(dict.fromkeys([*blank, *partly_filled]))

    def _imputed(self) -> pd.DataFrame:
        """Synthetic tables do not say where the real gaps were, nor a function what it read."""
        names, assigned = [*self._tables.data] * (self._nests() is None), self._assigned
        unknown = {name for name, recipe in assigned.steps if not isinstance(recipe, str)}
        known = [name for name in names if not unknown & assigned.inputs([name], names)]
        rows, gaps = np.arange(len(self._tables.data)), self._tables.gaps
        return pd.DataFrame({name: np.isin(rows, gaps.get(name, [])) for name in known}, rows)

    def _nominal(self) -> list[Hashable]:
        kinds = self._backing.kinds if self._backing else {}
        return [name for name, kind in kinds.items() if kind == "nominal"]

    def _planned_groups(self) -> list[Sequence[Hashable]]:
        own = [
            group.columns for fit in self._fits()[:1] for group in fit.plan.resolved.classifications
        ]
        return own + [[name] for name in self._tables.provenance.groups]

    def _planned_panel(self) -> Panel:
        provenance = self._tables.provenance
        return Panel(provenance.groups, provenance.time, provenance.time_order)

    def _planned_analysis(self) -> Analysis | None:
        return self._analysis

    def _planned_design(self) -> Design | None:
        return self._tables.provenance.design

    def _nests(self) -> Nests:
        return self._tables.provenance.nests

    def _fits(self) -> list[Fit]:
        """Return the one fitted model, or each stratum's with the worst mixing first, or none."""
        return self._backing.fits if self._backing else []

    def _rules(self) -> Sequence[Rule]:
        return fits[0].plan.rules if (fits := self._fits()) else ()

    def _run(self) -> SingleRun | Stratified:
        """Return the run, or the strata's runs, from which the tables came."""
        if self._backing is None:
            raise ValueError(_NO_RUN)
        return self._backing

    def _unshifted(self) -> SingleRun | Stratified:
        """Return the run to draw from, or refuse shifted tables, which left its model."""
        if self._tables.provenance.shifts:
            raise ValueError("these tables are shifted; ask the result that they were made from")
        return self._run()

    def _fitted(self) -> Fit:
        """Return the fitted model, for a question that only a single run can answer."""
        run = self._run()
        if isinstance(run, Stratified):
            label = next(iter(run.strata))
            raise ValueError(f"each stratum has a run of its own; ask result.strata[{label!r}]")
        return run.fit

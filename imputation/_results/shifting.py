"""Shifted tables, for a result of any origin: one run, a run in each stratum, or none."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._completed.tables import CompletedTables
from .._core.errors import DataError, warn
from .._core.names import check_present
from .._core.series import is_missing
from .._engine.chain_history import Draw
from .._plan.correcting.faulty_cells import list_changes
from .._plan.plan import Plan
from .._plan.strata import stratum_rows
from .._sensitivity.reference_based import Assumption, reference_shift
from .._sensitivity.shifts import (
    check_movable,
    check_shift,
    in_rows,
    read_shift,
    share_made,
    shift_in_words,
    shifted_cells,
)
from .._settings.sequential_regression.settings import SequentialRegression
from .._table.encoder import encode
from .single_run import SingleRun
from .stratified import Stratified

Source = CompletedTables | SingleRun | Stratified
_SHIFTS, _REFERENCE = 4, 9  # separate streams of random numbers
LEAST_ACHIEVED = 0.8  # of a move to the reference, below which the user is warned


class _Strata:
    """A source as a plan, tables and rows for each stratum, whose tables are shifted in turn."""

    def __init__(self, source: Source) -> None:
        self._source, self.seed = source, getattr(source, "seed", 0)
        self.whole = source if isinstance(source, CompletedTables) else source.tables
        self._parts, self._positions = [self.whole], [np.arange(len(self.whole.data))]
        if isinstance(source, CompletedTables):
            self.plans = [source.plan or _inferred_plan(source)]
        elif isinstance(source, SingleRun):
            self.plans = [source.fit.plan]
        else:
            self.plans = [run.fit.plan for run in source.strata.values()]
            self._parts = [run.tables for run in source.strata.values()]
            self._positions = [*stratum_rows(self.whole.data, source.shared.by).values()]

    def shift(self, name: Hashable, shift: Any, chosen: np.ndarray, note: str) -> float:
        """Shift one column, and return the share of the shift that was achieved."""
        if not len(self.whole.gaps.get(name, ())):
            raise DataError(f"{name!r} has no imputed cell to shift")
        movements = []
        for number, rows in enumerate(self._positions):
            tables = self._parts[number]
            stream = [self.seed, _SHIFTS, number, len(tables.provenance.shifts)]
            given = list(tables), tables.gaps, name, in_rows(shift, rows), chosen[:, rows], stream
            changed, movement = shifted_cells(self.plans[number], *given)
            movements.append(movement)
            draws = [
                Draw(draw.cells | cells, draw.parameters)
                for draw, cells in zip(tables.draws, changed, strict=True)
            ]
            provenance = tables.provenance._replace(shifts=(*tables.provenance.shifts, note))
            self._parts[number] = replace(tables, draws=draws, provenance=provenance)
        return share_made(movements)

    def source(self) -> Source:
        """Return the source with the tables as they now stand."""
        source, parts = self._source, self._parts
        if isinstance(source, CompletedTables):
            return parts[0]
        if isinstance(source, SingleRun):
            return replace(source, tables=parts[0])
        pairs = zip(source.strata.values(), parts, strict=True)
        runs = [replace(run, tables=tables) for run, tables in pairs]
        return Stratified(self.whole.data, source.shared, runs)


def shifted(
    source: Source, shifts: Mapping[Hashable, Any], chosen: np.ndarray, where: str
) -> tuple[Source, dict[Hashable, float]]:
    """Return the source with each column shifted in turn, and the share of each that was achieved.

    `chosen` is tables × rows, and marks the rows to shift. `where` says which in words.
    """
    strata, achieved = _Strata(source), {}
    whole = strata.whole
    check_present(shifts, whole.data, "the shift")
    for name, given_shift in shifts.items():
        is_moved = chosen.any(0) & np.isin(np.arange(len(whole.data)), whole.gaps.get(name, []))
        shift = read_shift(name, given_shift, whole.data.index, is_moved)
        check_shift(name, shift, strata.plans)
        note = f"The imputed {name!r} is shifted by {shift_in_words(shift)}{where}."
        achieved[name] = strata.shift(name, shift, chosen, note)
    return strata.source(), achieved


def based_on_reference(source: Source, assumption: Assumption) -> Source:
    """Return the source with a trial's outcome shifted to a reference-based assumption."""
    strata, name = _Strata(source), assumption.column
    whole = strata.whole
    if whole.provenance.shifts:
        raise ValueError("these tables are shifted; call reference_based first, and then shift")
    assumption = assumption.in_table(strata.plans[0].table)
    named = [name, assumption.arm, *assumption.groups, assumption.time]
    check_present(named, whole.data, "reference_based")
    check_movable(name, strata.plans)
    rng = np.random.default_rng([strata.seed, _REFERENCE])
    shift = reference_shift(assumption, strata.plans[0].table, whole.data, list(whole), rng)
    achieved = strata.shift(name, *shift)
    if shift.chosen.any() and achieved < LEAST_ACHIEVED:
        warn(
            f"rules, bounds or zeros let the imputed {name!r} make only {achieved:.0%} of their "
            "move to the reference, so the result is nearer to missing at random than was asked"
        )
    return strata.source()


def _inferred_plan(tables: CompletedTables) -> Plan:
    """Return a plan without rules for tables from the long form, with kinds inferred as usual."""
    if tables.provenance.synthesized:
        raise ValueError("synthetic tables cannot be shifted")
    if tables.changes is not None:
        raise ValueError(
            "these tables were drawn from another result, and have lost its rules; shift new rows "
            "before they are saved, and only if they were imputed without strata"
        )
    data = tables.incomplete()
    unused = [name for name, cells in data.items() if is_missing(cells).all()]
    table = encode(data, dict.fromkeys(unused, "ignore"))
    model = SequentialRegression()  # it is never run, and shares no column between rows
    return Plan(table, model, model, None, list_changes(data, {}, {}))

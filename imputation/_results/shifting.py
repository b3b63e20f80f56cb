"""Shifted tables, for a result of any origin: one run, a run in each stratum, or none."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._completed.tables import CompletedTables
from .._core.errors import DataError
from .._core.names import check_present
from .._core.series import is_missing
from .._engine.chain_history import Draw
from .._plan.correcting.faulty_cells import list_changes
from .._plan.plan import Plan
from .._plan.strata import stratum_rows
from .._sensitivity.shifts import (
    check_shift,
    in_rows,
    read_shift,
    share_made,
    shift_in_words,
    shifted_cells,
)
from .._settings.sequential_regression.settings import SequentialRegression
from .._table.encoding import encode
from .single_run import SingleRun
from .stratified import Stratified

Source = CompletedTables | SingleRun | Stratified
_SHIFTS = 4  # a separate stream of random numbers


def shifted(
    source: Source, shifts: Mapping[Hashable, Any], chosen: np.ndarray, where: str
) -> tuple[Source, dict[Hashable, float]]:
    """Return the source with each column shifted in turn, and the share of each that was achieved.

    `chosen` is tables × rows, and marks the rows to shift. `where` says which in words.
    """
    whole = source if isinstance(source, CompletedTables) else source.tables
    check_present(shifts, whole.data, "the shift")
    seed = getattr(source, "seed", 0)
    if isinstance(source, CompletedTables):
        plans, parts, positions = [source.plan or _inferred_plan(source)], [source], [slice(None)]
    elif isinstance(source, SingleRun):
        plans, parts, positions = [source.fit.plan], [whole], [slice(None)]
    else:
        runs = list(source.strata.values())
        plans, parts = [run.fit.plan for run in runs], [run.tables for run in runs]
        positions = [*stratum_rows(whole.data, source.shared.by).values()]  # type: ignore[list-item]
    achieved = {}
    for name, given_shift in shifts.items():
        is_moved = chosen.any(0) & np.isin(np.arange(len(whole.data)), whole.gaps.get(name, []))
        shift = read_shift(name, given_shift, whole.data.index, is_moved)
        check_shift(name, shift, plans)
        if not len(whole.gaps.get(name, ())):
            raise DataError(f"{name!r} has no imputed cell to shift")
        note = f"The imputed {name!r} is shifted by {shift_in_words(shift)}{where}."
        movements = []
        for number, (plan, tables) in enumerate(zip(plans, parts, strict=True)):
            stream = [seed, _SHIFTS, number, len(tables.provenance.shifts)]
            own = in_rows(shift, positions[number]), chosen[:, positions[number]]
            given = list(tables), tables.gaps, name, *own, stream
            changed, movement = shifted_cells(plan, *given)
            movements.append(movement)
            draws = [
                Draw(draw.cells | cells, draw.parameters)
                for draw, cells in zip(tables.draws, changed, strict=True)
            ]
            provenance = tables.provenance._replace(shifts=(*tables.provenance.shifts, note))
            parts[number] = replace(tables, draws=draws, provenance=provenance)
        achieved[name] = share_made(movements)
    if isinstance(source, CompletedTables):
        return parts[0], achieved
    if isinstance(source, SingleRun):
        return replace(source, tables=parts[0]), achieved
    runs = [replace(run, tables=tables) for run, tables in zip(runs, parts, strict=True)]
    return Stratified(whole.data, source.shared, runs), achieved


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

"""Making synthetic tables from a result, with nothing in them but what may be released."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.synthetic import COMPLETE
from .._completed.tables import CompletedTables
from .._core.attrs import CODES, VARIABLES
from .._core.errors import DataError, check_count, listing, warn
from .._core.names import as_names, check_present
from .._core.series import blank, is_missing
from .._engine.chain_history import Draw
from .._engine.synthesis import (
    parameters_given,
    plan_synthesis,
    rare_extremes,
    refuse_copies,
    refuse_lone_constants,
    synthesizable,
    with_dependents,
    without_extremes,
)
from .._plan.faulty_cells import list_changes
from .._plan.plan import Plan
from .._plan.strata import stratum_rows
from .._table.helpers import IntervalEnd
from .single_run import SingleRun
from .stratified import Stratified

MOST_NESTS, COPIES = 10, 4
_SYNTHESIS = 5  # a separate stream of random numbers


def synthesized(
    source: SingleRun | Stratified, columns: Any, keep: Any, copies: int | None, seed: int
) -> tuple[CompletedTables, list[pd.DataFrame]]:
    """Return the synthetic tables, and for each of their nests the completed table behind it."""
    whole, is_split = source.tables, isinstance(source, Stratified)
    runs = list(source.strata.values()) if isinstance(source, Stratified) else [source]
    by = source.shared.by if isinstance(source, Stratified) else ()
    positions = (
        [*stratum_rows(whole.data, by).values()] if is_split else [np.arange(len(whole.data))]
    )
    plans = [run.fit.plan for run in runs]
    drawn = _drawn_columns(plans, whole.data, columns)
    released = _released_columns(
        plans[0], drawn, [*by, *as_names(() if keep is None else keep, "keep")]
    )

    if is_rigid := [name for name in drawn if any(_has_one_error_shape(p, name) for p in plans)]:
        warn(
            f"{listing(is_rigid)} will have the same shape of errors in every row. If the real "
            "spread or skew differs between groups, intervals cover too little. Impute with "
            "MixedMixture for a safer release"
        )

    nests = min(len(whole), MOST_NESTS) if whole.gaps else 1
    copies = check_count(
        "copies", (COPIES if whole.gaps else len(whole)) if copies is None else copies, 2
    )
    if nests == 1 and (whole.gaps or copies > len(whole)):
        raise ValueError(f"this needs a result of at least {2 if whole.gaps else copies} tables")
    real, order = whole.incomplete(), np.argsort(np.concatenate(positions))
    extremes = rare_extremes(real, drawn)
    tables = []
    for nest in range(nests):
        by_stratum = (
            _copies(run, nest, copies, drawn, extremes, [seed, _SYNTHESIS, number, nest], nests > 1)
            for number, run in enumerate(runs)
        )
        tables += [
            pd.concat(parts).iloc[order][released] for parts in zip(*by_stratum, strict=True)
        ]
    refuse_copies(real, tables, drawn)
    labels = np.arange(1, nests + 1) if whole.gaps else [COMPLETE]
    originals = [whole[nest][released].reset_index(drop=True) for nest in range(nests)]
    return _as_release(whole, tables, drawn, np.repeat(labels, copies)), originals


def _drawn_columns(plans: Sequence[Plan], data: pd.DataFrame, columns: Any) -> list[Hashable]:
    """Check the columns that are to be drawn afresh, in every stratum, and add their dependents."""
    reasons = [*map(synthesizable, plans)]
    if columns is None:
        columns = [name for name in data if not all(each[name] for each in reasons)]
    check_present(names := as_names(columns, "columns"), data, "synthesize")
    if not names:
        raise DataError("there is no column to synthesize")
    for name in names:
        if all(each[name] for each in reasons):
            raise DataError(f"{name!r} cannot be synthesized: {reasons[0][name]}")
    for plan in plans:
        refuse_lone_constants(plan, names)
    return list(dict.fromkeys(name for plan in plans for name in with_dependents(plan, names)))


def _has_one_error_shape(plan: Plan, name: Hashable) -> bool:
    """Return whether an amount is drawn from a regression, and not from a mixture."""
    model = plan.resolved
    return plan.table.by_name[name] in plan.table.numeric and not model.truncation


def _released_columns(plan: Plan, drawn: Sequence[Hashable], keep: Sequence[Hashable]) -> list:
    table = plan.table
    check_present(keep, table.input, "keep")
    ends = [each for each in table.helpers.values() if isinstance(each, IntervalEnd)]
    derivations = table.derivations
    shown = [
        *keep,
        *(
            name
            for each in keep
            if each in derivations.by_name
            for name in derivations.inputs(each)
        ),
    ]
    for end in ends:
        if end.column in drawn and (
            limits := [name for name in end.limit_columns if name in shown]
        ):
            raise DataError(f"{listing(limits)} would reveal the real values of {end.column!r}")
    wanted = {*drawn, *keep, *(table.design._columns if table.design else ())}
    wanted |= {
        name
        for name, kind in table.kinds.items()
        if kind != "ignore" and name not in derivations.by_name
    }
    wanted |= {name for name in derivations.by_name if {*derivations.inputs(name)} <= wanted}
    return [name for name in table.kinds if name in wanted]


def _copies(
    run: SingleRun,
    nest: int,
    count: int,
    columns: Sequence[Hashable],
    extremes: dict[Hashable, list[float]],
    seed: list[int],
    is_nested: bool,
) -> Iterator[pd.DataFrame]:
    """Yield one nest's synthetic tables, for the rows of one run."""
    fit, completed = run.fit, run.tables[nest]
    plan = plan_synthesis(fit, completed, columns)
    if not plan.has_gaps:  # in a stratum, every such column is constant
        yield from [completed] * count
        return
    if is_nested and fit.run:
        draws = list(parameters_given(fit, completed, run.tables.draws[nest], count, seed))
    else:  # every draw is then given the same complete table
        draws = [run.tables.draws[0]] * (count * (nest + 1)) if not fit.run else run.tables.draws
        draws = fit.posterior(draws)[1][count * nest :][:count]

    def attempts(number: int, draw: Draw) -> Iterator[pd.DataFrame]:
        for attempt in itertools.count():
            cells = fit.fill_from(plan, [draw], [*seed, number, attempt])
            yield CompletedTables.checked(plan, cells)[0]

    for number, draw in enumerate(draws):
        yield without_extremes(attempts(number, draw), extremes)


def _as_release(
    whole: CompletedTables, tables: list[pd.DataFrame], drawn: Sequence[Hashable], nests: np.ndarray
) -> CompletedTables:
    """Return tables whose input has the synthesized columns blank, and which hold no parameters."""
    data = whole.incomplete()[tables[0].columns].reset_index(drop=True)
    data.attrs = {
        key: {name: labels for name, labels in whole.data.attrs[key].items() if name in data}
        for key in (CODES, VARIABLES)
        if key in whole.data.attrs
    }
    for name in drawn:
        # Taken from a synthetic table, since a masked array keeps its values under the mask.
        data[name] = blank(tables[0][name].reset_index(drop=True), np.arange(len(data)))
    gaps = {
        name: np.flatnonzero(is_missing(data[name]))
        for name in data
        if name in (*drawn, *whole.gaps)
    }
    draws = [
        Draw({name: table[name].array.take(rows) for name, rows in gaps.items()}, {})
        for table in tables
    ]
    provenance = whole.provenance._replace(synthesized=tuple(drawn), nests=tuple(nests.tolist()))
    return CompletedTables(data, gaps, draws, list_changes(data, {}, {}), provenance)

"""Drawing the synthetic tables of a result, stratum by stratum and nest by nest."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.synthetic import COMPLETE
from ..._completed.tables import CompletedTables
from ..._core.errors import check_count
from ..._core.series import blank, is_missing
from ..._engine.chain_history import Draw
from ..._engine.fitted_model import Fit
from ..._engine.synthesis import parameters_given
from ..._plan.plan import Plan
from ..._plan.strata import stratum_rows
from ..._settings.classifications import reserved_columns
from ..._settings.features import Feature
from ..._settings.support import require
from ..single_run import SingleRun
from ..stratified import Stratified
from .contents import Contents, choose_contents
from .dependence import computed_from
from .extremes import Extremes, rare_extremes, refuse_extremes
from .judging import refuse_returning
from .packing import packed
from .stages import draw_table, in_new_clusters, stages_of

MOST_NESTS, COPIES = 10, 4
_SYNTHESIS, _LABELS = 5, 6  # separate streams of random numbers


def synthesized(
    source: SingleRun | Stratified, columns: Any, keep: Any, copies: int | None, seed: int
) -> tuple[CompletedTables, list[pd.DataFrame]]:
    """Return the synthetic tables, and for each of their nests the completed table behind it."""
    whole = source.tables
    runs = list(source.strata.values()) if isinstance(source, Stratified) else [source]
    by = source.shared.by if isinstance(source, Stratified) else ()
    positions = [*stratum_rows(whole.data, by).values()] if by else [np.arange(len(whole.data))]
    plans = [run.fit.plan for run in runs]
    require(plans[0].model, Feature.NEW_ROWS)
    contents = choose_contents(plans, by, whole.data, columns, keep)

    nests = min(len(whole), MOST_NESTS) if whole.gaps else 1
    copies = check_count(
        "copies", (COPIES if whole.gaps else len(whole)) if copies is None else copies, 2
    )
    if nests == 1 and (whole.gaps or copies > len(whole)):
        raise ValueError(f"this needs a result of at least {2 if whole.gaps else copies} tables")
    real, order = whole.incomplete(), np.argsort(np.concatenate(positions))
    extremes = rare_extremes(_once_a_unit(real, plans[0]), contents.drawn, plans[0].table.dates)
    by_stratum = (
        _tables_of(run, contents, nests, copies, extremes, [seed, _SYNTHESIS, number])
        for number, run in enumerate(runs)
    )
    released = [*contents.drawn, *contents.real]
    tables = [
        pd.concat([part[released] for part in parts]).iloc[order].reset_index(drop=True)
        for parts in zip(*by_stratum, strict=True)
    ]
    originals = [whole[nest].reset_index(drop=True) for nest in range(nests)]
    # A derived column is a function of other released columns, so it gives nothing more away.
    derived = computed_from(plans[0])
    judged = [name for name in contents.drawn if name not in derived]
    refuse_returning(real[judged], tables, originals[0][_informing(plans, by, contents.real)])
    for table in tables:
        refuse_extremes(table, extremes)
    labels = np.repeat(np.arange(1, nests + 1) if whole.gaps else [COMPLETE], copies)
    analysis, rng = plans[0].analysis, np.random.default_rng([seed, _LABELS])
    return packed(whole, contents, tables, labels.tolist(), analysis, rng), originals


def _once_a_unit(real: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Blank the repeats of each constant, lest one unit's extreme value seem shared by many."""
    real = real.copy()
    for name, group in plan.table.constants.items():
        if name in real:
            repeats = real.duplicated([group, name]).to_numpy() & ~is_missing(real[name])
            real[name] = blank(real[name], np.flatnonzero(repeats))
    return real


def _informing(
    plans: Sequence[Plan], by: Sequence[Hashable], real: Sequence[Hashable]
) -> list[Hashable]:
    """Return the real columns on which the draws depend, unlike an identifier that is kept."""
    used = {*by}
    for plan in plans:
        table = plan.table
        used.update(part.name for variable in table.modelled for part in variable.parts)
        used.update(
            reserved_columns(plan.model),
            table.groups,
            table.design._columns if table.design else (),
        )
    return [name for name in real if name in used]


def _tables_of(
    run: SingleRun, contents: Contents, nests: int, copies: int, extremes: Extremes, seed: list[int]
) -> Iterator[pd.DataFrame]:
    """Yield the synthetic tables of one run's rows, one nest after another."""
    fit, real, count = run.fit, contents.real, nests * copies
    stages = stages_of(fit, run.tables[0], contents.drawn, real, count)
    for nest in range(nests):
        completed = run.tables[nest]
        if nests > 1 and fit.run:
            first, stream = run.tables.draws[nest], [*seed, nest]
            own = list(parameters_given(fit, completed, first, copies, stream))
        elif any(stage.fit is fit and stage.columns for stage in stages):
            own = _posterior(fit, run.tables.draws, count)[nest * copies :]
        else:  # nothing here is left for this model to draw, so it need not be fitted
            own = [Draw({}, {})] * copies
        table = in_new_clusters(fit.plan, completed, real)
        for copy in range(copies):
            draws = [
                own[copy] if each is fit else _posterior(each, [], count)[nest * copies + copy]
                for each, _ in stages
            ]
            yield draw_table(stages, draws, table, real, extremes, [*seed, nest, copy])


def _posterior(fit: Fit, draws: list[Draw], count: int) -> list[Draw]:
    """Return draws of the parameters: the run's `draws`, or `count` from a model fitted now."""
    return fit.posterior(draws if fit.run else [Draw({}, {})] * count)[1]

"""Judging a model on the user's own table: hide observed cells, fit again, and compare.

This is Blackwell, Honaker and King's (2017) overimputation, by a fit that never saw the cells.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.names import as_names, check_present
from .._core.series import as_floats, holds_numbers, is_missing
from .._engine.executor import Runner
from .._engine.strata import stratum_seed
from .._plan.correcting.set_aside import with_dependent_cells, without
from .._plan.plan import Plan
from .._plan.strata import replanned, stratum_rows
from .._table.encoding import Blanked
from .._table.panel import unit_codes
from .running import run_plan
from .single_run import SingleRun
from .stratified import Stratified

LEAST_TABLES = 39  # whose range is a 95% interval
MOST_DRAWN = 200  # cells of a column that are kept for the plot
_HIDING = 5  # a separate stream of random numbers


def overimputed(
    source: SingleRun | Stratified, columns: Any, share: float, m: int, seed: int, runner: Runner
) -> pd.DataFrame:
    """Return a row for each column, on how well its hidden cells were imputed."""
    data = source.tables.data
    if isinstance(source, Stratified):
        runs, positions = (
            [*source.strata.values()],
            [*stratum_rows(data, source.shared.by).values()],
        )
    else:
        runs, positions = [source], [np.arange(len(data))]
    names = _names(columns, data, [run.fit.plan for run in runs])
    # A cell's lot depends on its place alone, so that any model is judged on the same cells.
    lots = {
        name: np.random.default_rng([seed, _HIDING, data.columns.get_loc(name)]).random(len(data))
        for name in data
    }
    found: dict[Hashable, list] = {name: [] for name in names}
    for number, (run, rows) in enumerate(zip(runs, positions, strict=True)):
        plan = run.fit.plan
        hidden = _hidden_cells(plan, names, {n: each[rows] for n, each in lots.items()}, share)
        if not hidden:
            continue
        request = replace(run.fit.request, m=m, seed=stratum_seed(seed, number))
        again = run_plan(_without(plan, hidden), "", request, runner)
        again.warn()
        drawn = [{n: table[n].array.take(hidden[n]) for n in hidden} for table in again.tables]
        for name in hidden.keys() & found.keys():
            cells = np.array([np.asarray(each[name], object) for each in drawn])
            found[name].append((rows[hidden[name]], cells))
    rows_by_name, details = {}, []
    for name, parts in found.items():
        if parts:
            places, cells = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
            observed = ~is_missing(
                data[name], np.r_[places, source.tables.gaps.get(name, [])].astype(int)
            )
            has_labels = source.kinds[name] == "nominal" and data[name].nunique() > 2
            has_labels |= not holds_numbers(data[name])
            rows_by_name[name], detail = _judged(data[name], places, cells, observed, has_labels)
            details.append({"column": str(name)} | detail)
    if not rows_by_name:
        raise DataError(f"a share of {share:g} hides no cell of {listing(names)}; raise it")
    table = pd.DataFrame(
        [*rows_by_name.values()], pd.Index([*rows_by_name], name="column", tupleize_cols=False)
    )
    table.attrs["cells"] = details
    return table


def _random_columns(plan: Plan) -> list[Hashable]:
    """Return the columns that the model draws: no helper, and none on which it conditions."""
    table = plan.table
    fixed = {*plan.model.given, *table.helpers, *(table.design._columns if table.design else ())}
    fixed.update(table.structure)
    return [part.name for each in table.modelled for part in each.parts if part.name not in fixed]


def _names(columns: Any, data: pd.DataFrame, plans: Sequence[Plan]) -> Sequence[Hashable]:
    random = {name for plan in plans for name in _random_columns(plan)}
    if columns is None:
        return [name for name in data if name in random]
    check_present(names := as_names(columns, "columns"), data, "overimpute")
    if others := [name for name in names if name not in random]:
        raise DataError(f"the model does not draw {listing(others)}, so cannot overimpute it")
    return names


def _hidden_cells(
    plan: Plan, names: Sequence[Hashable], lots: dict[Hashable, np.ndarray], share: float
) -> Blanked:
    """Return the cells whose lot is under `share`. A set of dummies is hidden together."""
    table, random = plan.table, _random_columns(plan)
    hidden: dict[Hashable, np.ndarray] = {}
    for variable in dict.fromkeys(table.variable_of(name) for name in names if name in random):
        parts = [part.name for part in variable.parts]
        is_open = ~np.any([is_missing(part.source, part.gaps) for part in variable.parts], 0)
        solved = (plan.solved[name] for name in parts if name in plan.solved)
        is_open[np.concatenate([plan.changes.position, *solved]).astype(int)] = False
        lot = pd.Series(lots[parts[0]])
        if variable.name in table.constants:  # any row that was left would give its unit's away
            is_open = ~np.any([is_missing(part.source, part.gaps) for part in variable.parts], 0)
            lot = lot.groupby(unit_codes(table.data, [table.constants[variable.name]])).transform(
                "first"
            )
        lot = lot[is_open]
        # The fit must still know every level, so each keeps one cell.
        levels = variable.codes()[is_open] if variable.labels else np.zeros(len(lot))
        rows = lot.index[(lot < share) & (lot < lot.groupby(levels).transform("max"))].to_numpy()
        hidden |= dict.fromkeys(parts, rows) if len(rows) else {}
    return hidden


def _without(plan: Plan, hidden: Blanked) -> Plan:
    """Return the plan with the `hidden` cells blanked, and the derived cells that reveal them."""
    table = plan.table
    hidden = with_dependent_cells(hidden, table.derivations)
    hidden = {**hidden, **table.lags.reading(hidden, table.previous)}
    gaps = {
        column.name: np.flatnonzero(
            is_missing(column.source, np.r_[column.gaps, hidden.get(column.name, [])].astype(int))
        )
        for column in table.columns
    }
    kinds = {column.name: column.choice for column in table.columns}
    rows = np.arange(len(table.data))
    plan = plan._replace(sizes=None, solved=without(plan.solved, hidden))
    return replanned(plan, rows, table.data.copy(), kinds, gaps)


def _judged(
    column: pd.Series, places: np.ndarray, cells: np.ndarray, observed: np.ndarray, has_labels: bool
) -> tuple[dict[str, float], dict[str, list]]:
    """Return a column's row, and what its plot needs. `cells` is tables × hidden cells.

    The score is E d(draw, truth) − ½ E d(draw, another draw). That is the continuous ranked
    probability score if d is the distance of amounts, and half Brier's if it tells labels apart.
    """
    # A table skips a hidden follow-up if it imputes another answer to its filter.
    is_usable = pd.notna(cells).sum(0) > 1
    places, cells = places[is_usable], cells[:, is_usable]
    if has_labels:
        codes, labels = pd.factorize(column)
        drawn = pd.Index(labels, dtype=object).get_indexer(cells.ravel()).reshape(cells.shape)
        return _judged_labels(codes[places], drawn, codes[observed], [*map(str, labels)])
    values, drawn = as_floats(column), np.where(pd.isna(cells), np.nan, cells).astype(float)
    truth, others = values[places], np.sort(values[observed])
    low, high = np.nanquantile(drawn, [0.025, 0.975], 0, method="weibull")
    means, below = np.nanmean(drawn, 0), np.searchsorted(others, truth)
    sums = np.r_[0, others.cumsum()]
    from_others = (truth * (2 * below - len(others)) + sums[-1] - 2 * sums[below]) / len(others)
    row = _row(
        covered=(low <= truth) & (truth <= high),
        bias=np.mean(means - truth),
        scores=np.nanmean(np.abs(drawn - truth), 0) - _half_mean_distance(np.sort(drawn, 0)),
        alone=from_others - _half_mean_distance(others[:, None]),
    )
    shown = np.linspace(0, len(truth) - 1, min(len(truth), MOST_DRAWN)).astype(int)
    parts = {"observed": truth, "mean": means, "low": low, "high": high}
    return row, {name: each[shown].tolist() for name, each in parts.items()}


def _half_mean_distance(ordered: np.ndarray) -> np.ndarray:
    """Return ½ E|X − X′| over distinct pairs in each sorted column, which may end in NaN."""
    counts, ranks = (~np.isnan(ordered)).sum(0), np.arange(1, len(ordered) + 1)[:, None]
    return np.nansum(ordered * (2 * ranks - counts - 1), 0) / np.maximum(counts * (counts - 1), 1)


def _judged_labels(
    truth: np.ndarray, drawn: np.ndarray, others: np.ndarray, labels: list[str]
) -> tuple[dict[str, float], dict[str, list]]:
    """Judge level codes. A cell's interval is its likeliest levels that together hold 95%.

    The truth counts as one more draw there, or a rare level would be missed for want of draws.
    """
    counts = np.array([(drawn == level).sum(0) for level in range(len(labels))])
    sizes, cells = np.maximum(counts.sum(0), 2), np.arange(len(truth))
    chances, margin = counts / sizes, np.bincount(others, minlength=len(labels)) / len(others)
    own, true_counts = chances[truth, cells], np.bincount(truth, minlength=len(labels))
    agreement = (counts * (counts - 1)).sum(0) / (sizes * (sizes - 1))
    row = _row(
        covered=(counts * (counts > counts[truth, cells] + 1)).sum(0) < 0.95 * (sizes + 1),
        bias=np.abs(chances.mean(1) - true_counts / len(truth)).sum() / 2,
        scores=(1 + agreement) / 2 - own,
        alone=(1 + margin @ margin) / 2 - margin[truth],
    )
    seen = np.flatnonzero(true_counts)
    given = np.bincount(truth, own, len(labels))[seen] / true_counts[seen]
    levels = [labels[level] for level in seen]
    return row, {"level": levels, "chance": given.tolist(), "share": margin[seen].tolist()}


def _row(covered: np.ndarray, bias: Any, scores: np.ndarray, alone: np.ndarray) -> dict[str, float]:
    return {
        "cells": len(covered),
        "coverage": covered.mean(),
        "bias": bias,
        "score": scores.mean(),
        "score_alone": alone.mean(),
        "skill": 1 - scores.mean() / alone.mean() if alone.mean() > 0 else np.nan,
    }

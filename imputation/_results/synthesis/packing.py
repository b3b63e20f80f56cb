"""Putting synthetic tables into the form that is stored, with nothing else of the real table."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._completed.tables import CompletedTables, Provenance
from ..._core.attrs import CODES, VARIABLES
from ..._core.series import blank, is_missing
from ..._engine.chain_history import Draw
from ..._formulas.analysis import Analysis
from ..._plan.correcting.faulty_cells import list_changes
from ..._settings.multilevel.groups import Group, memberships
from .contents import Contents


def packed(
    whole: CompletedTables,
    contents: Contents,
    tables: Sequence[pd.DataFrame],
    nests: Sequence[int],
    analysis: Analysis | None,
    rng: np.random.Generator,
) -> CompletedTables:
    """Return the `tables` of a release, whose input has the drawn columns blank.

    Everything is built from those tables, and only the positions of gaps from the real ones,
    `whole`. So no row label, replaced cell, unused level or parameter comes along.
    """
    rows = np.arange(len(whole.data))
    columns: dict[Hashable, pd.Series] = {}
    gaps, codes = {}, {}
    draws = [Draw({}, {}) for _ in tables]
    for name in whole.data:
        if name in contents.relabelled:
            columns[name] = _relabelled(whole.data, name, rng)
        if name not in tables[0]:
            continue
        versions = _without_unused_levels([table[name] for table in tables])
        first = versions[0]
        if name in contents.drawn or name in whole.gaps:
            gaps[name] = rows if name in contents.drawn else whole.gaps[name]
            first = blank(first, gaps[name])
            for draw, cells in zip(draws, versions, strict=True):
                draw.cells[name] = _scrubbed(cells).array.take(gaps[name])
        columns[name] = _scrubbed(first)
        if pairs := whole.data.attrs.get(CODES, {}).get(name):
            held = {value for cells in versions for value in cells.dropna().unique()}
            codes[name] = [pair for pair in pairs if held.intersection(pair)]
    data = pd.concat(columns.values(), axis=1)
    data.columns = pd.Index(list(columns), name=whole.data.columns.name)
    labels: dict[str, Any] = {CODES: codes, VARIABLES: whole.data.attrs.get(VARIABLES, {})}
    data.attrs = {
        key: {name: label for name, label in by_column.items() if name in data}
        for key, by_column in labels.items()
        if key in whole.data.attrs
    }
    provenance = Provenance(
        design=whole.provenance.design,
        left_blank=tuple(name for name in whole.provenance.left_blank if name in data),
        synthesized=tuple(contents.drawn),
        nests=tuple(nests),
        relabelled=tuple(contents.relabelled),
        groups=whole.provenance.groups,
        time=whole.provenance.time,
        time_order=whole.provenance.time_order,
    )
    release = CompletedTables(data, gaps, draws, list_changes(data, {}, {}), provenance)
    # The knots and scalings that the analysis learnt from the real table hold real values.
    relearnt = analysis and analysis._fixed_by(release[0])
    return replace(release, provenance=provenance._replace(analysis=relearnt))


def _relabelled(data: pd.DataFrame, name: Hashable, rng: np.random.Generator) -> pd.Series:
    """Return a column of cluster ids with the clusters numbered at random."""
    clusters = memberships(Group([name]), data)[0][:, 0]
    numbers = 1 + rng.permutation(clusters.max() + 1)
    return pd.Series([f"group {number}" for number in numbers[clusters]])


def _without_unused_levels(versions: list[pd.Series]) -> list[pd.Series]:
    """Return a column's version in each table, without the categories that none of them holds."""
    if not isinstance(versions[0].dtype, pd.CategoricalDtype):
        return versions
    held = {level for cells in versions for level in cells.dropna().unique()}
    levels = versions[0].cat.categories
    return [cells.cat.set_categories(levels[levels.isin(held)]) for cells in versions]


def _scrubbed(cells: pd.Series) -> pd.Series:
    """Return a copy with nothing under its gaps, where a nullable array keeps former values."""
    positions = np.where(is_missing(cells), -1, np.arange(len(cells)))
    return pd.Series(cells.array.take(positions, allow_fill=True), dtype=cells.dtype)

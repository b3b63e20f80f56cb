"""The sampler that edits a table's faulty rows within a mixture's chain."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from imputax.samplers import Sampler
from imputax.samplers._constraints.editing import Reports
from imputax.samplers._core.padded_sizes import round_up
from imputax.samplers._wrappers.editing import edit

from .._core.series import as_amounts, is_missing
from .._regions.base import Region
from .._table.columns import Categories, Numbers, match_levels
from .._table.transforms.scale import NEGLIGIBLE

Odds = Mapping[Hashable, np.ndarray]  # by column, each row's prior odds of a wrong cell, or zero
MOST_DITHER = 0.1  # in standard deviations, over which a reported value's ties are spread


def with_editing(sampler: Sampler, region: Region, odds: Odds) -> Sampler:
    """Add editing to a sampler for which the suspect cells are gaps."""
    table, (recording, circuit, drawn_codes) = region.table, region.compiled_rules()
    count, nothing = len(table.data), np.zeros(len(table.data))
    faulty = np.flatnonzero(np.any([*odds.values()], 0))
    rows = np.resize(faulty, round_up(len(faulty)))

    codes, by_cell = table.codes[rows].copy(), []
    amounts = table.amounts[rows].copy()
    for index, column in enumerate(table.numeric):
        is_suspect = odds.get(column.name, nothing)[rows] > 0
        amounts[is_suspect, index] = as_amounts(column.source)[rows[is_suspect]]
        if column.labels:
            known = np.where(np.isnan(amounts[:, index]), -1, amounts[:, index] != 0)
            codes[:, table.categorical.index(column)] = known
    for index in drawn_codes:
        levelled, chances = table.categorical[index], np.zeros(len(rows))
        if isinstance(levelled, Categories) and levelled.name in odds:
            cells, chances = levelled.source.iloc[rows], odds[levelled.name][rows]
            reported = np.where(is_missing(cells), -1, match_levels(levelled.labels, cells))
            codes[:, index] = np.where(chances > 0, reported, codes[:, index])
            chances = chances * (codes[:, index] >= 0)
        by_cell.append(chances)
    by_cell += [odds.get(column.name, nothing)[rows] for column in table.numeric]

    values = _values(amounts, table.numeric, recording)
    indices = np.where(np.arange(len(rows)) < len(faulty), rows, count).astype(np.int32)
    # The rows that only pad the arrays have no suspect cell, so that they count for nothing.
    fields = (
        codes[:, drawn_codes],
        amounts,
        values,
        np.transpose(by_cell) * (indices < count)[:, None],
        np.array(_resolution(region, np.asarray(recording.balances))),
    )
    return edit(sampler, indices, Reports._make((*fields, recording, circuit)))


def _values(amounts: np.ndarray, columns: list[Numbers], recording: Any) -> np.ndarray:
    """Return the reported amounts on the model's scale, dithered as the other rows' are."""
    values, rng = np.empty(amounts.shape), np.random.default_rng(0)
    floors = np.array([column.scale.low / 2 for column in columns])
    is_too_low = (np.asarray(recording.transform.knee) > 0) & (amounts <= 0)
    usable = jnp.asarray(np.where(is_too_low, floors, amounts))
    centres, stretches = (
        np.asarray(recording.values_of(usable)),
        np.asarray(recording.stretch(usable)),
    )
    for index, column in enumerate(columns):
        widths = stretches[:, index] * (1 if recording.whole[index] else column.scale.step) / 2
        widths = np.clip(np.nan_to_num(widths, posinf=0), NEGLIGIBLE, MOST_DITHER)
        is_spike = bool(column.labels) & (amounts[:, index] == 0)
        values[:, index] = np.where(
            is_spike, np.nan, centres[:, index] + rng.uniform(-widths, widths)
        )
    return values


def _resolution(region: Region, balances: np.ndarray) -> float:
    """Return the width within which a balance counts as holding: its slack, or its rounding."""
    columns = [
        each for each, used in zip(region.table.numeric, balances.T, strict=True) if used.any()
    ]
    atoms = (getattr(rule.tree, "slack", 0.0) for rule in region.rules)
    steps = (each.scale.step or 1e-7 * np.nanmedian(np.abs(each.amounts)) for each in columns)
    return float(max(2 * max(atoms, default=0), min(steps, default=1), 1e-12))

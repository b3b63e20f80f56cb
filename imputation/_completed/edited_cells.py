"""From the suspect cells of an edited table to those that some completed table has changed."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._engine.chain_history import Draw

Gaps = dict[Hashable, np.ndarray]


def changed_only(
    data: pd.DataFrame, gaps: Gaps, draws: list[Draw], suspects: pd.DataFrame
) -> tuple[Gaps, list[Draw], pd.DataFrame]:
    """Return the gaps, draws and changes without the suspect cells that every table has kept.

    A change's `probability` is the share of the tables that differ from the reported value.
    """
    probabilities, is_gap = np.zeros(len(suspects)), {}
    for name, places in suspects.groupby(suspects.column.to_numpy(), sort=False).indices.items():
        rows = suspects.position.to_numpy()[places]
        reported, cells = data[name].iloc[rows].astype(object), gaps[name].searchsorted(rows)
        drawn = (
            pd.Series(draw.cells[name].take(cells), reported.index).astype(object) for draw in draws
        )
        probabilities[places] = np.mean(
            [each.where(each.notna(), None).to_numpy() != reported.to_numpy() for each in drawn], 0
        )
        is_gap[name] = ~np.isin(gaps[name], rows[probabilities[places] == 0])

    def narrowed(by_column: dict) -> dict:
        kept = {name: each[is_gap.get(name, slice(None))] for name, each in by_column.items()}
        return {name: each for name, each in kept.items() if len(each)}

    changes = suspects.assign(probability=probabilities)[probabilities > 0].reset_index(drop=True)
    return narrowed(gaps), [Draw(narrowed(draw.cells), draw.parameters) for draw in draws], changes

"""Recognising cluster-level columns: those that have one value in each cluster."""

import itertools
import math
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._table.columns import Column
from ..._table.encoding import Encoding
from ..._table.inference.constants import lacking_repeats
from .groups import Group, memberships

# A column is recognised as constant only if chance would make it so less often than this.
CHANCE = 1e-4
NESTED = 0.75  # the share of a group's clusters that must each lie within one of a coarser group


def observed_rows(column: Column, members: np.ndarray) -> np.ndarray:
    """Return, for each cluster, a row in which the column is observed, or −1 if there is none."""
    seen = np.delete(np.arange(len(members)), np.r_[column.gaps, column.unseen])[::-1]
    rows = np.full(members.max() + 1, -1)
    rows[members[seen]] = seen
    return rows


def cluster_levels(
    fitted: Encoding, groups: Sequence[Group], given: Collection[Hashable]
) -> dict[Hashable, int | None]:
    """Return `cluster_level_of` each modelled variable but the given ones, by name."""
    members = [memberships(group, fitted.data)[0] for group in groups]
    drawn = (column for column in fitted.modelled if groups and column.name not in given)
    return {column.name: cluster_level_of(column, groups, members) for column in drawn}


def cluster_level_of(
    column: Column, groups: Sequence[Group], members: Sequence[np.ndarray]
) -> int | None:
    """Return the index of the group within whose clusters a column is constant, or `None`.

    A group that declares the column constant comes first, and then the one with the fewest
    clusters.
    """
    labels = pd.factorize(column.source)[0]
    labels[column.gaps] = -1
    counts = np.bincount(labels[labels >= 0])
    if not counts.sum():  # it is known only by its intervals
        return None
    surprise = -math.log((counts**2).sum() / counts.sum() ** 2)  # −log P(two rows match)
    candidates = {}
    for index, (group, slots) in enumerate(zip(groups, members, strict=True)):
        declared = any(part.name in (group.constant or ()) for part in column.parts)
        if slots.shape[1] > 1 or not (declared or group.constant is None):
            continue
        examples = observed_rows(column, slots[:, 0])
        differs = (labels >= 0) & (labels != labels[examples][slots[:, 0]])
        if declared and differs.any():
            raise DataError(
                f"column {column.name!r} is declared constant within {group._name!r}, but rows "
                f"{listing(column.source.index[differs])} differ from others of their cluster; "
                "correct them, or take it out of constant"
            )
        repeats = counts.sum() - np.count_nonzero(examples >= 0)
        evidence = repeats * surprise + lacking_repeats(labels >= 0, slots[:, 0])
        if declared or (not differs.any() and evidence > -math.log(CHANCE)):
            candidates[index] = (not declared, len(examples))
    return min(candidates, key=candidates.__getitem__, default=None)


def nested_pairs(members: Sequence[np.ndarray]) -> list[tuple[int, int]]:
    """Return the pairs (finer, coarser) of groups, by index, given each group's rows × slots.

    A few clusters may straddle coarser ones, as pupils do who change school.
    """
    single = {index: slots[:, 0] for index, slots in enumerate(members) if slots.shape[1] == 1}
    return [
        (finer, coarser)
        for finer, coarser in itertools.permutations(single, 2)
        if single[finer].max() > single[coarser].max()
        and (pd.Series(single[coarser]).groupby(single[finer]).nunique() == 1).mean() >= NESTED
    ]

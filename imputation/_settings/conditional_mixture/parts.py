"""Sets of columns that are never observed together, as in files that have been stacked."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._table.columns import Column
from ..._table.encoding import Encoding

# A column is shared by all parts if this share of the rows has it, along with every other column.
SHARED = 0.8


class Part(NamedTuple):
    own: list[Hashable]
    shared: list[Hashable]

    @property
    def names(self) -> list[Hashable]:
        return self.own + self.shared

    def rows(self, table: Encoding) -> np.ndarray:
        """Whether each row informs this part."""
        gaps = np.concatenate([table.by_name[name].gaps for name in self.own])
        return np.bincount(gaps, minlength=len(table.data)) < len(self.own)


def split_parts(columns: Sequence[Column], rows: int) -> tuple[list[Part], list[tuple]]:
    """The parts, and the names of any pairs within a part that are still never seen together."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    seen = np.ones((len(columns), rows), np.float32)
    for own, column in zip(seen, columns, strict=True):
        own[column.gaps] = 0
    together = seen @ seen.T > 0
    shared = together.all(1) & (seen.mean(1) >= SHARED)
    count, labels = connected_components(together & ~shared & ~shared[:, None], directed=False)
    sets = [own for label in range(count) if (own := (labels == label) & ~shared).any()]
    if len(sets) < 2:
        sets, shared = [np.ones(len(columns), bool)], np.zeros(len(columns), bool)

    def among(chosen: np.ndarray) -> list[Hashable]:
        return [column.name for column in itertools.compress(columns, chosen)]

    apart = np.argwhere(np.triu(~together & (labels[:, None] == labels)))
    parts = [Part(among(own), among(shared)) for own in sets]
    return parts, [(columns[a].name, columns[b].name) for a, b in apart]

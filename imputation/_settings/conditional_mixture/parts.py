"""Finding sets of columns that are never observed together, as in data fusion.

The data say nothing of how such sets are related, so each is modelled separately, as one *part*.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._table.columns import Column
from ..._table.encoding import Encoding

# A column is shared by all parts if this share of the rows has it, along with every other column.
SHARED = 0.8


class Part(NamedTuple):
    """The columns of one separate model: those that only it has, and those that all parts share."""

    exclusive: list[Hashable]
    shared: list[Hashable]

    @property
    def names(self) -> list[Hashable]:
        return self.exclusive + self.shared

    def rows(self, table: Encoding) -> np.ndarray:
        """Mark the rows that inform this part: those with a value in an exclusive column."""
        gaps = np.concatenate([table.by_name[name].gaps for name in self.exclusive])
        return np.bincount(gaps, minlength=len(table.data)) < len(self.exclusive)


def split_parts(columns: Sequence[Column], rows: int) -> tuple[list[Part], list[tuple]]:
    """Return the parts, and the pairs of columns within a part that are never observed together."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    seen = np.ones((len(columns), rows), np.float32)
    for observed, column in zip(seen, columns, strict=True):
        observed[column.gaps] = 0
    together = seen @ seen.T > 0
    shared = together.all(1) & (seen.mean(1) >= SHARED)
    count, labels = connected_components(together & ~shared & ~shared[:, None], directed=False)
    sets = [members for label in range(count) if (members := (labels == label) & ~shared).any()]
    if len(sets) < 2:
        sets, shared = [np.ones(len(columns), bool)], np.zeros(len(columns), bool)

    def among(chosen: np.ndarray) -> list[Hashable]:
        return [column.name for column in itertools.compress(columns, chosen)]

    apart = np.argwhere(np.triu(~together & (labels[:, None] == labels)))
    parts = [Part(among(members), among(shared)) for members in sets]
    return parts, [(columns[a].name, columns[b].name) for a, b in apart]

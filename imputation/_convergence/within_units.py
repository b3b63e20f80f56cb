"""The statistics of a completed table that say how it varies within its units and over time.

A table's overall means and correlations can mix while these do not.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from imputax.samplers._core.sampler import Quantities

from .._table.columns import Column
from .._table.encoding import Encoding
from .._table.panel import unit_codes

INTRACLASS, WITHIN, LAGGED = "intraclass correlation", "within correlation", "lag-one correlation"
QUANTITIES = (INTRACLASS, WITHIN, LAGGED)


class WithinUnits:
    """Intraclass correlations, and correlations within units at lags of none and one.

    Args:
        table: the encoded table, which has groups or a time.
        columns: the column of each score.
        names: the label of each.
        watched: the columns whose statistics are wanted.
        pairs: by label, the scores whose correlation is wanted.
    """

    def __init__(
        self,
        table: Encoding,
        columns: Sequence[Column],
        names: Sequence[str],
        watched: Sequence[Column],
        pairs: dict[str, tuple[int, int]],
    ) -> None:
        self._groups = {name: unit_codes(table.data, [name]) for name in table.groups}
        self._units = unit_codes(table.data, table.groups)
        varying = {k for k, column in enumerate(columns) if column.name not in table.constants}
        self._watched = {names[k]: k for k in sorted(varying) if columns[k] in watched}
        self._pairs = {label: p for label, p in pairs.items() if table.groups and {*p} <= varying}
        later = np.flatnonzero(table.previous >= 0)
        self._steps = np.array([table.previous[later], later])

    def __call__(self, scores: np.ndarray) -> tuple[Quantities, Quantities]:
        """Return the statistics of scores × rows, and their complete-data variances.

        Each is a ratio of sums over units, whose spread gives its variance.
        """
        found: Quantities = {}
        variances: Quantities = {}
        for quantity, label, over, under, labels in self._ratios(scores):
            total = under.sum() or 1.0
            ratio = over.sum() / total
            influence = over - ratio * under
            influence = np.bincount(labels, influence) if labels.any() else influence
            found.setdefault(quantity, {})[label] = ratio
            variances.setdefault(quantity, {})[label] = float(influence @ influence) / total**2
        return found, variances

    def _ratios(
        self, scores: np.ndarray
    ) -> Iterator[tuple[str, str, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each statistic's quantity and label, and its rows' two terms and clusters."""
        for group, labels in self._groups.items():
            sizes = np.bincount(labels)[labels]
            for name, k in self._watched.items():
                # Each row is paired with the others of its cluster.
                others = np.bincount(labels, scores[k])[labels] - scores[k]
                products = scores[k] * others / np.maximum(sizes - 1, 1)
                yield (
                    INTRACLASS,
                    f"{name} | {group}",
                    products,
                    scores[k] ** 2 * (sizes > 1),
                    labels,
                )
        units, needed = self._units, {*self._watched.values()}.union(*self._pairs.values())
        counts = np.bincount(units)
        within = {k: scores[k] - (np.bincount(units, scores[k]) / counts)[units] for k in needed}
        for label, pair in self._pairs.items():
            x, y = (within[k] / (np.linalg.norm(within[k]).round(9) or np.inf) for k in pair)
            yield WITHIN, label, x * y, (x**2 + y**2) / 2, units
        for name, k in self._watched.items() if self._steps.size else ():
            x, y = within[k][self._steps]
            yield LAGGED, name, x * y, (x**2 + y**2) / 2, units[self._steps[0]]

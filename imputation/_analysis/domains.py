"""The rows of each completed table that an analysis is about."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.names import check_present
from .._formulas.formula import Formula
from .._rules.conditions import in_words, rows_meeting


class Domain(Sequence[pd.DataFrame]):
    """The tables, each with only the rows that meet a condition and skipped none of some columns.

    Those rows may differ from table to table. A design's variances need the others too, so `part`
    also gives their positions in the whole sample.

    Attributes:
        whole: the tables with all their rows.
    """

    def __init__(
        self, tables: Sequence[pd.DataFrame], rows: Any, follow_ups: Sequence[Hashable] = ()
    ) -> None:
        self.whole, self._follow_ups = tables, list(follow_ups)
        self._meets = rows_meeting(rows, tables)
        if len(empty := np.flatnonzero(~self._meets.any(1))):
            raise DataError(f"no row meets {in_words(rows)!r} in tables {listing(empty + 1)}")

    def __len__(self) -> int:
        return len(self.whole)

    def __getitem__(self, index: Any) -> Any:
        return self.part(index)[1]

    def part(self, index: int) -> tuple[np.ndarray, pd.DataFrame]:
        """Return the positions of one table's rows in the whole sample, and those rows."""
        table = self.whole[index]
        inside = self._meets[index] & table[self._follow_ups].notna().all(axis=1).to_numpy()
        positions = np.flatnonzero(inside)
        return positions, table if inside.all() else table.take(positions)

    def parts(self) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
        return map(self.part, range(len(self)))

    def check_complete(self, names: Sequence[Hashable], skipped: Collection[Hashable]) -> None:
        """Refuse a column that is absent, or has gaps that no skip explains."""
        check_present(names, self[0], "the request")
        for table in self if (asked := [name for name in names if name not in skipped]) else ():
            if incomplete := [name for name in asked if table[name].hasnans]:
                raise DataError(f"{listing(incomplete)} was not imputed and still has gaps")


def outcomes_within(formula: Formula, whole: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """Return some rows' outcomes. All the rows say which status is the event, as few may not."""
    known = np.flatnonzero(whole[[*formula.columns.values()]].notna().all(axis=1))
    return formula.matrices(whole.take(known))[0].take(known.searchsorted(rows))


def group_rows(table: pd.DataFrame, by: Sequence[Hashable]) -> dict[tuple, np.ndarray]:
    """Return the positions of each group's rows, by its labels, in their order."""
    if not by:
        return {(): np.arange(len(table))}
    keys = [table[name].reset_index(drop=True) for name in by]
    grouped = pd.Series(np.arange(len(table))).groupby(keys, observed=True)
    return {labels: rows.to_numpy() for labels, rows in grouped}

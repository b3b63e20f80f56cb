"""The observed cells that are blanked because their rows cannot meet the rules."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from ..._core.errors import DataError, nearest
from ..._regions.base import Region
from ..._regions.error_localisation import localise
from ..._rules.check import bind, broken
from ..._rules.tree import Rule
from ..._table.encoding import Blanked, Encoding
from ..._table.kinds import Choice
from ..editing import lasting_kinds, suspect_cells
from ..request import FaultBlanking

# Blanking can change a column's kind, and with it what is possible, so it is repeated.
MOST_PASSES = 5


class FaultyCells:
    """The cells that have been blanked so far.

    A row is faulty if it breaks a rule, or if no values for its gaps could meet all the rules.

    Attributes:
        blanked: their positions.
        reasons: by row, the rules that it could not meet.
    """

    def __init__(self, blanking: FaultBlanking | None) -> None:
        self.blanked: dict[Hashable, np.ndarray] = {}
        self.reasons: dict[int, list[Rule]] = {}
        self._blanking = blanking
        self._tables: list[Encoding] = []  # one for each pass that found a faulty row

    def kinds(self) -> dict[Hashable, Choice]:
        """Return the kinds that must outlast the blanking, if the chain may restore the cells."""
        is_edited = self._blanking and self._blanking.by_model and self.blanked
        return lasting_kinds(self._tables[0], self.blanked) if is_edited else {}

    def blank_more(self, table: Encoding, region: Region) -> bool:
        """Blank cells in each faulty row, or raise an error. Return whether there was one."""
        blanking, gaps = self._blanking, {column.name: column.gaps for column in table.columns}
        values = bind(region.rules, table.with_known_levels(table.data), gaps)
        violations = broken(region.rules, values, pending=True)
        region.check_consistent()
        faults: dict[int, list[Rule]] = {int(row): [] for row in region.stuck_rows()}
        for row, rule in violations:
            faults.setdefault(row, []).append(rule)
        if not faults:
            return False
        if blanking is None or len(self._tables) == MOST_PASSES or not region.editable:
            raise region.violation(violations, advise=blanking is None)
        self._tables.append(table)
        faults = dict(sorted(faults.items()))
        weights = np.array([blanking.reliability.get(c.name, 1.0) for c in region.editable], float)
        if blanking.by_model:
            blanks = suspect_cells(region, faults, weights)
        else:
            blanks = localise(region, faults, weights, blanking.rng)
        if not blanks.any(1).all():
            raise region.violation(violations, advise=False)
        for row, broken_rules in faults.items():
            self.reasons.setdefault(row, []).extend(broken_rules or region.conflict(row))
        for column, is_blanked in zip(region.editable, blanks.T, strict=True):
            if len(rows := np.array(list(faults))[is_blanked]):
                self.blanked[column.name] = np.union1d(self.blanked.get(column.name, rows), rows)
        return True


def check_reliability(weights: Mapping[Hashable, float], data: pd.DataFrame) -> None:
    """Refuse a weight that is not positive, or is for no column."""
    for name, weight in weights.items():
        if name not in data.columns:
            raise DataError(f"reliability names no column {name!r}; {nearest(name, data.columns)}")
        if not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
            raise ValueError(f"the reliability of {name!r} must be positive, not {weight!r}")


def list_changes(
    data: pd.DataFrame, blanked: Blanked, reasons: dict[int, list[Rule]]
) -> pd.DataFrame:
    """Return the table of blanked cells, each with its old value and the rules its row broke."""
    cells = sorted(
        (row, data.columns.get_loc(name)) for name, rows in blanked.items() for row in rows
    )
    rows, column_indices = np.array(cells, int).reshape(-1, 2).T
    return pd.DataFrame(
        {
            "row": data.index.to_flat_index()[rows],
            "position": rows,
            "column": data.columns.to_flat_index()[column_indices],
            "old_value": pd.Series([data.iat[cell] for cell in cells], dtype=object),
            "rules": pd.array(
                ["; ".join(dict.fromkeys(r.text for r in reasons[row])) for row in rows], "str"
            ),
        }
    )

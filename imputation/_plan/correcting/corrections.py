"""All that is changed in a table so that every row can agree with its rules and derived values.

Whether a row can depends on the columns' kinds, and those depend on the cells that remain. So a
table is encoded, checked and corrected in turn, until a check finds nothing:

    corrections = Corrections(data, ...)
    while True:
        table, region = ...  # from corrections.rows and corrections.gaps
        if not corrections.blank_more(table, model, region):
            break
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._regions.base import Region
from ..._settings.base import Model
from ..._table.derivations import Derivations
from ..._table.encoding import Blanked, Encoding
from ..._table.kinds import Choice
from ..plan import Plan
from ..request import FaultBlanking
from .derived_values import DerivedValues
from .faulty_cells import FaultyCells, check_reliability, list_changes
from .lagged_values import LaggedValues
from .looked_up import Found, look_up, with_cells
from .set_aside import wild_cells


class Corrections:
    """The cells of one table that are solved, blanked or set aside.

    Args:
        data: the table.
        blanking: how to blank faulty cells, or `None` to raise a `ViolationError` for them.
        derivations: its derived columns, if their recorded values are to be kept true.
        passed_through: the columns whose gaps must stay.
        gaps: observed cells that count as gaps from the start.
        wild: the cells to set aside, if they are known. Else they are sought last of all.
        staying: the gaps that are left blank. If it is given, others that a finer column fixes are
            solved.
        known: the gaps that are solved from the start, from other rows of their groups.
        lagged: what the recorded lagged values of `data` solve and contradict, if it has any.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        blanking: FaultBlanking | None = None,
        derivations: Derivations | None = None,
        passed_through: Sequence[Hashable] = (),
        gaps: Blanked | None = None,
        wild: Blanked | None = None,
        staying: Blanked | None = None,
        known: Found | None = None,
        lagged: LaggedValues | None = None,
    ) -> None:
        self._known, self._lagged = [*(known or ()), *(lagged.found if lagged else ())], lagged
        data = with_cells(lagged.rows if lagged else data, self._known)
        self._data, self._blanking, self._gaps = data, blanking, gaps or {}
        self._faulty = FaultyCells(blanking)
        self._wild, self._staying = wild, staying
        self._found: Found = []
        self._derived = None
        if derivations and derivations.by_name:
            self._derived = DerivedValues(data, derivations, blanking, passed_through)
        if blanking:
            check_reliability(blanking.reliability, self.rows)

    @property
    def rows(self) -> pd.DataFrame:
        """The table with its solved cells."""
        return with_cells(self._derived.rows if self._derived else self._data, self._found)

    @property
    def gaps(self) -> Blanked:
        """The cells of `rows` that count as gaps, though they hold a value."""
        gaps: dict[Hashable, np.ndarray] = {}
        for cells in (
            self._gaps,
            self._derived.gaps if self._derived else {},
            self._faulty.blanked,
            self._lagged.blanked(self._changed) if self._lagged else {},
            self._wild or {},
        ):
            for name, rows in cells.items():
                gaps[name] = np.union1d(gaps.get(name, rows), rows)
        return gaps

    @property
    def _changed(self) -> Blanked:
        """The observed cells that were blanked for breaking a rule or a derived value."""
        derived, faulty = self._derived.blanked if self._derived else {}, self._faulty.blanked
        return {n: np.union1d(derived.get(n, []), faulty.get(n, [])) for n in (*derived, *faulty)}

    @property
    def edits(self) -> bool:
        """Whether the chain is to decide which of the blanked cells are wrong."""
        return bool(self._blanking and self._blanking.by_model)

    def kinds(self) -> dict[Hashable, Choice]:
        """Return the kinds that blanking must not change."""
        return self._faulty.kinds()

    def blank_more(self, table: Encoding, model: Model, region: Region | None) -> bool:
        """Check the encoded rows, and correct them further. Return whether that was needed."""
        if region and self._faulty.blank_more(table, region):
            return True
        rules = region.rules if region else ()
        if self._derived and self._derived.blank_more(table, rules, self._faulty.blanked):
            self._faulty = FaultyCells(self._blanking)  # other cells may now be the faulty ones
            return True
        if self._staying is not None and (found := look_up(table, self._staying)):
            self._found += found
            return True
        if self._wild is None:
            self._wild = wild_cells(table, rules, [*model.given, *table.structure])
            return bool(self._wild)
        return False

    def changes(self) -> pd.DataFrame:
        """Return the blanked cells, as `Imputations.changes` lists them."""
        changes = list_changes(self.rows, self._faulty.blanked, self._faulty.reasons)
        others = [self._lagged.changes(self._changed)] if self._lagged else []
        if self._derived:
            others.append(list_changes(self._data, self._derived.blanked, self._derived.reasons))
        if not others:
            return changes
        both = pd.concat([*others, changes])
        return both.sort_values("position", kind="stable", ignore_index=True)

    def noted_in(self, plan: Plan) -> Plan:
        """Return the plan with its solved cells, and with editing if the chain is to decide."""
        solved, blanking = dict(self._derived.solved if self._derived else {}), self._blanking
        for name, rows, _ in (*self._known, *self._found):
            kept = np.setdiff1d(rows, self.gaps.get(name, []))
            solved[name] = np.union1d(solved.get(name, kept), kept)
        plan = plan._replace(solved=solved, set_aside=self._wild or {})
        return plan.edited(blanking.reliability if blanking and self.edits else None)

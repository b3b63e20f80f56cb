"""A table's follow-ups: where they are answered, and blanking them where they are skipped."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from imputax.samplers._constraints.skips import Answers

from .._core.errors import RuleError, listing
from .._core.series import blank
from .._rules.check import UNKNOWN, Verdicts, bind
from .._rules.skips import Reading, Routing, demanded, guards, plain
from .._rules.tree import Missing, Not, Rule, naming
from .._table.columns import Column, Constant
from .._table.encoding import Cells, Encoding


def check_routing(routing: Routing) -> None:
    """Refuse what a completed table could meet only by chance, or in more than one way."""
    if routing.cycle:
        raise RuleError(
            f"the skips go round in a circle through {listing(routing.cycle[1:])}, so none of "
            "them can be decided first; state each in terms of earlier questions"
        )
    for rule, skips in routing.skips.items():
        trees = [*routing.clauses[rule], *(Not(skip.condition) for skip in skips)]
        for atom, tree in ((atom, own) for own in trees for atom in demanded(plain(own))):
            if not isinstance(atom, Missing) or guards(atom, tree):
                continue
            if atom.column not in routing.conditions:
                with naming(rule):
                    raise RuleError(
                        f"no skip blanks {atom.column!r}, so no completed table lacks it; state "
                        f"one as 'if ... then {atom.column} is missing'"
                    )


class FollowUps:
    """Columns that apply to the same rows form a set, whose `condition` is a wire or a node."""

    def __init__(self, reading: Reading[int]) -> None:
        self.routing, sets = reading.routing, dict[int, list[str]]()
        for name in self.routing.conditions:
            sets.setdefault(reading.applies(name), []).append(name)
        self.conditions, self.sets = list(sets), list(sets.values())

    def editable(self, table: Encoding) -> list[Column]:
        """Where faulty cells can be blanked: the modelled columns, then constant follow-ups."""
        skipped = (table.by_text[name] for name in self.routing.conditions)
        return table.modelled + [column for column in skipped if isinstance(column, Constant)]

    def answered(
        self, table: Encoding, name: str, rows: np.ndarray, blanks: np.ndarray | None = None
    ) -> np.ndarray:
        """Whether these rows have the column, once these cells of editable ones are blanked."""
        column = table.by_text[name]
        seen = ~np.isin(rows, column.gaps)
        if blanks is None or column not in self.editable(table):
            return seen
        return seen & ~blanks[:, self.editable(table).index(column)]

    def given(
        self, table: Encoding, rows: np.ndarray, blanks: np.ndarray | None = None
    ) -> np.ndarray:
        """Rows × sets: whether any of the set is answered."""
        found = [
            np.any([self.answered(table, name, rows, blanks) for name in own], 0)
            for own in self.sets
        ]
        return np.reshape(found, (len(self.sets), len(rows))).T.astype(bool)

    def verdicts(self, table: Encoding, rules: Sequence[Rule]) -> np.ndarray:
        """Rows × sets: whether the filters' observed cells say that each applies."""
        gaps = {own.name: own.gaps for own in table.columns}
        values = bind(rules, table.with_known_levels(table.data), gaps)
        verdicts = Verdicts(self.routing, values, pending=True)
        found = np.zeros((len(table.data), len(self.sets)), np.int8)
        for own, (name, *_) in zip(found.T, self.sets, strict=True):
            own[:] = verdicts.every(map(verdicts.asked, self.routing.conditions[name]))
        return found

    def answers(self, table: Encoding, rules: Sequence[Rule]) -> Answers:
        given = self.given(table, np.arange(len(table.data)))
        undecided = self.verdicts(table, rules) == UNKNOWN
        # In a row that gave no answer at all, a blank follow-up says nothing.
        undecided[(table.codes < 0).all(1) & np.isnan(table.values).all(1)] = False
        return Answers._make((given, undecided, (given & undecided).any(0)))

    def hide(
        self, table: Encoding, codes: np.ndarray, values: np.ndarray, applies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arrays with −1 and NaN for the cells that do not apply."""
        skipped = {
            name: own == 0 for set_, own in zip(self.sets, applies.T, strict=True) for name in set_
        }
        codes, values = codes.copy(), values.copy()
        for array, columns, nothing in (
            (codes, table.categorical, -1),
            (values, table.numeric, np.nan),
        ):
            for place, column in enumerate(columns):
                array[skipped.get(str(column.name), []), place] = nothing
        return codes, values

    def blanked(self, table: Encoding, cells: Cells, applies: np.ndarray) -> Cells:
        cells = dict(cells)
        for names, own in zip(self.sets, applies.T, strict=True):
            for column in (table.by_text[name] for name in names):
                if column.name in cells:
                    drawn = pd.Series(cells[column.name], dtype=column.source.dtype)
                    cells[column.name] = blank(drawn, np.flatnonzero(own[column.gaps] == 0)).array
        return cells

    def describe(self) -> str:
        names = list(self.routing.conditions)
        return f" Skips leave {listing(names, 20)} blank where they do not apply." * bool(names)

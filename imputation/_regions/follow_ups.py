"""A table's follow-up questions: where they are answered, and blanking them where skipped.

A follow-up is a column that a skip rule, such as `if age < 16 then wage is missing`, leaves blank
in some rows. The columns that decide whether it applies are its filters.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from imputax.samplers._constraints.skips import Answers

from .._core.either_array import namespace
from .._core.errors import RuleError, listing
from .._core.series import blank
from .._rules.check import UNKNOWN, RowTruths, bind
from .._rules.skips import Routing, RowSets, guards, normal_form, unnegated_atoms
from .._rules.tree import Missing, Not, Rule, naming
from .._table.columns import Column, Constant
from .._table.encoding import Cells, Encoding


def check_routing(routing: Routing) -> None:
    """Refuse skips that form a cycle, and rules that require a blank which no skip makes."""
    if routing.cycle:
        raise RuleError(
            f"the skips go round in a circle through {listing(routing.cycle[1:])}, so none of "
            "them can be decided first; state each in terms of earlier questions"
        )
    for rule, skips in routing.skips.items():
        trees = [*routing.clauses[rule], *(Not(skip.condition) for skip in skips)]
        for tree in trees:
            for atom in unnegated_atoms(normal_form(tree)):
                if not isinstance(atom, Missing) or guards(atom, tree):
                    continue
                if atom.column not in routing.conditions:
                    with naming(rule):
                        raise RuleError(
                            f"no skip blanks {atom.column!r}, so no completed table lacks it; "
                            f"state one as 'if ... then {atom.column} is missing'"
                        )


class FollowUps:
    """A table's follow-ups, grouped into sets that apply to the same rows.

    Attributes:
        sets: the names of the columns in each set.
        conditions: for each set, the node of a diagram, or wire of a circuit, for where it applies.
    """

    def __init__(self, compiled: RowSets[int]) -> None:
        self.routing = compiled.routing
        sets: dict[int, list[str]] = {}
        for name in self.routing.conditions:
            sets.setdefault(compiled.applies(name), []).append(name)
        self.conditions = list(sets)
        self.sets = list(sets.values())

    def editable(self, table: Encoding) -> list[Column]:
        """Return the columns that may be blanked: modelled ones, then constant follow-ups."""
        skipped = (table.by_text[name] for name in self.routing.conditions)
        return table.modelled + [column for column in skipped if isinstance(column, Constant)]

    def answered(
        self, table: Encoding, name: str, rows: np.ndarray, blanks: np.ndarray | None = None
    ) -> np.ndarray:
        """Return whether each of these rows has a value in a column, after blanking `blanks`."""
        column = table.by_text[name]
        seen = ~np.isin(rows, column.gaps)
        if blanks is None or column not in self.editable(table):
            return seen
        return seen & ~blanks[:, self.editable(table).index(column)]

    def any_answered(
        self, table: Encoding, rows: np.ndarray, blanks: np.ndarray | None = None
    ) -> np.ndarray:
        """Return rows × sets: whether the row has a value in any column of the set."""
        by_set = [
            np.any([self.answered(table, name, rows, blanks) for name in names], 0)
            for names in self.sets
        ]
        return np.reshape(by_set, (len(self.sets), len(rows))).T.astype(bool)

    def verdicts(self, table: Encoding, rules: Sequence[Rule]) -> np.ndarray:
        """Return rows × sets: whether the set applies (true, false or unknown) by its filters."""
        gaps = {column.name: column.gaps for column in table.columns}
        values = bind(rules, table.with_known_levels(table.data), gaps)
        truths = RowTruths(self.routing, values, pending=True)
        applies = np.zeros((len(table.data), len(self.sets)), np.int8)
        for index, (name, *_) in enumerate(self.sets):
            applies[:, index] = truths.every(map(truths.asked, self.routing.conditions[name]))
        return applies

    def answers(self, table: Encoding, rules: Sequence[Rule]) -> Answers:
        """Return the rows that answered each set, and where a gap decides if it applies."""
        answered = self.any_answered(table, np.arange(len(table.data)))
        undecided = self.verdicts(table, rules) == UNKNOWN
        # In a row that gave no answer at all, a blank follow-up says nothing.
        undecided[(table.codes < 0).all(1) & np.isnan(table.values).all(1)] = False
        return Answers._make((answered, undecided, (answered & undecided).any(0)))

    def hide(
        self, table: Encoding, codes: np.ndarray, values: np.ndarray, applies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the arrays with −1 and NaN in the cells that are skipped."""
        xp = namespace(applies)

        def is_skipped(columns: Sequence[Column]) -> np.ndarray:
            members = [[str(column.name) in names for column in columns] for names in self.sets]
            return (applies == 0) @ np.reshape(members, (len(self.sets), len(columns))).astype(bool)

        return (
            xp.where(is_skipped(table.categorical), -1, codes),
            xp.where(is_skipped(table.numeric), np.nan, values),
        )

    def blanked(self, table: Encoding, cells: Cells, applies: np.ndarray) -> Cells:
        """Return the imputed cells, made blank in the rows to which their column does not apply."""
        cells = dict(cells)
        for names, set_applies in zip(self.sets, applies.T, strict=True):
            for column in (table.by_text[name] for name in names):
                if column.name in cells:
                    drawn = pd.Series(cells[column.name], dtype=column.source.dtype)
                    cells[column.name] = blank(
                        drawn, np.flatnonzero(set_applies[column.gaps] == 0)
                    ).array
        return cells

    def describe(self) -> str:
        """Return a sentence on the skips, to follow another, or nothing if there are none."""
        names = list(self.routing.conditions)
        return f" Skips leave {listing(names, 20)} blank where they do not apply." if names else ""

"""Rules that each limit a single column, such as `0 <= age <= 120` or `grade in (1, 2, 3)`.

They need nothing from a sampler. A range narrows the support of its column's margin. A rule on a
categorical column holds by itself, since only levels that passed it in some row are imputed.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from .._core.errors import counted
from .._rules.check import bind, broken
from .._rules.skips import normal_form
from .._rules.tree import Compare, Join, Missing, Not, Rule, atoms, names, naming
from .._table.columns import Numbers
from .._table.decoding import decoded
from .._table.encoding import Cells, Encoding
from .base import Region
from .truth_tables import truth_table

STRICT = 1e-6  # how far inside a strict bound the support ends, relative to the amounts' size


def is_range(rule: Rule, table: Encoding) -> bool:
    """Return whether a rule names one imputed column, and allows an interval if that is numeric."""
    columns = [table.by_text.get(name) for name in names(rule.tree)]
    if len(columns) != 1 or columns[0] is None or columns[0].choice.kind == "ignore":
        return False
    if isinstance(columns[0], Numbers):
        return _limits(rule, columns[0]) is not None
    return not any(isinstance(atom, Missing) for atom in atoms(rule.tree))


def range_limits(table: Encoding, rules: Sequence[Rule]) -> dict[Hashable, tuple[float, float]]:
    """Return the least and the most that the ranges among some rules allow each amount."""
    allowed: dict[Hashable, tuple[float, float]] = {}
    for rule in (rule for rule in rules if is_range(rule, table)):
        column = table.by_text[names(rule.tree)[0]]
        if isinstance(column, Numbers) and (stated := _limits(rule, column)):
            least, most = allowed.get(column.name, stated)
            allowed[column.name] = max(least, stated[0]), min(most, stated[1])
    return allowed


class Ranges(Region):
    """The rows in which each column is within its limits, for a sampler that gives amounts."""

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        for rule in rules:
            if not isinstance(table.origin.by_text[names(rule.tree)[0]], Numbers):
                with naming(rule):
                    for atom in atoms(rule.tree):
                        truth_table(atom, table.origin)  # refuses a level that the column lacks

    def stuck_rows(self) -> np.ndarray:
        return np.empty(0, int)

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        table, editable = self.table, [str(column.name) for column in self.editable]
        gaps = {column.name: column.gaps for column in table.columns}
        values = bind(self.rules, table.with_known_levels(table.data), gaps)
        faulty: dict[str, list[int]] = {}
        for row, rule in broken(self.rules, values, pending=True):
            faulty.setdefault(names(rule.tree)[0], []).append(row)
        stuck = np.zeros(len(rows), bool)
        for name, faulty_rows in faulty.items():
            is_kept = ~blanks[:, editable.index(name)] if name in editable else True
            stuck |= np.isin(rows, faulty_rows) & is_kept
        return stuck

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        table = self.table.origin
        return lambda rules: all(
            least <= most for least, most in range_limits(table, rules).values()
        )

    def describe(self) -> str:
        return f"{counted(len(self.rules), 'rule,', 'rules, each')} on one column."

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return codes, self.table.values_of(values)

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        return decoded(self.table, codes, values, rng)


def _limits(rule: Rule, column: Numbers) -> tuple[float, float] | None:
    return interval_of(rule, column.scale.high - column.scale.low)


def interval_of(rule: Rule, span: float) -> tuple[float, float] | None:
    """Return the interval that a rule on one amount allows; `None` if it is no interval.

    `span` is about the width of the amount's range.
    """
    tree, least, most = normal_form(rule.tree), -np.inf, np.inf
    for part in tree.parts if isinstance(tree, Join) and tree.every else [tree]:
        atom = part.part if isinstance(part, Not) else part
        if not isinstance(atom, Compare) or atom.equal or atom.denominator:
            return None
        ((_, weight),) = atom.form.terms
        if not weight:
            return None
        bound, is_strict = -atom.form.constant / weight, isinstance(part, Not)
        inset = is_strict * STRICT * max(abs(bound), span)
        if (weight > 0) != is_strict:
            most = min(most, bound - inset)
        else:
            least = max(least, bound + inset)
    return least, most

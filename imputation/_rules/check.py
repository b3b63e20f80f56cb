"""Evaluating rules on a table. A rule is broken only where the cells at hand settle that."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from .._core.errors import RuleError, nearest
from .skips import Reading, Routing
from .tree import (
    Atom,
    Compare,
    Join,
    Linear,
    Member,
    Missing,
    Node,
    Not,
    Rule,
    atoms,
    names,
    naming,
)
from .values import TOLERANCE, Values

FALSE, UNKNOWN, TRUE = -1, 0, 1

Table = Mapping[str, Values]


def bind(
    rules: Sequence[Rule], data: pd.DataFrame, blanked: Mapping[Hashable, np.ndarray] | None = None
) -> dict[str, Values]:
    """The columns that the rules name."""
    labels = {str(label): label for label in data.columns}
    table = {}
    for rule in rules:
        with naming(rule):
            for name in names(rule.tree):
                if name not in labels:
                    raise RuleError(f"there is no column {name!r}; {nearest(name, labels)}")
                if name not in table:
                    table[name] = Values(data[labels[name]], (blanked or {}).get(labels[name]))
    return table


def broken(rules: Sequence[Rule], table: Table, pending: bool = False) -> list[tuple[int, Rule]]:
    """The position of the row, and the rule, of each violation.

    If the gaps are `pending`, one that no skip blanks does not count as missing.
    """
    found, verdicts = [], Verdicts(Routing(rules), table, pending)
    verdicts.check_atoms([rule for rule, skips in verdicts.routing.skips.items() if skips])
    for rule in rules:
        with naming(rule):
            found += [(int(row), rule) for row in np.flatnonzero(verdicts.of(rule) == FALSE)]
    return sorted(found, key=lambda violation: violation[0])


class Verdicts(Reading[np.ndarray]):
    """Three-valued truths for each row, with skips followed along their chains."""

    def __init__(self, routing: Routing, table: Table, pending: bool) -> None:
        super().__init__(routing)
        self.table, self.pending = table, pending

    def of(self, rule: Rule) -> np.ndarray:
        if self.routing.cycle:
            return truth(rule.tree, self.table)
        parts = [
            np.where(self.table[name].missing, TRUE, self.asked(condition))
            for name, condition in self.routing.skips[rule]
        ]
        for clause in self.routing.clauses[rule]:
            about_gaps = self.pending and any(isinstance(own, Missing) for own in atoms(clause))
            parts.append(
                self.build(clause, True, True) if about_gaps else truth(clause, self.table)
            )
        return self.every(parts)

    def every(self, sets: Iterable[np.ndarray]) -> np.ndarray:
        return reduce(np.minimum, sets, np.array(TRUE, np.int8))

    def either(self, sets: Iterable[np.ndarray]) -> np.ndarray:
        return reduce(np.maximum, sets, np.array(FALSE, np.int8))

    def atom(self, atom: Atom, wanted: bool) -> np.ndarray:
        return truth(atom if wanted else Not(atom), self.table)

    def applies(self, name: str, wanted: bool = True) -> np.ndarray:
        """A cell that is answered applies, whether or not it should."""
        answered = TRUE if wanted else FALSE
        literal = name not in self.routing.conditions and not self.pending
        blank = -answered if literal else super().applies(name, wanted)
        return np.where(self.table[name].missing, blank, answered).astype(np.int8)


def report(violations: Sequence[tuple[int, Rule]], index: pd.Index) -> pd.DataFrame:
    positions = np.array([position for position, _ in violations], int)
    return pd.DataFrame(
        {
            "row": index.to_flat_index()[positions],
            "position": positions,
            "line": np.array([rule.line for _, rule in violations], int),
            "rule": pd.array([rule.text for _, rule in violations], "str"),
        }
    )


def truth(node: Node, table: Table) -> np.ndarray:
    """Kleene's three-valued logic, for each row."""
    if isinstance(node, Not):
        return -truth(node.part, table)
    if isinstance(node, Join):
        parts = [truth(part, table) for part in node.parts]
        return np.min(parts, 0) if node.every else np.max(parts, 0)
    known = np.where(holds(node, table), TRUE, FALSE).astype(np.int8)
    if not isinstance(node, Missing):
        for name in names(node):
            known[table[name].missing] = UNKNOWN
    return known


def holds(atom: Atom, table: Table) -> np.ndarray:
    """Whether an atom is true, in the rows that have all of its columns."""
    if isinstance(atom, Compare):
        return _compare(atom, table)
    values = table[atom.column]
    if isinstance(atom, Missing):
        return values.missing
    if isinstance(atom, Member):
        return values.among(atom.levels)
    return values.ranked(atom.level, atom.at_most)


def _compare(atom: Compare, table: Table) -> np.ndarray:
    columns = [table[name] for name, _ in atom.form.terms]
    plain = sorted(dict(atom.form.terms).values()) == [-1, 1] and not atom.form.constant
    if plain and atom.equal and not atom.slack and any(column.is_text for column in columns):
        return columns[0].labels() == columns[1].labels()
    with np.errstate(invalid="ignore"):
        excess, tolerance = _evaluate(atom.form, table)
        if atom.denominator:
            excess = np.where(_evaluate(atom.denominator, table)[0] < 0, -excess, excess)
        return (np.abs(excess) if atom.equal else excess) <= atom.slack + tolerance


def _evaluate(form: Linear, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """A form's value, and how far rounding errors may have moved it."""
    terms = [(weight * table[name].numbers, table[name].tolerance) for name, weight in form.terms]
    value = sum((term for term, _ in terms), np.array(form.constant))
    start = np.array(TOLERANCE * abs(form.constant))
    tolerance = sum((np.abs(term) * share for term, share in terms), start)
    return value, np.where(np.isfinite(tolerance), tolerance, 0)

"""Evaluating rules on a table. A rule is broken only where the cells at hand settle that."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from imputax._errors import RuleError, nearest
from imputax._rule_tree import Atom, Compare, Join, Linear, Member, Missing, Node, Not, Rule, names
from imputax._rule_values import TOLERANCE, Values

FALSE, UNKNOWN, TRUE = -1, 0, 1

Table = Mapping[str, Values]


@contextmanager
def naming(rule: Rule) -> Iterator[None]:
    try:
        yield
    except RuleError as error:
        raise RuleError(f"line {rule.line}, {rule!r}: {error}") from None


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


def broken(rules: Sequence[Rule], table: Table) -> list[tuple[int, Rule]]:
    """The position of the row, and the rule, of each violation."""
    found = []
    for rule in rules:
        with naming(rule):
            found += [(int(row), rule) for row in np.flatnonzero(truth(rule.tree, table) == FALSE)]
    return sorted(found, key=lambda violation: violation[0])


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

"""The syntax tree of a rule: tests of columns (atoms), joined by "and", "or" and "not"."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from .._core.errors import RuleError

Level = str | int | float | bool


IMPLIED = 0  # the line number of a rule that the user did not write


class Linear(NamedTuple):
    """A linear form in the columns: Σ coefficient · column + constant."""

    terms: tuple[tuple[str, float], ...] = ()
    constant: float = 0.0

    def plus(self, other: "Linear", factor: float = 1.0) -> "Linear":
        """Return this form plus `factor` times another. Terms that cancel become exactly zero."""
        terms = dict(self.terms)
        for name, coefficient in other.terms:
            old, new = terms.get(name, 0.0), factor * coefficient
            terms[name] = 0.0 if math.isclose(old, -new, rel_tol=1e-14) else old + new
        return Linear(tuple(terms.items()), self.constant + factor * other.constant)

    def times(self, factor: float) -> "Linear":
        return Linear().plus(self, factor)


@dataclass(frozen=True)
class Compare:
    """The test `form <= 0`, or if `equal` the test `|form| <= slack`.

    For a ratio, `form` is multiplied through by the `denominator`, so the inequality is reversed
    where
    that is negative.
    """

    form: Linear
    equal: bool
    slack: float = 0.0
    denominator: Linear | None = None


@dataclass(frozen=True)
class Member:
    """The test that a column has one of some levels."""

    column: str
    levels: tuple[Level, ...]


@dataclass(frozen=True)
class Rank:
    """The test that an ordered column is at most, or at least, a level named by its label."""

    column: str
    level: str
    at_most: bool


@dataclass(frozen=True)
class Missing:
    """The test that a column is blank."""

    column: str


@dataclass(frozen=True)
class Not:
    part: "Node"


@dataclass(frozen=True)
class Join:
    """The conjunction of the parts if `every`, and otherwise their disjunction."""

    parts: tuple["Node", ...]
    every: bool


Atom = Compare | Member | Rank | Missing
Node = Atom | Not | Join


class Rule(NamedTuple):
    """One rule: its text, the number of its line, its tree, and its name if it has one.

    The text starts with the name, so the text alone is enough to store the rule.
    """

    text: str
    line: int
    tree: Node
    name: str | None = None

    def __repr__(self) -> str:
        return f"[{self.text if len(self.text) <= 120 else self.text[:117] + '...'}]"


@contextmanager
def naming(rule: Rule) -> Iterator[None]:
    """Put the rule's line and text before the message of a `RuleError` raised in this block."""
    try:
        yield
    except RuleError as error:
        raise RuleError(f"line {rule.line}, {rule!r}: {error}") from None


def atoms(node: Node) -> Iterator[Atom]:
    """Yield the tests at the leaves of a tree."""
    if isinstance(node, Not | Join):
        for part in node.parts if isinstance(node, Join) else [node.part]:
            yield from atoms(part)
    else:
        yield node


def names(node: Node) -> list[str]:
    """Return the columns that a tree names, in order and once each."""
    columns: list[str] = []
    for atom in atoms(node):
        if isinstance(atom, Compare):
            columns += dict(atom.form.terms + (atom.denominator or Linear()).terms)
        else:
            columns.append(atom.column)
    return list(dict.fromkeys(columns))

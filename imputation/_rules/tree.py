"""Rules as trees."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from .._core.errors import RuleError

Level = str | int | float | bool


class Linear(NamedTuple):
    """Σ coefficient · column + constant."""

    terms: tuple[tuple[str, float], ...] = ()
    constant: float = 0.0

    def plus(self, other: "Linear", factor: float = 1.0) -> "Linear":
        terms = dict(self.terms)
        for name, coefficient in other.terms:
            old, new = terms.get(name, 0.0), factor * coefficient
            terms[name] = 0.0 if math.isclose(old, -new, rel_tol=1e-14) else old + new
        return Linear(tuple(terms.items()), self.constant + factor * other.constant)

    def times(self, factor: float) -> "Linear":
        return Linear().plus(self, factor)


@dataclass(frozen=True)
class Compare:
    """`form <= 0` or `form == 0`. A ratio's form is multiplied through by its `denominator`."""

    form: Linear
    equal: bool
    slack: float = 0.0
    denominator: Linear | None = None


@dataclass(frozen=True)
class Member:
    column: str
    levels: tuple[Level, ...]


@dataclass(frozen=True)
class Rank:
    """An ordered column is at most, or at least, a level that is given by its label."""

    column: str
    level: str
    at_most: bool


@dataclass(frozen=True)
class Missing:
    column: str


@dataclass(frozen=True)
class Not:
    part: "Node"


@dataclass(frozen=True)
class Join:
    """All of the parts, or any of them."""

    parts: tuple["Node", ...]
    every: bool


Atom = Compare | Member | Rank | Missing
Node = Atom | Not | Join


class Rule(NamedTuple):
    text: str
    line: int
    tree: Node

    def __repr__(self) -> str:
        return f"[{self.text if len(self.text) <= 120 else self.text[:117] + '...'}]"


@contextmanager
def naming(rule: Rule) -> Iterator[None]:
    try:
        yield
    except RuleError as error:
        raise RuleError(f"line {rule.line}, {rule!r}: {error}") from None


def atoms(node: Node) -> Iterator[Atom]:
    if isinstance(node, Not | Join):
        for part in node.parts if isinstance(node, Join) else [node.part]:
            yield from atoms(part)
    else:
        yield node


def names(node: Node) -> list[str]:
    """The columns that a tree names, in order and once each."""
    found: list[str] = []
    for atom in atoms(node):
        if isinstance(atom, Compare):
            found += dict(atom.form.terms + (atom.denominator or Linear()).terms)
        else:
            found.append(atom.column)
    return list(dict.fromkeys(found))

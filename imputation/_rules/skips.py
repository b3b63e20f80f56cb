"""Skips: which rules blank a follow-up, and what any rule means where one is blank."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Generic, NamedTuple, TypeVar

from .tree import Atom, Join, Missing, Node, Not, Rule, atoms, names, naming

Set = TypeVar("Set")


class Skip(NamedTuple):
    follow_up: str
    condition: Node  # unless this is true, the follow-up is blank


class Routing:
    """Each rule as skips and ordinary `clauses`. `conditions` has filters before follow-ups."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.skips: dict[Rule, list[Skip]] = {}
        self.clauses: dict[Rule, list[Node]] = {}
        conditions: dict[str, list[Node]] = {}
        for rule in rules:
            parts = [_as_skip(part) for part in _clauses(plain(rule.tree))]
            self.skips[rule] = [part for part in parts if isinstance(part, Skip)]
            self.clauses[rule] = [part for part in parts if not isinstance(part, Skip)]
            for name, condition in self.skips[rule]:
                conditions.setdefault(name, []).append(condition)
        filters = {name: names(Join(tuple(own), True)) for name, own in conditions.items()}
        self.cycle: list[str] = []
        try:
            order = list(TopologicalSorter(filters).static_order())
        except CycleError as error:
            self.cycle, order = error.args[1], []
        self.conditions = {name: conditions[name] for name in order if name in conditions}

    def involved(self, rule: Rule) -> list[str]:
        """The columns that a rule names, and the filters of those."""
        found = set(names(rule.tree))
        for name in reversed(self.conditions):
            if name in found:
                found.update(names(Join(tuple(self.conditions[name]), True)))
        return sorted(found)


class Reading(ABC, Generic[Set]):
    """Builds the set of rows in which a tree holds, out of any kind of sets."""

    def __init__(self, routing: Routing, unasked: Collection[str] = ()) -> None:
        """The `unasked` follow-ups are blank in every row, and are not modelled."""
        self.routing, self._unasked = routing, set(unasked) & set(routing.conditions)
        self._applies: dict[tuple[str, bool], Set] = {}
        self._atoms: dict[tuple[Atom, bool], Set] = {}

    @abstractmethod
    def every(self, sets: Iterable[Set]) -> Set: ...

    @abstractmethod
    def either(self, sets: Iterable[Set]) -> Set: ...

    @abstractmethod
    def atom(self, atom: Atom, wanted: bool) -> Set:
        """Where an atom other than `Missing` is true, or false, if no cell is blank."""

    def check_atoms(self, rules: Sequence[Rule]) -> None:
        """Atoms are built first, since a chain would blame an atom's error on another rule."""
        for rule in rules:
            with naming(rule):
                for atom in atoms(rule.tree):
                    if not isinstance(atom, Missing):
                        self._atom(atom, True)

    def _atom(self, atom: Atom, wanted: bool) -> Set:
        if (atom, wanted) not in self._atoms:
            blank = self._unasked.intersection(names(atom))
            self._atoms[atom, wanted] = self.either([]) if blank else self.atom(atom, wanted)
        return self._atoms[atom, wanted]

    def allowed(self, rule: Rule) -> Set:
        """Its ordinary clauses, in which a comparison with a blank cell breaks nothing."""
        return self.every([self.build(part, True, True) for part in self.routing.clauses[rule]])

    def asked(self, condition: Node, wanted: bool = True) -> Set:
        """A comparison with a blank cell is no reason to ask, which is how skips chain."""
        return self.build(condition, wanted, not wanted)

    def applies(self, name: str, wanted: bool = True) -> Set:
        if (name, wanted) not in self._applies:
            parts = [self.asked(own, wanted) for own in self.routing.conditions.get(name, ())]
            self._applies[name, wanted] = (self.every if wanted else self.either)(parts)
        return self._applies[name, wanted]

    def build(self, node: Node, wanted: bool, blanks_count: bool) -> Set:
        if isinstance(node, Not):
            return self.build(node.part, not wanted, blanks_count)
        if isinstance(node, Join):
            join = self.every if node.every == wanted else self.either
            return join([self.build(part, wanted, blanks_count) for part in node.parts])
        if isinstance(node, Missing):
            return self.applies(node.column, not wanted)
        skipped = [name for name in names(node) if name in self.routing.conditions]
        parts = [self._atom(node, wanted), *(self.applies(n, not blanks_count) for n in skipped)]
        return (self.either if blanks_count else self.every)(parts)


def plain(node: Node, wanted: bool = True) -> Node:
    """The same tree with `Not` on atoms alone, and no join directly within its like."""
    if isinstance(node, Not):
        return plain(node.part, not wanted)
    if not isinstance(node, Join):
        return node if wanted else Not(node)
    every = node.every == wanted
    parts = tuple(own for part in node.parts for own in _parts(plain(part, wanted), every))
    return Join(parts, every) if len(parts) != 1 else parts[0]


def demanded(node: Node) -> Iterator[Atom]:
    """The atoms of a plain tree that are not negated."""
    if isinstance(node, Join):
        for part in node.parts:
            yield from demanded(part)
    elif not isinstance(node, Not):
        yield node


def _parts(node: Node, every: bool) -> tuple[Node, ...]:
    return node.parts if isinstance(node, Join) and node.every == every else (node,)


def _clauses(node: Node) -> Iterator[Node]:
    """Parts that must all hold. `if c then a is missing and b` has two."""
    for part in _parts(node, True):
        *premise, last = _parts(part, False)
        if isinstance(last, Join) and any(isinstance(own, Missing) for own in atoms(last)):
            for conclusion in last.parts:
                yield from _clauses(plain(Join((*premise, conclusion), False)))
        else:
            yield part


def _as_skip(clause: Node) -> Skip | Node:
    parts = _parts(clause, False)
    blanks = [part for part in parts if isinstance(part, Missing) and not guards(part, clause)]
    if not blanks:
        return clause
    return Skip(blanks[-1].column, Join(tuple(own for own in parts if own != blanks[-1]), False))


def guards(blank: Missing, clause: Node) -> bool:
    """Whether it only shields a test of its own column, as in `x is missing or x > 0`."""
    return any(blank.column in names(own) for own in atoms(clause) if not isinstance(own, Missing))

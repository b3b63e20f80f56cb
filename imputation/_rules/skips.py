"""Skip patterns: which rules blank a follow-up question, and what rules mean where one is blank.

The rule `if age < 16 then wage is missing` is a *skip*. It makes `wage` a *follow-up*, which
*applies* only to the rows in which the skip's condition (`not age < 16`) holds. The columns in
that condition are the follow-up's *filters*, and may be follow-ups themselves.
"""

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
    """The rules, sorted into skips and ordinary clauses.

    Attributes:
        skips: the skips that each rule states.
        clauses: the rest of each rule, as trees that must all hold.
        conditions: for each follow-up, the conditions that must all hold for it to apply. A filter
            comes before its follow-ups.
        cycle: follow-ups that filter each other in a circle, if any do; `conditions` is then empty.
    """

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.skips: dict[Rule, list[Skip]] = {}
        self.clauses: dict[Rule, list[Node]] = {}
        conditions: dict[str, list[Node]] = {}
        for rule in rules:
            parts = [_as_skip(part) for part in _clauses(normal_form(rule.tree))]
            self.skips[rule] = [part for part in parts if isinstance(part, Skip)]
            self.clauses[rule] = [part for part in parts if not isinstance(part, Skip)]
            for name, condition in self.skips[rule]:
                conditions.setdefault(name, []).append(condition)
        filters = {name: names(Join(tuple(trees), True)) for name, trees in conditions.items()}
        self.cycle: list[str] = []
        try:
            order = list(TopologicalSorter(filters).static_order())
        except CycleError as error:
            self.cycle = error.args[1]
            order = []
        self.conditions = {name: conditions[name] for name in order if name in conditions}

    def involved(self, rule: Rule) -> list[str]:
        """Return the columns that a rule names, and their filters along every chain of skips."""
        columns = set(names(rule.tree))
        for name in reversed(self.conditions):
            if name in columns:
                columns.update(names(Join(tuple(self.conditions[name]), True)))
        return sorted(columns)


class RowSets(ABC, Generic[Set]):
    """Works out the set of rows in which a tree holds, taking skipped cells into account.

    A subclass chooses how a set is represented (truth values by row, a node of a decision diagram
    or
    a wire of a circuit), by defining intersection, union and the set of each atom. Throughout,
    `is_true`
    says whether the set is of the rows in which something is true, or of those in which it is
    false.
    """

    def __init__(self, routing: Routing, unasked: Collection[str] = ()) -> None:
        """The `unasked` follow-ups are blank in every row, and are not modelled."""
        self.routing = routing
        self._unasked = set(unasked) & set(routing.conditions)
        self._applies: dict[tuple[str, bool], Set] = {}
        self._atoms: dict[tuple[Atom, bool], Set] = {}

    @abstractmethod
    def every(self, sets: Iterable[Set]) -> Set:
        """Return the intersection of the sets; of none, every row."""

    @abstractmethod
    def either(self, sets: Iterable[Set]) -> Set:
        """Return the union of the sets; of none, no row."""

    @abstractmethod
    def atom(self, atom: Atom, is_true: bool) -> Set:
        """Return the rows in which an atom other than `Missing` has this truth, skips aside."""

    def check_atoms(self, rules: Sequence[Rule]) -> None:
        """Build each atom's set now, so that an error in it is blamed on the rule that holds it."""
        for rule in rules:
            with naming(rule):
                for atom in atoms(rule.tree):
                    if not isinstance(atom, Missing):
                        self._atom(atom, True)

    def _atom(self, atom: Atom, is_true: bool) -> Set:
        if (atom, is_true) not in self._atoms:
            blank = self._unasked.intersection(names(atom))
            self._atoms[atom, is_true] = self.either([]) if blank else self.atom(atom, is_true)
        return self._atoms[atom, is_true]

    def allowed(self, rule: Rule) -> Set:
        """Return the rows that meet a rule's ordinary clauses. A skipped cell breaks none."""
        return self.every([self.build(part, True, True) for part in self.routing.clauses[rule]])

    def asked(self, condition: Node, is_true: bool = True) -> Set:
        """Return the rows in which a skip's condition holds, or those in which it does not.

        A test of a skipped cell counts against the condition, so that skipping a filter also skips
        its
        follow-ups.
        """
        return self.build(condition, is_true, not is_true)

    def applies(self, name: str, is_true: bool = True) -> Set:
        """Return the rows to which a column applies, or those in which it is skipped."""
        if (name, is_true) not in self._applies:
            parts = [
                self.asked(condition, is_true)
                for condition in self.routing.conditions.get(name, ())
            ]
            self._applies[name, is_true] = (self.every if is_true else self.either)(parts)
        return self._applies[name, is_true]

    def build(self, node: Node, is_true: bool, blanks_count: bool) -> Set:
        """Return the rows in which a tree has this truth.

        A test of a skipped cell is neither true nor false. `blanks_count` says whether its rows are
        then
        in the set.
        """
        if isinstance(node, Not):
            return self.build(node.part, not is_true, blanks_count)
        if isinstance(node, Join):
            join = self.every if node.every == is_true else self.either
            return join([self.build(part, is_true, blanks_count) for part in node.parts])
        if isinstance(node, Missing):
            return self.applies(node.column, not is_true)
        skipped = [name for name in names(node) if name in self.routing.conditions]
        parts = [self._atom(node, is_true), *(self.applies(n, not blanks_count) for n in skipped)]
        return (self.either if blanks_count else self.every)(parts)


def normal_form(node: Node, is_true: bool = True) -> Node:
    """Return a tree, or its negation, in negation normal form with nested joins flattened.

    In that form, `Not` is applied to atoms alone.
    """
    if isinstance(node, Not):
        return normal_form(node.part, not is_true)
    if not isinstance(node, Join):
        return node if is_true else Not(node)
    every = node.every == is_true
    parts = tuple(
        flattened for part in node.parts for flattened in _parts(normal_form(part, is_true), every)
    )
    return Join(parts, every) if len(parts) != 1 else parts[0]


def unnegated_atoms(node: Node) -> Iterator[Atom]:
    """Yield the atoms that are not negated, in a tree that is in negation normal form."""
    if isinstance(node, Join):
        for part in node.parts:
            yield from unnegated_atoms(part)
    elif not isinstance(node, Not):
        yield node


def _parts(node: Node, every: bool) -> tuple[Node, ...]:
    """Return the operands of a conjunction (if `every`) or disjunction, or else the node itself."""
    return node.parts if isinstance(node, Join) and node.every == every else (node,)


def _clauses(node: Node) -> Iterator[Node]:
    """Yield the parts of a tree that must all hold, with each skip as a part by itself.

    For example, `if c then a is missing and b > 0` has two.
    """
    for part in _parts(node, True):
        *premise, last = _parts(part, False)
        if isinstance(last, Join) and any(isinstance(atom, Missing) for atom in atoms(last)):
            for conclusion in last.parts:
                yield from _clauses(normal_form(Join((*premise, conclusion), False)))
        else:
            yield part


def _as_skip(clause: Node) -> Skip | Node:
    """Return a clause of the form `condition or x is missing` as a skip, and any other as it is."""
    parts = _parts(clause, False)
    blanks = [part for part in parts if isinstance(part, Missing) and not guards(part, clause)]
    if not blanks:
        return clause
    return Skip(blanks[-1].column, Join(tuple(part for part in parts if part != blanks[-1]), False))


def guards(blank: Missing, clause: Node) -> bool:
    """Return whether `is missing` only shields a test of its column: `x is missing or x > 0`."""
    return any(
        blank.column in names(atom) for atom in atoms(clause) if not isinstance(atom, Missing)
    )

"""Rules on categorical columns, compiled to a decision diagram."""

import copy
import math
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from imputax._columns import Categories, Constant
from imputax._encoding import Encoding
from imputax._errors import RuleError
from imputax._region import Region
from imputax._rule_check import bind, holds, naming
from imputax._rule_tree import Atom, Join, Member, Missing, Node, Not, Rule, atoms, names
from imputax.models._diagram import FORBIDDEN, Diagram, DiagramTooLargeError, Nodes, column_order

MOST_CELLS = 1_000_000  # of the columns that one comparison joins


class LevelRegion(Region):
    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        self.values = bind(rules, table.data)
        self.places = {str(column.name): place for place, column in enumerate(table.categorical)}
        self.columns = {str(column.name): column for column in table.columns}
        named = ([self.places[n] for n in names(rule.tree) if n in self.places] for rule in rules)
        try:
            self.nodes = Nodes(table.levels, column_order(named))
            self.truths: dict[Atom, tuple[list[int], np.ndarray]] = {}
            self.roots = {rule: self._compile(rule) for rule in rules}
            self.diagram = Diagram(self.nodes, self.nodes.every(self.roots.values()))
        except DiagramTooLargeError as error:
            raise RuleError(
                f"the rules are too intricate to enforce exactly: {error}. Merge levels, or drop "
                "some of the rules that link many columns"
            ) from None

    def like(self, table: Encoding) -> Region:
        region = copy.copy(self)
        region.table = table
        return region

    def stuck_rows(self) -> np.ndarray:
        return np.flatnonzero(self.nodes.given(self.diagram.root, self.table.codes) == FORBIDDEN)

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        codes = np.where(blanks, -1, self.table.codes[rows])
        return self.nodes.given(self.diagram.root, codes) == FORBIDDEN

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        codes = [] if row is None else self.table.codes[row]
        seen = self.nodes.every(
            self.nodes.table([column], np.arange(self.table.levels[column]) == code)
            for column, code in enumerate(codes)
            if code >= 0 and column in self.nodes.order
        )

        def possible(rules: Sequence[Rule]) -> bool:
            self.nodes.allow_more_steps()
            return self.nodes.every([seen, *(self.roots[rule] for rule in rules)]) != FORBIDDEN

        return possible

    def describe(self) -> str:
        forbidden, cells = (
            f"{count:,}" if count < 10**15 else f"{Decimal(count):.3g}"
            for count in self.diagram.count()
        )
        return f"{len(self.rules):,} rules forbid {forbidden} of {cells} combinations of levels."

    def _compile(self, rule: Rule) -> int:
        with naming(rule):
            for atom in atoms(rule.tree):
                if atom not in self.truths:
                    self.truths[atom] = self._truth_table(atom)
        return self._node(rule.tree, True)

    def _node(self, node: Node, wanted: bool) -> int:
        """The combinations in which the tree is true, or those in which it is false."""
        if isinstance(node, Not):
            return self._node(node.part, not wanted)
        if isinstance(node, Join):
            join = self.nodes.every if node.every == wanted else self.nodes.either
            return join([self._node(part, wanted) for part in node.parts])
        columns, truths = self.truths[node]
        return self.nodes.table(columns, truths == wanted)

    def _truth_table(self, atom: Atom) -> tuple[list[int], np.ndarray]:
        """The checker's own verdict on every combination of an atom's columns."""
        if isinstance(atom, Missing):
            raise RuleError("no model can enforce 'is missing' yet, though Rules.check can test it")
        if isinstance(atom, Member):
            for level in atom.levels:
                self.values[atom.column].places(level)
        donors = {name: self._donors(name) for name in names(atom)}
        if (cells := math.prod(map(len, donors.values()))) > MOST_CELLS:
            raise RuleError(
                f"this comparison spans {cells:,} combinations of levels, over the limit of "
                f"{MOST_CELLS:,}; split it"
            )
        grids = np.meshgrid(*donors.values(), indexing="ij")
        table = {
            name: self.values[name].at(g.ravel()) for name, g in zip(donors, grids, strict=True)
        }
        columns = [self.places[name] for name in donors if name in self.places]
        return columns, holds(atom, table).reshape([self.table.levels[j] for j in columns])

    def _donors(self, name: str) -> np.ndarray:
        column = self.columns[name]
        if isinstance(column, Categories):
            return column.donors
        if isinstance(column, Constant):
            return np.array([column.donor])
        raise RuleError(
            f"LatentClass cannot enforce a rule on {name!r}, which is not modelled; "
            "declare it 'nominal', or drop the rule"
        )

"""Rules on categorical columns (structural zeros), compiled to a decision diagram.

Each node of the diagram stands for a set of combinations of levels.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

import numpy as np

from imputax.models._constraints.circuit import Circuit
from imputax.models._constraints.diagram import (
    ALLOWED,
    FORBIDDEN,
    Diagram,
    DiagramTooLargeError,
    Nodes,
    column_order,
)
from imputax.models._constraints.recorded_amounts import RecordedAmounts

from .._core.either_array import namespace
from .._core.errors import RuleError, counted
from .._rules.skips import Routing, RowSets
from .._rules.tree import Atom, Rule, names
from .._table.encoding import Cells, Encoding
from .base import Region
from .follow_ups import FollowUps, check_routing
from .mixed.region import MixedRegion
from .truth_tables import truth_table


class LevelRules(RowSets[int]):
    """Builds, for any rule, the node of the combinations of levels in which it holds."""

    def __init__(self, table: Encoding, rules: Sequence[Rule], routing: Routing) -> None:
        super().__init__(routing, table.empty_columns)
        self.table = table
        indices = {str(column.name): index for index, column in enumerate(table.categorical)}
        named = ([indices[name] for name in names(rule.tree) if name in indices] for rule in rules)
        self.nodes = Nodes(table.levels, column_order(named))
        self.check_atoms(rules)

    def every(self, sets: Iterable[int]) -> int:
        return self.nodes.every(sets)

    def either(self, sets: Iterable[int]) -> int:
        return self.nodes.either(sets)

    def atom(self, atom: Atom, is_true: bool) -> int:
        columns, truths = truth_table(atom, self.table)
        return self.nodes.table(columns, truths == is_true)


class LevelRegion(Region):
    """The combinations of levels that the rules allow, for the latent class model.

    Attributes:
        roots: the node of the combinations that each rule allows.
        diagram: the combinations that all of them allow.
    """

    follow_ups: FollowUps

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        check_routing(self.routing)
        try:
            self.compiled = LevelRules(table, rules, self.routing)
            self.nodes = self.compiled.nodes
            self.follow_ups = FollowUps(self.compiled)
            self.roots = {rule: self.compiled.allowed(rule) for rule in rules}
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

    def completions(
        self, rows: np.ndarray | None = None, blanks: np.ndarray | None = None
    ) -> np.ndarray:
        """Return, for each row, the node of its allowed completions.

        They agree with its observed cells, and make each follow-up that it answered apply. The
        cells in the mask `blanks` count as gaps.
        """
        rows = np.arange(len(self.table.data)) if rows is None else rows
        codes = self.table.codes[rows]
        codes = codes if blanks is None else np.where(blanks[:, : codes.shape[1]], -1, codes)
        remaining = self.nodes.given(self.diagram.root, codes)
        answered_sets = self.follow_ups.any_answered(self.table, rows, blanks)
        for condition, answered in zip(self.follow_ups.conditions, answered_sets.T, strict=True):
            self.nodes.allow_more_steps()
            required = np.where(answered, self.nodes.given(condition, codes), ALLOWED)
            pairs, of_row = np.unique([remaining, required], axis=1, return_inverse=True)
            remaining = np.array([*map(self.nodes.every, pairs.T.tolist())], int)[of_row.ravel()]
        return remaining

    def stuck_rows(self) -> np.ndarray:
        return np.flatnonzero(self.completions() == FORBIDDEN)

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        return self.completions(rows, blanks) == FORBIDDEN

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        codes = [] if row is None else self.table.codes[row]
        seen = self.nodes.every(
            self.nodes.table([column], np.arange(self.table.levels[column]) == code)
            for column, code in enumerate(codes)
            if code >= 0 and column in self.nodes.order
        )

        def possible(rules: Sequence[Rule]) -> bool:
            self.nodes.allow_more_steps()
            asked = (
                self.compiled.asked(condition)
                for rule in rules
                for name, condition in self.routing.skips[rule]
                if row is not None and row not in self.table.by_text[name].gaps
            )
            return (
                self.nodes.every([seen, *asked, *map(self.roots.__getitem__, rules)]) != FORBIDDEN
            )

        return possible

    def describe(self) -> str:
        forbidden, cells = (
            f"{count:,}" if count < 10**15 else f"{Decimal(count):.3g}"
            for count in self.diagram.count()
        )
        rules = counted(len(self.rules), "rule forbids", "rules forbid")
        text = f"{rules} {forbidden} of {cells} combinations of levels."
        return text + self.follow_ups.describe()

    def compiled_rules(self) -> tuple[RecordedAmounts, Circuit, np.ndarray]:
        return MixedRegion(self.table.origin, self.rules).compiled_rules()

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes, applies = namespace(codes).hsplit(codes, [len(self.table.levels)])
        return self.follow_ups.hide(self.table, codes, values, applies)

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        codes, applies = np.hsplit(codes, [len(self.table.levels)])
        return self.follow_ups.blanked(self.table, self.table.decode(codes, values, rng), applies)

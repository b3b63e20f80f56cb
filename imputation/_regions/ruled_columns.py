"""Rules that link several columns, in the form that the sequential regressions enforce."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._core.errors import RuleError, listing
from .._rules.tree import Rule, names
from .._table.columns import Column
from .._table.encoding import Encoding
from .._table.helpers import Discrepancy
from .base import Region
from .mixed.region import MixedRegion
from .ranges import is_range
from .rejection_room import room_for


class RuledColumns(MixedRegion):
    """The rows that any rules and skips allow, provided that each balance is a plain total.

    Attributes:
        ranges: the rules on one column that no other rule reads. Its margin enforces them.
        outputs: the wire that is true where the other rules hold, then that of each follow-up set.
        ruled: the names of the columns that those wires read, or that derived columns limit.
        totals: the names of the columns that the balances give as sums of others.
    """

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        self._sort_rules()
        self.totals = tuple(table.numeric[index].name for index in self.layout.derived)
        if any(isinstance(helper, Discrepancy) for helper in table.helpers.values()):
            raise RuleError(
                "SequentialRegression cannot enforce a balance that only some rows meet; use "
                "MixedMixture, or name no model. An analysis or intervals cannot go with it"
            )
        if not _are_nested_sums(self.sums[:, 1:]):
            raise RuleError(
                f"SequentialRegression cannot enforce the balances for {listing(self.totals)}: the "
                "parts of each must have equal weights, and two may share parts only if one holds "
                "all of the other's; use NormalMixture or MixedMixture, or name no model. An "
                "analysis cannot be named with them"
            )

    def _sort_rules(self) -> None:
        """Find the columns that rules link, and the ranges on others, which margins can enforce."""
        table, wires, conditions = (
            self.table.origin,
            self.compiled.wires,
            self.follow_ups.conditions,
        )
        ranges = [rule for rule in self.rules if is_range(rule, table)]
        linking = [wire for rule, wire in wires.items() if rule not in ranges]
        codes, amounts = self.logic.reads([*linking, *conditions])
        read: list[Column] = [table.categorical[index] for index in codes]
        read += itertools.compress(table.numeric, amounts)
        read += (table.variable_of(name) for limit in self.table.limits for name in limit.unknowns)
        self.ruled = [column.name for column in read]
        self.ranges = [
            rule for rule in ranges if table.by_text[names(rule.tree)[0]].name not in self.ruled
        ]
        allowed = self.logic.every(wire for rule, wire in wires.items() if rule not in self.ranges)
        self.outputs = [allowed, *conditions]

    def like(self, table: Encoding) -> Region:
        region = super().like(table)
        assert isinstance(region, RuledColumns)
        region._sort_rules()
        return region

    @property
    def room(self) -> float:
        """The most rejected rows that a sampler keeps for each row."""
        return room_for(self, self.outputs[0], [r for r in self.rules if r not in self.ranges])

    def describe(self) -> str:
        return super().describe() if self.rules else ""

    @property
    def sums(self) -> np.ndarray:
        """Each total, as weights on one and on the table's numeric columns."""
        weights = -self.layout.balances
        weights[:, self.layout.derived] = 0
        return np.column_stack([self.layout.totals, weights])

    @property
    def given_amounts(self) -> np.ndarray:
        return np.ones(len(self.table.numeric), bool)

    @property
    def uncapped_amounts(self) -> np.ndarray:
        return np.zeros(len(self.table.numeric), bool)


def _are_nested_sums(weights: np.ndarray) -> bool:
    """Return whether each total weights its parts equally, and any two are nested or disjoint.

    The sampler moves an amount from one part to another, which only then reaches every completion.
    """
    signs = np.sign(weights)
    sizes, overlaps = np.abs(signs).sum(1), np.abs(signs) @ np.abs(signs).T
    is_nested = np.abs(signs @ signs.T) == np.minimum(sizes, sizes[:, None])
    is_even = np.allclose(weights, signs * np.abs(weights).max(1, keepdims=True, initial=0))
    return bool(is_even and (is_nested | (overlaps == 0)).all())

"""Rules and skips on a mixed table: the rows that can meet them, and the cells of each draw."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from imputax.models._constraints.circuit import ALWAYS, Circuit
from imputax.models._constraints.recorded_amounts import RecordedAmounts

from ..._core.errors import counted, listing
from ..._core.series import numbers_like
from ..._rules.tree import Rule
from ..._table.columns import Numbers
from ..._table.encoding import Cells, Encoding
from ..._table.helpers import Discrepancy
from ..._table.kinds import UNBOUNDED
from ..base import Region
from ..follow_ups import FollowUps, check_routing
from .circuit import MixedRules
from .completion import Search
from .layout import Layout


class MixedRegion(Region):
    """The rows that any rules and skips allow, for the mixed mixture."""

    follow_ups: FollowUps

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        check_routing(self.routing)
        self.compiled = MixedRules(table, rules, self.routing)
        self.logic = self.compiled.logic
        self.follow_ups = FollowUps(self.compiled)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.table.origin, self.compiled, self.follow_ups.conditions, {})

    @property
    def balance_rules(self) -> list[Rule]:
        return [rule for rule in self.rules if self.compiled.balances[rule]]

    @property
    def given_amounts(self) -> np.ndarray:
        """A mask of the numeric columns whose amounts the sampler gives in their own units."""
        return self.layout.read_amounts

    @property
    def uncapped_amounts(self) -> np.ndarray:
        """A mask of the numeric columns whose draws the sampler does not clip to their bounds."""
        return self.layout.balanced

    def like(self, table: Encoding) -> Region:
        region = copy.copy(self)
        region.table = table
        vars(region).pop("start", None)
        return region

    @cached_property
    def start(self) -> Search:
        """A completion of each row that meets the rules, from which the chains start."""
        return self._search(np.arange(len(self.table.data)), None, self.rules)

    def cautions(self) -> list[str]:
        return [
            f"the balances give {column.name!r} as a difference, so its share of zeros may fall; "
            "declare it 'continuous' to accept that"
            for column in self.layout.lost_spikes
            if len(column.gaps)
        ]

    def forced_amounts(self) -> Iterator[tuple[Numbers, np.ndarray]]:
        stuck, layout = self.stuck_rows(), self.layout
        search = self._search(stuck, None, self.rules, capped=False) if len(stuck) else None
        for index in np.flatnonzero(layout.read_amounts):
            column = self.table.numeric[index]
            # In a balance the bounds are tested of whole rows, so observed amounts must pass too.
            is_tested = self.uncapped_amounts[index] and column.firm_ends != UNBOUNDED
            forced = column.amounts if is_tested else np.empty(0)
            if search:
                forced = np.r_[
                    forced, search.amounts[search.done & np.isin(stuck, column.gaps), index]
                ]
            yield column, forced

    def stuck_rows(self) -> np.ndarray:
        return np.flatnonzero(~self.start.done)

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        return ~self._search(rows, blanks, self.rules).done

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        blanks = np.full((1, len(self.editable)), row is None)
        rows = np.array([row or 0])
        return lambda rules: bool(self._search(rows, blanks, rules, row is not None).done[0])

    def describe(self) -> str:
        names = [self.table.numeric[index].name for index in self.layout.derived]
        text = f" The balances give {listing(names, 20)} from the rest." if names else ""
        return f"{counted(len(self.rules), 'rule')}.{text}{self.follow_ups.describe()}"

    def compiled_rules(self) -> tuple[RecordedAmounts, Circuit, np.ndarray]:
        return *self.layout.compiled_rules(), np.array(self.layout.free_codes, int)

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes, values, _, applies = self.layout.widen(codes, values)
        return self.follow_ups.hide(self.table, codes, values, applies)

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        codes, values, amounts, applies = self.layout.widen(codes, values)
        cells = self.table.decode(codes, np.nan_to_num(values), rng)
        for index in np.flatnonzero(self.given_amounts):
            if (column := self.table.numeric[index]).name in cells:
                drawn = amounts[column.gaps, index]
                cells[column.name] = numbers_like(column.source, drawn, column.whole)
        return self.follow_ups.blanked(self.table, cells, applies)

    def _search(
        self,
        rows: np.ndarray,
        blanks: np.ndarray | None,
        rules: Sequence[Rule],
        real: bool = True,
        capped: bool = True,
    ) -> Search:
        """Search for completions of these rows under some rules, after blanking `blanks`.

        Only `real` rows must keep their answered follow-ups and stay within the columns' ranges;
        the others test whether the rules are consistent. Unless `capped`, inferred bounds do not
        apply.
        """
        table, logic = self.table, self.logic
        codes, amounts = table.codes[rows], table.amounts[rows]
        for column, blanked in zip(
            table.modelled, () if blanks is None else blanks.T, strict=False
        ):
            if column in table.categorical:
                codes[blanked, table.categorical.index(column)] = -1
            if column in table.numeric:
                amounts[blanked, table.numeric.index(column)] = np.nan
        for index, column in enumerate(table.numeric):
            if isinstance(column.choice.helper, Discrepancy) and blanks is not None:
                (
                    amounts[blanks.any(1), index],
                    codes[blanks.any(1), table.categorical.index(column)],
                ) = np.nan, -1
        skips = [skip for rule in rules for skip in self.routing.skips[rule]] if real else []
        asked = [self.compiled.asked(skip.condition) for skip in skips]
        goal = logic.every(self.compiled.wires[rule] for rule in rules)
        read = logic.reads([*self.compiled.wires.values(), *self.follow_ups.conditions])[1]
        amounts[:, ~read] = 0
        support = [
            self._support(index, amounts[:, index], capped)
            for index in np.flatnonzero(read).tolist()
        ]
        goal = logic.every([goal, *(support if real else ())])

        balances = [line for rule in rules for line in self.compiled.balances[rule]]
        search = Search(logic, table.origin, balances, codes, amounts)
        answered = [self.follow_ups.answered(table, skip.follow_up, rows, blanks) for skip in skips]
        # A row that answered a follow-up must meet the condition under which it is asked.
        required = np.column_stack(
            [np.full(len(rows), ALWAYS), *map(np.where, answered, asked, [ALWAYS] * len(asked))]
        )
        patterns, of_row = np.unique(required, axis=0, return_inverse=True)
        for index, wires in enumerate(patterns.tolist()):
            search.solve(np.flatnonzero(of_row.ravel() == index), logic.every([goal, *wires]))
        return search

    def _support(self, index: int, observed: np.ndarray, capped: bool) -> int:
        """Return the wire for the range of a column's amounts, widened to hold those observed."""
        column, unit = self.table.numeric[index], np.eye(len(self.table.numeric))[index]
        ends = column.firm_ends if self.uncapped_amounts[index] else column.scale.ends
        low, high = (max(column.floor, ends[0]), ends[1]) if capped else (column.floor, np.inf)
        seen = observed[(observed != 0 if column.labels else True) & ~np.isnan(observed)]
        low, high = seen.min(initial=low), seen.max(initial=high)
        logic = self.logic
        if not column.labels:
            return logic.every([logic.line(-unit, -low), logic.line(unit, high)])
        spike = logic.either([logic.line(-unit, -low), logic.line(unit, 0)])
        return logic.every([logic.line(-unit, 0), spike, logic.line(unit, high)])

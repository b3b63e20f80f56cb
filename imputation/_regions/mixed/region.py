"""Rules and skips on a mixed table: the rows that can meet them, and the cells of each draw."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from imputax.models._constraints.circuit import ALWAYS

from ..._core.errors import listing
from ..._core.series import numbers_like
from ..._rules.tree import Rule
from ..._table.encoding import Cells, Encoding
from ..base import Region
from ..follow_ups import FollowUps, check_routing
from .circuit import MixedRules
from .completion import Search
from .layout import Layout


class MixedRegion(Region):
    follow_ups: FollowUps

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        check_routing(self.routing)
        self.compiled = MixedRules(table, rules, self.routing)
        self.logic, self.follow_ups = self.compiled.logic, FollowUps(self.compiled)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.table.origin, self.compiled, self.follow_ups.conditions)

    def like(self, table: Encoding) -> Region:
        region = copy.copy(self)
        region.table = table
        vars(region).pop("start", None)
        return region

    @cached_property
    def start(self) -> Search:
        return self._search(np.arange(len(self.table.data)), None, self.rules)

    def cautions(self) -> list[str]:
        return [
            f"the balances give {column.name!r} as a difference, so its share of zeros may fall; "
            "declare it 'continuous' to accept that"
            for column in self.layout.lost_spikes
            if len(column.gaps)
        ]

    def uncapped(self) -> Encoding | None:
        if not len(stuck := self.stuck_rows()):
            return None
        found, columns = self._search(stuck, None, self.rules, capped=False), {}
        for column, own in zip(self.table.numeric, found.amounts[found.done].T, strict=True):
            (low, high), drawn = column.scale.ends, own[np.isin(stuck[found.done], column.gaps)]
            if (((drawn < low) & (drawn != 0)) | (drawn > high)).any():
                columns[column.name] = replace(
                    column, scale=replace(column.scale, ends=(-np.inf, np.inf))
                )
        return (
            Encoding(self.table.data, [*(self.table.by_name | columns).values()])
            if columns
            else None
        )

    def stuck_rows(self) -> np.ndarray:
        return np.flatnonzero(~self.start.done)

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        return ~self._search(rows, blanks, self.rules).done

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        blanks = np.full((1, len(self.editable)), row is None)
        rows = np.array([row or 0])
        return lambda rules: bool(self._search(rows, blanks, rules, row is not None).done[0])

    def describe(self) -> str:
        names = [self.table.numeric[place].name for place in self.layout.derived]
        text = f" The balances give {listing(names, 20)} from the rest." if names else ""
        return f"{len(self.rules):,} rules.{text}{self.follow_ups.describe()}"

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes, values, _, applies = self.layout.widen(codes, values)
        return self.follow_ups.hide(self.table, codes, values, applies)

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        codes, values, amounts, applies = self.layout.widen(codes, values)
        cells = self.table.decode(codes, np.nan_to_num(values))
        for place in np.flatnonzero(self.layout.read_amounts):
            if (column := self.table.numeric[place]).name in cells:
                drawn = amounts[column.gaps, place]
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
        """Only `real` rows are held to their answers, and to what the columns' kinds allow."""
        table, logic = self.table, self.logic
        codes, amounts = table.codes[rows], table.amounts[rows]
        for column, own in zip(table.modelled, () if blanks is None else blanks.T, strict=False):
            if column in table.categorical:
                codes[own, table.categorical.index(column)] = -1
            if column in table.numeric:
                amounts[own, table.numeric.index(column)] = np.nan
        skips = [skip for rule in rules for skip in self.routing.skips[rule]] if real else []
        asked = [self.compiled.asked(skip.condition) for skip in skips]
        goal = logic.every(self.compiled.wires[rule] for rule in rules)
        read = logic.reads([*self.compiled.wires.values(), *self.follow_ups.conditions])[1]
        amounts[:, ~read] = 0
        support = [
            self._support(place, amounts[:, place], capped)
            for place in np.flatnonzero(read).tolist()
        ]
        goal = logic.every([goal, *(support if real else ())])

        balances = [line for rule in rules for line in self.compiled.balances[rule]]
        search = Search(logic, table.origin, balances, codes, amounts)
        answered = [self.follow_ups.answered(table, s.follow_up, rows, blanks) for s in skips]
        required = np.column_stack(
            [np.full(len(rows), ALWAYS), *map(np.where, answered, asked, [ALWAYS] * len(asked))]
        )
        patterns, of_row = np.unique(required, axis=0, return_inverse=True)
        for index, wires in enumerate(patterns.tolist()):
            search.solve(np.flatnonzero(of_row.ravel() == index), logic.every([goal, *wires]))
        return search

    def _support(self, place: int, observed: np.ndarray, capped: bool) -> int:
        """The amounts that the model can give a column, widened to those that new rows hold."""
        column, unit = self.table.numeric[place], np.eye(len(self.table.numeric))[place]
        low, high = column.support_in(self.layout.balanced[place] or not capped)
        seen = observed[(observed != 0 if column.labels else True) & ~np.isnan(observed)]
        low, high = seen.min(initial=low), seen.max(initial=high)
        logic = self.logic
        if not column.labels:
            return logic.every([logic.line(-unit, -low), logic.line(unit, high)])
        spike = logic.either([logic.line(-unit, -low), logic.line(unit, 0)])
        return logic.every([logic.line(-unit, 0), spike, logic.line(unit, high)])

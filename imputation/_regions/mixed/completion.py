"""A completion of each row that meets mixed rules, or the finding that it has none.

Most rows pass with other rows' values. For the rest, a search takes one open 'or' at a time, with
a linear program for the amounts. Rows that take the same branches share their programs.
"""

from collections.abc import Sequence

import numpy as np

from imputax.models._constraints.circuit import Among, Gate, Line, Logic
from imputax.samplers._constraints.interior import find_interiors

from ..._core.errors import RuleError
from ..._rules.check import FALSE, TRUE, UNKNOWN
from ..._table.encoding import Encoding
from ..linear.rounding import settle, tidy
from ..linear.system import AT_MOST, BELOW, System

DONOR_TRIES = 12
MOST_STEPS = 2000  # and ten more for each row

Masks = dict[int, np.ndarray]  # the levels that are left to some columns


def truths(
    logic: Logic, wires: Sequence[int], codes: np.ndarray, amounts: np.ndarray, masks: Masks
) -> np.ndarray:
    """Wires × rows, in three-valued logic. A gap is −1 or NaN."""
    found: dict[int, np.ndarray] = {}

    def read(wire: int) -> np.ndarray:
        return -found[wire // 2] if wire % 2 else found[wire // 2]

    for number, node in logic.below(wires).items():
        if isinstance(node, Gate):
            own = np.min([read(wire) for wire in node.wires], 0)
        elif isinstance(node, Among):
            left = np.array(node.levels)[masks.get(node.column, slice(None))]
            blank = UNKNOWN if left.any() and not left.all() else TRUE if left.any() else FALSE
            own = np.append(np.where(node.levels, TRUE, FALSE), blank)[codes[:, node.column]]
        elif isinstance(node, Line):
            used = np.flatnonzero(node.weights)
            terms = amounts[:, used] * np.take(node.weights, used)
            room = abs(terms) @ logic.tolerances[used] + logic.tolerance * abs(node.bound)
            excess = terms.sum(1) - node.bound
            own = np.where(np.isnan(excess), UNKNOWN, np.where(excess <= room, TRUE, FALSE))
        else:
            own = np.full(len(codes), FALSE)
        found[number] = own.astype(np.int8)
    return np.reshape([read(wire) for wire in wires], (len(wires), len(codes)))


class Search:
    """`codes` and `amounts` are filled wherever `solve` finds a row `done`."""

    def __init__(
        self,
        logic: Logic,
        origin: Encoding,
        balances: Sequence[np.ndarray],
        codes: np.ndarray,
        amounts: np.ndarray,
    ) -> None:
        self.logic, self.origin, self.balances = logic, origin, list(balances)
        self.given_codes, self.given_amounts = codes, amounts
        self.codes, self.amounts = codes.copy(), amounts.copy()
        self.done = np.zeros(len(codes), bool)
        self.whole = np.array([column.whole for column in origin.numeric], bool)
        self.balanced = np.any([0 * self.whole, *(line[:-3] for line in balances)], 0)
        self.steps_left = MOST_STEPS + 10 * len(codes)
        self.rng = np.random.default_rng(0)

    def solve(self, rows: np.ndarray, goal: int) -> None:
        goals = list(self.logic.parts(goal))
        tied = np.isnan(self.given_amounts[:, self.balanced]).any(1)
        for turn in range(DONOR_TRIES):
            pending = rows[~self.done[rows] & (~tied[rows] | (turn == 0))]
            if not len(pending):
                break
            self._borrow(pending)
            self.done[pending] = self._met(goals, pending).all(0) & ~tied[pending]
        self._descend(rows[~self.done[rows]], goals, {}, [], tied)

    def _borrow(self, rows: np.ndarray) -> None:
        codes, amounts = self.origin.codes, self.origin.amounts
        for filled, gaps, donors, seen in (
            (self.codes, self.given_codes[rows] < 0, codes, codes >= 0),
            (self.amounts, np.isnan(self.given_amounts[rows]), amounts, ~np.isnan(amounts)),
        ):
            for place in np.flatnonzero(gaps.any(0)):
                own = rows[gaps[:, place]]
                filled[own, place] = self.rng.choice(donors[seen[:, place], place], len(own))

    def _met(self, wires: Sequence[int], rows: np.ndarray) -> np.ndarray:
        return truths(self.logic, wires, self.codes[rows], self.amounts[rows], {}) == TRUE

    def _possible(self, wires: Sequence[int], rows: np.ndarray, masks: Masks) -> np.ndarray:
        given = (self.given_codes[rows], self.given_amounts[rows])
        return truths(self.logic, wires, *given, masks) != FALSE

    def _descend(
        self, rows: np.ndarray, goals: list[int], masks: Masks, lines: list[int], redo: np.ndarray
    ) -> None:
        """`redo` marks rows whose amounts are to be solved for, even if they pass."""
        if not len(rows):
            return
        self.steps_left -= 1
        if self.steps_left < 0:
            raise RuleError(
                "the rules are too intricate to find how the rows can be completed; drop some of "
                "those that join many amounts with 'or' or 'if'"
            )
        masks, lines, choices = dict(masks), list(lines), list[int]()
        for wire in goals:
            if isinstance(node := self.logic.nodes[wire // 2], Among):
                levels = np.array(node.levels) ^ bool(wire % 2)
                masks[node.column] = masks.get(node.column, True) & levels
            else:
                (lines if isinstance(node, Line) else choices).append(wire)
        if not all(mask.any() for mask in masks.values()):
            return
        rows = rows[self._possible(goals, rows, masks).all(0)]
        for column, mask in masks.items():
            wrong = rows[~mask[self.codes[rows, column]]]
            self.codes[wrong, column] = self.rng.choice(np.flatnonzero(mask), len(wrong))
        failing = ~self._met(lines, rows).all(0) | redo[rows]
        rows = np.concatenate([rows[~failing], self._place(rows[failing], lines)])
        met = self._met(choices, rows)
        self.done[rows[met.all(0)]] = True
        self._branch(rows[~met.all(0)], met[:, ~met.all(0)], choices, masks, lines)

    def _branch(
        self, rows: np.ndarray, met: np.ndarray, choices: list[int], masks: Masks, lines: list[int]
    ) -> None:
        """Each row takes the broken 'or' that has the fewest ways left to hold."""
        if not len(rows):
            return
        broken = np.flatnonzero(~met.all(1))
        ways = [[part ^ 1 for part in self.logic.parts(choices[at] ^ 1)] for at in broken]
        counts = [self._possible(own, rows, masks).sum(0) for own in ways]
        taken = np.where(met[broken], np.inf, counts).argmin(0)
        for index in np.unique(taken):
            rest = [wire for wire in choices if wire != choices[broken[index]]]
            for way in ways[index]:
                pending = rows[(taken == index) & ~self.done[rows]]
                goals = [*self.logic.parts(way), *rest]
                self._descend(pending, goals, masks, lines, np.zeros_like(self.done))

    def _place(self, rows: np.ndarray, wires: list[int]) -> np.ndarray:
        """Put the rows' missing amounts inside these lines. Gives the rows that can be."""
        if not len(rows):
            return rows
        faces = []
        for wire in wires:
            line, sign = self.logic.nodes[wire // 2], -1 if wire % 2 else 1
            assert isinstance(line, Line)
            relation = BELOW if wire % 2 else AT_MOST
            faces.append(np.append(sign * np.append(line.weights, line.bound), [0, relation]))
        system, given = System.of(faces + self.balances, len(self.whole)), self.given_amounts[rows]
        typical, units = (np.tile(own, (len(rows), 1)) for own in self.origin.typical_amounts)
        found = find_interiors(system.constraints, given, typical, units)
        some = ~np.isnan(found.points).any(1)
        if not some.any():
            return rows[some]
        gaps, inside = np.isnan(given[some]), found.points[some]
        inside = np.where(gaps, inside, given[some])
        inside = tidy(system, inside, gaps & ~found.axes[some].any((1, 2)))
        placed = settle(system, inside, gaps, self.whole, inside, self.rng, exact=True)
        settled = ~np.isnan(placed).any(1)
        self.amounts[rows[some][settled]] = placed[settled]
        return rows[some][settled]

"""Finding values for each row's gaps that meet mixed rules, or finding that there are none.

These completions start the chains. Most rows pass with values from random donors (a hot deck). For
the rest, a backtracking search takes one unmet "or" at a time, with a linear program for the
numeric columns (amounts). Rows that take the same branches share their programs.

A *wire* stands for a condition in the rules' Boolean circuit, and `wire ^ 1` for its negation.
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

Masks = dict[int, np.ndarray]  # for some categorical columns, the levels that are still allowed


def truths(
    logic: Logic, wires: Sequence[int], codes: np.ndarray, amounts: np.ndarray, masks: Masks
) -> np.ndarray:
    """Return wires × rows: each condition's truth in three-valued logic.

    A gap is −1 in `codes` and NaN in `amounts`. A test of a missing level is known if it has the
    same outcome for all the levels that `masks` leaves.
    """
    by_node: dict[int, np.ndarray] = {}

    def read(wire: int) -> np.ndarray:
        return -by_node[wire // 2] if wire % 2 else by_node[wire // 2]

    for number, node in logic.below(wires).items():
        if isinstance(node, Gate):
            node_truth = np.min([read(wire) for wire in node.wires], 0)
        elif isinstance(node, Among):
            outcomes = np.array(node.levels)[masks.get(node.column, slice(None))]
            blank = (
                UNKNOWN
                if outcomes.any() and not outcomes.all()
                else TRUE
                if outcomes.any()
                else FALSE
            )
            node_truth = np.append(np.where(node.levels, TRUE, FALSE), blank)[codes[:, node.column]]
        elif isinstance(node, Line):
            used = np.flatnonzero(node.weights)
            terms = amounts[:, used] * np.take(node.weights, used)
            tolerance = abs(terms) @ logic.tolerances[used] + logic.tolerance * abs(node.bound)
            excess = terms.sum(1) - node.bound
            node_truth = np.where(
                np.isnan(excess), UNKNOWN, np.where(excess <= tolerance, TRUE, FALSE)
            )
        else:
            node_truth = np.full(len(codes), FALSE)
        by_node[number] = node_truth.astype(np.int8)
    return np.reshape([read(wire) for wire in wires], (len(wires), len(codes)))


class Search:
    """A search for completions of some rows. Donors come from the fitted table, `origin`.

    Attributes:
        done: whether a completion has been found for each row.
        codes: the rows' level codes, with the gaps filled where the row is done.
        amounts: the same for their numeric columns.
    """

    def __init__(
        self,
        logic: Logic,
        origin: Encoding,
        balances: Sequence[np.ndarray],
        codes: np.ndarray,
        amounts: np.ndarray,
    ) -> None:
        self.logic = logic
        self.origin = origin
        self.balances = list(balances)
        self.observed_codes, self.observed_amounts = codes, amounts
        self.codes, self.amounts = codes.copy(), amounts.copy()
        self.done = np.zeros(len(codes), bool)
        self.whole = np.array([column.whole for column in origin.numeric], bool)
        self.balanced = np.any([0 * self.whole, *(line[:-3] for line in balances)], 0)
        self.steps_left = MOST_STEPS + 10 * len(codes)
        self.rng = np.random.default_rng(0)

    def solve(self, rows: np.ndarray, goal: int) -> None:
        """Look for completions of these rows in which the wire `goal` is true."""
        goals = list(self.logic.parts(goal))
        # A donor's value will not make an equality hold, so these rows need the linear program.
        gap_in_balance = np.isnan(self.observed_amounts[:, self.balanced]).any(1)
        for attempt in range(DONOR_TRIES):
            pending = rows[~self.done[rows] & (~gap_in_balance[rows] | (attempt == 0))]
            if not len(pending):
                break
            self._borrow(pending)
            self.done[pending] = self._met(goals, pending).all(0) & ~gap_in_balance[pending]
        self._descend(rows[~self.done[rows]], goals, {}, [], gap_in_balance)

    def _borrow(self, rows: np.ndarray) -> None:
        """Fill each of these rows' gaps with a value drawn from its column's observed ones."""
        origin = self.origin
        codes, amounts = origin.codes, origin.amounts.copy()
        for name, pilots in origin.pilots.items():  # a censored column may have no observed value
            amounts[:, [column.name for column in origin.numeric].index(name)] = pilots
        for filled, gaps, donors, seen in (
            (self.codes, self.observed_codes[rows] < 0, codes, codes >= 0),
            (self.amounts, np.isnan(self.observed_amounts[rows]), amounts, ~np.isnan(amounts)),
        ):
            for column in np.flatnonzero(gaps.any(0)):
                recipients = rows[gaps[:, column]]
                filled[recipients, column] = self.rng.choice(
                    donors[seen[:, column], column], len(recipients)
                )

    def _met(self, wires: Sequence[int], rows: np.ndarray) -> np.ndarray:
        """Return wires × rows: whether each condition holds with the values filled in so far."""
        return truths(self.logic, wires, self.codes[rows], self.amounts[rows], {}) == TRUE

    def _possible(self, wires: Sequence[int], rows: np.ndarray, masks: Masks) -> np.ndarray:
        """Return wires × rows: whether the observed cells leave each condition possible."""
        observed = (self.observed_codes[rows], self.observed_amounts[rows])
        return truths(self.logic, wires, *observed, masks) != FALSE

    def _descend(
        self, rows: np.ndarray, goals: list[int], masks: Masks, lines: list[int], redo: np.ndarray
    ) -> None:
        """Make these rows meet every wire in `goals`, then branch on the disjunctions still unmet.

        `masks` and `lines` are the restrictions on levels and amounts from the branches taken so
        far. `redo` marks the rows whose amounts must be solved for even if they meet the
        inequalities.
        """
        if not len(rows):
            return
        self.steps_left -= 1
        if self.steps_left < 0:
            raise RuleError(
                "the rules are too intricate to find how the rows can be completed; drop some of "
                "those that join many amounts with 'or' or 'if'"
            )
        masks, lines = dict(masks), list(lines)  # the caller goes on to other branches with its own
        disjunctions: list[int] = []
        for wire in goals:
            if isinstance(node := self.logic.nodes[wire // 2], Among):
                levels = np.array(node.levels) ^ bool(wire % 2)
                masks[node.column] = masks.get(node.column, True) & levels
            else:
                (lines if isinstance(node, Line) else disjunctions).append(wire)
        if not all(mask.any() for mask in masks.values()):
            return
        rows = rows[self._possible(goals, rows, masks).all(0)]
        for column, mask in masks.items():
            wrong = rows[~mask[self.codes[rows, column]]]
            self.codes[wrong, column] = self.rng.choice(np.flatnonzero(mask), len(wrong))
        failing = ~self._met(lines, rows).all(0) | redo[rows]
        rows = np.concatenate([rows[~failing], self._place(rows[failing], lines)])
        met = self._met(disjunctions, rows)
        self.done[rows[met.all(0)]] = True
        self._branch(rows[~met.all(0)], met[:, ~met.all(0)], disjunctions, masks, lines)

    def _branch(
        self,
        rows: np.ndarray,
        met: np.ndarray,
        disjunctions: list[int],
        masks: Masks,
        lines: list[int],
    ) -> None:
        """Branch each row on the unmet disjunction with the fewest alternatives still possible."""
        if not len(rows):
            return
        broken = np.flatnonzero(~met.all(1))
        ways = [
            [part ^ 1 for part in self.logic.parts(disjunctions[index] ^ 1)] for index in broken
        ]
        counts = [self._possible(alternatives, rows, masks).sum(0) for alternatives in ways]
        taken = np.where(met[broken], np.inf, counts).argmin(0)
        for index in np.unique(taken):
            rest = [wire for wire in disjunctions if wire != disjunctions[broken[index]]]
            for way in ways[index]:
                pending = rows[(taken == index) & ~self.done[rows]]
                goals = [*self.logic.parts(way), *rest]
                self._descend(pending, goals, masks, lines, np.zeros_like(self.done))

    def _place(self, rows: np.ndarray, wires: list[int]) -> np.ndarray:
        """Fill missing amounts within these inequalities, and return the rows that were filled."""
        if not len(rows):
            return rows
        faces = []
        for wire in wires:
            line, sign = self.logic.nodes[wire // 2], -1 if wire % 2 else 1
            assert isinstance(line, Line)
            relation = BELOW if wire % 2 else AT_MOST
            faces.append(np.append(sign * np.append(line.weights, line.bound), [0, relation]))
        system = System.of(faces + self.balances, len(self.whole))
        observed = self.observed_amounts[rows]
        typical, units = (
            np.tile(by_column, (len(rows), 1)) for by_column in self.origin.typical_amounts
        )
        interiors = find_interiors(system.constraints, observed, typical, units)
        feasible = ~np.isnan(interiors.points).any(1)
        if not feasible.any():
            return rows[feasible]
        gaps, inside = np.isnan(observed[feasible]), interiors.points[feasible]
        inside = np.where(gaps, inside, observed[feasible])
        inside = tidy(system, inside, gaps & ~interiors.axes[feasible].any((1, 2)))
        placed = settle(system, inside, gaps, self.whole, inside, self.rng, exact=True)
        settled = ~np.isnan(placed).any(1)
        self.amounts[rows[feasible][settled]] = placed[settled]
        return rows[feasible][settled]

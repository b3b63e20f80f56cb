"""How a table under mixed rules maps to the arrays of the truncated mixed mixture, and back.

The model is the HCMM-LD of Murray and Reiter, truncated to the rows that the rules allow. Each
equality among numeric columns (a balance) determines one of them, which the sampler leaves out.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import Line
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._mixed_mixture.constrained import CompiledRules
from imputax.samplers._mixed_mixture.constrained_kernel import Completion

from ..._core.either_array import assigned, namespace
from ..._core.errors import RuleError, listing
from ..._rules.check import TRUE
from ..._table.columns import Numbers
from ..._table.encoding import Encoding
from ..linear.coordinates import derive
from ..linear.system import System
from .circuit import MixedRules
from .completion import Search, truths

DITHER_TRIES = 16


class Layout:
    """Which columns the sampler draws, and the circuit by which it tests a row.

    Attributes:
        balanced: a mask of the numeric columns that are in some balance.
        derived: the numeric columns that the balances determine, one for each.
        free_codes: the categorical columns that the sampler draws.
        free_values: the numeric columns that it draws.
        indicators: for each numeric column, the categorical one that says if it is non-zero, or −1.
        outputs: the wire that is true for an allowed row, then that of each set of follow-ups.
        read_codes: a mask of the categorical columns on which the outputs depend.
        read_amounts: the same for the numeric columns.
        supports: the ends to which each numeric column is clipped. Where one of the `ranges` that
            the model is to be truncated to takes an end's place, that end is infinite.
    """

    def __init__(
        self,
        table: Encoding,
        rules: MixedRules,
        conditions: Sequence[int],
        ranges: Mapping[Hashable, tuple[float, float]],
    ) -> None:
        self.columns = table.numeric
        self.supports = [_support(column, ranges.get(column.name)) for column in self.columns]
        self.logic = rules.logic
        lines = [line for rule_lines in rules.balances.values() for line in rule_lines]
        constraints = System.of(lines, len(self.columns)).constraints
        self.balanced = np.asarray(constraints.balances.any(0))
        self.derived, self.balances, self.totals = self._derive(
            constraints.balances, constraints.totals
        )
        left_out = [self.columns[index] for index in self.derived]
        self.free_codes = [
            j for j, column in enumerate(table.categorical) if column not in left_out
        ]
        self.free_values = [j for j, column in enumerate(self.columns) if column not in left_out]
        self.indicators = np.array(
            [table.categorical.index(column) if column.labels else -1 for column in self.columns],
            int,
        )
        stated = self.logic.parts(self.logic.every(rules.wires.values()))
        bounds = [wire for j in np.flatnonzero(self.balanced).tolist() for wire in self._bounds(j)]
        allowed = self.logic.every(
            [*(wire for wire in stated if not self._is_redundant(wire)), *bounds]
        )
        self.outputs = [allowed, *conditions]
        tested, self.read_amounts = self.logic.reads(self.outputs)
        self.read_amounts |= np.array([c.name in table.intervals for c in self.columns], bool)
        self.read_codes = np.isin(
            np.arange(len(table.categorical)), [*tested, *self.indicators[self.read_amounts]]
        )

    @property
    def lost_spikes(self) -> list[Numbers]:
        """The semicontinuous columns that are derived as differences, and so are hardly ever zero.

        A derived sum keeps its zeros, since it is zero whenever its parts are.
        """
        balances = zip(self.derived, self.balances, self.totals, strict=True)
        differences = [
            index for index, weights, total in balances if total or (weights > 0).sum() > 1
        ]
        return [self.columns[index] for index in differences if self.columns[index].labels]

    def compiled_rules(self) -> CompiledRules:
        """Return the rules as arrays that the sampler can evaluate."""
        return CompiledRules(self._recording(), self.logic.circuit(self.outputs, self.free_codes))

    def narrow(self, table: Encoding, start: Search) -> tuple[Completion, np.ndarray]:
        """Return the sampler's first completed table, and its values' rounding half-widths.

        `start` holds a completion of each row that meets the rules. An observed amount that the
        rules read is jittered once within its rounding interval, and then counts as exact.
        """
        recording, read = self._recording(), self.read_amounts
        amounts = np.where(read, start.amounts, 0)
        code_gaps = (table.codes < 0) & self.read_codes
        amount_gaps = np.isnan(table.amounts) & read
        codes = np.where(code_gaps, start.codes, table.codes)
        spiked = read & (self.indicators >= 0)
        codes[:, self.indicators[spiked]] = amounts[:, spiked] > 0
        latent = np.asarray(recording.values_of(jnp.asarray(amounts)))
        latent = np.where((amounts == 0) & spiked, 0, latent)

        # A whole amount's interval lies on one side of every rule, so it can stay unknown.
        smoothed = table.smoothed()
        seen = ~np.isnan(table.values)
        unit_steps = np.array(
            [column.whole and column.scale.step == 1 for column in self.columns], bool
        )
        dithered = read & seen & ~(unit_steps & (smoothed == table.values))
        values = np.where(amount_gaps | dithered, latent, smoothed)
        rng = np.random.default_rng(0)
        pending = dithered.copy()
        for _ in range(DITHER_TRIES if dithered.any() else 0):
            # Dither must stay inside the rules, or a component could gain by sitting outside them.
            trying = pending & (rng.random(values.shape) < 0.5)
            trial = np.where(
                trying, smoothed + rng.uniform(-table.rounding, table.rounding), values
            )
            free = (codes[:, self.free_codes], np.nan_to_num(trial[:, self.free_values]))
            drawn = np.asarray(recording.amounts(*map(jnp.asarray, free)))
            trying &= truths(self.logic, self.outputs[:1], codes, drawn, {}).T == TRUE
            values = np.where(trying, trial, values)
            pending &= ~trying

        completion = Completion(
            codes[:, self.free_codes],
            values[:, self.free_values],
            amounts,
            code_gaps[:, self.free_codes],
            amount_gaps[:, self.free_values],
            amount_gaps,
        )
        return completion, np.where(dithered, 0, table.rounding)[:, self.free_values]

    def widen(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Unpack the sampler's arrays, restoring the columns that the balances determine.

        Returns the whole table's codes and values, its amounts, and where each set of follow-ups
        applies.
        """
        xp = namespace(values)
        codes, applies = xp.hsplit(codes, [len(self.free_codes)])
        values, amounts = xp.hsplit(values, [len(self.free_values)])
        all_codes = np.zeros((len(codes), len(self.read_codes)), np.int32)
        all_codes = assigned(all_codes, np.s_[:, np.array(self.free_codes, int)], codes)
        all_values = assigned(amounts, np.s_[:, np.array(self.free_values, int)], values)
        for index in self.derived:
            scale, derived = self.columns[index].scale, amounts[:, index]
            all_values = assigned(
                all_values, np.s_[:, index], scale.standardise_any(derived, scale.low)
            )
            if self.indicators[index] >= 0:
                all_codes = assigned(all_codes, np.s_[:, self.indicators[index]], derived > 0)
        return all_codes, all_values, amounts, applies

    def _derive(self, balances: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, ...]:
        """Choose the derived columns; return them, and the balances and totals solved for them."""
        whole = np.array([column.whole for column in self.columns], bool)
        signed = np.array([column.floor < 0 for column in self.columns], bool)
        sizes = np.array(
            [-np.inf if column.labels else column.scale.high for column in self.columns]
        )
        # A whole amount can be derived only from whole ones, with whole multipliers.
        coarse = whole * (1 + np.abs(balances).max(0, initial=0))
        derived = np.array(derive(balances, sizes, signed, coarse), int)
        solver = np.linalg.pinv(balances[:, derived])
        solved = solver @ np.column_stack([balances, totals])
        solved = np.where(
            np.isclose(solved, np.rint(solved), 1e-13, 1e-13), np.rint(solved), solved
        )
        fractions = (solved % 1 != 0).any(1) | (solved[:, :-1] != 0)[:, ~whole].any(1)
        if names := [self.columns[j].name for j in derived[whole[derived] & fractions]]:
            raise RuleError(
                f"the balances would give fractions for {listing(names)}, which holds whole "
                "numbers; state them as inequalities"
            )
        if len(derived) and len(derived) == len(self.columns):
            raise RuleError("the balances fix every amount, so there is nothing to model")
        return derived, solved[:, :-1], solved[:, -1]

    def _is_redundant(self, wire: int) -> bool:
        """Return whether a wire is a bound on one amount that its scale already guarantees."""
        line = self.logic.nodes[wire // 2]
        if not isinstance(line, Line) or np.count_nonzero(line.weights) != 1:
            return False
        index = np.flatnonzero(line.weights)[0]
        ends = [*self.supports[index], *[0] * bool(self.columns[index].labels)]
        below = np.multiply(ends, line.weights[index]) <= line.bound
        return not self.balanced[index] and bool((below ^ bool(wire % 2)).all())

    def _bounds(self, index: int) -> list[int]:
        """Return the wires for the bounds of an amount in a balance.

        Other amounts are clipped to their bounds. Clipping this one would upset the balance.
        """
        column = self.columns[index]
        negated = -np.eye(len(self.columns))[index]
        low, high = column.firm_ends
        floor = self.logic.line(negated, -max(column.floor, low))
        wires = [self.logic.line(-negated, high)] if high < np.inf else []
        if self.indicators[index] < 0:
            return [floor, *wires]
        if index in self.derived:
            wires += [self.logic.either([self.logic.line(-negated, 0), floor])] if low > 0 else []
            return [self.logic.line(negated, 0), *wires]
        zero = self.logic.among(int(self.indicators[index]), np.array([True, False]))
        return [self.logic.either([zero, floor]), *wires]

    def _recording(self) -> RecordedAmounts:
        """Return the map from the sampler's values to amounts in the columns' units."""

        def among(free: list[int], columns: Sequence[int]) -> np.ndarray:
            return np.array([free.index(j) if j in free else -1 for j in columns], np.int32)

        bounds = [
            (0, 0) if not read else (-np.inf, np.inf) if balanced else support
            for support, read, balanced in zip(
                self.supports, self.read_amounts, self.balanced, strict=True
            )
        ]
        transforms = [*map(_transform, self.columns, self.supports, bounds)]
        parts = (
            among(self.free_values, range(len(self.columns))),
            among(self.free_codes, self.indicators.tolist()),
            Transform.stacked(transforms),
            self.derived.astype(np.int32),
            self.balances,
            self.totals,
        )
        return jax.tree.map(jnp.asarray, RecordedAmounts._make(parts))


def _support(column: Numbers, stated: tuple[float, float] | None) -> tuple[float, float]:
    """Return a column's support, without an end that a rule restates and no observed value is at.

    Clipping to such an end would heap the model's tail on it. A logarithm has no tail below zero.
    """
    low, high = column.support
    if stated and not column.labels:
        is_restated = low <= stated[0] + abs(column.scale.least)
        if is_restated and low < np.nanmin(column.amounts) and not column.scale.log:
            low = -np.inf
        if high >= stated[1] and high > np.nanmax(column.amounts):
            high = np.inf
    return low, high


def _transform(
    column: Numbers, support: tuple[float, float], bounds: tuple[float, float]
) -> Transform:
    """Return the column's transform, which is straight if the rules let it be negative."""
    scale = column.scale
    scale = replace(scale, never_negative=scale.never_negative and support[0] > -np.inf)
    low, high = np.rint(bounds) if column.whole else bounds
    return scale.transform._replace(step=float(column.whole), low=low, high=high)

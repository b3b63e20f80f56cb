"""How a table under mixed rules maps to the arrays of the truncated HCMM-LD, and back."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from imputax.models._constraints.circuit import Line
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._mixed_mixture.constrained import CompiledRules
from imputax.samplers._mixed_mixture.constrained_kernel import Completion

from ..._core.errors import RuleError, listing
from ..._rules.check import TRUE
from ..._table.columns import Numbers
from ..._table.encoding import Encoding
from ..linear.space import derive
from ..linear.system import System
from .circuit import MixedRules
from .completion import Search, truths

DITHER_TRIES = 16


class Layout:
    """The kernel has the `free_codes` and `free_values`: all but those of `derived` amounts."""

    def __init__(self, table: Encoding, rules: MixedRules, conditions: Sequence[int]) -> None:
        self.columns, self.logic = table.numeric, rules.logic
        lines = [line for own in rules.balances.values() for line in own]
        constraints = System.of(lines, len(self.columns)).constraints
        self.balanced = np.asarray(constraints.balances.any(0))
        self.derived, self.balances, self.totals = self._derive(*constraints[2:4])
        gone = [self.columns[place] for place in self.derived]
        self.free_codes = [j for j, own in enumerate(table.categorical) if own not in gone]
        self.free_values = [j for j, own in enumerate(self.columns) if own not in gone]
        self.indicators = np.array(
            [table.categorical.index(own) if own.labels else -1 for own in self.columns], int
        )
        stated = self.logic.parts(self.logic.every(rules.wires.values()))
        floors = map(self._floor, np.flatnonzero(self.balanced).tolist())
        allowed = self.logic.every([*(wire for wire in stated if not self._idle(wire)), *floors])
        self.outputs = [allowed, *conditions]
        tested, self.read_amounts = self.logic.reads(self.outputs)
        self.read_codes = np.isin(
            np.arange(len(table.categorical)), [*tested, *self.indicators[self.read_amounts]]
        )

    @property
    def lost_spikes(self) -> list[Numbers]:
        """A sum is zero when its parts are. A difference is hardly ever."""
        each = zip(self.derived, self.balances, self.totals, strict=True)
        mixed = [place for place, own, total in each if total or (own > 0).sum() > 1]
        return [self.columns[place] for place in mixed if self.columns[place].labels]

    def compiled_rules(self) -> CompiledRules:
        return CompiledRules(self._recording(), self.logic.circuit(self.outputs, self.free_codes))

    def narrow(self, table: Encoding, start: Search) -> tuple[Completion, np.ndarray]:
        """The kernel's start, and its `rounding`."""
        recording, read = self._recording(), self.read_amounts
        amounts = np.where(read, start.amounts, 0)
        code_gaps, amount_gaps = (table.codes < 0) & self.read_codes, np.isnan(table.amounts) & read
        codes = np.where(code_gaps, start.codes, table.codes)
        spiked = read & (self.indicators >= 0)
        codes[:, self.indicators[spiked]] = amounts[:, spiked] > 0
        behind = np.asarray(recording.values_of(jnp.asarray(amounts)))
        behind = np.where((amounts == 0) & spiked, 0, behind)

        # A whole amount's interval lies on one side of every rule, so it can stay unknown.
        smoothed, seen = table.smoothed(), ~np.isnan(table.values)
        steps = np.array([own.whole and own.scale.step == 1 for own in self.columns], bool)
        dithered = read & seen & ~(steps & (smoothed == table.values))
        values = np.where(amount_gaps | dithered, behind, smoothed)
        rng, pending = np.random.default_rng(0), dithered.copy()
        for _ in range(DITHER_TRIES if dithered.any() else 0):
            # Dither must stay inside the rules, or a component could gain by sitting outside them.
            trying = pending & (rng.random(values.shape) < 0.5)
            trial = np.where(
                trying, smoothed + rng.uniform(-table.rounding, table.rounding), values
            )
            own = (codes[:, self.free_codes], np.nan_to_num(trial[:, self.free_values]))
            drawn = np.asarray(recording.amounts(*map(jnp.asarray, own)))
            trying &= truths(self.logic, self.outputs[:1], codes, drawn, {}).T == TRUE
            values, pending = np.where(trying, trial, values), pending & ~trying

        parts = (codes, values, amounts, code_gaps, amount_gaps, amount_gaps)
        kept = (self.free_codes, self.free_values, [*range(len(read))]) * 2
        begun = Completion._make(part[:, own] for part, own in zip(parts, kept, strict=True))
        return begun, np.where(dithered, 0, table.rounding)[:, self.free_values]

    def widen(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The whole table's codes and values, the amounts, and where follow-ups apply."""
        codes, applies = np.hsplit(codes, [len(self.free_codes)])
        values, amounts = np.hsplit(values, [len(self.free_values)])
        all_codes = np.zeros((len(codes), len(self.read_codes)), np.int32)
        all_values = np.zeros_like(amounts)
        all_codes[:, self.free_codes], all_values[:, self.free_values] = codes, values
        for place in self.derived:
            scale, own = self.columns[place].scale, amounts[:, place]
            all_values[:, place] = scale.standardise(
                np.where(own > 0, own, scale.low) if scale.log else own
            )
            if self.indicators[place] >= 0:
                all_codes[:, self.indicators[place]] = own > 0
        return all_codes, all_values, amounts, applies

    def _derive(self, balances: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, ...]:
        """The derived columns, and balances that each have a one for theirs."""
        whole = np.array([own.whole for own in self.columns], bool)
        signed = np.array([own.support_in(True)[0] < 0 for own in self.columns], bool)
        sizes = np.array([-np.inf if own.labels else own.scale.high for own in self.columns])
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

    def _idle(self, wire: int) -> bool:
        """Whether this is a bound on one amount that the model cannot pass anyway."""
        line = self.logic.nodes[wire // 2]
        if not isinstance(line, Line) or np.count_nonzero(line.weights) != 1:
            return False
        place = np.flatnonzero(line.weights)[0]
        ends = [*self.columns[place].support, *[0] * bool(self.columns[place].labels)]
        below = np.multiply(ends, line.weights[place]) <= line.bound
        return not self.balanced[place] and bool((below ^ bool(wire % 2)).all())

    def _floor(self, place: int) -> int:
        """An amount in a balance cannot be moved up to its least value, so that becomes a rule."""
        column, down = self.columns[place], -np.eye(len(self.columns))[place]
        floor = self.logic.line(down, -column.support_in(True)[0])
        if self.indicators[place] < 0:
            return floor
        if place in self.derived:
            return self.logic.line(down, 0)
        zero = self.logic.among(int(self.indicators[place]), np.array([True, False]))
        return self.logic.either([zero, floor])

    def _recording(self) -> RecordedAmounts:
        def among(places: list[int], wanted: Sequence[int]) -> np.ndarray:
            return np.array([places.index(j) if j in places else -1 for j in wanted], np.int32)

        held = [
            (0, 0) if not read else (-np.inf, np.inf) if balanced else own.support
            for own, read, balanced in zip(
                self.columns, self.read_amounts, self.balanced, strict=True
            )
        ]
        parts = (
            among(self.free_values, range(len(self.columns))),
            among(self.free_codes, self.indicators.tolist()),
            *np.reshape([_curve(own) for own in self.columns], (-1, 3)).T,
            *np.reshape(held, (-1, 2)).T.astype(float),
            np.array([own.whole for own in self.columns], bool),
            self.derived.astype(np.int32),
            self.balances,
            self.totals,
        )
        return RecordedAmounts._make(map(jnp.asarray, parts))


def _curve(column: Numbers) -> tuple[float, float, float]:
    """`Scale.restore` as a recording's offset, slope and knee."""
    scale = column.scale
    if scale.log:
        return scale.centre - np.log(scale.high), scale.spread, scale.high
    if scale.never_negative and scale.low > 0:
        return scale.centre / scale.low - 1, scale.spread / scale.low, scale.low
    return scale.centre, scale.spread, 0.0

"""Rules, skips and intervals for a model whose sampler only proposes the gaps."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from imputax.samplers._constraints.guard import Guard

from .._table.limit_search import meet_limits
from .mixed.layout import Layout
from .mixed.region import MixedRegion
from .ranges import range_limits
from .rejection_room import room_for


class GuardedRegion(MixedRegion):
    """The rows that any rules and skips allow, if none of the rules is a balance."""

    allows_padding = False  # a blank row would say something of the follow-ups' blank rates

    @cached_property
    def layout(self) -> Layout:
        table = self.table.origin
        ranges = range_limits(table, self.rules)
        return Layout(table, self.compiled, self.follow_ups.conditions, ranges)

    @cached_property
    def room(self) -> float:
        """The most rejected rows that a sampler keeps for each row."""
        return room_for(self, self.layout.outputs[0], self.rules)

    def describe(self) -> str:
        return super().describe() if self.rules else ""

    def guard(self) -> Guard:
        """Return the rules as arrays, with a completion of each row that meets them."""
        table, layout = self.table, self.layout
        recording, circuit = layout.compiled_rules()
        limits = np.full((2, *table.amounts.shape), np.nan)
        amounts = np.where(
            np.isnan(table.amounts) & layout.read_amounts, self.start.amounts, np.nan
        )
        found = (
            meet_limits(table, range_limits(table.origin, self.rules))[0] if table.limits else {}
        )
        for index, column in enumerate(table.numeric):
            if column.name in table.intervals:
                limits[:, :, index] = low, high = table.intervals[column.name]
                is_off = (amounts[:, index] < low) | (amounts[:, index] > high)
                amounts[:, index] = np.where(is_off, found.get(column.name, 0), amounts[:, index])
        codes = np.where(layout.read_codes, self.start.codes, -1)
        for index in np.flatnonzero(layout.indicators >= 0).tolist():
            is_set = ~np.isnan(amounts[:, index])
            codes[is_set, layout.indicators[index]] = amounts[is_set, index] > 0
        values = recording.values_of(jnp.asarray(amounts))
        answers = self.follow_ups.answers(table, self.rules)
        arrays: dict[str, Any] = {
            "observed": table.amounts,
            "limits": limits,
            "start_codes": codes,
            "start_values": values,
        }
        return Guard(recording=recording, circuit=circuit, answers=answers, **arrays)

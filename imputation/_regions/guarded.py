"""Rules, skips and intervals for a model whose sampler only proposes the gaps."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from imputax.models._constraints.circuit import ALWAYS
from imputax.samplers._constraints.guard import Guard

from .._table.limit_search import meet_limits
from .mixed.region import MixedRegion
from .ranges import range_limits
from .tight_rules import tightness_cautions


class GuardedRegion(MixedRegion):
    """The rows that any rules and skips allow, if none of the rules is a balance."""

    allows_padding = False  # a blank row that must be allowed would say something of the model

    @property
    def needs_copies(self) -> bool:
        return self.layout.outputs[0] != ALWAYS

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
        is_copy = np.arange(len(table.data))[::-1] < self.copies
        answers = answers._replace(open=answers.open & ~is_copy[:, None])
        arrays: dict[str, Any] = {
            "observed": table.amounts,
            "limits": limits,
            "start_codes": codes,
            "start_values": values,
            "is_copy": is_copy if self.copies else None,
        }
        return Guard(recording=recording, circuit=circuit, answers=answers, **arrays)


class UncorrectedRegion(GuardedRegion):
    """The same rows, for a model that does not allow for what the rules cut off, and says so."""

    needs_copies = False

    def cautions(self) -> list[str]:
        return super().cautions() + tightness_cautions(self, self.rules)

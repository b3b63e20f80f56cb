"""The rules, skips and intervals of a table as a weight on each completed row."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from imputax.models._constraints.circuit import Circuit
from imputax.models._constraints.recorded_amounts import RecordedAmounts

from .skips import Answers

FORBIDDEN = -1e6  # a row's log weight; finite, so that a row that starts so can still wander
SLACK = 1e-9  # of an interval's ends, for the rounding error of a change of scale


class Guard(NamedTuple):
    """The rules and what is known of each row, in the order of the table's columns.

    Attributes:
        recording: the map from the sampler's values to amounts.
        circuit: says whether a row is allowed, and then whether each set of follow-ups applies.
        observed: the amounts, with NaN for a gap.
        limits: the least and the most of each gap; NaN if it has no interval.
        answers: what each row shows of each set of follow-ups.
        start_codes: levels with which each row is allowed; −1 where any will do.
        start_values: likewise, with NaN.
    """

    recording: RecordedAmounts
    circuit: Circuit
    observed: Float[Array, "rows amounts"]
    limits: Float[Array, "2 rows amounts"]
    answers: Answers
    start_codes: Int[Array, "rows p"]
    start_values: Float[Array, "rows amounts"]

    def judge(self, codes: Array, values: Array) -> tuple[Array, Bool[Array, "rows skips"], Array]:
        """Return the amounts, where follow-ups apply, and how many faults each row has."""
        amounts = self.observed
        if amounts.size:
            amounts = jnp.where(jnp.isnan(amounts), self.recording.amounts(codes, values), amounts)
        low, high = self.limits
        held = jnp.where(jnp.isnan(low), amounts, jnp.clip(amounts, low, high))
        outputs = self.circuit.evaluate(codes.T, held.T)
        applies, is_outside = outputs[1:].T, abs(held - amounts) > SLACK * abs(held)
        faults = ~outputs[0] + is_outside.sum(1) + (self.answers.given & ~applies).sum(1)
        return held, applies, faults

    def log_weights(self, codes: Array, values: Array, rates: Array) -> Float[Array, " rows"]:
        _, applies, faults = self.judge(codes, values)
        of_answers = self.answers.log_likelihood(rates, applies | self.answers.given)
        return FORBIDDEN * faults + of_answers

    def forbids(self, fresh: tuple[Array, Array], owners: tuple[Array, Array]) -> Array:
        """Return whether fresh rows break a rule. Their owners' intervals and answers are data,
        and so do not bind them.

        Args:
            fresh: their codes and values, with −1 or NaN for a cell that is the owner's.
            owners: their owners' codes and amounts.
        """
        (codes, values), (given_codes, amounts) = fresh, owners
        codes = jnp.where(codes < 0, given_codes, codes)
        if amounts.size:
            drawn = self.recording.amounts(codes, jnp.nan_to_num(values))
            amounts = jnp.where(jnp.isnan(values), amounts, drawn)
        return ~self.circuit.evaluate(codes.T, amounts.T)[0]

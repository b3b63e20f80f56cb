"""What blank follow-ups say about a filter that is blank too.

A follow-up that applies is often answered even where its filter is blank, and that settles the
filter. The rows left with both blank then lean towards not applying, by the blank rate ρ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.arrays import total
from .._core.random import Key, log_gammas


class Answers(NamedTuple):
    """For each set of follow-ups that share a condition."""

    given: Bool[Array, "rows skips"]  # some are observed, so they apply
    open: Bool[Array, "rows skips"]  # the row's other cells do not tell whether they apply
    learned: Bool[Array, " skips"]  # otherwise ρ = 1: a blank filter always has blank follow-ups

    def log_likelihood(self, rates: Float[Array, " skips"], applies: Array) -> Array:
        """The log chance of each row's answers and blanks, given where follow-ups apply."""
        blank = jnp.where(self.open & ~self.given, jnp.log(rates), 0)
        return total(jnp.where(applies, blank, jnp.where(self.given, -jnp.inf, 0)))


def blank_rates_conditional(answers: Answers, applies: Array) -> tuple[Array, Array]:
    """ρ ~ Beta(1 + blanks, 1 + answers), over the open rows to which the follow-ups apply."""
    counted = answers.open & applies
    return 1.0 + (counted & ~answers.given).sum(0), 1.0 + (counted & answers.given).sum(0)


def draw_blank_rates(key: Key, answers: Answers, applies: Array) -> Float[Array, " skips"]:
    blank, given = log_gammas(key, blank_rates_conditional(answers, applies))
    return jnp.where(answers.learned, jax.nn.sigmoid(blank - given), 1).astype(float)

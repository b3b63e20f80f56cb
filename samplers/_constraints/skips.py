"""Skip patterns: what blank follow-up questions say about a filter question that is blank too.

A follow-up that applies is often answered even where its filter is blank, and the answer shows that
it applies. In the rows left with both blank it is therefore less likely to apply, by the factor ρ:
the probability that follow-ups which apply are blank.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.arrays import total
from .._core.random import Key, log_gammas


class Answers(NamedTuple):
    """What each row shows about each set of follow-up questions that share a condition."""

    given: Bool[Array, "rows skips"]  # some are observed, so they apply
    open: Bool[Array, "rows skips"]  # the row's other cells do not tell whether they apply
    learned: Bool[Array, " skips"]  # otherwise ρ = 1: a blank filter always has blank follow-ups

    def log_likelihood(self, rates: Float[Array, " skips"], applies: Array) -> Array:
        """Return the log probability of each row's answers and blanks, given where they apply."""
        blank = jnp.where(self.open & ~self.given, jnp.log(rates), 0)
        return total(jnp.where(applies, blank, jnp.where(self.given, -jnp.inf, 0)))


def blank_rates_conditional(answers: Answers, applies: Array) -> tuple[Array, Array]:
    """Return the parameters of ρ's full conditional, Beta(1 + blanks, 1 + answers).

    It counts the rows to which the follow-ups apply though their other cells do not show it.
    """
    counted = answers.open & applies
    return 1.0 + (counted & ~answers.given).sum(0), 1.0 + (counted & answers.given).sum(0)


def draw_blank_rates(key: Key, answers: Answers, applies: Array) -> Float[Array, " skips"]:
    """Draw each ρ from its full conditional, or set it to one if the data cannot inform it."""
    blank, answered = log_gammas(key, blank_rates_conditional(answers, applies))
    return jnp.where(answers.learned, jax.nn.sigmoid(blank - answered), 1).astype(float)

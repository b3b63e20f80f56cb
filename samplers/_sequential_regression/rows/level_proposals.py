"""Proposals for a row's missing levels, by their rough probabilities.

These are found with all of the row's gaps at their columns' centres, so they do not depend on its
state. A level's probability is that of its own probit, times a linear model's likelihood of the
numeric cells that were observed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.arrays import matmul
from ..regressions import Regressions

EVEN_SHARE = 0.2  # of the proposals, in which all levels are alike
LOGISTIC_SCALE = 1.7  # with which a logistic curve is nearest a probit
MOST_LOG_ODDS = 30.0


class LevelProposals(NamedTuple):
    """Each utility's level has a stretch of the unit interval, and level zero has what is left."""

    starts: Float[Array, "utilities rows"]
    ends: Float[Array, "utilities rows"]
    log_odds: Float[Array, "utilities rows"]  # against level zero

    @classmethod
    def of(
        cls,
        typical: Float[Array, "equations rows"],
        inverse_spreads: Float[Array, "equations rows"],
        is_gap: Bool[Array, "equations rows"],
        fit: Regressions,
    ) -> "LevelProposals":
        """`typical` holds the indicators and the values, with the gaps at their centres."""
        equations, utilities = fit.equations, len(fit.equations.levels)
        columns, levels = equations.columns[:utilities], equations.levels
        is_same = columns[:, None] == columns
        is_earlier = is_same & (levels[:, None] > levels)
        means = fit.means(typical[:utilities], typical[utilities:])

        # Each numeric gap has about unit variance, and so blurs what the later cells say.
        slopes = fit.slopes / fit.inverse_sds[utilities:]
        blur = matmul(slopes[:, utilities:] ** 2, is_gap[utilities:])
        precisions = ~is_gap[utilities:] / (inverse_spreads[utilities:] ** -2 + blur)
        effects = -slopes[:, :utilities].T
        average = matmul(is_same * equations.centres[:utilities], effects)
        by_cell = jnp.concatenate([precisions * (typical - means)[utilities:], precisions])
        logs = matmul(jnp.hstack([effects, effects * (average - effects / 2)]), by_cell)

        # A level needs the earlier utilities to be negative, and level zero needs all to be.
        logits = LOGISTIC_SCALE * (means * inverse_spreads)[:utilities]
        logs += logits + matmul(is_earlier.T, jax.nn.softplus(logits))
        odds = jnp.exp(jnp.clip(logs, -MOST_LOG_ODDS, MOST_LOG_ODDS))
        even, whole = (
            EVEN_SHARE / (1 + is_same.sum(1, jnp.float32, keepdims=True)),
            1 + matmul(is_same, odds),
        )
        chances, of_zero = (even + (1 - EVEN_SHARE) * each / whole for each in (odds, 1))
        ends = chances + matmul(is_earlier, chances)
        # A column's utilities are neighbours, so its stretches meet exactly.
        starts = jnp.roll(ends, 1, 0) * (levels > 1)[:, None]
        return cls(starts, ends, jnp.log(chances / of_zero))

    def draw(self, uniforms: Float[Array, " rows"]) -> Bool[Array, "utilities rows"]:
        """Return the indicators of a level of each nominal column."""
        return (self.starts <= uniforms) & (uniforms < self.ends)

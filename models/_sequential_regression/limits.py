"""What the recorded values of derived columns say of the gaps from which they are computed.

A recorded total or ratio confines an expression to the interval that rounds to it. As with a rule,
that is one more fact known of the row. It is part of the data, so it needs no renormalising.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._blocks.expressions import Expression


class Limits(NamedTuple):
    """Intervals, row by row, for some expressions.

    An expression's columns are positions among a row's *readings*: the ruled nominal columns'
    codes, the amounts, and then the `given` numbers.

    Attributes:
        expressions: one for each derived column that limits some row.
        given: the parts of the expressions that no gap changes.
        ends: the least and the most of each expression; NaN where it is free.
        solvable: whether each ruled ordered cell is a gap that can be solved for.
    """

    expressions: tuple[Expression, ...]
    given: Float[Array, "*blocks given rows"]
    ends: Float[Array, "*blocks 2 expressions rows"]
    solvable: Bool[Array, "*blocks expressions ordered rows"]

    def hold(self, readings: Float[Array, "ruled rows"]) -> Bool[Array, " rows"]:
        readings, (low, high) = jnp.vstack([readings, self.given]), self.ends
        values = jnp.stack([each.evaluate(readings, jnp) for each in self.expressions])
        return (jnp.isnan(low) | ((values >= low) & (values <= high))).all(0)

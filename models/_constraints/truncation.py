"""The factor that truncates a model to the rows that rules allow, with a bound on rejections.

Row i is drawn until it is allowed, and each draw breaks a rule with the chance Q_i. Truncation
divides the likelihood by Π (1 − Q_i). The rows are dealt into groups, and the model is conditioned
on there being at most `room` rejected draws in each group. That multiplies it by the chance of so
few, which is nearly one unless the rules cut off most of the model, and keeps them from doing so.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def log_truncation_factor(chances: Float[Array, "groups rows"], room: int) -> Float[Array, ""]:
    """Return the log of Π over the groups of Σ Π_i Q_i^k_i, for counts k that sum to ≤ `room`."""
    logs = jnp.log(chances)

    def one_more(sums: Array, _: None) -> tuple[Array, Array]:
        """From the sums for some total count among a group's first rows, to those for the next."""
        sums = jax.lax.cumlogsumexp(logs + sums, 1)
        return sums, sums[:, -1]

    by_total = jax.lax.scan(one_more, jnp.zeros_like(logs), length=room)[1]
    return jax.nn.logsumexp(jnp.pad(by_total, ((1, 0), (0, 0))), 0).sum()

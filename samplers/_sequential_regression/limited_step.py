"""Making up for one gap's move with another, so that a derived column stays as recorded."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from imputax.models._blocks.expressions import Expression
from imputax.models._sequential_regression.limits import Limits

ALONE = 0.2  # the share of moves that take no partner, which a wide interval allows


def choose_partners(
    uniforms: Float[Array, " rows"], ranks: Array, is_first: Array, is_free: Array, limits: Limits
) -> Bool[Array, "expressions ordered rows"]:
    """Pick one of the limits that hold each row's first moving cell, and its next free gap there.

    The choice does not depend on the row's state, so the reverse move makes the same one.
    """
    holds_first = (limits.solvable & is_first).any(1)
    turn = jnp.floor((uniforms - ALONE) / (1 - ALONE) * holds_first.sum(0))
    is_chosen = holds_first & (jnp.cumsum(holds_first, 0) - 1 == turn)
    ranks = ranks * (limits.solvable & is_chosen[:, None] & is_free & ~is_first)
    return (ranks > 0) & (ranks == ranks.max(1, keepdims=True))


def make_up(
    before: Float[Array, "ruled rows"],
    after: Float[Array, "ruled rows"],
    is_partner: Bool[Array, "expressions ruled rows"],
    limits: Limits,
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Return the partner's amount under which its expression is as before, and that map's slope.

    In both sets of readings the partner has its old amount, not rounded.
    """
    before, after = (jnp.vstack([readings, limits.given]) for readings in (before, after))
    amounts, slopes = jnp.zeros(before.shape[1]), jnp.ones(before.shape[1])
    masks = jnp.pad(is_partner, ((0, 0), (0, len(limits.given)), (0, 0)))
    for expression, mask in zip(limits.expressions, masks, strict=True):
        if expression.solvable():
            solve = partial(_solved, _unrounded(expression), before, after, mask)
            old = jnp.where(mask, before, 0).sum(0)
            solved, slope = jax.jvp(solve, (old,), (jnp.ones_like(old),))
            amounts = jnp.where(mask.any(0), solved, amounts)
            slopes = jnp.where(mask.any(0), jnp.abs(slope), slopes)
    return amounts, slopes


def _solved(expression: Expression, before: Array, after: Array, mask: Array, old: Array) -> Array:
    target = expression.evaluate(jnp.where(mask, old, before), jnp)
    solutions, amount = expression.solutions(after, target, jnp), old
    for place in expression.solvable():
        amount = jnp.where(mask[place], solutions[place], amount)
    return amount


def _unrounded(expression: Expression) -> Expression:
    """Return the expression without the rounding of derived columns within it."""
    return expression.substituted(
        lambda part: _unrounded(part.parts[0]) if part.operation == "rounded" else None
    )

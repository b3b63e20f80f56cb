"""Solving each row's balances for some of its missing amounts, the pivots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import apply

NEGLIGIBLE = 1e-9  # a coefficient that elimination has left, on balances whose own is one


class Solution(NamedTuple):
    amounts: Float[Array, "rows amounts"]
    divisors: Float[Array, "rows amounts"]  # each pivot's coefficient, and zero elsewhere
    adds_up: Bool[Array, " rows"]


def solve_balances(
    balances: Float[Array, "balances amounts"],
    totals: Float[Array, "rows balances"],
    amounts: Float[Array, "rows amounts"],
    priorities: Float[Array, "rows amounts"],
    whole: Bool[Array, " amounts"],
) -> Solution:
    """Gauss-Jordan. Each balance takes its amount of highest priority, if that is above zero."""
    (count, size), noise = balances.shape, 500 * jnp.finfo(amounts.dtype).eps

    def eliminate(system: Array, index: Array) -> tuple[Array, Array]:
        own = system[:, index]
        ranks = jnp.where(abs(own[:, :-1]) > NEGLIGIBLE, priorities, 0)
        pivot = (ranks.argmax(1)[:, None] == np.arange(size)) & (ranks > 0)
        divisors = own[:, :-1] * pivot
        scaled = own / jnp.where(pivot.any(1), divisors.sum(1), jnp.inf)[:, None]
        shares = apply(system[..., :-1], pivot) - (np.arange(count) == index)
        return system - shares[..., None] * scaled[:, None], divisors

    matrix = jnp.broadcast_to(balances, (len(amounts), count, size))
    system, divisors = jax.lax.scan(eliminate, jnp.dstack([matrix, totals]), jnp.arange(count))
    pivots = (divisors != 0).any(0)
    rest = jnp.where(pivots, 0, amounts)
    solved = system[..., -1] - apply(system[..., :-1], rest)
    solved *= abs(solved) > noise * apply(abs(system[..., :-1]), abs(rest))
    placed = ((divisors != 0) * solved.T[..., None]).sum(0)
    amounts = jnp.where(pivots, jnp.where(whole, jnp.rint(placed), placed), amounts)
    misses = abs(apply(matrix, amounts) - totals)
    adds_up = (misses <= noise * apply(abs(matrix), abs(amounts))).all(1)
    return Solution(amounts, divisors.sum(0), adds_up)

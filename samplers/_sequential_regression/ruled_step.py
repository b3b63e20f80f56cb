"""Metropolis moves for the gaps that rules read, in one block of rows, given the parameters.

A move picks one such gap at random. An ordered cell takes a random-walk step, and a nominal one
has the signs of some utilities changed. If the cell is part of an observed total, another missing
part makes up the difference. Now and then other gaps move too, so that a row can cross between
regions that no change of one cell connects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from imputax.models._sequential_regression.rules import RowRules

from .._constraints.skips import Answers
from .._core.random import Key, as_normal, uniform
from .row_steps import Regressions

MOVES_A_GAP = 3
JOINT_SHARE = 0.25  # of the moves, which take other gaps along
LONGEST_STEP = 3.5  # in conditional standard deviations


class RuledBlocks(NamedTuple):
    """What is known of each row's ruled cells. The nominal columns come before the ordered ones."""

    is_gap: Bool[Array, "blocks ruled rows"]
    # Gaps with the same positive number have a known sum, once each is given its sign.
    groups: Int[Array, "blocks ruled rows"]
    signs: Float[Array, "blocks ordered rows"]
    observed: Float[Array, "blocks amounts rows"]  # NaN for a gap
    answers: Answers


class RuledRows(NamedTuple):
    latents: Float[Array, "equations rows"]
    amounts: Float[Array, "amounts rows"]  # in double precision, so that totals hold exactly
    applies: Bool[Array, "skips rows"]


def move_ruled_gaps(
    key: Key, rows: RuledRows, block: RuledBlocks, fit: Regressions, rules: RowRules, rates: Array
) -> RuledRows:
    """Give each row some moves. `rates` are the chances that follow-ups which apply are blank."""
    equations, (count, size) = fit.equations, rows.latents.shape
    ruled = len(block.is_gap)

    def move(turn: Array, carry: tuple[RuledRows, Array]) -> tuple[RuledRows, Array]:
        rows, weight = carry
        uniforms = uniform(jax.random.fold_in(key, turn), (4 + ruled + count, size))
        (accepting, length, joining, reach), ranks, noises = jnp.split(uniforms, [4, 4 + ruled])
        # The first turn moves nothing, and so finds the weight of the rows as they stand.
        ranks = ranks * block.is_gap * (turn > 0)
        is_first = _is_largest(ranks)
        is_along = (joining < JOINT_SHARE) & (block.groups == 0) & (ranks > reach)
        in_group = (block.groups > 0) & (block.groups == (block.groups * is_first).sum(0))
        roles = jnp.stack(
            [is_first | is_along, is_first, _is_largest(ranks * in_group * ~is_first)]
        )

        steps = LONGEST_STEP * length * as_normal(noises) / _norms(fit.slopes)
        latents, parts, log_jacobian = _propose(noises, steps, roles, rows, block.signs, rules)
        amounts = rules.with_totals(parts, block.observed)
        indicators = equations.indicators(latents)
        is_allowed, applies = rules.evaluate(indicators, amounts, block.observed)
        proposed = fit.log_densities(latents, indicators).sum(0)
        proposed += jnp.where(is_allowed, block.answers.log_likelihood(rates, applies.T), -jnp.inf)
        accepted = (turn == 0) | (jnp.log(accepting) < proposed - weight + log_jacobian)
        proposal = RuledRows(latents, amounts, applies), proposed.astype(weight.dtype)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, carry)

    turns = 1 + MOVES_A_GAP * block.is_gap.sum(0, jnp.int32).max()
    return jax.lax.fori_loop(jnp.int32(0), turns, move, (rows, jnp.zeros(size, jnp.float32)))[0]


def _propose(
    noises: Float[Array, "equations rows"],
    steps: Float[Array, "equations rows"],
    roles: Bool[Array, "3 ruled rows"],
    rows: RuledRows,
    signs: Float[Array, "ordered rows"],
    rules: RowRules,
) -> tuple[Array, Array, Array]:
    """Return new latent variables and ordered amounts, and the log Jacobian of the partner's shift.

    `roles` marks the cells that move, the first of them, and the partner that makes up for it.
    """
    nominal, utilities = len(rules.codes), rules.codes.shape[1] - 1
    is_member = rules.codes[:, 1:] != 0
    chances = 2 * is_member / (1 + is_member.sum(1, keepdims=True))
    is_flipped = noises[:utilities] < jnp.matmul(chances.T, roles[0, :nominal], precision="highest")
    flipped = jnp.where(is_flipped, -1, 1) * rows.latents[:utilities]

    is_moving, is_first, is_partner = roles[:, nominal:]
    places, old = utilities + rules.ordered, rows.amounts[: len(rules.ordered)]
    stepped = rows.latents[places] + is_moving * steps[places]
    unrounded, slopes = rules.unrounded(stepped)
    parts = jnp.where(is_moving, rules.recorded(unrounded), old)
    shifts = -signs * (is_first * signs * (parts - old)).sum(0)
    is_partner &= shifts != 0
    shifted, inverse_slopes = rules.latents(unrounded + shifts)
    # A shift can be undone only if it changes the partner's recorded amount by just as much.
    is_reversible = ~rules.is_whole | (shifts % 1 == 0)
    for amount in (unrounded, unrounded + shifts):
        is_reversible &= amount > rules.caps[0] - rules.is_whole / 2
        is_reversible &= amount < rules.caps[1] + rules.is_whole / 2
    jacobians = jnp.where(is_partner, is_reversible * slopes * inverse_slopes, 1)

    numeric = jnp.where(is_partner, shifted, stepped).astype(rows.latents.dtype)
    latents = rows.latents.at[:utilities].set(flipped).at[places].set(numeric)
    return latents, parts + is_partner * shifts, jnp.log(jacobians.prod(0))


def _is_largest(ranks: Array) -> Array:
    return (ranks > 0) & (ranks == ranks.max(0, initial=0))


def _norms(slopes: Float[Array, "numeric equations"]) -> Float[Array, "equations 1"]:
    """Return each value's inverse standard deviation given all the others, by the linear terms."""
    return jnp.sqrt((slopes**2).sum(0) + 1e-6)[:, None]

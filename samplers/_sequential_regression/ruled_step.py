"""Metropolis moves for the gaps that rules read, in one block of rows, given the parameters.

A move picks one such gap at random. An ordered cell takes a random-walk step, and a nominal one
has the signs of some utilities changed. If the cell is part of an observed total, another missing
part makes up the difference. Now and then other gaps move too, so that a row can cross between
regions that no change of one cell connects, or travel along a thin one. limited_step.py does for a
derived column's recorded value what is done here for a total.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.limits import Limits
from imputax.models._sequential_regression.rules import RowRules

from .._constraints.skips import Answers
from .._core.arrays import matmul
from .._core.random import Key, as_normal, uniform
from .limited_step import choose_partners, make_up
from .regressions import Regressions, column_sums
from .rows.forward_steps import redraw

MOVES_A_GAP = 3
JOINT_SHARE = 0.25  # of the moves, which take other gaps along
PAIRED_SHARE = 0.25  # of the moves, which carry the most closely related gap along
LONGEST_STEP = 3.5  # in conditional standard deviations


class RuledBlocks(NamedTuple):
    """What is known of each row's ruled cells. The nominal columns come before the ordered ones."""

    is_gap: Bool[Array, "blocks ruled rows"]
    # Gaps with the same positive number have a known sum, once each is given its sign.
    groups: Int[Array, "blocks ruled rows"]
    signs: Float[Array, "blocks ordered rows"]
    observed: Float[Array, "blocks amounts rows"]  # NaN for a gap
    answers: Answers
    limits: Limits | None = None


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

    nominal, limits = len(rules.codes), block.limits
    places = len(equations.levels) + rules.ordered
    precision = jnp.matmul(fit.slopes.T[places], fit.slopes[:, places], precision="highest")

    def move(turn: Array, carry: tuple[RuledRows, Array, Array]) -> tuple[RuledRows, Array, Array]:
        rows, weight, merit = carry
        uniforms = uniform(jax.random.fold_in(key, turn), (5 + ruled + count, size))
        (accepting, length, joining, reach, choosing), ranks, noises = jnp.split(
            uniforms, [5, 5 + ruled]
        )
        # The first turn moves nothing, and so finds the weight of the rows as they stand.
        ranks = ranks * block.is_gap * (turn > 0)
        is_first = _is_largest(ranks)
        is_along = (joining < JOINT_SHARE) & (block.groups == 0) & (ranks > reach)
        in_group = (block.groups > 0) & (block.groups == (block.groups * is_first).sum(0))
        is_free = (ranks > 0) & (block.groups == 0) & (joining > 1 - PAIRED_SHARE)
        if limits:
            cells = ranks[nominal:], is_first[nominal:], block.groups[nominal:] == 0
            partners = choose_partners(choosing, *cells, limits)
            is_along = is_along.at[nominal:].set(is_along[nominal:] & ~partners.any(0))
            is_free &= ~partners.any((0, 1))
        strides = LONGEST_STEP * length * as_normal(noises)
        steps = strides / _norms(fit.slopes)
        paired = _paired_steps(strides[places], is_first[nominal:], is_free[nominal:], precision)
        steps = steps.at[places].set(jnp.where(paired != 0, paired, steps[places]))
        is_along |= jnp.pad(paired != 0, ((nominal, 0), (0, 0)))
        roles = jnp.stack(
            [is_first | is_along, is_first, _is_largest(ranks * in_group * ~is_first)]
        )

        latents, parts, log_jacobian = _propose(noises, steps, roles, rows, block.signs, rules)
        if limits:
            latents, parts, further = _made_up(latents, parts, rows, partners, block, fit, rules)
            log_jacobian += further
        proposal, new_merit, proposed = _judged(latents, parts, block, fit, rules, rates)
        indicators = equations.indicators(latents)
        proposed += fit.log_densities(latents, indicators).sum(0)
        proposed += fit.log_remainder(latents, indicators)
        # A row that starts by breaking a rule takes any move that mends it, and never goes back.
        gain = jnp.where(new_merit == merit, proposed - weight, (new_merit - merit) * jnp.inf)
        accepted = (turn == 0) | (jnp.log(accepting) < gain + log_jacobian)
        moved = proposal, proposed.astype(weight.dtype), new_merit
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, carry)

    turns = 1 + MOVES_A_GAP * block.is_gap.sum(0, jnp.int32).max()
    start = rows, jnp.zeros(size, jnp.float32), jnp.zeros(size, jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), turns, move, start)[0]


def _judged(
    latents: Array,
    parts: Array,
    block: RuledBlocks,
    fit: Regressions,
    rules: RowRules,
    rates: Array,
) -> tuple[RuledRows, Int[Array, " rows"], Float[Array, " rows"]]:
    """Return the rows with these ordered amounts, their merit, and their answers' log likelihood.

    The merit is 1 for meeting the rules, plus 2 for keeping within any derived columns' limits.
    """
    amounts, indicators = (
        rules.with_totals(parts, block.observed),
        fit.equations.indicators(latents),
    )
    is_allowed, applies = rules.evaluate(indicators, amounts, block.observed)
    is_within = block.limits.hold(rules.readings(indicators, amounts)) if block.limits else True
    merit = (is_allowed + 2 * is_within).astype(jnp.int32)
    of_answers = block.answers.log_likelihood(rates, applies.T)
    return RuledRows(latents, amounts, applies), merit, of_answers


def with_recorded_amounts(
    rows: RuledRows,
    is_changed: Bool[Array, "equations rows"],
    block: RuledBlocks,
    fit: Regressions,
    rules: RowRules,
    rates: Array,
) -> tuple[RuledRows, Bool[Array, " rows"], Float[Array, " rows"]]:
    """Bring the amounts up to date with some latent variables that another step has changed.

    Returns:
        The rows, whether each is allowed, and the log likelihood of its answers.
    """
    places = len(fit.equations.levels) + rules.ordered
    recorded = rules.recorded(rules.unrounded(rows.latents[places])[0])
    parts = jnp.where(is_changed[places], recorded, rows.amounts[: len(places)])
    rows, merit, of_answers = _judged(rows.latents, parts, block, fit, rules, rates)
    return rows, merit == 3, of_answers


def free_latents(
    block: RuledBlocks, rules: RowRules, equations: Equations
) -> Bool[Array, "equations rows"]:
    """Return the latent variables of the ruled gaps that are part of no observed total."""
    nominal, utilities = len(rules.codes), len(equations.levels)
    is_free = block.is_gap & (block.groups == 0)
    is_ruled = jnp.zeros((len(equations.columns), is_free.shape[1]), bool)
    is_ruled = is_ruled.at[utilities + rules.ordered].set(is_free[nominal:])
    return is_ruled.at[:utilities].set(matmul(rules.codes[:, 1:].T != 0, is_free[:nominal]) > 0)


def redraw_bound_gaps(
    key: Key,
    rows: RuledRows,
    block: RuledBlocks,
    is_other_gap: Bool[Array, "equations rows"],
    follows: Bool[Array, "equations equations"],
    fit: Regressions,
    rules: RowRules,
    rates: Array,
) -> RuledRows:
    """Propose all of a row's gaps afresh, if a ruled one is tightly bound to another.

    Local moves would leave such gaps where they started. What the regressions accept is then
    accepted by the rules and the answers (delayed acceptance; Christen and Fox, 2005).
    """
    is_ruled = free_latents(block, rules, fit.equations)
    is_gap = is_ruled | is_other_gap
    is_bound = column_sums(is_ruled * matmul(follows | follows.T, is_gap)) > 0
    uniforms = uniform(key, (4, *is_gap.shape))
    latents = redraw(uniforms[:3], rows.latents, is_gap & is_bound, fit).latents
    changed = rows._replace(latents=latents), latents != rows.latents
    new, is_allowed, of_answers = with_recorded_amounts(*changed, block, fit, rules, rates)
    gain = of_answers - block.answers.log_likelihood(rates, rows.applies.T)
    accepted = is_allowed & (jnp.log(uniforms[3, 0]) < gain)
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, rows)


def _made_up(
    latents: Array,
    parts: Array,
    rows: RuledRows,
    partners: Bool[Array, "expressions ordered rows"],
    block: RuledBlocks,
    fit: Regressions,
    rules: RowRules,
) -> tuple[Array, Array, Array]:
    """Move each row's partner to keep its derived value. Return what `_propose` does."""
    assert block.limits
    places, is_partner = len(fit.equations.levels) + rules.ordered, partners.any(0)
    unrounded, slopes = rules.unrounded(latents[places])
    # The amount is held in double precision, and is the one to move unless recording changed it.
    is_recorded = rules.recorded(unrounded) != unrounded
    start = jnp.where(is_recorded, unrounded, parts)

    def readings(latents: Array, parts: Array) -> Array:
        amounts = rules.with_totals(jnp.where(is_partner, start, parts), block.observed)
        return rules.readings(fit.equations.indicators(latents), amounts)

    before, after = readings(rows.latents, rows.amounts[: len(parts)]), readings(latents, parts)
    padding = (0, 0), (len(rules.codes), len(rules.sums)), (0, 0)
    amount, slope = make_up(before, after, jnp.pad(partners, padding), block.limits)
    made_up = jnp.where(is_partner, amount, unrounded)
    moved, inverse_slopes = rules.latents(made_up)
    numeric = jnp.where(is_partner, moved, latents[places]).astype(latents.dtype)
    jacobians = jnp.where(is_partner, slope * slopes * inverse_slopes, 1).prod(0)
    parts = jnp.where(is_partner, rules.recorded(made_up), parts)
    is_solved = jnp.isfinite(amount) & jnp.isfinite(numeric).all(0) & jnp.isfinite(jacobians)
    return latents.at[places].set(numeric), parts, jnp.where(is_solved, jnp.log(jacobians), jnp.nan)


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
    jacobians = jnp.where(
        is_partner, rules.can_shift(unrounded, shifts) * slopes * inverse_slopes, 1
    )

    numeric = jnp.where(is_partner, shifted, stepped).astype(rows.latents.dtype)
    latents = rows.latents.at[:utilities].set(flipped).at[places].set(numeric)
    return latents, parts + is_partner * shifts, jnp.log(jacobians.prod(0))


def _paired_steps(
    strides: Float[Array, "ordered rows"], is_first: Array, is_free: Array, precision: Array
) -> Float[Array, "ordered rows"]:
    """Return steps for the first cell and the free one that the linear terms tie most to it.

    The second follows by its regression on the first. Rows without two free cells get zeros.
    """
    first, diagonal = (is_first & is_free).astype(strides.dtype), jnp.diag(precision)[:, None]
    overlaps = jnp.matmul(precision, first, precision="highest") * (is_free & ~is_first)
    slopes = -overlaps / (diagonal + 1e-6)
    is_second = _is_largest(-slopes * overlaps)
    left = (diagonal * first + is_second * slopes * overlaps).sum(0)
    step = (strides * first).sum(0) * is_second.any(0) / jnp.sqrt(jnp.maximum(left, 1))
    return step * (first + is_second * slopes)


def _is_largest(ranks: Array) -> Array:
    return (ranks > 0) & (ranks == ranks.max(0, initial=0))


def _norms(slopes: Float[Array, "numeric equations"]) -> Float[Array, "equations 1"]:
    """Return each value's inverse standard deviation given all the others, by the linear terms."""
    return jnp.sqrt((slopes**2).sum(0) + 1e-6)[:, None]

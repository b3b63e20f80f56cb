"""Moves of a block's missing levels in the columns that have many.

A level is proposed by its shares and by a linear model of the rest of the row, in which the row's
latest numeric gaps are free to follow it. That takes a few products with the levels' effects, so
its cost is in proportion to their number. The full model then accepts it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import matmul, pick, stored
from ..._core.random import draw_index
from ..regressions import Regressions, Rows, column_sums
from ..state import RowBlocks
from .local_moves import OPEN_WIDTH, Carried, Proposals

# The share of the proposals that trust the linear model less, and the power to which they raise it.
FLAT_SHARE, FLAT_POWER = 0.2, 0.2


def move_memberships(
    uniforms: Float[Array, "columns 3 rows"],
    rows: Rows,
    carried: Carried,
    proposals: Proposals,
    block: RowBlocks,
    fit: Regressions,
) -> Rows:
    """Give each missing level of these columns a Metropolis-Hastings move."""
    assert fit.levels
    model = fit.levels
    memberships, utilities = model.memberships, len(rows.indicators)
    weights = proposals.metric * fit.inverse_sds[utilities:]
    # A loose cell asks only that the effect change by less than its tie allows.
    of_ties = 2 / jnp.minimum(block.high - block.low, OPEN_WIDTH)
    weights, inverse = jnp.where(proposals.is_loose, of_ties, weights), fit.line.inverse()
    along = carried.images * weights

    def move(column: Array, rows: Rows) -> Rows:
        (flattening, choosing, accepting), place = uniforms[column], memberships.places[column]
        levels, effects = memberships.levels(rows.latents), model.effects[column, :, utilities:]
        power = jnp.where(flattening < FLAT_SHARE, np.float32(FLAT_POWER), 1)
        squares = matmul(effects**2, weights**2)
        squares -= sum(matmul(effects, each) ** 2 for each in along)
        fixed = power * (_of_nominal(column, rows, fit) - squares / 2)
        fixed = stored(fixed + _of_shares(column, levels, fit))

        def logits(rows: Rows, level: Array) -> Float[Array, "levels rows"]:
            """Return minus half the squared errors that the carried gaps cannot take up."""
            errors = ((rows.residuals - proposals.outliers.shifts) / rows.inverse_spreads)[
                utilities:
            ]
            errors = weights * (errors + pick(effects, level).T)
            errors -= sum(column_sums(each * errors) * each for each in carried.images)
            return fixed + power * matmul(effects, weights * errors)

        def log_chance(logits: Array, level: Array) -> Float[Array, " rows"]:
            own = stored(pick(logits, level, np.arange(len(level), dtype=np.int32)))
            return -jnp.log(column_sums(jnp.exp(logits - own)))

        forwards = stored(logits(rows, levels[column]))
        level = jnp.where(block.is_gap[place], draw_index(forwards, choosing), levels[column])
        steps = column_sums(along * (pick(effects, level) - pick(effects, levels[column])).T)
        shift = sum(step * each for step, each in zip(steps, carried.directions, strict=True))
        # The gaps follow on the scale of their regressions, so that a tight one keeps its residual.
        old = rows.latents[utilities:]
        moved = jnp.where(shift != 0, inverse.at(stored(fit.line.at(old)[0] + shift))[0], old)
        latents = rows.latents.at[utilities:].set(moved).at[place].set(level.astype(old.dtype))

        new, logs = proposals.judge(fit.rows(latents, rows.indicators), rows, block)
        logs += (
            jnp.log(new.inverse_spreads / rows.inverse_spreads)[utilities:] * ~proposals.is_loose
        )
        of_levels = jnp.log(fit.level_probabilities(new) / fit.level_probabilities(rows))
        of_shares = model.log_shares(levels.at[column].set(level)) - model.log_shares(levels)
        gain = column_sums(jnp.concatenate([logs, of_levels, of_shares]))
        gain += fit.log_remainder(*new[:2]) - fit.log_remainder(*rows[:2])
        gain += log_chance(stored(logits(new, level)), levels[column]) - log_chance(forwards, level)
        accepted = (level != levels[column]) & (stored(gain - jnp.log(accepting), of_shares) > 0)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, rows)

    def unless_complete(column: Array, rows: Rows) -> Rows:
        has_gaps = block.is_gap[memberships.places[column]].any()
        return jax.lax.cond(has_gaps, move, lambda _, rows: rows, column, rows)

    return jax.lax.fori_loop(0, len(memberships.places), unless_complete, rows)


def _of_shares(column: Array, levels: Array, fit: Regressions) -> Float[Array, "levels rows"]:
    """Return each level's log share, and those of the row's levels whose parent it would be."""
    assert fit.levels
    model = fit.levels
    memberships, logs = model.memberships, jnp.log(model.shares)
    if logs.shape[1] == 1:
        return logs[column].T
    found = pick(logs[column], memberships.parent_levels(levels)[column])
    for child in range(1, len(logs)):
        of_child = jnp.pad(logs[child].T, ((0, 0), (0, logs.shape[2] - logs.shape[1])))
        found += jnp.where(memberships.parents[child] == column, pick(of_child, levels[child]), 0)
    return found.T


def _of_nominal(column: Array, rows: Rows, fit: Regressions) -> Float[Array, "levels rows"]:
    """Return the log chance of a row's nominal cells, with its predictors at their centres."""
    assert fit.levels
    equations, utilities = fit.equations, len(rows.indicators)
    plain, centres = (
        fit._replace(intercepts=None, levels=None),
        jnp.asarray(equations.centres)[:, None],
    )
    means = plain.means(centres[:utilities], centres[utilities:])[:utilities]
    means += fit.levels.effects[column, :, :utilities].T
    logs = jnp.log(jax.lax.erfc(jnp.concatenate([-means, means]) * 0.5**0.5) / 2 + 1e-6)
    is_negative = (rows.indicators == 0) & ~equations.is_passed_over(rows.indicators)
    return matmul(stored(logs.T), jnp.concatenate([rows.indicators, is_negative]))

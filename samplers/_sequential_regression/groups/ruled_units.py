"""The moves of gaps that rules read, for rows in units."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from imputax.models._sequential_regression.units import VARYING, summed

from ..._core.arrays import matmul
from ..._core.random import Key
from ..regressions import Regressions
from ..ruled_step import RuledRows, free_latents, with_recorded_amounts
from ..sample import evaluate
from .messages import part_rows, with_own_rows
from .series_step import draw_forwards, move_series
from .unit_steps import draw_effects

BROKEN = -1e4  # a row's log weight; finite, so that a unit that starts so can still be mended


def move_in_units(
    key: Key, state: Any, data: Any, move_rows: Callable, join: Callable | None
) -> Any:
    """Move the ruled gaps row by row and then unit by unit, and draw the units' effects afresh.

    Args:
        key: a random key.
        state: a `RuledRegressionState`.
        data: its data.
        move_rows: `(key, state, data, fit)` moves each row's ruled gaps.
        join: `(state, table)` follows the regressions' rows by the rejected ones.
    """
    keys, own = jax.random.split(key, 4), len(state.amounts)
    both, table = join(state.regressions, data.table) if join else (state.regressions, data.table)
    both, fit, is_outlier = part_rows(keys[0], both, table)
    is_constant = table.units.constant_in != VARYING
    of_levels, of_amounts = jnp.split(is_constant, [len(table.equations.levels)])
    is_held = matmul(data.rules.codes[:, 1:] != 0, of_levels) > 0, of_amounts[data.rules.ordered]
    varying = data.blocks._replace(is_gap=data.blocks.is_gap & ~jnp.concatenate(is_held)[:, None])
    state = move_rows(keys[1], state, data._replace(blocks=varying), fit)
    both, is_gap = with_own_rows(both, state.regressions.latents, table), _ruled_gaps(data)

    def weigh(latents: Array) -> Float[Array, "blocks rows"]:
        _, is_allowed, logs = _recorded(latents[:own], state, data)
        is_rejected = ~jax.vmap(data.rules.allows, (0, None))(latents[own:], table.equations)
        return jnp.vstack([logs + BROKEN * ~is_allowed, BROKEN * ~is_rejected])

    both, sample = move_series(keys[2], both, table, is_outlier, is_gap, weigh)
    both = draw_effects(keys[3], both, sample, table)[0]
    return _with_rows(state._replace(regressions=both), both.latents[:own], state, data)


def first_fill(key: Key, state: Any, data: Any) -> Any:
    """Draw the gaps of new rows forwards. A row that then breaks a rule gets its old cells back.

    It keeps its new constants if it can. Otherwise its whole unit goes back.
    """
    keys, table, old = jax.random.split(key), data.table, state.regressions.latents
    units, is_ruled = table.units, _ruled_gaps(data)
    regressions = draw_forwards(keys[0], state.regressions, table, table.is_gap | is_ruled)
    drawn = regressions.latents
    is_broken = ~_recorded(drawn, state, data)[1][:, None]
    drawn = jnp.where(is_broken & is_ruled & (units.constant_in == VARYING)[:, None], old, drawn)
    is_broken = (_recorded(old, state, data)[1] & ~_recorded(drawn, state, data)[1])[:, None]
    for leaders in units.leaders[::-1]:
        is_broken = summed(is_broken * 1.0, leaders, leaders.size)[leaders].mT > 0
    latents = jnp.where(is_broken & is_ruled, old, drawn)
    sample = evaluate(latents, Regressions.of(regressions, table), table)
    regressions = draw_effects(keys[1], regressions, sample, table)[0]
    return _with_rows(state._replace(regressions=regressions), latents, state, data)


def _ruled_gaps(data: Any) -> Bool[Array, "blocks equations rows"]:
    return jax.vmap(free_latents, (0, None, None))(data.blocks, data.rules, data.table.equations)


def _recorded(latents: Array, old: Any, data: Any) -> tuple[RuledRows, Array, Array]:
    """Do as `with_recorded_amounts` does, for all blocks of latent variables that follow `old`."""
    rows, fit = (
        RuledRows(latents, old.amounts, old.applies),
        Regressions.of(old.regressions, data.table),
    )
    is_changed = _ruled_gaps(data) & (latents != old.regressions.latents)
    record = partial(with_recorded_amounts, fit=fit, rules=data.rules, rates=old.blank_rates)
    return jax.vmap(record)(rows, is_changed, data.blocks)


def _with_rows(state: Any, latents: Array, old: Any, data: Any) -> Any:
    _, amounts, applies = _recorded(latents, old, data)[0]
    regressions = state.regressions._replace(latents=latents)
    return state._replace(regressions=regressions, amounts=amounts, applies=applies)

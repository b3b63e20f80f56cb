"""The sequential model's fresh rows, and its steps that count the rejected ones.

A row is its latent variables. Rejected rows follow the table's in further blocks, where nothing
moves them. The table's rows fill the first slots of the blocks, so an owner is a slot.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from imputax.models._analysis.families import Cox, Poisson
from imputax.models._sequential_regression.units import VARYING, gathered

from .._analysis.outcome import FittedOutcome
from .._core.random import Key, uniform
from .._core.rejections import Rejected, RejectionSteps
from . import kernel, ruled_kernel
from .analysis.fresh_outcomes import redraw_around_outcome
from .groups.unit_steps import effects_of
from .regressions import Regressions
from .rows.forward_steps import redraw
from .ruled_kernel import RuledRegressionData, RuledRegressionState
from .state import SequentialRegressionData, SequentialRegressionState


def fresh(
    state: RuledRegressionState, data: RuledRegressionData, outcome: FittedOutcome | None = None
) -> Callable:
    """Return the function that draws rows forwards, with their owners' effects.

    A constant, or a column with no equation, is the owner's.
    """
    regressions, table = state.regressions, data.table
    equations, units = table.equations, table.units
    fit, is_drawn = Regressions.of(regressions, table, outcome), equations.allowed[0]
    is_drawn |= fit.has_own_step
    if units:
        parts = (
            jax.vmap(each)(regressions.latents) for each in (equations.indicators, equations.values)
        )
        effects = effects_of(regressions, table, jnp.hstack([*parts]))
        fit = fit.with_offsets(regressions.unit_variables.offsets(effects, units))
        is_drawn &= units.constant_in == VARYING

    def draw(key: Key, owners: Int[Array, " rows"]) -> tuple[Array, Array]:
        latents, intercepts, scales = jax.tree.map(
            lambda array: gathered(array, jnp.maximum(owners, 0)),
            (regressions.latents, fit.intercepts, fit.scales),
        )
        theirs = fit._replace(intercepts=intercepts, scales=scales)
        is_moving = jnp.broadcast_to(is_drawn[:, None], latents.shape)
        if outcome:
            arranged = outcome.outcome.arranged(lambda rows: rows.ravel()[owners])
            theirs = theirs._replace(outcome=outcome._replace(outcome=arranged))
            is_moving = is_moving.at[arranged.family.place].set(True)
        if outcome and isinstance(outcome.outcome.family, Poisson | Cox):
            latents = redraw_around_outcome(key, latents, is_moving, theirs)
        else:
            latents = redraw(uniform(key, (3, *latents.shape)), latents, is_moving, theirs).latents
        return latents.T, ~data.rules.allows(latents, equations)

    return draw


def _in_blocks(array: Array, size: int) -> Array:
    """Cut an array that has the slots along its first axis into blocks, with the slots last."""
    padded = jnp.pad(array, [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1))
    return jnp.moveaxis(padded.reshape(-1, size, *array.shape[1:]), 1, -1)


def with_owners(members: Int[Array, "blocks rows"], rejected: Rejected) -> Array:
    """Follow the rows' clusters by those of the rejected rows."""
    return jnp.vstack([members, _in_blocks(members.ravel()[rejected.owners], members.shape[1])])


def joined(
    state: SequentialRegressionState, table: SequentialRegressionData, rejected: Rejected
) -> tuple[SequentialRegressionState, SequentialRegressionData]:
    """Return the state and the table with the rejected rows in further blocks."""
    size = state.latents.shape[2]
    further = table.blocks.blank(_in_blocks(rejected.is_used, size))
    blocks = jax.tree.map(lambda *parts: jnp.concatenate(parts), table.blocks, further)
    if clustering := table.clustering:
        members = jax.vmap(with_owners, (1, None), 1)(clustering.members, rejected)
        clustering = clustering._replace(members=members)
    # A slot that is not in use would otherwise be rescaled at every sweep, without end.
    rows = _in_blocks(rejected.rows * rejected.is_used[:, None], size)
    latents = jnp.concatenate([state.latents, rows])
    if units := table.units:
        units = units._replace(owners=_in_blocks(rejected.owners, size))
        latents = units.shared(latents)
    table = table._replace(blocks=blocks, clustering=clustering, units=units)
    return state._replace(latents=latents), table


def parted(
    both: SequentialRegressionState, state: RuledRegressionState, rejected: Rejected
) -> tuple[RuledRegressionState, Array]:
    """Undo `joined`: return the state with these regressions, and the rejected rows."""
    own, further = jnp.split(both.latents, [len(state.regressions.latents)])
    rows = jnp.concatenate(further.mT)[: len(rejected.owners)]
    return state._replace(regressions=both._replace(latents=own)), rows


def sweep(
    key: Key, state: RuledRegressionState, data: RuledRegressionData, prior: Any, rejected: Rejected
) -> tuple[RuledRegressionState, Array]:
    for_ruled, for_rest = jax.random.split(key)
    state = ruled_kernel.update_ruled(
        for_ruled, state, data, join=partial(joined, rejected=rejected)
    )
    both = kernel.sweep(for_rest, *joined(state.regressions, data.table, rejected), prior)
    return parted(both, state, rejected)


def holding_effects(data: RuledRegressionData) -> RuledRegressionData:
    if (clustering := data.table.clustering) is None:
        return data
    held = clustering._replace(is_open=jnp.zeros_like(clustering.is_open))
    return data._replace(table=data.table._replace(clustering=held))


def fill(key: Key, state: RuledRegressionState, data: RuledRegressionData) -> RuledRegressionState:
    return ruled_kernel.fill(key, state, holding_effects(data))


def settle(
    key: Key, state: RuledRegressionState, data: RuledRegressionData, rejected: Rejected
) -> tuple[RuledRegressionState, Array]:
    for_ruled, for_rest = jax.random.split(key)
    state = ruled_kernel.update_ruled_gaps(
        for_ruled, state, data, join=partial(joined, rejected=rejected)
    )
    both = kernel.jump(for_rest, *joined(state.regressions, data.table, rejected))
    return parted(both, state, rejected)


def has_effects(data: RuledRegressionData) -> bool:
    return bool(data.table.clustering or data.table.units)


def rejection_steps(data: RuledRegressionData) -> RejectionSteps:
    shared = settle if has_effects(data) else None
    return RejectionSteps(fresh=fresh, sweep=sweep, fill=fill, settle=shared)

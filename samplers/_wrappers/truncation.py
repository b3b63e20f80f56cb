"""Truncating any model to the rows that rules allow, by augmenting it with the rejected rows.

Each of the table's rows is taken to be the first allowed one of a series of draws from the
untruncated model (Kim et al., step S6; Manrique-Vallier and Reiter, section 2.3). Given the earlier
draws the parameters have their usual conditionals. Summed out, those draws multiply a row's density
by 1 + Q + Q² + ... = 1 / (1 − Q), where Q is its chance of breaking a rule.

Arrays have fixed lengths, so each group of rows has room for only so many rejected ones. The target
is the model that `log_truncation_factor` states, which has that bound.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from imputax.models._blocks.forms import map_each
from imputax.models._constraints.truncation import log_truncation_factor

from .._core.random import Key, fast_key, repeat, uniform
from .._core.rejections import Rejected, RejectionSteps
from .._core.sampler import Quantities, Sampler
from .._core.sites import Sites
from .inner import wrapped

GROUP_ROWS = 128
LEAST_SLOTS = 16  # of a group
MASS_DRAWS, LEAST_MASS_DRAWS = 2**18, 256  # that estimate Q for NumPyro: in all, and for each row


class TruncatedState(NamedTuple):
    inner: Any
    rejected: Rejected  # group by group
    overflowed: Any  # by group: whether the last draw of its rejected rows lacked room


class TruncatedData(NamedTuple):
    inner: Any
    steps: RejectionSteps
    groups: Int[Array | np.ndarray, "groups rows"]  # each one's rows of the table, and then −1


def draw_rejected(key: Key, draw: Any, rows: Int[Array, " rows"], old: Rejected) -> tuple:
    """Draw for each of a group's rows until it is allowed, and keep the draws before that.

    If they do not fit in the slots, the old ones stay. That is a Metropolis-Hastings step whose
    proposal is the conditional without the bound. Also return whether that happened.
    """
    size, room = len(rows), len(old.owners)
    lanes = jnp.arange(size, dtype=jnp.int32)

    def attempt(carry: tuple) -> tuple:
        turn, is_waiting, count, kept = carry
        # The lanes are dealt among the rows that still wait, so the last of those finish soon.
        ranks = jnp.cumsum(is_waiting, dtype=jnp.int32)
        waiting = (0 * lanes).at[jnp.where(is_waiting, ranks - 1, size)].set(lanes, mode="drop")
        served = waiting[lanes % ranks[-1]]
        drawn, is_forbidden = draw(jax.random.fold_in(key, turn), rows[served])
        first_allowed = jnp.full_like(lanes, size).at[served].min(lanes + size * is_forbidden)
        is_kept = lanes < first_allowed[served]
        counts = count + jnp.cumsum(is_kept, dtype=jnp.int32)
        slots = jnp.where(is_kept, counts - 1, room)
        new = drawn, rows[served]
        kept = jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), kept, new)
        return turn + 1, is_waiting & (first_allowed == size), counts[-1], kept

    start = jnp.int32(0), rows >= 0, jnp.int32(0), (old.rows, old.owners)
    *_, count, kept = jax.lax.while_loop(lambda c: c[1].any() & (c[2] <= room), attempt, start)
    new = Rejected(*kept, is_used=jnp.arange(room) < count)
    return jax.tree.map(partial(jnp.where, count > room), old, new), count > room


def update_rejected(
    key: Key, state: TruncatedState, data: TruncatedData, count: int
) -> TruncatedState:
    """Draw the rejected rows of `count` groups afresh, from a random one on."""
    draw, groups = data.steps.fresh(state.inner, data.inner), len(data.groups)
    keys = jax.random.split(key, 1 + count)
    chosen = ((groups * uniform(keys[0], ())).astype(jnp.int32) + jnp.arange(count)) % groups
    slots = jnp.arange(len(state.rejected.owners)).reshape(groups, -1)[chosen]
    old = jax.tree.map(lambda array: array[slots], state.rejected)
    new, overflowed = map_each(
        lambda group: draw_rejected(group[0], draw, *group[1:]),
        (keys[1:], data.groups[chosen], old),
        slots.shape[1],
    )
    return state._replace(
        rejected=jax.tree.map(lambda array, part: array.at[slots].set(part), state.rejected, new),
        overflowed=state.overflowed.at[chosen].set(overflowed),
    )


def _counting(step: Any, state: TruncatedState) -> TruncatedState:
    inner, rows = step(rejected=state.rejected)
    return state._replace(inner=inner, rejected=state.rejected._replace(rows=rows))


def sweep(key: Key, state: TruncatedState, data: TruncatedData, prior: Any) -> TruncatedState:
    """Take the inner sweep, counting the rejected rows, and then draw those afresh.

    Where there is little room they are few, and hardly hold the parameters. So a sweep then renews
    only as many groups as there are slots for the rows of.
    """
    keys, (state, data) = jax.random.split(key), jax.tree.map(jnp.asarray, (state, data))
    state = _counting(partial(data.steps.sweep, keys[0], state.inner, data.inner, prior), state)
    groups, size = data.groups.shape
    count = min(groups, math.ceil(len(state.rejected.owners) / size))
    return update_rejected(keys[1], state, data, count)


def fill(key: Key, state: TruncatedState, data: TruncatedData) -> TruncatedState:
    """Fill new rows. Given the parameters, rejected rows bear only on what the rows share."""
    keys, (state, data) = jax.random.split(key), jax.tree.map(jnp.asarray, (state, data))
    state = state._replace(inner=data.steps.fill(keys[0], state.inner, data.inner))
    if (settle := data.steps.settle) is None:
        return state

    def step(key: Key, state: TruncatedState) -> TruncatedState:
        keys = jax.random.split(key)
        state = update_rejected(keys[0], state, data, len(data.groups))
        return _counting(partial(settle, keys[1], state.inner, data.inner), state)

    return repeat(step, keys[1], state)


def _unused_slots(inner: Any, data: TruncatedData, count: int) -> Rejected:
    def draw(inner: Any, data: TruncatedData, owners: Array) -> Any:
        return data.steps.fresh(inner, data.inner)(fast_key(jax.random.key(0)), owners)[0]

    owners: Any = np.zeros(count, np.int32)
    shapes = jax.eval_shape(draw, inner, data, owners)
    rows = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
    return Rejected(rows, owners, is_used=owners > 0)


def _cells(cells: Partial, state: TruncatedState, data: TruncatedData) -> tuple[Array, Array]:
    return cells(state.inner, data.inner)


def truncate(
    sampler: Sampler, steps: RejectionSteps, rows: int, room: float, padded: int = 0
) -> Sampler:
    """Return the sampler for another's model, renormalised to the rows that its rules allow.

    Args:
        sampler: a sampler whose moves keep each row within the rules.
        steps: how it draws fresh rows, and counts rejected ones.
        rows: the number of rows.
        room: the most rejected rows for each of those. With none, the sampler stays as it is.
        padded: the number of rows to make room for, so that tables can share compiled code.
    """
    if not room:
        return sampler
    count = math.ceil(max(rows, padded) / GROUP_ROWS)
    size = math.ceil(max(rows, padded) / count)
    # Dealing the rows in turn spreads any run of rows that are often rejected.
    dealt = np.arange(count * size, dtype=np.int32).reshape(size, count).T
    data = TruncatedData(sampler.data, steps, np.where(dealt < rows, dealt, -1))
    slots = max(math.ceil(room * size), LEAST_SLOTS)

    no_rejected: dict[bool, Rejected] = {}  # by precision; each new table of rows starts a chain

    def around(inner: Any) -> TruncatedState:
        if (is_double := jax.enable_x64.value) not in no_rejected:
            no_rejected[is_double] = _unused_slots(inner, data, count * slots)
        return TruncatedState(inner, no_rejected[is_double], np.zeros(count, bool))

    outer = wrapped(
        sampler,
        data=data,
        start=lambda key: around(sampler.start(key)),
        sweep=sweep,
        fill=fill,
        cells=lambda state: sampler.cells(state.inner),
    )

    def monitor(state: TruncatedState) -> Quantities:
        rejected = np.count_nonzero(state.rejected.is_used)
        return outer.monitor(state) | {
            "outside": {"rules": rejected / (rows + rejected)},
            "overflow": {"rules": float(np.mean(state.overflowed))},
        }

    return replace(
        outer,
        monitor=monitor,
        sites=sampler.sites and _sites(sampler, data, around, slots),
        device_cells=sampler.device_cells and Partial(_cells, sampler.device_cells),
        is_set_by_shapes=sampler.is_set_by_shapes,
    )


def rejection_chances(inner: Any, data: TruncatedData) -> Float[Array, "groups rows"]:
    """Estimate each row's Q, from fresh rows that have the same random numbers at every call."""
    inner, data = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, (inner, data)))
    draw, owners = data.steps.fresh(inner, data.inner), jnp.maximum(data.groups, 0).ravel()
    keys = jax.random.split(
        fast_key(jax.random.key(0)), max(MASS_DRAWS // len(owners), LEAST_MASS_DRAWS)
    )
    chances = jax.lax.map(lambda key: draw(key, owners)[1], keys).mean(0, dtype=float)
    return chances.reshape(data.groups.shape) * (data.groups >= 0)


def _sites(sampler: Sampler, data: TruncatedData, around: Any, slots: int) -> Sites:
    """Add the truncation's factor to a model's evidence. The sites also carry the rejected rows."""
    inner = sampler.sites
    assert inner

    def of_state(state: TruncatedState) -> dict[str, Any]:
        own = jax.tree.leaves(state._replace(inner=None))
        return inner.of_state(state.inner) | {f"rejected{k}": each for k, each in enumerate(own)}

    def to_state(sites: dict[str, Any]) -> TruncatedState:
        state = around(inner.to_state({n: sites[n] for n in sites if not n.startswith("rejected")}))
        empty, structure = jax.tree.flatten(state._replace(inner=None))
        own = [sites.get(f"rejected{k}", each) for k, each in enumerate(empty)]
        return jax.tree.unflatten(structure, own)._replace(inner=state.inner)

    def log_evidence(given: dict[str, Any]) -> Array:
        state = inner.to_state(inner.completed(given, sampler.start))
        factor = log_truncation_factor(rejection_chances(state, data), slots)
        by_row = inner.log_evidence(given)
        return factor if by_row is None else by_row + factor / len(by_row)

    return inner._replace(to_state=to_state, of_state=of_state, log_evidence=log_evidence)

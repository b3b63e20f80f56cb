"""Rules, skips and intervals for a model that cannot be renormalised to them.

The target is the model's posterior times an indicator that each row is allowed. The model's own
sampler proposes each row's gaps, and a proposal that breaks a rule is refused.

Truncation would divide each row's density by 1 − Q, where Q is its chance of breaking a rule. To
approximate that, the table may be followed by a *blank copy* of each row, which is free to break a
rule and then counts double. Summed out, the copy multiplies the density by 1 + Q, which equals
1 / (1 − Q) to first order.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from imputax.models._constraints.skips import sample_blank_rates

from .._constraints.guard import FORBIDDEN, Guard
from .._constraints.skips import draw_blank_rates
from .._core.random import Key, repeat
from .._core.sampler import Arrays, Quantities, Sampler
from .._core.sites import Sites
from .._core.weighted import WeightedSteps
from .inner import wrapped


class GuardedState(NamedTuple):
    inner: Any
    blank_rates: Float[Array, " skips"]


class GuardedData(NamedTuple):
    inner: Any
    steps: WeightedSteps
    fill: Partial
    guard: Guard

    def weigh(self, rates: Array, inner: Any) -> Float[Array, " rows"]:
        codes, values = self.steps.cells(inner, self.inner)
        return self.guard.log_weights(codes, values, rates)

    def judge(self, inner: Any) -> tuple[Array, Array, Array]:
        return self.guard.judge(*self.steps.cells(inner, self.inner))


def sweep(key: Key, state: GuardedState, data: GuardedData, prior: Any) -> GuardedState:
    """Take the inner sampler's weighted sweep, and draw the follow-ups' blank rates."""
    keys, data = jax.random.split(key), jax.tree.map(jnp.asarray, data)
    weigh = partial(data.weigh, state.blank_rates)
    inner = data.steps.sweep(keys[0], state.inner, data.inner, prior, weigh)
    if not state.blank_rates.size:
        return state._replace(inner=inner)
    return GuardedState(inner, draw_blank_rates(keys[1], data.guard.answers, data.judge(inner)[1]))


def fill(key: Key, state: GuardedState, data: GuardedData) -> GuardedState:
    """Fill new rows without the rules, mend those that break one, and let all of them settle."""
    keys, data = jax.random.split(key), jax.tree.map(jnp.asarray, data)
    inner = mended(data.fill(keys[0], state.inner, data.inner), data)
    move = partial(data.steps.move, data=data.inner, weigh=partial(data.weigh, state.blank_rates))
    return state._replace(inner=repeat(move, keys[1], inner))


@jax.jit
def mended(inner: Any, data: GuardedData) -> Any:
    """Give each row that is not allowed the cells with which it is known to be."""
    guard, (codes, values) = data.guard, data.steps.cells(inner, data.inner)
    is_faulty = guard.judge(codes, values)[2] > 0
    codes = jnp.where(guard.start_codes < 0, codes, guard.start_codes)
    values = jnp.where(jnp.isfinite(guard.start_values), guard.start_values, values)
    return data.steps.place(inner, data.inner, codes, values, is_faulty)


@jax.jit
def _cells(state: GuardedState, data: GuardedData) -> tuple[Array, Array]:
    codes, values = data.steps.cells(state.inner, data.inner)
    amounts, applies, _ = data.guard.judge(codes, values)
    return jnp.hstack([codes, applies]), jnp.hstack([values, amounts])


@jax.jit
def _share_outside(inner: Any, data: GuardedData) -> Array:
    """Estimate the mean of Q from the blank copies, whose odds of breaking a rule are doubled."""
    share = (data.judge(inner)[2] > 0).mean(where=data.guard.is_copy)
    return share / (2 - share)


def constrain(sampler: Sampler, guard: Guard) -> Sampler:
    """Return the sampler for another's posterior, given that every row passes the guard.

    Its codes are followed by where the follow-ups apply, and its values by the amounts.
    """
    if sampler.moves is None or sampler.fill is None:
        raise ValueError("rules need a sampler that has `moves` and `fill`")
    data = GuardedData(
        inner=sampler.data, steps=sampler.moves, fill=Partial(sampler.fill), guard=guard
    )

    def start(key: Key) -> GuardedState:
        rates = np.where(guard.answers.learned, 0.5, 1.0)
        return GuardedState(mended(sampler.start(key), data), jnp.asarray(rates))

    def cells(state: GuardedState) -> tuple[np.ndarray, np.ndarray]:
        codes, values = _cells(state, data)
        return np.asarray(codes), np.asarray(values)

    outer = wrapped(sampler, data=data, start=start, sweep=sweep, fill=fill, cells=cells)

    def monitor(state: GuardedState) -> Quantities:
        if guard.is_copy is None:
            return outer.monitor(state)
        outside = float(_share_outside(state.inner, data))
        return outer.monitor(state) | {"outside": {"rules": outside}}

    def parameters(state: GuardedState) -> Arrays:
        rates = {"blank_rates": np.asarray(state.blank_rates)} if state.blank_rates.size else {}
        return outer.parameters(state) | rates

    def adopt(state: GuardedState, data: GuardedData, fitted: Arrays) -> tuple[Any, Any]:
        rates = jnp.asarray(fitted.get("blank_rates", state.blank_rates), float)
        return outer.adopt(state._replace(blank_rates=rates), data, fitted)

    return replace(
        outer,
        monitor=monitor,
        parameters=parameters,
        adopt=adopt,
        sites=sampler.sites and _sites(sampler.sites, outer),
        device_cells=Partial(_cells),
    )


def _sites(inner: Sites, guarded: Sampler) -> Sites:
    """Add the follow-ups' blank rates to a model's sites, and the guard to its evidence."""

    def with_rates() -> None:
        assert inner.model
        inner.model()
        sample_blank_rates(len(guarded.data.guard.answers.learned))

    def log_evidence(given: dict[str, Any]) -> Array:
        state = sites.to_state(sites.completed(given, guarded.start))
        weights = jax.tree.map(jnp.asarray, guarded.data).weigh(state.blank_rates, state.inner)
        return jnp.where(weights > FORBIDDEN / 2, weights, -jnp.inf)

    sites: Sites = Sites(
        model=with_rates if inner.model else None,
        to_state=lambda given: GuardedState(inner.to_state(given), given["blank_rates"]),
        of_state=lambda state: inner.of_state(state.inner) | {"blank_rates": state.blank_rates},
        recorded=inner.recorded,
        log_evidence=log_evidence,
    )
    return sites

"""Rules, skips and intervals for a model whose sampler can move its gaps under a weight.

The model's own sampler proposes each row's gaps, and a proposal that breaks a rule is refused. That
is all that skips and intervals need, since they are data. Other rules restrict the population, so
`truncate` also renormalises the model to them.
"""

from collections.abc import Callable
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
from .._core.rejections import Rejected, RejectionSteps, RuledSteps
from .._core.sampler import Arrays, Sampler
from .._core.sites import Sites
from .._core.weighted import WeightedSteps
from .inner import wrapped
from .truncation import truncate


class GuardedState(NamedTuple):
    inner: Any
    blank_rates: Float[Array, " skips"]


class GuardedData(NamedTuple):
    inner: Any
    moves: WeightedSteps
    steps: RuledSteps | None
    fill: Partial
    guard: Guard

    def weigh(self, rates: Array, rejected: Rejected | None, inner: Any) -> Float[Array, " rows"]:
        """Return each row's log weight. A gap that it shares must leave its rejected rows so."""
        codes, values = self.moves.cells(inner, self.inner)
        weights = self.guard.log_weights(codes, values, rates)
        if rejected is None or self.steps is None or self.steps.shares_gaps is None:
            return weights
        is_allowed = ~self.test_of_fresh(inner)(rejected.rows, rejected.owners)
        return weights.at[rejected.owners].add(FORBIDDEN * (is_allowed & rejected.is_used))

    def judge(self, inner: Any) -> tuple[Array, Array, Array]:
        return self.guard.judge(*self.moves.cells(inner, self.inner))

    def test_of_fresh(self, inner: Any) -> Callable[[Any, Array], Array]:
        """Return the function of some fresh rows and their owners that says which break a rule."""
        assert self.steps
        codes, amounts = self.moves.cells(inner, self.inner)[0], self.judge(inner)[0]
        fresh_cells = self.steps.fresh_cells

        def forbids(rows: Any, owners: Array) -> Array:
            cells = fresh_cells(inner, self.inner, rows, owners)
            return self.guard.forbids(cells, (codes[owners], amounts[owners]))

        return forbids


def _move(
    key: Key, state: GuardedState, data: GuardedData, rejected: Rejected | None = None
) -> GuardedState:
    weigh = partial(data.weigh, state.blank_rates, rejected)
    move = (data.steps or data.moves).move
    return state._replace(inner=move(key, state.inner, data.inner, weigh))


def _fit_and_move(
    key: Key, fit: Callable, state: GuardedState, data: GuardedData, rejected: Rejected | None
) -> tuple[GuardedState, Any]:
    keys = jax.random.split(key)
    inner, rows = fit(keys[0], state.inner, data.inner, rejected=rejected)
    rejected = rejected and rejected._replace(rows=rows)
    return _move(keys[1], state._replace(inner=inner), data, rejected), rows


def counting_sweep(
    key: Key, state: GuardedState, data: GuardedData, prior: Any, rejected: Rejected | None
) -> tuple[GuardedState, Any]:
    """Update the parameters, then the cells, and then the follow-ups' blank rates."""
    keys = jax.random.split(key)
    if data.steps:
        fit = partial(data.steps.fit, prior=prior)
        state, rows = _fit_and_move(keys[0], fit, state, data, rejected)
    else:
        weigh, rows = partial(data.weigh, state.blank_rates, None), None
        inner = data.moves.sweep(keys[0], state.inner, data.inner, prior, weigh)
        state = state._replace(inner=inner)
    if state.blank_rates.size:
        rates = draw_blank_rates(keys[1], data.guard.answers, data.judge(state.inner)[1])
        state = state._replace(blank_rates=rates)
    return state, rows


def sweep(key: Key, state: GuardedState, data: GuardedData, prior: Any) -> GuardedState:
    return counting_sweep(key, state, jax.tree.map(jnp.asarray, data), prior, None)[0]


def settle(
    key: Key, state: GuardedState, data: GuardedData, rejected: Rejected | None
) -> tuple[GuardedState, Any]:
    if data.steps is None:
        return _move(key, state, data), None
    return _fit_and_move(key, data.steps.settle, state, data, rejected)


def _fill(key: Key, state: GuardedState, data: GuardedData, step: Callable) -> GuardedState:
    """Fill new rows without the rules, mend those that break one, and repeat a step."""
    keys, data = jax.random.split(key), jax.tree.map(jnp.asarray, data)
    inner = mended(data.fill(keys[0], state.inner, data.inner), data)
    return repeat(partial(step, data=data), keys[1], state._replace(inner=inner))


def fill(key: Key, state: GuardedState, data: GuardedData) -> GuardedState:
    return _fill(key, state, data, lambda key, state, data: settle(key, state, data, None)[0])


def fill_cells(key: Key, state: GuardedState, data: GuardedData) -> GuardedState:
    """Leave new clusters' effects as they would be without the rules."""
    return _fill(key, state, data, _move)


def fresh(state: GuardedState, data: GuardedData) -> Callable:
    assert data.steps
    draw, forbids = data.steps.fresh(state.inner, data.inner), data.test_of_fresh(state.inner)

    def judged(key: Key, owners: Array) -> tuple[Any, Array]:
        rows = draw(key, owners)
        return rows, forbids(rows, owners)

    return judged


@jax.jit
def mended(inner: Any, data: GuardedData) -> Any:
    """Give each row that is not allowed the cells with which it is known to be."""
    guard, (codes, values) = data.guard, data.moves.cells(inner, data.inner)
    is_faulty = guard.judge(codes, values)[2] > 0
    codes = jnp.where(guard.start_codes < 0, codes, guard.start_codes)
    values = jnp.where(jnp.isfinite(guard.start_values), guard.start_values, values)
    return data.moves.place(inner, data.inner, codes, values, is_faulty)


@jax.jit
def _cells(state: GuardedState, data: GuardedData) -> tuple[Array, Array]:
    codes, values = data.moves.cells(state.inner, data.inner)
    amounts, applies, _ = data.guard.judge(codes, values)
    return jnp.hstack([codes, applies]), jnp.hstack([values, amounts])


def constrain(sampler: Sampler, guard: Guard, room: float) -> Sampler:
    """Return the sampler for another's model under the guard's rules, with `room` for `truncate`.

    Without room the sampler needs only `moves`.
    Its codes are followed by where the follow-ups apply, and its values by the amounts.
    """
    if sampler.moves is None or sampler.fill is None:
        raise ValueError("rules need a sampler that has `moves` and `fill`")
    if room and sampler.ruled is None:
        raise ValueError("rules that restrict the population need a sampler that has `ruled`")
    data = GuardedData(sampler.data, sampler.moves, sampler.ruled, Partial(sampler.fill), guard)

    def start(key: Key) -> GuardedState:
        rates = np.where(guard.answers.learned, 0.5, 1.0)
        return GuardedState(mended(sampler.start(key), data), jnp.asarray(rates))

    def cells(state: GuardedState) -> tuple[np.ndarray, np.ndarray]:
        codes, values = _cells(state, data)
        return np.asarray(codes), np.asarray(values)

    outer = wrapped(sampler, data=data, start=start, sweep=sweep, fill=fill, cells=cells)

    def parameters(state: GuardedState) -> Arrays:
        rates = {"blank_rates": np.asarray(state.blank_rates)} if state.blank_rates.size else {}
        return outer.parameters(state) | rates

    def adopt(state: GuardedState, data: GuardedData, fitted: Arrays) -> tuple[Any, Any]:
        rates = jnp.asarray(fitted.get("blank_rates", state.blank_rates), float)
        return outer.adopt(state._replace(blank_rates=rates), data, fitted)

    guarded = replace(
        outer,
        parameters=parameters,
        adopt=adopt,
        sites=sampler.sites and _sites(sampler.sites, outer),
        device_cells=Partial(_cells),
    )
    steps = RejectionSteps(fresh=fresh, sweep=counting_sweep, fill=fill)
    if sampler.ruled and sampler.ruled.has_clusters:
        steps = replace(steps, fill=fill_cells, settle=settle)
    return truncate(guarded, steps, len(guard.observed), room)


def _sites(inner: Sites, guarded: Sampler) -> Sites:
    """Add the follow-ups' blank rates to a model's sites, and the guard to its evidence."""

    def with_rates() -> None:
        assert inner.model
        inner.model()
        sample_blank_rates(len(guarded.data.guard.answers.learned))

    def log_evidence(given: dict[str, Any]) -> Array:
        state = sites.to_state(sites.completed(given, guarded.start))
        data = jax.tree.map(jnp.asarray, guarded.data)
        weights = data.weigh(state.blank_rates, None, state.inner)
        return jnp.where(weights > FORBIDDEN / 2, weights, -jnp.inf)

    sites: Sites = Sites(
        model=with_rates if inner.model else None,
        to_state=lambda given: GuardedState(inner.to_state(given), given["blank_rates"]),
        of_state=lambda state: inner.of_state(state.inner) | {"blank_rates": state.blank_rates},
        recorded=inner.recorded,
        log_evidence=log_evidence,
    )
    return sites

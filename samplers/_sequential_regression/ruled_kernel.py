"""The sequential model's sampler under rules that link several columns.

A sweep moves the gaps that the rules read, and then holds them still through an ordinary sweep.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.forms import map_each
from imputax.models._constraints.skips import sample_blank_rates
from imputax.models._sequential_regression.limits import Limits
from imputax.models._sequential_regression.model import SequentialRegressionPrior
from imputax.models._sequential_regression.rules import RowRules

from .._analysis.outcome import FittedOutcome
from .._constraints.skips import Answers, draw_blank_rates
from .._core.conditioning import Recorded
from .._core.random import Key, repeat
from .._core.sampler import Arrays, replaced
from .._core.sites import Sites
from . import kernel
from .groups import ruled_units
from .regressions import Regressions
from .rows.forward_steps import followers
from .ruled_step import RuledBlocks, RuledRows, move_ruled_gaps, redraw_bound_gaps
from .sampler import RegressionSampler
from .state import SequentialRegressionData, SequentialRegressionState

RULED_STEPS_A_JUMP = 4  # for new rows


class RuledRegressionState(NamedTuple):
    regressions: SequentialRegressionState
    blank_rates: Float[Array, " skips"]
    amounts: Float[Array, "blocks amounts rows"]
    applies: Bool[Array, "blocks skips rows"]


class RuledRegressionData(NamedTuple):
    table: SequentialRegressionData
    rules: RowRules
    blocks: RuledBlocks


def regressions_of(state: Any) -> SequentialRegressionState:
    """Return the regressions' part of a state, with or without rules."""
    return state.regressions if isinstance(state, RuledRegressionState) else state


def table_of(data: Any) -> SequentialRegressionData:
    """Return the regressions' part of the data, with or without rules."""
    return data.table if isinstance(data, RuledRegressionData) else data


def update_ruled_gaps(
    key: Key,
    state: Any,
    data: RuledRegressionData,
    outcome: FittedOutcome | None = None,
    join: Callable | None = None,
) -> RuledRegressionState:
    """Move the ruled gaps. `join` adds any rejected rows, which bear on their owners' units."""
    data = jax.tree.map(jnp.asarray, data)
    if data.table.units:
        return ruled_units.move_in_units(key, state, data, _move_rows, join)
    return _move_rows(key, state, data, Regressions.of(state.regressions, data.table, outcome))


def _move_rows(
    key: Key, state: Any, data: RuledRegressionData, fit: Regressions
) -> RuledRegressionState:
    rows = RuledRows(state.regressions.latents, state.amounts, state.applies)

    follows = followers(state.regressions.coefficients, fit)

    def move(inputs: Any) -> RuledRows:
        number, keys, rows, ruled, plain = inputs
        given = fit.in_block(number), data.rules, state.blank_rates
        rows = redraw_bound_gaps(keys[0], rows, ruled, plain.is_gap, follows, *given)
        return move_ruled_gaps(keys[1], rows, ruled, *given)

    blocks = len(rows.latents)
    keys = jax.random.split(key, (blocks, 2))
    inputs = jnp.arange(blocks), keys, rows, data.blocks, data.table.blocks
    latents, amounts, applies = map_each(move, inputs)
    regressions = state.regressions._replace(latents=latents)
    return RuledRegressionState(regressions, state.blank_rates, amounts, applies)


def update_ruled(
    key: Key,
    state: Any,
    data: RuledRegressionData,
    outcome: FittedOutcome | None = None,
    join: Callable | None = None,
) -> RuledRegressionState:
    """Move the ruled gaps, and then draw the chances that follow-ups which apply are blank."""
    for_gaps, for_rates = jax.random.split(key)
    state = update_ruled_gaps(for_gaps, state, data, outcome, join)
    if not len(state.blank_rates):
        return state
    given, is_open, learned = data.blocks.answers
    answers = Answers(jnp.concatenate(given), jnp.concatenate(is_open), learned[0])
    applies = jnp.concatenate(state.applies.mT)
    return state._replace(blank_rates=draw_blank_rates(for_rates, answers, applies))


def settle_ruled(
    key: Key, state: Any, data: RuledRegressionData, outcome: FittedOutcome | None = None
) -> RuledRegressionState:
    step = partial(update_ruled_gaps, data=data, outcome=outcome)
    return repeat(step, key, state, RULED_STEPS_A_JUMP)


def sweep(
    key: Key,
    state: RuledRegressionState,
    data: RuledRegressionData,
    prior: SequentialRegressionPrior,
) -> RuledRegressionState:
    for_ruled, for_rest = jax.random.split(key)
    state = update_ruled(for_ruled, state, data)
    return state._replace(regressions=kernel.sweep(for_rest, state.regressions, data.table, prior))


def fill(key: Key, state: RuledRegressionState, data: RuledRegressionData) -> RuledRegressionState:
    """Let the rows' unknowns settle under fixed parameters, the ruled and the others in turn."""

    def settle(key: Key, state: RuledRegressionState) -> RuledRegressionState:
        first, rest = jax.random.split(key)
        state = settle_ruled(first, state, data)
        return state._replace(regressions=kernel.jump(rest, state.regressions, data.table))

    keys = jax.random.split(key)
    return repeat(settle, keys[1], first_fill(keys[0], state, data), kernel.JUMPS)


def first_fill(key: Key, state: Any, data: Any) -> Any:
    """Start the gaps of new rows in units, with or without rules."""
    data = jax.tree.map(jnp.asarray, data)
    if table_of(data).units is None:
        return state
    is_ruled = isinstance(data, RuledRegressionData)
    return (ruled_units if is_ruled else kernel).first_fill(key, state, data)


def with_rules(
    regressions: RegressionSampler,
    rules: RowRules,
    amounts: Float[np.ndarray, "amounts rows"],
    is_gap: Bool[np.ndarray, "nominal+amounts rows"],
    answers: Answers,
    *,
    limits: Limits | None = None,
    is_held: Any = False,
) -> RegressionSampler:
    """Return the sampler for the sequential model times the factor that `RowRules` describes.

    Args:
        regressions: the plain sampler, for a table whose ruled gaps are filled to meet the rules.
        rules: the rules.
        amounts: amounts × rows, as that table records them.
        is_gap: which cells are gaps, in the ruled nominal columns and then in the amounts.
        answers: what each row shows of each set of follow-ups.
        limits: what derived columns say of the gaps, with the rows in the table's order.
        is_held: the ruled columns, in the same order as `is_gap`, that another step moves.
    """
    observed = np.where(is_gap[len(rules.codes) :], np.nan, amounts)
    data = _ruled_data(regressions, rules, observed, is_gap, answers, limits, is_held)
    first_amounts = regressions.rows.in_blocks(amounts)

    def start(key: Key) -> RuledRegressionState:
        floats = jax.dtypes.canonicalize_dtype(float)
        rates: Any = np.where(answers.learned, 0.5, 1).astype(floats)
        return RuledRegressionState(
            regressions=regressions.start(key),
            blank_rates=rates,
            amounts=first_amounts.astype(floats),
            applies=data.blocks.answers.given.mT,
        )

    def adopt(state: Any, data: RuledRegressionData, fitted: Arrays) -> tuple[Any, Any]:
        # New rows may have limits where the fitted ones had none, and so had the plain sampler.
        plain = {path.removeprefix("regressions."): array for path, array in fitted.items()}
        adopted, table = regressions.adopt(state.regressions, data.table, plain)
        ruled = replaced(state._replace(regressions=None), fitted)
        return ruled._replace(regressions=adopted), data._replace(table=table)

    def parameters(state: RuledRegressionState) -> Arrays:
        plain = regressions.parameters(state.regressions)
        rates = {"blank_rates": np.asarray(state.blank_rates)}
        return {f"regressions.{path}": array for path, array in plain.items()} | rates

    return replace(
        regressions,
        data=data,
        start=start,
        sweep=sweep,
        fill=fill,
        monitor=lambda state: regressions.monitor(state.regressions),
        parameters=parameters,
        adopt=adopt,
        sites=_sites(regressions.sites, data, observed, answers, limits),
    ).with_cells(lambda state: regressions.device_cells(state.regressions, None))


def _ruled_data(
    regressions: RegressionSampler,
    rules: RowRules,
    observed: np.ndarray,
    is_gap: np.ndarray,
    answers: Answers,
    limits: Limits | None,
    is_held: Any,
) -> RuledRegressionData:
    """Cut what the rules read of each row into the regressions' blocks."""
    table, in_blocks = regressions.data, regressions.rows.in_blocks
    nominal, ordered = len(rules.codes), len(rules.ordered)

    # With no bounds and no moves, the ordinary steps leave a latent variable as it is.
    is_moved = in_blocks(is_gap[nominal : nominal + ordered])
    low, high = table.blocks.low.copy(), table.blocks.high.copy()
    for ends in (low, high):
        ends[:, rules.ordered] = np.where(is_moved, np.nan, ends[:, rules.ordered])
    table = table._replace(blocks=table.blocks._replace(low=low, high=high))

    groups, signs = _groups(np.asarray(rules.sums[:, 1:]), is_gap[nominal + ordered :])
    is_moving = is_gap & ~np.reshape(is_held, (-1, 1))
    arrays = is_moving[: nominal + ordered], np.pad(groups, ((nominal, 0), (0, 0))), signs, observed
    given, is_open = (in_blocks(np.asarray(each).T).mT for each in answers[:2])
    answered = Answers._make((given, is_open, np.tile(answers.learned, (len(given), 1))))
    if limits:  # the rows that fill up the last blocks have no limits
        is_real = table.blocks.is_real[:, None, None]
        limits = jax.tree.map(in_blocks, limits)
        limits = limits._replace(ends=np.where(is_real, limits.ends, np.nan))
    blocks = RuledBlocks._make((*map(in_blocks, arrays), answered, limits))
    return RuledRegressionData(table=table, rules=rules, blocks=blocks)


def _sites(
    plain: Sites,
    data: RuledRegressionData,
    observed: Any,
    answers: Answers,
    limits: Limits | None,
) -> Sites:
    """Add the rules' factor to the model. The sites also carry the amounts and what applies.

    An observed total of continuous parts has probability zero under that model, and the sampler
    draws from the limit of narrow intervals.
    """
    rules, equations, ruled = data.rules, data.table.equations, RuledRegressionState._fields[1:]

    def ruled_regression() -> Array:
        assert plain.model
        latents = plain.model().T
        rates = sample_blank_rates(len(answers.learned))
        amounts = rules.amounts(latents, equations, observed)
        allowed, applies = rules.evaluate(equations.indicators(latents), amounts, observed)
        if limits:
            allowed &= limits.hold(rules.readings(equations.indicators(latents), amounts))
        logs = answers.log_likelihood(rates, applies.T)
        numpyro.factor("rules", jnp.where(allowed, logs, -jnp.inf).sum())
        return latents.T

    def to_state(sites: dict[str, Any]) -> RuledRegressionState:
        own = {name: sites[name] for name in SequentialRegressionState._fields if name in sites}
        return RuledRegressionState(plain.to_state(own), **{name: sites[name] for name in ruled})

    def of_state(state: RuledRegressionState) -> dict[str, Any]:
        return plain.of_state(state.regressions) | {name: getattr(state, name) for name in ruled}

    def recorded() -> dict[str, Recorded]:
        is_tied = bool(np.asarray(rules.sums).size)
        return {"latents": plain.recorded()["latents"]._replace(is_tied=is_tied)}

    return Sites(model=ruled_regression, to_state=to_state, of_state=of_state, recorded=recorded)


def _groups(
    sums: Float[np.ndarray, "totals ordered"], is_gap: Bool[np.ndarray, "totals rows"]
) -> tuple[Int[np.ndarray, "ordered rows"], Float[np.ndarray, "ordered rows"]]:
    """Return the number, from one, of the smallest observed total that holds each cell, and the
    cell's sign in it. Totals are nested or apart, so each group's sum is then known by itself.
    """
    groups, signs = np.zeros((2, sums.shape[1], is_gap.shape[1]))
    for total in np.argsort(-np.count_nonzero(sums, 1), kind="stable"):
        is_held = (sums[total, :, None] != 0) & ~is_gap[total]
        groups = np.where(is_held, total + 1, groups)
        signs = np.where(is_held, np.sign(sums[total, :, None]), signs)
    return groups.astype(np.int32), signs

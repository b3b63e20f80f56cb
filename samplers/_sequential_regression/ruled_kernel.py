"""The sequential model's sampler under rules that link several columns.

A sweep moves the gaps that the rules read, and then holds them still through an ordinary sweep.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float, Int

from imputax.models._constraints.skips import sample_blank_rates
from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.model import SequentialRegressionPrior
from imputax.models._sequential_regression.rules import RowRules

from .._constraints.skips import Answers, draw_blank_rates
from .._core.kernel import Quantities
from .._core.random import Key, repeat
from . import kernel
from .row_steps import Regressions
from .ruled_step import RuledBlocks, RuledRows, move_ruled_gaps
from .state import SequentialRegressionData, SequentialRegressionState, in_blocks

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


def update_ruled_gaps(
    key: Key, state: RuledRegressionState, data: RuledRegressionData
) -> RuledRegressionState:
    data = jax.tree.map(jnp.asarray, data)
    fit = Regressions.of(state.regressions, data.table.equations)
    rows = RuledRows(state.regressions.latents, state.amounts, state.applies)
    move = partial(move_ruled_gaps, fit=fit, rules=data.rules, rates=state.blank_rates)
    inputs = jax.random.split(key, len(rows.latents)), rows, data.blocks
    latents, amounts, applies = jax.lax.map(lambda block: move(*block), inputs)
    regressions = state.regressions._replace(latents=latents)
    return RuledRegressionState(regressions, state.blank_rates, amounts, applies)


def sweep(
    key: Key,
    state: RuledRegressionState,
    data: RuledRegressionData,
    prior: SequentialRegressionPrior,
) -> RuledRegressionState:
    for_gaps, for_rates, for_rest = jax.random.split(key, 3)
    state = update_ruled_gaps(for_gaps, state, data)
    if len(state.blank_rates):
        given, is_open, learned = data.blocks.answers
        answers = Answers(jnp.concatenate(given), jnp.concatenate(is_open), learned[0])
        applies = jnp.concatenate(state.applies.mT)
        state = state._replace(blank_rates=draw_blank_rates(for_rates, answers, applies))
    return state._replace(regressions=kernel.sweep(for_rest, state.regressions, data.table, prior))


def fill(key: Key, state: RuledRegressionState, data: RuledRegressionData) -> RuledRegressionState:
    """Let the rows' unknowns settle under fixed parameters, the ruled and the others in turn."""

    def settle(key: Key, state: RuledRegressionState) -> RuledRegressionState:
        first, rest = jax.random.split(key)
        state = repeat(partial(update_ruled_gaps, data=data), first, state, RULED_STEPS_A_JUMP)
        return state._replace(regressions=kernel.jump(rest, state.regressions, data.table))

    return repeat(settle, key, state, kernel.JUMPS)


class RuledRegressionGibbs(kernel.SequentialRegressionGibbs):
    """The sampler for the sequential model times the factor that `RowRules` describes.

    Args:
        codes: as for the plain kernel, but with the ruled gaps filled so as to meet the rules.
        values: likewise.
        equations: the columns, their sequence and the terms.
        rules: the rules.
        amounts: amounts × rows, as those values record them.
        is_gap: which cells are gaps, in the ruled nominal columns and then in the amounts.
        answers: what each row shows of each set of follow-ups.
        prior: the hyperparameters.
        least_rows: the number of rows to make room for.
    """

    _sweep = staticmethod(sweep)  # type: ignore[assignment]
    _fill = staticmethod(fill)  # type: ignore[assignment]
    _row_sites = ("latents", "amounts", "applies")

    def __init__(
        self,
        codes: np.ndarray,
        values: np.ndarray,
        equations: Equations,
        rules: RowRules,
        amounts: Float[np.ndarray, "amounts rows"],
        is_gap: Bool[np.ndarray, "nominal+amounts rows"],
        answers: Answers,
        *,
        prior: SequentialRegressionPrior | None = None,
        least_rows: int = 0,
    ) -> None:
        super().__init__(codes, values, equations, prior=prior, least_rows=least_rows)
        nominal, ordered = len(rules.codes), len(rules.ordered)
        self._observed = np.where(is_gap[nominal:], np.nan, amounts)
        self._answers, self._first_amounts = answers, self._in_blocks(amounts)

        # With no bounds and no moves, the ordinary steps leave a latent variable as it is.
        table, is_held = self._data, self._in_blocks(is_gap[nominal : nominal + ordered])
        for ends in (table.blocks.low, table.blocks.high):
            ends[:, rules.ordered] = np.where(is_held, np.nan, ends[:, rules.ordered])
        groups, signs = _groups(np.asarray(rules.sums[:, 1:]), is_gap[nominal + ordered :])
        arrays = is_gap[: nominal + ordered], np.pad(groups, ((nominal, 0), (0, 0))), signs
        given, is_open = (self._in_blocks(np.asarray(each).T).mT for each in answers[:2])
        answered = Answers._make((given, is_open, np.tile(answers.learned, (len(given), 1))))
        blocks = RuledBlocks._make((*map(self._in_blocks, (*arrays, self._observed)), answered))
        self._data = RuledRegressionData(table, rules, blocks)

    @property
    def model(self) -> Callable[..., None]:
        """The NumPyro model, with the rules' factor. An observed total of continuous parts has
        probability zero under it, and the sampler draws from the limit of narrow intervals.
        """
        regressions, rules, equations = super().model, self._data.rules, self._equations

        def ruled_regression() -> None:
            latents = regressions().T
            rates = sample_blank_rates(len(self._answers.learned))
            parts = rules.recorded(
                rules.unrounded(latents[len(equations.levels) + rules.ordered])[0]
            )
            amounts = rules.with_totals(parts, self._observed)
            allowed, applies = rules.evaluate(
                equations.indicators(latents), amounts, self._observed
            )
            answers = self._answers.log_likelihood(rates, applies.T)
            numpyro.factor("rules", jnp.where(allowed, answers, -jnp.inf).sum())

        return ruled_regression

    def _in_blocks(self, array: np.ndarray) -> np.ndarray:
        return in_blocks(array, self._slots, *self._first_latents.shape[::2])

    def _start(self, key: Key) -> Any:
        floats, blocks = jax.dtypes.canonicalize_dtype(float), self._data.blocks
        rates = np.where(self._answers.learned, 0.5, 1).astype(floats)
        arrays = rates, self._first_amounts.astype(floats), blocks.answers.given.mT
        return RuledRegressionState._make((super()._start(key), *arrays))

    def _sites(self, state: Any) -> dict[str, Any]:
        """Also carry the amounts and where follow-ups apply, which follow from the sites."""
        ruled = {name: getattr(state, name) for name in state._fields[1:]}
        return super()._sites(state.regressions) | ruled

    def _state(self, sites: dict[str, Any]) -> Any:
        plain = super()._state({name: sites[name] for name in SequentialRegressionState._fields})
        return RuledRegressionState(plain, *(sites[n] for n in RuledRegressionState._fields[1:]))

    def _table(self, state: Any) -> tuple[np.ndarray, np.ndarray]:
        return super()._table(state.regressions)

    def _monitor(self, state: Any) -> Quantities:
        return super()._monitor(state.regressions)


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

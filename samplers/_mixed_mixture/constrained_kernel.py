"""The sampler for the HCMM-LD under edit rules and skips. docs/mixed_rules.md gives the method.

A row is *exposed* to the rules if it has a gap in a column that they read.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._mixed_mixture.constrained import (
    CompiledRules,
)
from imputax.models._mixed_mixture.model import MixedMixturePrior

from .._blocks.regression import fitted
from .._constraints.skips import Answers, draw_blank_rates
from .._core.padded_sizes import Sizes, padded_lengths, round_up
from .._core.random import Key, repeat
from . import state as plain
from .augmentation import draw_augmented_rows
from .constrained_row_steps import ExposedRows, RowUnknowns, move_exposed
from .kernel import update_kernels, update_rows
from .parameter_steps import update_weights
from .row_steps import LookupTables, start_classes, tabulate

UNFITTED = -1.0  # in `augmented`: a start, whose parameters are too arbitrary to draw rows from


class ConstrainedMixtureState(NamedTuple):
    """The mixture's state, with the skips' blank rates and the number of augmented rows."""

    mixture: plain.MixedMixtureState
    blank_rates: Float[Array, " skips"]
    amounts: Float[Array, "rows amounts"]  # exactly as the rules passed them
    applies: Bool[Array, "rows skips"]
    augmented: Float[Array, ""]


class ConstrainedMixtureData(NamedTuple):
    """The table and its rules as the arrays that a sweep reads."""

    table: plain.MixedMixtureData  # in which a gap that the rules read counts as observed
    exposed: ExposedRows
    rules: CompiledRules
    truncating: CompiledRules | None  # the same, unless they allow every row


class Completion(NamedTuple):
    """A completed table that meets the rules, and which of its cells were gaps that they read."""

    codes: np.ndarray
    values: np.ndarray
    amounts: np.ndarray
    code_gaps: np.ndarray
    value_gaps: np.ndarray
    amount_gaps: np.ndarray


def sweep(
    key: Key, state: ConstrainedMixtureState, data: ConstrainedMixtureData, prior: MixedMixturePrior
) -> ConstrainedMixtureState:
    """Take one sweep: the augmented rows, the parameters, the blank rates, and then the rows."""
    keys = jax.random.split(key, 5)
    state = update_parameters(keys, state, data, prior)
    return update_all_rows(keys[4], state, data, tabulate(state.mixture, data.table))


def update_parameters(
    keys: Key,
    state: ConstrainedMixtureState,
    data: ConstrainedMixtureData,
    prior: MixedMixturePrior,
) -> ConstrainedMixtureState:
    mixture = state.mixture
    augmented_rows = None
    augmented = jnp.zeros(())
    if data.truncating:
        wanted = jnp.where(state.augmented == UNFITTED, 0, len(mixture.codes))
        augmented_rows, complete = draw_augmented_rows(
            keys[0], mixture, data.table.design, data.rules, wanted
        )
        complete &= jnp.isfinite(state.augmented)
        augmented = jnp.where(complete, augmented_rows.class_counts.sum(), jnp.inf).astype(float)
    mixture = update_kernels(keys[1], mixture, data.table, prior, augmented_rows)
    mixture = update_weights(keys[2], mixture, prior, augmented_rows)
    if state.blank_rates.size:
        applies = state.applies[data.exposed.rows]
        state = state._replace(blank_rates=draw_blank_rates(keys[3], data.exposed.answers, applies))
    return state._replace(mixture=mixture, augmented=augmented)


def update_all_rows(
    key: Key, state: ConstrainedMixtureState, data: ConstrainedMixtureData, tables: LookupTables
) -> ConstrainedMixtureState:
    """Update the gaps that rules read. Then hold them, and take the unconstrained row steps."""
    keys = jax.random.split(key)
    if data.exposed.rows.size:
        state = update_exposed(keys[0], state, data, tables)
    held = data.table._replace(codes=jnp.where(data.table.codes < 0, -1, state.mixture.codes))
    return state._replace(mixture=update_rows(keys[1], state.mixture, held, tables))


def update_exposed(
    key: Key, state: ConstrainedMixtureState, data: ConstrainedMixtureData, tables: LookupTables
) -> ConstrainedMixtureState:
    """Apply `move_exposed` to the exposed rows, and write them back into the state."""
    mixture = state.mixture
    indices = data.exposed.rows
    design = data.table.design
    names = ("classes", "components", "codes", "values")
    current = {name: getattr(mixture, name)[indices] for name in names}
    means = fitted(mixture.coefficients, current["components"], design.ones_of(current["codes"].T))
    rows = RowUnknowns(
        **current, means=means, amounts=state.amounts[indices], applies=state.applies[indices]
    )
    rows = move_exposed(
        key, rows, mixture, state.blank_rates, data.exposed, data.rules, design, tables
    )

    def moved(holder: Any, *names: str) -> Any:
        parts = {
            n: getattr(holder, n).at[indices].set(getattr(rows, n), mode="drop") for n in names
        }
        return holder._replace(**parts)

    return moved(state, "amounts", "applies")._replace(mixture=moved(mixture, *names))


def fill(
    key: Key, state: ConstrainedMixtureState, data: ConstrainedMixtureData
) -> ConstrainedMixtureState:
    """Draw new rows' labels and gaps given the parameters, by repeating the row steps."""
    keys = jax.random.split(key)
    tables = tabulate(state.mixture, data.table)
    state = state._replace(mixture=start_classes(keys[0], state.mixture, data.table, tables))
    return repeat(lambda key, state: update_all_rows(key, state, data, tables), keys[1], state)


def find_exposed(
    start: Completion, rules: CompiledRules, answers: Answers, sizes: Sizes | None = None
) -> ExposedRows:
    """Collect the rows with a gap that the rules read, with all of those rows' gaps."""
    rows = np.flatnonzero(np.hstack([start.code_gaps, start.amount_gaps]).any(1))
    missing = start.value_gaps | np.isnan(start.values)
    most_gaps = missing[rows].sum(1).max(initial=0)
    lengths = padded_lengths(
        sizes, {"exposed rows": round_up(len(rows)), "exposed cells": most_gaps}
    )
    spare = (0, lengths["exposed rows"] - len(rows))

    def select(cells: Any, padding: Any = 0) -> Array:
        padded = np.pad(np.asarray(cells)[rows], (spare, (0, 0)), constant_values=padding)
        return jnp.asarray(padded)

    numeric = start.values.shape[1]
    cells = np.sort(np.where(missing, np.arange(numeric, dtype=np.int32), numeric), axis=1)
    balances, totals = np.asarray(rules.recording.balances), np.asarray(rules.recording.totals)
    sums = start.amounts @ balances.T
    exact = abs(sums - totals) <= 1e-12 * abs(start.amounts) @ abs(balances).T
    return ExposedRows(
        jnp.asarray(np.pad(rows, spare, constant_values=len(missing)), jnp.int32),
        select(start.code_gaps | (start.codes < 0)),
        select(cells[:, : lengths["exposed cells"]], numeric),
        select(start.amount_gaps),
        select(np.where(exact, totals, sums)),
        Answers(select(answers.given), select(answers.open), jnp.asarray(answers.learned)),
    )

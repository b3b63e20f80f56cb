"""A mixture's sampler with editing inside the chain.

To the mixture's own sampler, every suspect cell of a faulty row is a gap. Its draw for such a row
is used only while all of those are taken to be wrong. Otherwise `edit_rows` moves the row.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from .._constraints.editing import Reports, TrueRows, draw_labels, edit_rows
from .._core.edited import EditedSteps
from .._core.random import Key, repeat
from .._core.sampler import Sampler
from .inner import wrapped


class EditingState(NamedTuple):
    inner: Any
    is_wrong: Bool[Array, "faulty cells"]
    amounts: Float[Array, "faulty amounts"]


class EditingData(NamedTuple):
    inner: Any
    steps: EditedSteps
    fill: Partial
    indices: Int[Array, " faulty"]  # padded with a row past the table's end
    reports: Reports


def update_rows(key: Key, state: EditingState, data: EditingData) -> EditingState:
    keys, steps, reports = jax.random.split(key, 4), data.steps, data.reports

    def faulty_rows(inner: Any) -> TrueRows:
        *cells, amounts = jax.tree.map(lambda array: array[data.indices], steps.read(inner))
        if amounts is None:
            amounts = reports.recording.amounts(*cells[2:]) if cells[3].size else state.amounts
        return TrueRows(*cells, amounts, state.is_wrong)  # type: ignore[call-arg]

    inner = steps.rows(keys[0], state.inner, data.inner)
    before, drawn = faulty_rows(state.inner)._replace(amounts=state.amounts), faulty_rows(inner)
    is_anchored = keeps_a_cell(state.is_wrong, reports)
    rows = jax.tree.map(lambda a, b: jnp.where(is_anchored, a.T, b.T).T, before, drawn)
    model = steps.mixture(inner, data.inner)
    rows = edit_rows(keys[1], draw_labels(keys[2], rows, model), model, reports)
    inner = steps.write(keys[3], inner, data.inner, data.indices, rows)
    return EditingState(inner, rows.is_wrong, rows.amounts)


def keeps_a_cell(is_wrong: Any, reports: Reports) -> Any:
    """Return whether each faulty row has a suspect cell that is taken to be right."""
    return (~is_wrong & (reports.odds > 0)).any(1)


def sweep(key: Key, state: EditingState, data: EditingData, prior: Any) -> EditingState:
    keys, data = jax.random.split(key), jax.tree.map(jnp.asarray, data)
    state = update_rows(keys[0], state, data)
    return state._replace(inner=data.steps.parameters(keys[1], state.inner, data.inner, prior))


def fill(key: Key, state: EditingState, data: EditingData) -> EditingState:
    keys, data = jax.random.split(key), jax.tree.map(jnp.asarray, data)
    state = state._replace(inner=data.fill(keys[0], state.inner, data.inner))
    return repeat(lambda key, state: update_rows(key, state, data), keys[1], state)


def _inner_table(table: Partial, state: EditingState, data: EditingData) -> tuple[Array, Array]:
    return table(state.inner, data.inner)


def edit(sampler: Sampler, indices: Any, reports: Reports) -> Sampler:
    """Return the sampler that also draws which cells of the rows at `indices` are wrong.

    A chain starts with every suspect cell wrong, so that no error can shape the first components.
    """
    steps = sampler.editing
    if steps is None or sampler.fill is None:
        raise ValueError("editing needs a sampler that has `editing` and `fill`")

    first_amounts: Any = np.nan_to_num(reports.amounts)

    def start(key: Key) -> EditingState:
        return EditingState(sampler.start(key), reports.odds > 0, first_amounts)

    def cells(state: EditingState) -> tuple[np.ndarray, np.ndarray]:
        codes, values = sampler.cells(state.inner)
        if state.amounts.size and steps.read(state.inner)[-1] is None:
            return _with_amounts(values, state, indices, reports)
        return codes, values

    data = EditingData(
        inner=sampler.data,
        steps=steps,
        fill=Partial(sampler.fill),
        indices=indices,
        reports=reports,
    )
    outer = wrapped(sampler, data=data, start=start, sweep=sweep, fill=fill, cells=cells)
    return replace(
        outer,
        device_cells=sampler.device_cells and Partial(_inner_table, sampler.device_cells),
        monitor=lambda state: (
            outer.monitor(state) | {"wrong": {"cells": float(state.is_wrong.sum())}}
        ),
    )


def _with_amounts(
    values: np.ndarray, state: EditingState, indices: Any, reports: Reports
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of a mixture whose own state holds values, but no recorded amounts.

    The one column of codes says whether a row keeps a suspect cell. The values are followed by
    the faulty rows' amounts, so that a kept cell comes back exactly as it was reported.
    """
    rows = len(values) + 1  # the last takes the padding of `indices`
    codes, amounts = np.zeros((rows, 1), np.int32), np.zeros((rows, state.amounts.shape[1]))
    codes[indices, 0] = keeps_a_cell(state.is_wrong, reports)
    amounts[indices] = state.amounts
    return codes[:-1], np.hstack([values, amounts[:-1]])

"""The sequential regression model as a `Sampler`, and as a NumPyro kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.equations import FAMILIES, Equations
from imputax.models._sequential_regression.model import (
    SequentialRegressionPrior,
    sequential_regression,
)
from imputax.models._sequential_regression.units import Units

from .._core.conditioning import Recorded
from .._core.kernel import GibbsKernel
from .._core.random import Key
from .._core.sampler import Arrays, Quantities, Sampler, all_but, replaced
from .._core.sites import Sites, fields_of
from .groups.layout import HISTORY, Grouping
from .groups.starts import near_their_units
from .kernel import fill, sweep
from .rows.turns import LEVEL_MOVES
from .starts import first_state, with_expected_gaps
from .state import RowSlots, SequentialRegressionData, SequentialRegressionState, find_gaps, prepare


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionSampler(Sampler):
    """A sampler of sequential regressions. Rules and an analysis arrange their rows as it does."""

    rows: RowSlots
    sites: Sites = field()
    device_cells: Partial = field()

    def with_cells(self, cells: Callable[[Any], tuple[Any, Any]]) -> Self:
        """Replace the cells by a function of a state that holds NumPy's arrays, or JAX's."""
        return replace(self, **_on_host_and_device(cells))


def _on_host_and_device(cells: Callable[[Any], tuple[Any, Any]]) -> dict[str, Any]:
    return {
        "cells": lambda state: cells(jax.tree.map(np.asarray, state)),
        "device_cells": Partial(lambda state, _: cells(state)),
    }


def regression_sampler(
    codes: np.ndarray,
    values: np.ndarray,
    equations: Equations,
    prior: SequentialRegressionPrior,
    *,
    least_rows: int = 0,
    grouping: Grouping = Grouping(),  # noqa: B008  it is immutable
    observed: tuple[np.ndarray, np.ndarray] | None = None,
    slopes: np.ndarray | None = None,
    level_moves: int = LEVEL_MOVES,
) -> RegressionSampler:
    """Return the sampler whose cells are the nominal codes and the numeric latent variables.

    Args:
        codes: as for `SequentialRegressionGibbs`.
        values: likewise.
        equations: likewise.
        prior: likewise.
        least_rows: likewise.
        grouping: the rows' clusters and units.
        observed: the codes and values with all their gaps, if some were filled for a start.
        slopes: the coefficients of the intercept and the linear terms, at which chains start.
        level_moves: how many moves a missing nominal cell of over two levels takes in a sweep.
    """
    least_rows = max(least_rows, len(codes) + len(grouping.history))
    held = grouping.held_places(equations.columns)
    data, slots, latents = prepare(
        codes, values, equations, least_rows, held, grouping.memberships, level_moves
    )
    rows = RowSlots(slots, blocks=latents.shape[0], size=latents.shape[2])
    is_gap = find_gaps(codes, values, equations)
    observed = observed or (codes, values)
    data = grouping.in_blocks(data, rows, is_gap)
    if grouping.units is None:
        data = data._replace(is_idle=_idle(find_gaps(*observed, equations).any(1), equations))
    if grouping.units is None and slopes is not None:
        latents = rows.in_blocks(
            with_expected_gaps(rows.in_order(latents), is_gap.T, equations, slopes).T
        )

    def start(key: Key) -> SequentialRegressionState:
        state, units = first_state(equations, grouping, latents, slopes, key), grouping.units
        return near_their_units(state, equations, units, rows, is_gap) if units else state

    def parameters(state: SequentialRegressionState) -> Arrays:
        history = {HISTORY: rows.in_order(np.asarray(state.latents))} if grouping.units else {}
        return all_but(("latents", "unit_effects", "innovations", "unit_scales"))(state) | history

    def adopt(state: SequentialRegressionState, data: Any, fitted: Arrays) -> tuple[Any, Any]:
        fitted, data = grouping.adopt(rows, state, data, fitted)
        return replaced(state, fitted), data

    def cells(state: SequentialRegressionState) -> tuple[Any, Any]:
        return _cells(rows.in_order(state.latents), equations, codes.shape[1], values.shape[1])

    shared: dict[str, Any] = {"clustering": grouping.clustering, "units": grouping.units}
    model = partial(sequential_regression, len(slots), equations, prior=prior, **shared)
    return RegressionSampler(
        data=data,
        prior=prior,
        start=start,
        sweep=sweep,
        fill=fill,
        **_on_host_and_device(cells),
        monitor=partial(_monitor, equations),
        parameters=parameters,
        adopt=adopt,
        sites=Sites(
            model=model,
            to_state=partial(_state_of, equations, rows),
            of_state=lambda state: fields_of(state) | {"latents": rows.in_order(state.latents)},
            recorded=partial(_recorded, data, rows, *observed),
        ),
        row_blocks=rows.blocks,
        is_set_by_shapes=True,
        rows=rows,
    )


def _idle(has_gaps: Any, equations: Equations) -> Any:
    """Return the numeric equations that come before every gap, unless the table has none."""
    if equations.sections:
        has_gaps[equations.sections.factors] = False
    first = equations.columns[has_gaps].min() if has_gaps.any() else 0
    return equations.has_free_variance & (equations.columns < first)


def _cells(latents: Any, equations: Equations, nominal: int, numeric: int) -> tuple[Any, Any]:
    """Split rows × latent variables into the codes and the values, in NumPy or under `jit`."""
    xp, levels = latents.__array_namespace__(), equations.levels
    owners = np.cumsum(levels == 1) - 1
    codes = [np.zeros(len(latents), np.int32)] * nominal
    for utility in np.flatnonzero(levels)[::-1]:
        column = owners[utility]
        codes[column] = xp.where(latents[:, utility] > 0, levels[utility], codes[column])
    values = latents[:, len(levels) : len(levels) + numeric]
    return xp.asarray(codes, np.int32).reshape(-1, len(latents)).T, values.astype(float)


def _monitor(equations: Equations, state: SequentialRegressionState) -> Quantities:
    is_used = ((state.normals > 0) & equations.allowed).sum(1)
    used = dict(zip(FAMILIES, np.bincount(equations.families, is_used, len(FAMILIES)), strict=True))
    return {"terms": {"curves": used["bend"] + used["wiggle"], "products": used["product"]}}


def _state_of(
    equations: Equations, rows: RowSlots, sites: dict[str, Any]
) -> SequentialRegressionState:
    count = len(equations.columns)
    latents = jnp.zeros((rows.blocks * rows.size, count), jnp.float32)
    latents = latents.at[rows.slots].set(sites["latents"].astype(jnp.float32))
    used = {
        "coefficients": sites["coefficients"] * equations.allowed,
        "spread_coefficients": sites["spread_coefficients"] * equations._spread_allowed,
        "residual_sds": jnp.where(equations.has_free_variance, sites["residual_sds"], 1),
        "latents": latents.reshape(rows.blocks, rows.size, count).transpose(0, 2, 1),
    }
    return SequentialRegressionState(**sites | used)


def _recorded(
    data: SequentialRegressionData, rows: RowSlots, codes: np.ndarray, values: np.ndarray
) -> dict[str, Recorded]:
    """Return the limits that the observed cells put on the latent variables.

    A nominal column takes the first level whose utility is positive, or else level zero.
    """
    levels = np.asarray(data.equations.levels)
    codes = np.pad(codes, ((0, 0), (0, 1)))[:, np.cumsum(levels == 1) - 1]
    is_negative = (levels > 0) & ((codes == 0) | (codes > levels))
    is_positive = (levels > 0) & (codes == levels)
    low, high = (rows.in_order(np.asarray(ends)) for ends in (data.blocks.low, data.blocks.high))
    values = np.pad(values, ((0, 0), (0, low.shape[1] - values.shape[1])))
    exact, has_no_ends = Recorded.of_values(values.astype(np.float32)), np.isnan(low + values)
    lows = np.where(is_positive, 0, -np.inf), np.where(has_no_ends, exact.low, low)
    highs = np.where(is_negative, 0, np.inf), np.where(has_no_ends, exact.high, high)
    return {"latents": Recorded(np.hstack(lows), np.hstack(highs))}


class SequentialRegressionGibbs(GibbsKernel):
    """The sampler for `imputax.models.sequential_regression`, given a table with gaps.

    Args:
        codes: rows × nominal columns, with −1 for a gap.
        values: rows × numeric columns on their latent scale, with NaN for a gap. A value within
            a tie stands for the whole of it.
        equations: the columns, their sequence and the terms.
        prior: the hyperparameters.
        least_rows: the number of rows to make room for, so that tables can share compiled code.
        clustering: groupings of the rows, as `impute` reads them from `groups` or a design.
        units: the rows' units and times, likewise.

    Examples:
        >>> import numpy as np
        >>> from imputax.models import Equations
        >>> from imputax.samplers import SequentialRegressionGibbs
        >>> codes, values = [[0], [1], [-1]], [[0.3], [np.nan], [-1.2]]
        >>> kernel = SequentialRegressionGibbs(codes, values, Equations.of([2], [[]]))
        >>> kernel.sample_field
        'z'
    """

    def __init__(
        self,
        codes: ArrayLike,
        values: ArrayLike,
        equations: Equations,
        *,
        prior: SequentialRegressionPrior | None = None,
        least_rows: int = 0,
        clustering: Clustering | None = None,
        units: Units | None = None,
    ) -> None:
        table = np.asarray(codes, np.int32), np.asarray(values, float)
        prior = prior or SequentialRegressionPrior()
        grouping = Grouping(clustering, units)
        super().__init__(
            regression_sampler(*table, equations, prior, least_rows=least_rows, grouping=grouping)
        )

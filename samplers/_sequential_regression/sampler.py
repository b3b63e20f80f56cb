"""The sequential regression model as a `Sampler`, and as a NumPyro kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.equations import FAMILIES, Equations
from imputax.models._sequential_regression.model import (
    NEGLIGIBLE,
    PRIOR_COUNTS,
    PRIOR_SDS,
    SPREAD_COUNTS,
    SequentialRegressionPrior,
    sequential_regression,
)

from .._core.conditioning import Recorded
from .._core.kernel import GibbsKernel
from .._core.random import Key, normal
from .._core.sampler import Arrays, Quantities, Sampler, all_but, replaced
from .._core.sites import Sites, fields_of
from .kernel import fill, sweep
from .state import SequentialRegressionData, SequentialRegressionState, in_blocks, prepare

START_SPREAD = 2.0  # the factor by which a chain's first residual sds exceed the linear fit's


class RowSlots(NamedTuple):
    """Where each of the table's rows lies in `blocks` blocks of `size` rows."""

    slots: np.ndarray
    blocks: int
    size: int

    def in_blocks(self, array: Any) -> Any:
        """Cut an array that has the table's rows along its last axis into the blocks."""
        return in_blocks(array, self.slots, self.blocks, self.size)

    def in_order(self, array: Any) -> Any:
        """Turn blocks × columns × rows into rows × columns, in the table's order."""
        rows = array.transpose(0, 2, 1).reshape(self.blocks * self.size, array.shape[1])
        return rows[self.slots]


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
    clustering: Clustering | None = None,
    fitted_effects: np.ndarray | None = None,
    observed: tuple[np.ndarray, np.ndarray] | None = None,
    slopes: np.ndarray | None = None,
) -> RegressionSampler:
    """Return the sampler whose cells are the nominal codes and the numeric latent variables.

    Args:
        codes: as for `SequentialRegressionGibbs`.
        values: likewise.
        equations: likewise.
        prior: likewise.
        least_rows: likewise.
        clustering: likewise.
        fitted_effects: for new rows, each cluster's or stratum's place among the run's, or −1.
        observed: the codes and values with all their gaps, if some were filled for a start.
        slopes: the coefficients of the intercept and the linear terms, at which chains start.
    """
    data, slots, latents = prepare(codes, values, equations, least_rows)
    rows = RowSlots(slots, blocks=latents.shape[0], size=latents.shape[2])
    if clustering:
        members = rows.in_blocks(np.asarray(clustering.members))
        data = data._replace(clustering=clustering._replace(members=members))

    def cells(state: SequentialRegressionState) -> tuple[Any, Any]:
        return _cells(rows.in_order(state.latents), equations, codes.shape[1], values.shape[1])

    model = partial(
        sequential_regression, len(slots), equations, prior=prior, clustering=clustering
    )
    return RegressionSampler(
        data=data,
        prior=prior,
        start=partial(_start, data, latents, slopes),
        sweep=sweep,
        fill=fill,
        **_on_host_and_device(cells),
        monitor=partial(_monitor, equations),
        parameters=all_but(("latents",)),
        adopt=partial(_adopt, fitted_effects),
        sites=Sites(
            model=model,
            to_state=partial(_state_of, equations, rows),
            of_state=lambda state: fields_of(state) | {"latents": rows.in_order(state.latents)},
            recorded=partial(_recorded, data, rows, *(observed or (codes, values))),
        ),
        is_set_by_shapes=True,
        rows=rows,
    )


def _start(
    data: SequentialRegressionData, latents: np.ndarray, slopes: np.ndarray | None, key: Key
) -> SequentialRegressionState:
    """Start at any linear fit, with wider errors, so that the chains' first gaps lie apart."""
    equations, count = data.equations, len(data.equations.columns)
    is_linear = PRIOR_SDS[equations.families, :1] > NEGLIGIBLE
    floats = jax.dtypes.canonicalize_dtype(float)
    sds = np.where(
        equations.has_free_variance & (slopes is not None), START_SPREAD * equations.spreads, 1
    )
    coefficients = np.zeros(equations.allowed.shape)
    if slopes is not None:
        coefficients[: 1 + count] = slopes
    arrays: dict[str, Any] = {
        "weights": (PRIOR_COUNTS / PRIOR_COUNTS.sum(1, keepdims=True)).astype(floats),
        "normals": (2 * is_linear * equations.allowed).astype(np.int32),
        "coefficients": (coefficients * equations.allowed).astype(floats),
        "residual_sds": sds.astype(floats),
        "outlier_shares": np.full(count, 0.02, floats),
        "latents": latents,
        "spread_weights": np.array([SPREAD_COUNTS], floats) / sum(SPREAD_COUNTS),
        "spread_normals": equations._spread_allowed.astype(np.int32),
        "spread_coefficients": np.zeros(equations._spread_allowed.shape, floats),
        "skews": np.zeros(len(equations.is_uneven), floats),
        "bends": np.ones(equations.pieces.stiffness.shape, floats),
    }
    if data.clustering:  # new rows' clusters keep these draws from the prior as their start
        arrays["effect_sds"] = np.full((2, count), 0.05, floats)
        arrays["effects"] = np.asarray(normal(key, (len(data.clustering.is_open), count)), floats)
    return SequentialRegressionState(**arrays)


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
    used = dict(zip(FAMILIES, np.bincount(equations.families, is_used, 6), strict=True))
    return {"terms": {"curves": used["bend"] + used["wiggle"], "products": used["product"]}}


def _adopt(
    places: np.ndarray | None, state: SequentialRegressionState, data: Any, parameters: Arrays
) -> tuple[Any, Any]:
    """Give the clusters and strata that were fitted their effects from the run, and hold those."""
    if data.clustering and places is not None:
        is_open, fitted = places < 0, parameters["effects"][places]
        parameters = parameters | {"effects": np.where(is_open[:, None], state.effects, fitted)}
        data = data._replace(clustering=data.clustering._replace(is_open=is_open))
    return replaced(state, parameters), data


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
        clustering: the rows' clusters and strata, as `impute` reads them from a design.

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
    ) -> None:
        table = np.asarray(codes, np.int32), np.asarray(values, float)
        prior = prior or SequentialRegressionPrior()
        super().__init__(
            regression_sampler(
                *table, equations, prior, least_rows=least_rows, clustering=clustering
            )
        )

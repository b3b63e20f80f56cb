"""What the CDPMMN's steps read and write: the prepared table, and the state of a chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._constraints.polytope import Polytope

from .._blocks.patterns import Patterns, find_patterns
from .._constraints.hit_and_run import HitAndRunState
from .._core.padded_sizes import Sizes, padded_length, round_up
from .._core.random import Key, uniform

START_SHARE = 0.4


class NormalMixtureState(NamedTuple):
    """One value for each site of `normal_mixture`, and the size of the augmented sample."""

    component_concentration: Float[Array, ""]
    component_sticks: Float[Array, " components-1"]
    scales: Float[Array, " q"]
    precision_trils: Float[Array, "components q q"]
    means: Float[Array, "components q"]
    components: Int[Array, " rows"]
    values: Float[Array, "rows q"]
    augmented: Float[Array, ""]


class Truncation(NamedTuple):
    """The feasible region, and what hit-and-run needs for the rows that have gaps."""

    region: Polytope
    walk: HitAndRunState  # for `patterns.gappy_rows`; it holds the points of their fixed cells
    moving: Bool[Array, "gappy q"]  # those rows' missing cells
    plain: Patterns  # the same rows, with no cell integrated out


class NormalMixtureData(NamedTuple):
    """The table as the arrays that a sweep reads."""

    values: Float[Array, "rows q"]  # with a valid start in each gap
    patterns: Patterns
    limits: Truncation | None
    precision_tril: Float[Array, "q q"]  # of those values, for the start


def prepare(
    values: np.ndarray, limits: tuple[Polytope, HitAndRunState] | None, sizes: Sizes | None = None
) -> NormalMixtureData:
    """Arrange a table, and any feasible region, as the arrays that a sweep reads.

    `limits` has the region and a hit-and-run state for every row. A gap whose value the constraints
    determine must already be filled in `values`.
    """
    missing = np.isnan(values)
    if limits is None:
        patterns = find_patterns(missing, sizes=sizes)
        filled, prepared = np.nan_to_num(values), None
    else:
        region, walk = limits
        untied = _untied(missing, walk)
        patterns = find_patterns(missing, untied, sizes=sizes)
        plain = find_patterns(missing, np.zeros_like(untied), sizes=sizes, number=2)
        filled = np.where(missing, region.value_of(walk.points), values)
        rows = np.minimum(patterns.gappy_rows, len(values) - 1)
        spare = padded_length(sizes, "axes", round_up(walk.axes.shape[2])) - walk.axes.shape[2]
        axes = np.pad(np.asarray(walk.axes)[rows], ((0, 0), (0, 0), (0, spare), (0, 0)))
        gappy_walk = walk._replace(
            points=walk.points[rows],
            bounds=walk.bounds[rows],
            axes=jnp.asarray(axes),
            dimensions=walk.dimensions[rows],
        )
        prepared = Truncation(region, gappy_walk, jnp.asarray(missing[rows]), plain)
    centred = filled - filled.mean(0)
    ridge = 1e-10 if jnp.result_type(float) == np.float64 else 1e-5
    few = len(filled) <= 2 * filled.shape[1]
    ridge = 0.1 if few else ridge
    covariance = centred.T @ centred / len(filled) + ridge * np.eye(filled.shape[1])
    tril = np.linalg.cholesky(np.linalg.pinv(covariance, hermitian=True))
    return NormalMixtureData(jnp.asarray(filled), patterns, prepared, jnp.asarray(tril))


def _untied(missing: np.ndarray, walk: HitAndRunState) -> np.ndarray:
    """Mark the rows whose missing cells no equality ties together."""
    return np.asarray(walk.dimensions) == missing.sum(1)


@jax.jit(static_argnames="components")
def start(key: Key, values: Array, precision_tril: Array, components: int) -> NormalMixtureState:
    """Start with a random number of components, centred near random rows.

    Each is shaped like the whole table, so that most of the mass starts in the feasible region.
    """
    draws = uniform(key, (components + 1,))
    used = jnp.ceil((0.7 + 0.6 * draws[0]) * START_SHARE * components)
    ahead = used - 1 - jnp.arange(components - 1)
    anchors = values[(draws[1:] * len(values)).astype(jnp.int32)]
    return NormalMixtureState(
        component_concentration=jnp.ones(()),
        component_sticks=-jnp.log(jnp.maximum(ahead, 1e-3)).astype(float),
        scales=jnp.ones(values.shape[1]),
        precision_trils=jnp.tile(2 * precision_tril, (components, 1, 1)),
        means=0.9 * anchors + 0.1 * values.mean(0),
        components=jnp.zeros(len(values), jnp.int32),
        values=values,
        augmented=jnp.zeros(()),
    )

"""The 4MC model's fresh rows, and its steps that count the rejected ones.

A row is its normal vector. It has its owner's covariates, clusters and cluster-level cells.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from imputax.models._blocks.matrices import covariance_roots

from .._blocks.by_label import apply_own, scatter_matrices
from .._core.arrays import cross
from .._core.random import Key, normal
from .._core.rejections import Rejected, RuledSteps
from .._core.weighted import Weigh
from .fitted_layer import cluster_sums, fit
from .kernel import sweep, update_new_effects
from .memberships import Batches
from .state import GroupData, LayerData, MultilevelData, MultilevelState
from .weighted_steps import holding_cells, move_cells


def fresh(state: MultilevelState, data: MultilevelData) -> Callable:
    """Return the function that draws y ~ N(B′x + Σ w z′b, Σ) for some owners."""
    layer, residuals, units = fit(state, data.layers, data.groups)[0]
    means, trils = (layer.values - residuals).T, layer.precision_tril[None]
    labels = jnp.zeros(len(means), jnp.int32)
    if units.covariance_of is not None:
        trils = jnp.matmul(trils, layer.cluster_factors, precision="highest")
        labels = units.covariance_of
    roots = covariance_roots(trils)

    def draw(key: Key, owners: Array) -> Float[Array, "rows size"]:
        noise = normal(key, (len(owners), means.shape[1]))
        return means[owners] + apply_own(roots, labels[owners], noise)

    return draw


def fresh_cells(
    state: MultilevelState, data: MultilevelData, rows: Array, owners: Array
) -> tuple[Array, Array]:
    """Return the rows' cells as `cells` lays them out, with gaps for the cluster-level ones."""
    own, *others = (units.layout for units in data.layers)
    levels, numeric = sum(len(each.levels) for each in others), sum(e.numeric for e in others)
    codes = own.codes_of(rows.T, state[0].widths).T
    return (
        jnp.pad(codes, ((0, 0), (0, levels)), constant_values=-1),
        jnp.pad(rows[:, : own.first_latent], ((0, 0), (0, numeric)), constant_values=jnp.nan),
    )


def _followed(array: Array, rejected: Rejected, is_zeroed: bool = False) -> Array:
    """Follow the rows, on an array's last axis, by the owners'; or by zero for an unused slot."""
    further = array[..., rejected.owners]
    return jnp.concatenate([array, further * rejected.is_used if is_zeroed else further], -1)


def _gram(design: Array, units: LayerData, rejected: Rejected) -> Array:
    """Return the rejected rows' X′X, for each cluster if they have covariances of their own."""
    further = design[:, rejected.owners] * rejected.is_used
    if units.covariance_of is None:
        return cross(further, further)
    return scatter_matrices(further.T, units.covariance_of[rejected.owners], len(units.gram))


def _joined_group(group: GroupData, units: LayerData, rejected: Rejected) -> GroupData:
    members, terms = group.members[:, rejected.owners], group.terms[:, rejected.owners]
    weights, batches = group.weights[:, rejected.owners] * rejected.is_used, group.batches
    if batches:  # a row has at most one cluster in each set
        shares = batches.chosen[:, members] * weights
        members, weights = jnp.take_along_axis(members, abs(shares).argmax(1), 0), shares.sum(1)
        rows = jnp.broadcast_to(group.members.shape[1] + jnp.arange(len(terms.T)), members.shape)
        further = zip(batches[1:], (rows.astype(jnp.int32), members, weights), strict=True)
        batches = Batches(batches.chosen, *map(jnp.hstack, further))
    squares = (terms[:, None] * weights).reshape(len(terms), -1) ** 2
    within = group.centring.within
    return group._replace(
        members=_followed(group.members, rejected),
        weights=_followed(group.weights, rejected, is_zeroed=True),
        terms=_followed(group.terms, rejected),
        sizes=group.sizes + cluster_sums(squares, members.ravel(), group.sizes.shape[1]),
        batches=batches,
        centring=group.centring._replace(
            within=_followed(within, rejected, is_zeroed=True),
            within_gram=group.centring.within_gram + _gram(within, units, rejected),
        ),
    )


def joined(
    state: MultilevelState, data: MultilevelData, rejected: Rejected
) -> tuple[MultilevelState, MultilevelData]:
    """Follow the rows of a table that has no gaps by the rejected ones.

    An unused slot has no covariates, weights or residual, so it adds nothing to any sum.
    """
    layer, units, is_used = state[0], data.layers[0], rejected.is_used
    values, clusters = rejected.rows.T * is_used, units.covariance_of
    codes = jnp.where(is_used, units.layout.codes_of(values, layer.widths), -1)
    longer = units._replace(
        covariates=_followed(units.covariates, rejected, is_zeroed=True),
        gram=units.gram + _gram(units.covariates, units, rejected),
        codes=jnp.hstack([units.codes, codes]),
        free=_followed(units.free, rejected),
        covariance_of=None if clusters is None else _followed(clusters, rejected),
        is_counted=jnp.concatenate([jnp.ones(layer.values.shape[1], bool), is_used]),
    )
    groups = tuple(
        group if group.place.target else _joined_group(group, units, rejected)
        for group in data.groups
    )
    return (
        (layer._replace(values=jnp.hstack([layer.values, values])), *state[1:]),
        data._replace(layers=(longer, *data.layers[1:]), groups=groups),
    )


def _counting(
    step: Callable, state: MultilevelState, data: MultilevelData, rejected: Rejected | None
) -> tuple[MultilevelState, Any]:
    """Take a step with the cells held still, on the table's rows and any rejected ones."""
    data = holding_cells(state, data)
    if rejected is None:
        return step(state, data), None
    rows, *clusters = step(*joined(state, data, rejected))
    own, further = jnp.split(rows.values, [state[0].values.shape[1]], 1)
    return (rows._replace(values=own), *clusters), further.T


def fit_counting(
    key: Key, state: MultilevelState, data: MultilevelData, prior: Any, rejected: Rejected | None
) -> tuple[MultilevelState, Any]:
    return _counting(partial(sweep, key, prior=prior), state, data, rejected)


def settle_counting(
    key: Key, state: MultilevelState, data: MultilevelData, rejected: Rejected | None
) -> tuple[MultilevelState, Any]:
    return _counting(partial(update_new_effects, key), state, data, rejected)


def _move(key: Key, state: MultilevelState, data: MultilevelData, weigh: Weigh) -> MultilevelState:
    return move_cells(key, state, data, weigh, is_tight=True)


def ruled_steps(data: MultilevelData) -> RuledSteps:
    return RuledSteps(
        fit=Partial(fit_counting),
        settle=Partial(settle_counting),
        move=Partial(_move),
        fresh=Partial(fresh),
        fresh_cells=Partial(fresh_cells),
        has_clusters=True,
        shares_gaps=any(units.layout.outcomes for units in data.layers[1:]) or None,
    )

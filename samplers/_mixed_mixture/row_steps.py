"""The HCMM-LD's steps for each row's labels and missing cells, given the parameters.

A row has a cluster Z, a class H^X for its categorical cells X, and a component H^Y for its numeric
cells Y. Z and the missing Y are integrated out until their own steps, which come last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imputax.models._blocks.distributions import stick_log_weights

from .._blocks.categorical import (
    draw_levels,
    level_cdfs,
    level_lookup,
    log_likelihoods,
    weight_lookup,
    with_gaps,
)
from .._blocks.components import ComponentRegressions, draw_components, draw_missing, log_fit
from .._blocks.gaussian import marginal_whiteners
from .._blocks.missing_levels import move_levels
from .._blocks.regression import fitted
from .._core.arrays import apart, map_rows, matmul, pick, stored
from .._core.random import Key, draw_index, uniform
from .state import MixedMixtureData, MixedMixtureState

# The share of rows whose missing categories move with their class in a sweep.
RELEASED = 0.75


class LookupTables(NamedTuple):
    """Lookup tables that the row steps share, computed from the parameters once a sweep."""

    class_logits: Float[Array, "classes cluster_lanes"]  # log λ_z φ^X_zs
    component_logits: Float[Array, "components cluster_lanes"]  # log φ^Y_zr
    pair_logits: Float[Array, "classes components"]  # log Σ_z λ_z φ^X_zs φ^Y_zr
    levels: Float[Array, "1+levels lanes"]  # log ψ, as `level_lookup` has it
    cdfs: Float[Array, "levels classes"]
    whiteners: Float[Array, "patterns components q q"]
    log_scales: Float[Array, "patterns components"]


def tabulate(state: MixedMixtureState, data: MixedMixtureData) -> LookupTables:
    """Compute the lookup tables for this state's parameters."""
    class_weights = stick_log_weights(state.cluster_sticks)[:, None] + stick_log_weights(
        state.class_sticks
    )
    component_weights = stick_log_weights(state.component_sticks)
    return LookupTables(
        weight_lookup(class_weights.T),
        weight_lookup(component_weights.T),
        jnp.log(matmul(jnp.exp(class_weights).T, jnp.exp(component_weights))),
        level_lookup(state.level_log_probs),
        level_cdfs(state.level_log_probs, data.design.columns),
        *marginal_whiteners(state.precision_trils, data.patterns.hidden),
    )


def residuals_of(state: MixedMixtureState, data: MixedMixtureData) -> Float[Array, "rows q"]:
    """Return each row's numeric cells less their regression mean in its component."""
    ones = data.design.ones_of(state.codes.T)
    return state.values - fitted(state.coefficients, state.components, ones)


def log_density_of(
    residuals: Array, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> Array:
    """Return the log density of each row's observed residuals, without the component's constant."""
    model = as_regressions(state, data, tables)
    return log_fit(model, data.patterns.of_row, state.components, residuals)


def as_regressions(
    state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> ComponentRegressions:
    """Return the components as a mixture of regressions whose weights depend on a row's class."""
    whitening = (tables.whiteners, tables.log_scales)
    return ComponentRegressions(
        tables.pair_logits, data.design.cells, state.coefficients, *whitening
    )


def update_components(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> MixedMixtureState:
    """Draw each row's component: P(H^Y = r) ∝ P(H^X, H^Y = r) N(y^obs; D(x) B_r, Σ_r)."""
    model = as_regressions(state, data, tables)
    ones = data.design.ones_of(state.codes.T)
    drawn = draw_components(key, model, data.patterns, state.classes, ones, state.values)
    return state._replace(components=drawn)


def class_logits(
    codes: Array, components: Array, weights: Array, data: MixedMixtureData, tables: LookupTables
) -> Float[Array, "rows lanes"]:
    """Return log P(H^X = s, H^Y) + Σ_j log ψ_{s, x_j}^(j), skipping negative codes.

    `weights` is the first term, as `weight_lookup` has it.
    """
    likelihoods = log_likelihoods(tables.levels, codes, data.design.columns)
    return pick(weights, stored(components)) + likelihoods


def update_classes(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> MixedMixtureState:
    """Update each row's class H^X and missing categories X^mis together, by Metropolis-Hastings.

    They are proposed from P(H^X, X^mis | H^Y, X^obs), and accepted on the density of Y. Some rows
    keep their X^mis, and so take the paper's Gibbs step, which is never rejected.
    """
    keys = jax.random.split(key)
    for_release, for_class, for_test = uniform(keys[0], (3, len(state.classes)))
    kept_codes = jnp.where((for_release < RELEASED)[:, None], data.codes, state.codes)

    def draw(codes: Array, components: Array, uniforms: Array) -> Array:
        return draw_index(class_logits(codes, components, weights, data, tables), uniforms, 1)

    weights = weight_lookup(tables.pair_logits.T)
    classes = map_rows(draw, kept_codes, state.components, for_class)
    codes = _with_levels(keys[1], kept_codes, classes, data, tables)
    old, new = (
        log_density_of(residuals_of(state._replace(codes=trial), data), state, data, tables)
        for trial in (state.codes, codes)
    )
    accept = jnp.log(for_test) < new - old
    return state._replace(
        classes=jnp.where(accept, classes, state.classes),
        codes=jnp.where(accept[:, None], codes, state.codes),
    )


def _with_levels(
    key: Key, codes: Array, classes: Array, data: MixedMixtureData, tables: LookupTables
) -> Array:
    """Return the codes with each negative one drawn from its row's class."""
    columns, rows = data.gaps
    uniforms = uniform(key, rows.shape)
    levels = draw_levels(uniforms, tables.cdfs, columns, pick(classes, rows), data.design.columns)
    return jnp.where(codes < 0, with_gaps(codes, data.gaps, levels), codes)


def start_classes(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> MixedMixtureState:
    """Draw H^X and X^mis given X^obs alone: a start for new rows, which is exact for blank ones."""
    keys = jax.random.split(key)
    shares = weight_lookup(jax.nn.logsumexp(tables.class_logits, 1)[None])

    def draw(codes: Array, uniforms: Array) -> Array:
        likelihoods = log_likelihoods(tables.levels, codes, data.design.columns)
        return draw_index(shares + likelihoods, uniforms, 1)

    classes = map_rows(draw, data.codes, uniform(keys[0], state.classes.shape))
    return state._replace(
        classes=classes, codes=_with_levels(keys[1], data.codes, classes, data, tables)
    )


def update_missing_levels(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> MixedMixtureState:
    """Update each cell of X^mis in turn: propose it from its class, and accept on Y's density."""
    proposal = (state.level_log_probs, data.design.columns, state.classes)
    model = as_regressions(state, data, tables)
    residuals = residuals_of(state, data)
    normals = (model, data.design, data.patterns.of_row, state.components, residuals)
    return state._replace(codes=move_levels(key, state.codes.T, data.gaps, proposal, *normals).T)


def update_rounded_values(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> MixedMixtureState:
    """Update the true values behind rounded ones, proposing uniformly over their intervals."""
    assert data.rounding is not None
    draws = uniform(key, (len(state.values), state.values.shape[1] + 1))
    spread = data.values + (2 * draws[:, 1:] - 1) * data.rounding
    values = jnp.where(data.rounding > 0, spread, state.values)
    residuals = residuals_of(state, data)
    both = jnp.stack([residuals, residuals + values - state.values])
    old, new = log_density_of(both, state, data, tables)
    accept = jnp.log(draws[:, 0]) < new - old
    return state._replace(values=jnp.where(accept[:, None], values, state.values))


def update_missing_values(
    key: Key, state: MixedMixtureState, data: MixedMixtureData
) -> MixedMixtureState:
    """Draw Y^mis from N(D(x) B_r, Σ_r) given Y^obs."""
    residuals = residuals_of(state, data)
    trils = state.precision_trils
    drawn = draw_missing(key, state.values, residuals, state.components, trils, data.patterns)
    return state._replace(values=drawn)


def cluster_logits(classes: Array, components: Array, tables: LookupTables) -> Array:
    """Return log λ_z φ^X_zs φ^Y_zr for each cluster z, at each row's class s and component r."""
    return pick(tables.class_logits, classes) + pick(tables.component_logits, components)


def update_clusters(key: Key, state: MixedMixtureState, tables: LookupTables) -> MixedMixtureState:
    """Draw each row's cluster Z given its class and component."""

    def draw(classes: Array, components: Array, uniforms: Array) -> Array:
        return draw_index(cluster_logits(*apart((classes, components)), tables), uniforms, 1)

    uniforms = uniform(key, state.clusters.shape)
    return state._replace(clusters=map_rows(draw, state.classes, state.components, uniforms))

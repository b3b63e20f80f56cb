"""The Gibbs steps of CMM-Mix, from its paper's appendix A.3.

A row has fixed columns f, a component H, nominal cells X, and a normal vector (W, Z) of its numeric
cells and ordinal latents. Component h has level probabilities ψ_h, coefficients β_h on the design
D, and the covariance Σ_h.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._blocks.forms import map_each
from imputax.models._conditional_mixture.model import ConditionalMixturePrior as Prior
from imputax.models._conditional_mixture.model import (
    precision_prior,
    ranks_of,
    term_medians,
    wishart_settings,
)
from imputax.models._conditional_mixture.neighbourhoods import local_log_weights

from .._blocks.categorical import draw_log_probs, level_counts, level_lookup, log_likelihoods
from .._blocks.components import ComponentRegressions, Whitened, component_logits, draw_missing
from .._blocks.covariances import draw_covariances
from .._blocks.gaussian import gram, marginal_whiteners
from .._blocks.missing_levels import move_levels
from .._blocks.regression import draw_coefficients, find_basis, fitted
from .._blocks.term_scales import update_term_scales
from .._blocks.truncated_normal import normal_within
from .._core.arrays import apart, columns_of, matmul, pick, stored, total
from .._core.random import Key, draw_index, log_gammas, uniform
from .level_regression import draw_shifted_log_probs, log_normalisers, row_log_probs, update_slopes
from .local_process import move_locations, stick_counts, update_local_sticks
from .state import ConditionalMixtureData, ConditionalMixtureState


def regressors(state: ConditionalMixtureState, data: ConditionalMixtureData) -> Array:
    """Return the codes of the nominal and then the fixed categorical columns, as columns × rows."""
    return jnp.hstack([state.codes, data.fixed_codes]).T


def counted_labels(state: ConditionalMixtureState, data: ConditionalMixtureData) -> Array:
    """Return the rows' components, with one past the last for a row that does not count."""
    if data.is_counted is None:
        return state.components
    return jnp.where(data.is_counted, state.components, len(state.locations))


def residuals_of(
    state: ConditionalMixtureState, data: ConditionalMixtureData
) -> Float[Array, "rows q"]:
    """Return each row's normal vector less its regression mean in its component."""
    ones = data.design.ones_of(regressors(state, data))
    return state.values - fitted(state.coefficients, state.components, ones, data.multipliers)


def level_probs_conditional(
    state: ConditionalMixtureState, data: ConditionalMixtureData, prior: Prior
) -> Array:
    """Return the shapes of ψ_h^(j) ~ Dirichlet(a + the counts of column j's levels in h)."""
    labels, count = counted_labels(state, data), len(state.locations)
    counts = level_counts(state.codes, labels, data.nominal, count + 1)[:, :count]
    return counts.astype(float) + prior.level_shape


def update_level_probs(
    key: Key, state: ConditionalMixtureState, data: ConditionalMixtureData, prior: Prior
) -> ConditionalMixtureState:
    """Draw each component's level probabilities ψ, and then any slopes on the fixed columns."""
    shapes = level_probs_conditional(state, data, prior)
    if data.regression is None:
        return state._replace(level_log_probs=draw_log_probs(key, shapes, data.nominal))
    keys, labels = jax.random.split(key), state.components
    shifts = matmul(state.level_slopes, data.regression.design)
    current = (state.level_log_probs, counted_labels(state, data), shifts)
    log_probs = draw_shifted_log_probs(keys[0], shapes, prior.level_shape, *current, data.nominal)
    given = (log_probs, labels, state.codes.T, data.regression, data.nominal)
    slopes = update_slopes(keys[1], state.level_slopes, *given)
    return state._replace(level_log_probs=log_probs, level_slopes=slopes)


def cell_sizes(
    state: ConditionalMixtureState, data: ConditionalMixtureData
) -> Float[Array, "components cells"]:
    """Return the diagonal of each component's D′D."""
    ones = data.design.ones_of(regressors(state, data))
    sizes = jnp.zeros(state.coefficients.shape[:2]).at[state.components, ones]
    return sizes.add(data.multipliers**2, mode="promise_in_bounds")


def coefficient_precision_conditional(
    state: ConditionalMixtureState, sizes: Array, prior: Prior
) -> tuple:
    """Return the shape and rate of 1/τ_l² ~ Gamma(a + m q/2, b + Σ (β_h − β_0)²/2).

    The sum is over the m components whose rows inform coefficient l. The caller applies τ²'s bound.
    """
    squares = total((state.coefficients - state.mean_coefficients) ** 2)
    shape, rate = precision_prior(prior, sizes.shape[1])
    q = len(state.scale_tril)
    return shape + q * (sizes > 0).sum(0) / 2, rate + jnp.where(sizes > 0, squares, 0).sum(0) / 2


def update_regressions(
    key: Key, state: ConditionalMixtureState, data: ConditionalMixtureData, prior: Prior
) -> ConditionalMixtureState:
    """Draw τ², β_0 and every β_h, then S, every Σ_h and h. A τ² beyond its bound is rejected."""
    keys = jax.random.split(key, 4)
    sizes = cell_sizes(state, data)
    q = len(state.scale_tril)
    shape, rate = coefficient_precision_conditional(state, sizes, prior)
    trial = jnp.exp(log_gammas(keys[0], shape.astype(float))) / rate
    precision = jnp.where(trial * prior.largest_variance >= 1, trial, state.coefficient_precision)
    mean, coefficients, residuals = draw_coefficients(
        keys[1],
        state.coefficients,
        residuals_of(state, data),
        state.components,
        data.design.cell_of(regressors(state, data)),
        data.design.cells,
        sizes,
        find_basis(jnp.ones(q), state.precision_trils),
        prior.mean_coefficient_variance or state.term_scales**2,
        data.multipliers,
        1 / precision,
    )
    labels = counted_labels(state, data)
    current = (state.precision_trils, labels, residuals, wishart_settings(prior, q))
    scale_tril, trils = draw_covariances(keys[2], *current)
    if state.term_scales is not None:
        cells = data.design.cells
        in_term = jnp.asarray(cells.owner == np.arange(len(cells))[:, None], float)
        given = (mean, in_term, jnp.asarray(term_medians(data.design)))
        state = state._replace(term_scales=update_term_scales(keys[3], state.term_scales, *given))
    return state._replace(
        coefficient_precision=precision,
        mean_coefficients=mean,
        coefficients=coefficients,
        scale_tril=scale_tril,
        precision_trils=trils,
    )


def as_regressions(
    state: ConditionalMixtureState, data: ConditionalMixtureData
) -> ComponentRegressions:
    """Return the components as regressions without weights, since those vary from row to row."""
    whitening = marginal_whiteners(state.precision_trils, data.patterns.hidden)
    unweighted = jnp.zeros((1, len(state.locations)), jnp.float32)
    return ComponentRegressions(unweighted, data.design.cells, state.coefficients, *whitening)


def row_log_likelihoods(
    state: ConditionalMixtureState, data: ConditionalMixtureData, model: ComponentRegressions
) -> Array:
    """Return log N(W, Z; D β_h, Σ_h) + Σ_j log P(x_j | h, f) + a constant, by component and row.

    Rows are in the order of `patterns.blocks`, padding included. The cells that a row's pattern
    hides are integrated out. If that is all of (W, Z), so are its missing nominal cells.
    """
    patterns, count = data.patterns, len(state.locations)
    tables, levels = Whitened.of(model), level_lookup(state.level_log_probs)
    ones = data.design.ones_of(regressors(state, data))
    all_codes = jnp.where(patterns.hidden.all(1)[patterns.of_row, None], data.codes, state.codes)

    def one_block(block: tuple[Array, Array]) -> Array:
        pattern, rows = block[0], stored(jnp.minimum(block[1], len(all_codes) - 1))
        codes, multipliers = pick(all_codes, rows), apart(columns_of(data.multipliers, rows))
        given = (0 * rows, columns_of(ones, rows), pick(state.values, rows), multipliers)
        logs = component_logits(tables, pattern[None], *given)
        logs = apart(logs + log_likelihoods(levels, codes, data.nominal)).T[:count]
        if data.regression:
            shifts = matmul(state.level_slopes, columns_of(data.regression.design, rows))
            logs -= log_normalisers(state.level_log_probs, shifts, codes.T, data.nominal)
        return logs

    by_block = map_each(one_block, (patterns.of_block, patterns.blocks), patterns.blocks.shape[1])
    return by_block.swapaxes(0, 1).reshape(count, -1)


def update_allocation(
    key: Key,
    state: ConditionalMixtureState,
    data: ConditionalMixtureData,
    prior: Prior,
    model: ComponentRegressions,
) -> ConditionalMixtureState:
    """Update the locations Γ, each row's component ∝ p_h(f) L_h, and then α and the sticks."""
    keys = jax.random.split(key, 3)
    rows = data.patterns.blocks.ravel()
    logs = row_log_likelihoods(state, data, model)
    counted = rows < len(state.components)  # and not padding
    if data.is_counted is not None:
        counted &= data.is_counted[rows]
    current = jnp.take_along_axis(logs, state.components[None, rows], 0)
    points = data.space.place(data.locations[rows])
    sticks = state.component_sticks
    relative = jnp.where(counted, logs - current, 0)
    locations, claims = move_locations(
        keys[0], data.space, points, state.locations, sticks, relative
    )

    weights = local_log_weights(claims, sticks.astype(jnp.float32))
    labels = draw_index(weights + logs, uniform(keys[1], rows.shape))
    alpha, sticks = update_local_sticks(
        keys[2],
        state.component_concentration,
        *stick_counts(claims, labels, counted),
        prior.component_concentration,
    )
    return state._replace(
        component_concentration=alpha,
        component_sticks=sticks,
        locations=locations,
        components=state.components.at[rows].set(labels, mode="drop"),
    )


def update_missing_levels(
    key: Key,
    state: ConditionalMixtureState,
    data: ConditionalMixtureData,
    model: ComponentRegressions,
) -> ConditionalMixtureState:
    """Update each missing nominal cell: propose it given (h, f), and accept on (W, Z)'s density."""
    labels = state.components
    codes = regressors(state, data)
    proposal = (state.level_log_probs, data.nominal, labels)
    if data.regression:
        shifts = matmul(state.level_slopes, data.regression.design)
        by_row = row_log_probs(state.level_log_probs, labels, shifts, data.nominal)
        proposal = (by_row, data.nominal, jnp.arange(len(labels), dtype=jnp.int32))
    normals = (model, data.design, data.patterns.of_row, labels, residuals_of(state, data))
    moved = move_levels(key, codes, data.gaps, proposal, *normals)
    return state._replace(codes=moved[: len(data.nominal)].T)


def update_values(
    key: Key, state: ConditionalMixtureState, data: ConditionalMixtureData
) -> ConditionalMixtureState:
    """Draw the missing W and Z jointly, then each ordinal or rounded column within bounds."""
    keys = jax.random.split(key)
    values, labels = state.values, state.components
    residuals = residuals_of(state, data)
    means = values - residuals
    precisions = gram(state.precision_trils)
    if data.patterns.gappy_rows.size:
        values = draw_missing(
            keys[0], values, residuals, labels, state.precision_trils, data.patterns
        )

    def one_column(values: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        key, j, low, high = step
        precision = pick(precisions[:, j, j], labels)
        centre = values[:, j] - total(pick(precisions[:, j], labels) * (values - means)) / precision
        return values.at[:, j].set(normal_within(key, centre, precision, low, high)), None

    if count := len(data.intervals.columns):
        steps = (jax.random.split(keys[1], count), *data.intervals)
        values, _ = jax.lax.scan(one_column, values, steps)
    return state._replace(values=values, ranks=ranks_of(values, data.cutoffs))

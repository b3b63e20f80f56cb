"""The CDPMMN's Gibbs steps, numbered S1 to S7 as in Kim et al., sections 3.1 to 3.3.

Row i has the component z_i. Component k has the weight π_k, mean μ_k, covariance Σ_k and N_k rows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._blocks.forms import by_platform, rows_at_once
from imputax.models._blocks.layout import Segments
from imputax.models._blocks.matrices import covariance_roots
from imputax.models._blocks.priors import degrees_of_freedom
from imputax.models._constraints.polytope import Polytope
from imputax.models._normal_mixture.model import NormalMixturePrior as Prior

from .._blocks.by_label import apply_own, scatter_matrices
from .._blocks.components import ComponentRegressions, draw_components, draw_missing
from .._blocks.gaussian import bartlett_factors, log_densities, marginal_whiteners, wishart_trils
from .._blocks.patterns import Patterns
from .._blocks.sticks import update_sticks
from .._constraints.hit_and_run import HitAndRunState, hit_and_run_step, slice_step
from .._core.arrays import apply, stored, total
from .._core.random import Key, as_normal, log_gammas, normal, uniform
from .state import NormalMixtureState, Truncation

WALK_STEPS = 3
WALK_ROWS = 64  # that walk at once; more where the table is large
MOST_BATCH = 2048
# A sweep gives up, with an error, once it has drawn this many records for each row of the table.
MOST_DRAWS = 1000


class ComponentSums(NamedTuple):
    """Each component's count, and its sums of e and e e′ for residuals e about its current mean."""

    sizes: Float[Array, " components"]
    sums: Float[Array, "components q"]
    squares: Float[Array, "components q q"]


def as_regressions(state: NormalMixtureState, patterns: Patterns) -> ComponentRegressions:
    """Return the mixture as regressions on an intercept alone, which the shared steps take."""
    log_weights = stick_log_weights(state.component_sticks)[None].astype(jnp.float32)
    whitening = marginal_whiteners(state.precision_trils, patterns.hidden)
    return ComponentRegressions(log_weights, Segments((1,)), state.means[:, None], *whitening)


def update_components(
    key: Key, state: NormalMixtureState, patterns: Patterns, model: ComponentRegressions
) -> NormalMixtureState:
    """Draw z ∝ π_k N(y; μ_k, Σ_k), with the cells that the patterns hide integrated out (S5)."""
    same = jnp.zeros_like(state.components)
    drawn = draw_components(key, model, patterns, same, same[None], state.values)
    return state._replace(components=drawn)


def update_missing(key: Key, state: NormalMixtureState, patterns: Patterns) -> NormalMixtureState:
    """Draw y^mis from N(μ_z, Σ_z) given y^obs, ignoring any constraints."""
    residuals = state.values - state.means[state.components]
    trils = state.precision_trils
    drawn = draw_missing(key, state.values, residuals, state.components, trils, patterns)
    return state._replace(values=drawn)


def keep_feasible(
    old: NormalMixtureState, new: NormalMixtureState, patterns: Patterns, limits: Truncation
) -> tuple[NormalMixtureState, Bool[Array, " gappy"]]:
    """Accept the unconstrained draws that are feasible. Also return which gappy rows were not.

    This is a Metropolis step. A component that was drawn with the gaps integrated out is accepted
    or rejected with them. That move is what dissolves a component made of nothing but imputed
    cells.
    """
    rows = patterns.gappy_rows
    walk = limits.walk
    points = jnp.where(limits.moving, limits.region.point_of(new.values[rows]), walk.points)
    inside = (jnp.matmul(points, walk.normals.T, precision="highest") <= walk.bounds).all(1)
    # Where an equality ties the gaps together, a free draw never meets it.
    failed = ~(inside & (walk.dimensions == limits.moving.sum(1))) & (rows < len(old.values))
    rejected = jnp.zeros(len(old.values), bool).at[rows].set(failed, mode="drop")
    state = new._replace(
        values=jnp.where(rejected[:, None], old.values, new.values),
        components=jnp.where(rejected & (patterns.of_row > 0), old.components, new.components),
    )
    return state, failed


def walk_missing(
    key: Key,
    state: NormalMixtureState,
    patterns: Patterns,
    limits: Truncation,
    chosen: Bool[Array, " gappy"],
) -> NormalMixtureState:
    """Move the gaps of the `chosen` rows, those just rejected, by hit-and-run (S7).

    Rejection does not depend on the current values of a row's gaps, so choosing the rows by it
    leaves the posterior as it is.
    """
    count, walk = len(chosen), partial(_walk_in_batches, key, state, patterns, limits, chosen)
    return by_platform(
        lambda: walk(min(count, max(WALK_ROWS, count // 64))),
        lambda: walk(min(count, rows_at_once())),
    )


def _walk_in_batches(
    key: Key,
    state: NormalMixtureState,
    patterns: Patterns,
    limits: Truncation,
    chosen: Bool[Array, " gappy"],
    size: int,
) -> NormalMixtureState:
    count = len(chosen)
    batches = jnp.flatnonzero(chosen, size=count + -count % size, fill_value=count).reshape(
        -1, size
    )

    def block(turn: Array, values: Array) -> Array:
        batch = batches[turn]
        walk = limits.walk
        rows = patterns.gappy_rows.at[batch].get(mode="fill", fill_value=len(values))
        walk = HitAndRunState(
            walk.points[batch],
            walk.normals,
            walk.bounds[batch],
            walk.axes[batch],
            walk.dimensions[batch],
        )
        labels = state.components[rows]
        moved = _walk(
            jax.random.fold_in(key, turn),
            state.values[rows],
            (state.means[labels], state.precision_trils[labels]),
            limits._replace(walk=walk, moving=limits.moving[batch]),
        )
        return values.at[rows].set(moved, mode="drop")

    blocks = -(-chosen.sum() // size)
    return state._replace(values=jax.lax.fori_loop(0, blocks, block, state.values))


def _walk(key: Key, values: Array, normals: tuple[Array, Array], limits: Truncation) -> Array:
    """Take `WALK_STEPS` hit-and-run steps, on the scale on which the constraints are linear."""
    means, trils = normals
    region = limits.region

    def value_of(points: Array) -> Array:
        return jnp.where(limits.moving, region.value_of(points), values)

    def log_density(points: Array) -> Array:
        """Return the normal's log density, with the Jacobian 1/z of each logged column."""
        standardised = value_of(points)
        logs = jnp.where(
            limits.moving & jnp.asarray(region.logged), region.spread * standardised, 0
        )
        return -total(apply(trils.mT, standardised - means) ** 2) / 2 - total(logs)

    def step(points: Array, key: Key) -> tuple[Array, None]:
        walk = limits.walk._replace(points=points)
        if region.logged is not None:
            return slice_step(key, walk, log_density).points, None
        centres = points - region.spread * (value_of(points) - means)
        return hit_and_run_step(key, walk, centres, trils / region.spread[:, None]).points, None

    start = jnp.where(limits.moving, region.point_of(values), limits.walk.points)
    return value_of(jax.lax.scan(step, start, jax.random.split(key, WALK_STEPS))[0])


def moments_of(residuals: Array, labels: Array, slots: int) -> ComponentSums:
    """Sum the residuals' moments by component. Rows labelled `slots` are left out."""
    sizes = jax.ops.segment_sum(jnp.ones(len(labels)), labels, slots)
    sums = jax.ops.segment_sum(residuals, labels, slots)
    return ComponentSums(sizes, sums, scatter_matrices(residuals, labels, slots))


def augment(
    key: Key, state: NormalMixtureState, region: Polytope, moments: ComponentSums
) -> tuple[NormalMixtureState, ComponentSums]:
    """Draw from the mixture until n records are feasible, and add the others to the moments (S6).

    If nearly all are infeasible, `augmented` becomes infinite, which the chain runner reports.
    """
    rows, draw = len(state.values), partial(_augment_in_batches, key, state, region, moments)
    return by_platform(
        lambda: draw(min(rows // 3 + 16, MOST_BATCH)), lambda: draw(min(2 * rows, rows_at_once()))
    )


def _augment_in_batches(
    key: Key, state: NormalMixtureState, region: Polytope, moments: ComponentSums, batch: int
) -> tuple[NormalMixtureState, ComponentSums]:
    rows, size = state.values.shape
    slots = len(state.means)
    cdf = jnp.cumsum(jnp.exp(stick_log_weights(state.component_sticks)))[:-1]
    roots = covariance_roots(state.precision_trils)

    def draw(carry: tuple[Array, Array, ComponentSums]) -> tuple[Array, Array, ComponentSums]:
        turn, inside, moments = carry
        draws = stored(uniform(jax.random.fold_in(key, turn), (size + 1, batch)))
        labels = jnp.searchsorted(cdf, draws[0], method="compare_all")
        residuals = stored(apply_own(roots, labels, stored(as_normal(draws[1:])).T))
        hits = region.contains(state.means[labels] + residuals)
        so_far = inside + jnp.cumsum(hits, dtype=jnp.int32)
        outside = moments_of(residuals, jnp.where(~hits & (so_far < rows), labels, slots), slots)
        return turn + 1, so_far[-1], jax.tree.map(jnp.add, moments, outside)

    most = MOST_DRAWS * max(rows, 1000) // batch
    start = (jnp.int32(0), jnp.int32(0), moments)
    _, inside, moments = jax.lax.while_loop(lambda c: (c[1] < rows) & (c[0] < most), draw, start)
    complete = (inside >= rows) & jnp.isfinite(state.augmented)
    augmented = jnp.where(complete, moments.sizes.sum() - rows, jnp.inf)
    return state._replace(augmented=augmented), moments


def scales_conditional(
    state: NormalMixtureState, sizes: Array, prior: Prior
) -> tuple[Array, Array]:
    """Return the shape and rate of φ_j ~ Gamma(a + K f/2, b + Σ_k (Σ_k⁻¹)_jj / 2).

    The sum is over the K occupied components. The empty ones are integrated out.
    """
    df = degrees_of_freedom(prior, "covariance_df", len(state.scales), 1)
    diagonals = jnp.where(sizes[:, None] > 0, total(state.precision_trils**2), 0)
    shape = prior.scale.shape + df * (sizes > 0).sum() / 2
    return shape * jnp.ones_like(state.scales), prior.scale.rate + diagonals.sum(0) / 2


def update_scales(
    key: Key, state: NormalMixtureState, sizes: Array, prior: Prior
) -> NormalMixtureState:
    """Draw the diagonal φ of the covariances' prior scale (S3)."""
    shape, rate = scales_conditional(state, sizes, prior)
    return state._replace(scales=jnp.exp(log_gammas(key, shape)) / rate)


def normals_conditional(
    state: NormalMixtureState, moments: ComponentSums, prior: Prior
) -> tuple[Array, ...]:
    """Return the degrees of freedom, rates, means and weights of the normal-Wishart posteriors.

    Σ_k⁻¹ ~ Wishart(f + N_k, Φ_k⁻¹), and μ_k ~ N(N_k ȳ_k / (N_k + h), Σ_k / (N_k + h)).
    """
    sizes, weights = moments.sizes[:, None], moments.sizes[:, None] + prior.mean_weight
    shift = moments.sums / jnp.maximum(sizes, 1)
    average = state.means + shift
    spread = moments.squares - moments.sums[:, :, None] * shift[:, None]
    centres = sizes * average / weights
    rates = (
        jnp.diag(state.scales) + spread + prior.mean_weight * centres[:, :, None] * average[:, None]
    )
    df = degrees_of_freedom(prior, "covariance_df", len(state.scales), 1)
    return df + moments.sizes, rates, centres, weights


def update_normals(
    key: Key, state: NormalMixtureState, moments: ComponentSums, prior: Prior
) -> NormalMixtureState:
    """Draw each component's covariance and mean (S1)."""
    keys = jax.random.split(key)
    dfs, rates, centres, weights = normals_conditional(state, moments, prior)
    trils = wishart_trils(bartlett_factors(keys[0], dfs, len(state.scales)), rates)
    noise = apply(covariance_roots(trils), normal(keys[1], centres.shape))
    return state._replace(precision_trils=trils, means=centres + noise * jax.lax.rsqrt(weights))


def update_weights(
    key: Key, state: NormalMixtureState, sizes: Array, prior: Prior
) -> NormalMixtureState:
    """Update the components' order, α (S4), and v_k ~ Beta(1 + N_k, α + Σ_{g>k} N_g) (S2)."""
    (sticks,) = update_sticks(
        key, [state.component_concentration], [sizes[None]], [prior.component_concentration]
    )
    return state._replace(
        component_concentration=sticks.concentration,
        component_sticks=sticks.logits[0],
        precision_trils=state.precision_trils[sticks.order],
        means=state.means[sticks.order],
        components=sticks.relabel(state.components),
    )


@jax.jit
def row_likelihoods(state: NormalMixtureState, values: Array) -> Array:
    """Return the log density of each row's observed cells under the untruncated mixture."""
    logs = log_densities(state.precision_trils, state.means[:, None], values)
    return jax.nn.logsumexp(stick_log_weights(state.component_sticks)[:, None] + logs, 0)

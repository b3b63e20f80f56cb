"""The steps for the random intercepts of clusters and strata, given every row's latent variables.

With the outliers known, cluster c sees its intercept through a precision P and a shift b: the sums
of its rows' precisions, and of those times their residuals without the intercept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imputax.models._sequential_regression.clusters import EFFECT_SCALE, Clustering

from .._core.random import Key, as_normal, uniform
from .regressions import Regressions
from .row_steps import draw_outliers
from .state import SequentialRegressionData, SequentialRegressionState

WALKS, WALK_SIZES = 4, (0.01, 0.4)  # Metropolis steps for each pair of τ, and their range


class Evidence(NamedTuple):
    """P and b, by cluster and equation."""

    precisions: Float[Array, "clusters equations"]
    shifts: Float[Array, "clusters equations"]

    def of_strata(self, sds: Array, clustering: Clustering) -> tuple[Array, Array, Array]:
        """Integrate the clusters' own effects out.

        Returns:
            The precision 1 + τ₁²P of each of those, and each stratum's P and b.
        """
        inflation = 1 + sds[0] ** 2 * self.precisions
        count = len(clustering.is_open) - len(clustering.strata)
        sums = (jax.ops.segment_sum(each / inflation, clustering.strata, count) for each in self)
        return inflation, *sums  # type: ignore[return-value]

    def log_posterior(self, sds: Array, clustering: Clustering) -> Float[Array, " equations"]:
        """Return the log density of each equation's τ, with all its effects integrated out."""
        inflation, precisions, shifts = self.of_strata(sds, clustering)
        levels = (sds[0], inflation, self.shifts), (sds[1], 1 + sds[1] ** 2 * precisions, shifts)
        fits = (((sd * b) ** 2 / wider - jnp.log(wider)).sum(0) for sd, wider, b in levels)
        return (sum(fits) - (sds**2).sum(0) / EFFECT_SCALE**2) / 2


def update_intercepts(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData, fits_sds: bool
) -> SequentialRegressionState:
    """Move τ with the effects integrated out, if `fits_sds`, and then draw the open effects."""
    keys, clustering = jax.random.split(key, 3), data.clustering
    assert clustering
    evidence = gather_evidence(keys[0], state, data)
    if fits_sds:
        state = state._replace(effect_sds=move_sds(keys[1], state.effect_sds, evidence, clustering))
    noises = as_normal(uniform(keys[2], state.effects.shape))
    return state._replace(effects=draw_effects(noises, state, evidence, clustering))


def gather_evidence(
    key: Key, state: SequentialRegressionState, data: SequentialRegressionData
) -> Evidence:
    """Draw which residuals are outliers, and sum each cluster's rows."""
    regressions, clustering = Regressions.of(state, data), data.clustering
    assert clustering

    def add(sums: Array, inputs: Any) -> tuple[Array, None]:
        number, uniforms, latents, is_real = inputs
        fit = regressions.in_block(number)
        rows = fit.rows(latents, data.equations.indicators(latents))
        outliers = draw_outliers(uniforms, rows, fit)
        residuals, roots = (
            outliers.errors(rows.residuals),
            outliers.weights * rows.inverse_spreads * is_real,
        )
        by_row = jnp.stack([roots**2, roots * residuals]).transpose(2, 0, 1)
        return sums.at[clustering.members[number]].add(by_row), None

    blocks, count, _ = state.latents.shape
    inputs = jnp.arange(blocks), uniform(key, state.latents.shape), state.latents
    nothing = jnp.zeros((len(clustering.strata), 2, count))
    sums = jax.lax.scan(add, nothing, (*inputs, data.blocks.is_real))[0] * data.equations.allowed[0]
    intercepts = clustering.intercepts(state.effects, state.effect_sds)
    return Evidence(sums[:, 0], sums[:, 1] + sums[:, 0] * intercepts)


def move_sds(key: Key, sds: Array, evidence: Evidence, clustering: Clustering) -> Array:
    """Take random-walk steps that reflect at zero."""

    def walk(carry: tuple[Array, Array], uniforms: Array) -> tuple[tuple[Array, Array], None]:
        sds, density = carry
        sizes = WALK_SIZES[0] * (WALK_SIZES[1] / WALK_SIZES[0]) ** uniforms[:2]
        trial = jnp.abs(sds + sizes * as_normal(uniforms[2:4]))
        proposed = evidence.log_posterior(trial, clustering)
        accepted = jnp.log(uniforms[4]) < proposed - density
        return (jnp.where(accepted, trial, sds), jnp.where(accepted, proposed, density)), None

    start = sds, evidence.log_posterior(sds, clustering)
    return jax.lax.scan(walk, start, uniform(key, (WALKS, 5, sds.shape[1])))[0][0]


def draw_effects(
    noises: Array, state: SequentialRegressionState, evidence: Evidence, clustering: Clustering
) -> Float[Array, "effects equations"]:
    """Draw the strata's effects with the clusters' integrated out, and then the clusters'.

    Each e ~ N(τb / (1 + τ²P), 1 / (1 + τ²P)). A stratum is open only if all its clusters are.
    """
    sds, count, is_open = state.effect_sds, len(clustering.strata), clustering.is_open[:, None]
    inflation, precisions, shifts = evidence.of_strata(sds, clustering)
    wider = 1 + sds[1] ** 2 * precisions
    drawn = sds[1] * shifts / wider + noises[count:] / jnp.sqrt(wider)
    of_strata = jnp.where(is_open[count:], drawn, state.effects[count:])
    left = evidence.shifts - evidence.precisions * sds[1] * of_strata[clustering.strata]
    drawn = sds[0] * left / inflation + noises[:count] / jnp.sqrt(inflation)
    return jnp.vstack([jnp.where(is_open[:count], drawn, state.effects[:count]), of_strata])

"""The three exactness tests of the random intercepts that a design's clusters get."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models import Equations, SequentialRegressionPrior, sequential_regression
from imputax.models._sequential_regression.clusters import Clustering
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._sequential_regression import cluster_steps
from imputax.samplers._sequential_regression.kernel import sweep
from tests.exactness import assert_differ_by_a_constant, geweke, joint, key_of, simulate, too_far

pytestmark = pytest.mark.usefixtures("x64")
EQUATIONS = Equations.of([2], [[]], sequence=[1, 0], curves=[0])  # an amount, then a binary answer
PRIOR = SequentialRegressionPrior(slope_scale=0.2, residual_scale=0.7, outlier_odds=0.2)
CLUSTERING = Clustering(np.array([0, 1, 2, 0, 1, 2, 0, 0]), np.array([0, 0, 1]), np.ones(5, bool))
GAPS = np.array([[1, 1], [1, 0], [0, 1], *[[0, 0]] * 5], bool)
MODEL = partial(sequential_regression, 8, EQUATIONS, prior=PRIOR, clustering=CLUSTERING)


def kernel_of(latents, gaps):
    codes, values = np.where(gaps[:, :1], -1, latents[:, :1] > 0), np.where(gaps, np.nan, latents)
    return SequentialRegressionGibbs(
        codes, values[:, 1:], EQUATIONS, prior=PRIOR, clustering=CLUSTERING
    )


@pytest.mark.system
def test_sweeps_alternated_with_fresh_tables_leave_the_prior_and_a_planted_error_does_not():
    kernel = kernel_of(np.zeros(GAPS.shape), GAPS)
    data = jax.tree.map(jnp.asarray, kernel.sampler.data)
    blocks = jax.tree.map(lambda part: part[..., :8], data.blocks)

    def one_sweep(key, sites, is_wrong):
        state = kernel.sampler.sites.to_state(sites)
        state = state._replace(latents=state.latents[..., :8])
        ends = jnp.where(jnp.isnan(blocks.low), jnp.nan, state.latents[:, 1:])
        strata = jnp.where(is_wrong, jnp.array([0, 1, 1]), CLUSTERING.strata)
        clustering = data.clustering._replace(members=data.clustering.members[:, :8], strata=strata)
        table = data._replace(blocks=blocks._replace(low=ends, high=ends), clustering=clustering)
        state = sweep(key, state, table, PRIOR)
        return state._asdict() | {"latents": state.latents[0].T.astype(float)}

    def summarise(sites):
        intercepts = CLUSTERING.intercepts(sites["effects"], sites["effect_sds"])
        return {
            "sds": jnp.append(sites["effect_sds"], sites["residual_sds"][1]),
            "effects": sites["effects"] ** 2,
            "pairs": intercepts * intercepts[jnp.array([1, 2, 0])],
            "coefficients": jnp.arcsinh(sites["coefficients"][EQUATIONS.allowed]) ** 2,
            "links": jnp.tanh(sites["latents"]) * intercepts[CLUSTERING.members],
        }

    z_scores = geweke(MODEL, ["latents"], one_sweep, summarise, replicates=6000, steps=10)
    assert not too_far(z_scores(False))
    assert too_far(z_scores(True))


@pytest.fixture(scope="module")
def drawn(x64):
    """A draw with no outliers, as sites and as a state, and what its rows say of the intercepts."""
    given = {"outlier_shares": jnp.full(2, 1e-300), "residual_sds": jnp.array([1, 0.6])}
    sites = simulate(MODEL, key_of(3), given)
    kernel = kernel_of(np.asarray(sites["latents"]), 0 * GAPS)
    state, data = (
        kernel.sampler.sites.to_state(sites),
        jax.tree.map(jnp.asarray, kernel.sampler.data),
    )
    return sites, state, cluster_steps.gather_evidence(key_of(0), state, data)


def test_the_effects_follow_the_models_density(drawn):
    sites, state, evidence = drawn
    noises = np.random.default_rng(0).normal(size=(5, 5, 2))
    effects = [cluster_steps.draw_effects(each, state, evidence, CLUSTERING) for each in noises]
    assert_differ_by_a_constant(
        -(noises**2).sum((1, 2)) / 2, [joint(MODEL, sites | {"effects": each}) for each in effects]
    )


def test_the_sds_density_is_that_of_the_rows_as_one_multivariate_normal(drawn):
    sites, _, evidence = drawn
    latents = sites["latents"].T
    terms = EQUATIONS.terms(EQUATIONS.indicators(latents), EQUATIONS.values(latents))
    residuals = (latents.T - terms.T @ (sites["coefficients"] * EQUATIONS.allowed))[:, 1]
    groups = CLUSTERING.members, CLUSTERING.strata[CLUSTERING.members]

    def marginal(sds):
        shared = sum(sd**2 * (ids[:, None] == ids) for sd, ids in zip(sds, groups, strict=True))
        normal = jax.scipy.stats.multivariate_normal
        return normal.logpdf(residuals, np.zeros(8), shared + 0.36 * np.eye(8)) - 2 * sds @ sds

    points = np.random.default_rng(0).uniform(0, 1.5, (5, 2))
    ours = [evidence.log_posterior(np.tile(sds[:, None], 2), CLUSTERING)[1] for sds in points]
    assert_differ_by_a_constant(ours, [*map(marginal, points)])

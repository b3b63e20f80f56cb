"""The three exactness tests of the random intercepts of groupings."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from imputax.models import Equations, SequentialRegressionPrior, sequential_regression
from imputax.models._sequential_regression.clusters import Clustering
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._sequential_regression import kernel as steps
from imputax.samplers._sequential_regression.groups import cluster_steps
from imputax.samplers._sequential_regression.groups.cluster_steps import Sums
from imputax.samplers._sequential_regression.kernel import sweep
from tests.exactness import assert_differ_by_a_constant, geweke, joint, key_of, simulate, too_far

pytestmark = pytest.mark.usefixtures("x64")
EQUATIONS = Equations.of([2], [[]], sequence=[1, 0], curves=[0])  # an amount, then a binary answer
PRIOR = SequentialRegressionPrior(slope_scale=0.2, residual_scale=0.7, outlier_odds=0.2)
CLUSTERS = np.array([0, 1, 2, 0, 1, 2, 0, 0])
CLUSTERING = Clustering.of([CLUSTERS, CLUSTERS // 2], [3, 2], [True, True])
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
        members = data.clustering.members[..., :8]
        members = members.at[:, 1].set(jnp.where(is_wrong, 3 + (members[:, 0] > 0), members[:, 1]))
        clustering = data.clustering._replace(members=members)
        table = data._replace(blocks=blocks._replace(low=ends, high=ends), clustering=clustering)
        state = sweep(key, state, table, PRIOR)
        return {name: getattr(state, name) for name in sites} | {
            "latents": state.latents[0].T.astype(float)
        }

    def summarise(sites):
        intercepts = CLUSTERING.intercepts(sites["effects"], sites["effect_sds"]).T
        return {
            "sds": jnp.append(sites["effect_sds"], sites["residual_sds"][1]),
            "effects": sites["effects"] ** 2,
            "pairs": intercepts[:3] * intercepts[jnp.array([1, 2, 0])],
            "coefficients": jnp.arcsinh(sites["coefficients"][EQUATIONS.allowed]) ** 2,
            "links": jnp.tanh(sites["latents"]) * intercepts,
        }

    z_scores = geweke(MODEL, ["latents"], one_sweep, summarise, replicates=6000, steps=10)
    assert not too_far(z_scores(False))
    assert too_far(z_scores(True))


@pytest.fixture(scope="module")
def drawn(x64):
    """A draw with no outliers, as sites and as a state, and its data."""
    given = {"outlier_shares": jnp.full(2, 1e-300), "residual_sds": jnp.array([1, 0.6])}
    sites = simulate(MODEL, key_of(3), given)
    kernel = kernel_of(np.asarray(sites["latents"]), 0 * GAPS)
    state, data = (
        kernel.sampler.sites.to_state(sites),
        jax.tree.map(jnp.asarray, kernel.sampler.data),
    )
    return sites, state, data


@pytest.mark.parametrize("grouping", [0, 1])
def test_a_groupings_effects_follow_the_models_density(drawn, monkeypatch, grouping):
    (sites, state, data), ours, theirs = drawn, [], []
    data = data._replace(clustering=data.clustering._replace(crossing=jnp.array([grouping])))

    @jax.jit
    def draw(noises):
        monkeypatch.setattr(cluster_steps, "as_normal", lambda uniforms: noises)
        return steps.update_intercepts(key_of(0), state, data, fits_sds=False).effects

    for noises in np.random.default_rng(0).normal(size=(5, 5, 2)):
        ours.append(-(noises[CLUSTERING.groupings == grouping] ** 2).sum() / 2)
        theirs.append(joint(MODEL, sites | {"effects": draw(noises)}))
    assert_differ_by_a_constant(ours, theirs)


def test_an_sds_density_is_that_of_the_rows_as_one_multivariate_normal():
    residuals, is_member = (
        np.random.default_rng(0).normal(size=8),
        np.arange(3)[:, None] == CLUSTERS,
    )
    sums = Sums(*(is_member @ each[:, None] / 0.36 for each in (np.ones(8), residuals)))

    def marginal(sd):
        covariance = sd**2 * (CLUSTERS[:, None] == CLUSTERS) + 0.36 * np.eye(8)
        return multivariate_normal.logpdf(residuals, cov=covariance) - 2 * sd**2

    points = np.random.default_rng(0).uniform(0, 1.5, 5)
    assert_differ_by_a_constant(sums.log_posterior(points), [*map(marginal, points)])

"""The normal mixture's three exactness tests: free, under inequalities, and under a balance."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS
from scipy import stats

from imputax.models import NormalMixturePrior
from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._constraints.polytope import Polytope
from imputax.samplers import HitAndRunState, NormalMixtureGibbs
from imputax.samplers._blocks.components import Whitened, component_logits
from imputax.samplers._normal_mixture import kernel as _normal_mixture
from imputax.samplers._normal_mixture import steps as steps
from imputax.samplers._normal_mixture.kernel import FeasibleStart
from imputax.samplers._normal_mixture.state import NormalMixtureState
from tests.exactness import (
    assert_differ_by_a_constant,
    assert_same_means,
    geweke,
    joint,
    key_of,
    narrow,
    simulate,
    too_far,
)

PRIOR = NormalMixturePrior(
    component_concentration=(3, 2), mean_weight=2.0, covariance_df=7, scale=(9, 2)
)
GAPS = np.array([[1, 1], [1, 0], [0, 1], [1, 1], [0, 0]], bool)


def region_for(case):
    """Two parts on the log scale with a capped sum, or a wedge on the model's own scale."""
    if case == "balance":
        faces = jnp.array([[1.0, 1], [1, -3], [-1, 0], [0, -1]]), jnp.array([5.0, 0, 0, 0])
        return Polytope(*faces, jnp.array([0.1, 0.2]), jnp.array([0.8, 1.2]), jnp.ones(2, bool))
    faces = jnp.array([[1.0, 1], [-1, 0.5]]), jnp.array([2.0, 1])
    return Polytope(*faces, jnp.array([0.1, 0.2]), jnp.array([0.8, 1.2]))


def kernel_for(case):
    values = np.where(GAPS, np.nan, 0)
    if case == "free":
        return NormalMixtureGibbs(values, 3, prior=PRIOR)
    region, axes, dimensions = region_for(case), np.zeros((5, 2, 2, 2)), GAPS.sum(1)
    axes[[0, 3]] = [[[1, 0.3], [0, 1]], np.eye(2)]
    axes[1, :, 0, 0] = axes[2, :, 0, 1] = 1
    if case == "balance":  # the first row's total is observed
        axes[0], dimensions[0] = [[1, -1], [0, 0]], 1
    bounds = jnp.tile(region.bounds, (5, 1))
    walk = HitAndRunState(jnp.ones((5, 2)), region.normals, bounds, axes, jnp.asarray(dimensions))
    return NormalMixtureGibbs(values, 3, inequalities=FeasibleStart(region, walk), prior=PRIOR)


def summarise(sites):
    values, trils, means = sites["values"], sites["precision_trils"], sites["means"]
    white = jnp.einsum("kab,rka->rkb", trils, values[:, None] - means)
    logits = stick_log_weights(sites["component_sticks"]) - (white**2).sum(-1) / 2
    return {
        "concentration": jnp.log(sites["component_concentration"])[None],
        "sticks": jnp.tanh(sites["component_sticks"] / 2),
        "scales": jnp.log(sites["scales"]),
        "precisions": jnp.tanh(trils[:, *np.tril_indices(2)] / 2),
        "means": jnp.tanh(means),
        "mean sizes": jnp.tanh(jnp.einsum("kab,ka->kb", trils, means) ** 2),
        "values": jnp.tanh(values),
        "value sizes": jnp.tanh(values) ** 2,
        "fit": jnp.tanh(jax.nn.logsumexp(logits, 1) / 3),
    }


@pytest.mark.parametrize("case", ["free", "inequalities", "balance"])
def test_sweeps_leave_the_prior_as_it_is(x64, case):
    kernel, right = kernel_for(case), _normal_mixture.augment

    def sweep(key, sites, planted):
        def forgetful(key, state, region, moments):
            """The planted error leaves the augmented sample out."""
            state, more = right(key, state, region, moments)
            return state, jax.tree.map(lambda a, b: jnp.where(planted, a, b), moments, more)

        data = kernel.sampler.data
        if data.limits:
            points = data.limits.region.point_of(sites["values"])[data.patterns.gappy_rows]
            walk = data.limits.walk._replace(points=points)
            data = data._replace(limits=data.limits._replace(walk=walk))
        given = {"components": jnp.zeros(5, jnp.int32), "augmented": 0.0} | sites
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_normal_mixture, "augment", forgetful)
            state = kernel.sampler.sweep(key, NormalMixtureState(**given), data, PRIOR)._asdict()
        return {name: state[name] for name in sites}

    z_scores = geweke(kernel.model, ("values",), sweep, summarise, replicates=8000, steps=6)
    assert not too_far(z_scores(False))
    if case != "free":
        assert too_far(z_scores(True))


@pytest.fixture(scope="module")
def problem(x64):
    kernel = kernel_for("free")
    draw = jax.jit(lambda key: narrow(simulate(kernel.model, key)))
    states = [draw(key_of(seed)) for seed in range(5)]
    sites = states.pop() | {"components": jnp.array([0, 1, 0, 1, 0], jnp.int32)}
    density = jax.jit(lambda changes: joint(kernel.model, sites | changes))
    return kernel, NormalMixtureState(**sites, augmented=0), states, density


def test_the_means_and_covariances_conditional(problem):
    _, state, others, density = problem
    moments = steps.moments_of(state.values - state.means[state.components], state.components, 3)
    dfs, rates, centres, weights = steps.normals_conditional(state, moments, PRIOR)
    points = [{name: other[name] for name in ("precision_trils", "means")} for other in others]

    def conditional(precision_trils, means):
        precisions = weights[..., None] * precision_trils @ precision_trils.mT
        first = dist.WishartCholesky(dfs, rate_matrix=rates).log_prob(precision_trils)
        return (first + dist.MultivariateNormal(centres, None, precisions).log_prob(means)).sum()

    assert_differ_by_a_constant([conditional(**p) for p in points], [density(p) for p in points])


def test_the_scales_conditional_with_the_empty_component_integrated_out(problem):
    _, state, others, density = problem
    gamma = dist.Gamma(*steps.scales_conditional(state, jnp.array([3, 2, 0]), PRIOR))
    points, empty = [other["scales"] for other in others], state.precision_trils[2]
    unused = [dist.WishartCholesky(7, rate_matrix=jnp.diag(p)).log_prob(empty) for p in points]
    expected = np.array([density({"scales": point}) for point in points]) - np.array(unused)
    assert_differ_by_a_constant([gamma.log_prob(point).sum() for point in points], expected)


def test_the_components_conditional(problem):
    kernel, state, _, density = problem
    same, model = jnp.zeros(5, jnp.int32), steps.as_regressions(state, kernel.sampler.data.patterns)
    logits = component_logits(Whitened.of(model), same[:1], same, same[None], state.values)
    expected = [density({"components": state.components.at[4].set(label)}) for label in range(3)]
    assert_differ_by_a_constant(logits[4], expected)


def test_the_truncated_models_density_has_the_right_constant(problem):
    _, state, *_ = problem
    values = jnp.full((5, 2), -0.5)
    sites, region = state._asdict() | {"values": values}, ([[1.0, 2.0]], [0.3])
    spreads = np.linalg.norm(np.linalg.solve(state.precision_trils, region[0][0]), axis=1)
    inside = stats.norm.cdf(0.3, state.means @ np.array(region[0][0]), spreads)
    mass = np.exp(stick_log_weights(state.component_sticks)) @ inside
    bound, loose = (
        joint(NormalMixtureGibbs(values, 3, inequalities=bounded, prior=PRIOR).model, sites)
        for bounded in (region, (region[0], [1e6]))
    )
    assert bound - loose == pytest.approx(-5 * np.log(mass), abs=0.02)


@pytest.mark.system
def test_the_posterior_agrees_with_nuts():
    """One column above a bound, where the normalising constant has a closed form."""
    seen, bound = np.array([-0.45, -0.4, -0.3, -0.1, 0.0, 0.3, 1.4, 1.6, 1.9]), -0.5

    def marginalised():
        concentration = numpyro.sample("alpha", dist.Gamma(3, 2))
        left = numpyro.sample("left", dist.Uniform()) ** (1 / concentration)
        weights, scale = jnp.stack([1 - left, left]), numpyro.sample("phi", dist.Gamma(9, 2))
        sds = numpyro.sample("variances", dist.InverseGamma(7 / 2, scale / 2).expand((2,))) ** 0.5
        means = numpyro.sample("means", dist.Normal().expand((2,))) * sds / 2**0.5
        mass = weights @ norm.sf(bound, means, sds)
        numpyro.factor("rows", jnp.log(norm.pdf(seen[:, None], means, sds) @ weights / mass).sum())
        above = weights @ norm.sf(0.5, means, sds) / mass
        found = (above, weights @ means, jnp.log(scale), jnp.log(concentration))
        numpyro.deterministic("found", jnp.stack(found))

    with jax.enable_x64(False):
        nuts = MCMC(NUTS(marginalised), num_warmup=500, num_samples=12_000, progress_bar=False)
        nuts.run(key_of(0))
        values = np.append(seen, np.nan)[:, None]
        kernel = NormalMixtureGibbs(values, 2, inequalities=([[-1]], [-bound]), prior=PRIOR)
        gibbs = MCMC(kernel, num_warmup=500, num_samples=40_000, progress_bar=False)
        gibbs.run(jax.random.key(0))
        sites = jax.device_get(gibbs.get_samples())
        weights = np.exp(stick_log_weights(sites["component_sticks"]))
    found = (
        sites["values"][:, -1] > 0.5,
        (weights * sites["means"][..., 0]).sum(1),
        np.log(sites["scales"]),
        np.log(sites["component_concentration"]),
    )
    expected = nuts.get_samples(group_by_chain=True)["found"]
    assert_same_means(np.column_stack(found)[None], expected, precision=0.02)
    assert sites["values"].min() >= bound

"""The sequential model's three exactness tests, with ties, levels, curves and products."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import log_ndtr, logsumexp
from numpyro.infer import MCMC, NUTS

from imputax.models import Equations, SequentialRegressionPrior, sequential_regression
from imputax.models._sequential_regression.model import OUTLIER_SCALE, PRIOR_COUNTS, PRIOR_SDS
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._sequential_regression import parameter_steps
from imputax.samplers._sequential_regression.kernel import sweep, update_rows
from imputax.samplers._sequential_regression.state import SequentialRegressionState, prepare
from tests.exactness import (
    assert_differ_by_a_constant,
    assert_same_means,
    geweke,
    joint,
    key_of,
    simulate,
    too_far,
)

pytestmark = pytest.mark.usefixtures("x64")
INF = np.inf
RATING = [(-INF, -0.6, -1.0), (-0.6, 0.5, 0.0), (0.5, INF, 1.2)]
FLOORED = [(-INF, -1.0, -1.4)]
# In sequence: an amount, a nominal column of three levels, a rating, and an amount with a floor.
EQUATIONS = Equations.of(
    [3],
    [[], RATING, FLOORED],
    sequence=[1, 0, 2, 3],
    floors=[0.1, 0.05, 0.2, 0.1, 0.3],
    shares=[0.2, 0.3],
    spreads=[1, 2, 1.5],
    pairs=[(0, 2), (2, 3)],
    screened=2,
)
PRIOR = SequentialRegressionPrior(slope_scale=0.5, residual_scale=1.0, outlier_odds=0.4)
# By row, from the most gaps to none: the nominal column, and then the three numeric ones.
GAPS = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0]], bool)
MODEL = partial(sequential_regression, len(GAPS), EQUATIONS, prior=PRIOR)


@pytest.mark.system
def test_sweeps_alternated_with_fresh_tables_leave_the_prior_and_a_planted_error_does_not():
    codes, values = np.where(GAPS[:, :1], -1, 0), np.where(GAPS[:, 1:], np.nan, 0)
    data, slots, _ = prepare(codes, values, EQUATIONS)
    assert slots.tolist() == [*range(len(GAPS))]
    blocks = jax.tree.map(lambda part: part[..., : len(GAPS)], data.blocks)

    def one_sweep(key, sites, error):
        latents = sites["latents"].T.astype(jnp.float32)
        low = high = latents[2:]
        for lower, upper in zip(*EQUATIONS.ties[:2, ..., None], strict=True):
            tied = (latents[2:] > lower) & (latents[2:] <= upper)
            low, high = jnp.where(tied, lower + 1e-6, low), jnp.where(tied, upper, high)
        low, high = (jnp.where(GAPS[:, 1:].T, jnp.nan, end)[None] for end in (low, high))
        equations = EQUATIONS._replace(spreads=EQUATIONS.spreads * error)
        table = jax.tree.map(jnp.asarray, (equations, blocks._replace(low=low, high=high)))
        used = {"latents": latents[None], "coefficients": sites["coefficients"] * EQUATIONS.allowed}
        used["residual_sds"] = jnp.where(EQUATIONS.has_free_variance, sites["residual_sds"], 1)
        state = sweep(key, SequentialRegressionState(**sites | used), type(data)(*table), PRIOR)
        return {name: getattr(state, name) for name in sites} | {
            "latents": state.latents[0].T.astype(float)
        }

    def summarise(sites):
        coefficients, latents = sites["coefficients"][EQUATIONS.allowed], sites["latents"]
        means = design_of(latents) @ (sites["coefficients"] * EQUATIONS.allowed)
        sds = jnp.where(EQUATIONS.has_free_variance, sites["residual_sds"], 1)
        return {
            "weights": sites["weights"][1:, 0],
            "normals": sites["normals"][EQUATIONS.allowed][::3],
            "sizes": jnp.arcsinh(10 * coefficients) ** 2,
            "sds": sites["residual_sds"][2:],
            "shares": sites["outlier_shares"][2:],
            "residuals": jnp.log1p(((latents - means) / sds) ** 2).ravel(),
            "levels": EQUATIONS.indicators(latents.T).ravel(),
        }

    z_scores = geweke(MODEL, ["latents"], one_sweep, summarise, replicates=3000, steps=12)
    assert not too_far(z_scores(1.0))
    assert too_far(z_scores(2.0))


def design_of(latents):
    return EQUATIONS.terms(EQUATIONS.indicators(latents.T), EQUATIONS.values(latents.T)).T


@pytest.fixture(scope="module")
def drawn(x64):
    """A draw of forty rows with no outliers, and its cross products."""
    model = partial(sequential_regression, 40, EQUATIONS, prior=PRIOR)
    given = {"outlier_shares": jnp.full(5, 1e-300), "residual_sds": jnp.array([1, 1, 0.7, 1, 0.5])}
    sites = simulate(model, key_of(3), given | {"normals": jnp.full(EQUATIONS.allowed.shape, 2)})
    sites["coefficients"] *= EQUATIONS.allowed
    design = design_of(sites["latents"])
    residuals = sites["latents"] - design @ sites["coefficients"]
    sums = (design.T @ design, design.T @ residuals, (residuals**2).sum(0), jnp.zeros(5))
    return model, sites, parameter_steps.CrossProducts(*sums)


def test_a_single_coefficient_and_its_normal_follow_the_models_density(drawn):
    model, sites, products = drawn
    term, equation, equations = 6, 4, jax.tree.map(jnp.asarray, EQUATIONS)
    assert EQUATIONS.allowed[term, equation]

    @jax.jit
    def draw(choice, noise):
        uniforms = jnp.full((2, *EQUATIONS.allowed.shape), 0.5)
        uniforms = uniforms.at[:, term, equation].set([choice, jax.scipy.special.ndtr(noise)])
        state = SequentialRegressionState(**sites)
        step = parameter_steps.draw_terms_singly
        state, _ = step(uniforms, jnp.int32(term), state, products, equations, PRIOR)
        return state.normals[term, equation], state.coefficients[term, equation]

    choices = (np.arange(20_000) + 0.5) / 20_000
    normals = np.asarray(jax.vmap(draw, (0, None))(choices, 0.0)[0])
    shares = np.bincount(normals, minlength=4) / len(normals)
    ours, theirs = [], []
    for normal in np.flatnonzero(shares > 0.02):
        centre, above = (draw(choices[normals == normal][0], noise)[1] for noise in (0.0, 1.0))
        for value in centre + (above - centre) * np.array([-1.0, 0.3, 2.0]):
            ours.append(
                np.log(shares[normal]) + dist.Normal(centre, above - centre).log_prob(value)
            )
            changed = {"normals": normal, "coefficients": value}
            changed = {
                name: sites[name].at[term, equation].set(new) for name, new in changed.items()
            }
            theirs.append(joint(model, sites | changed))
    assert len(ours) >= 6
    # The shares are counted on a grid, to within 1 / 20,000.
    np.testing.assert_allclose(
        np.subtract(ours, ours[0]), np.subtract(theirs, theirs[0]), atol=6e-3
    )


def test_the_joint_draw_of_coefficients_follows_the_models_density(drawn, monkeypatch):
    monkeypatch.setattr(parameter_steps, "DAMPING", 0.0)
    model, sites, products = drawn
    state, shape = SequentialRegressionState(**sites), EQUATIONS.allowed.shape

    def draw(noise):
        uniforms = jnp.full((3, *shape), 0.5).at[2].set(jax.scipy.special.ndtr(noise))
        step = parameter_steps.draw_terms_jointly
        return step(uniforms, state, products, EQUATIONS, PRIOR).coefficients

    # The draw is linear in the noise, so its density is the noise's, less a constant.
    noises = np.random.default_rng(0).normal(size=(6, *shape))
    draws = jax.lax.map(draw, noises)
    moved = np.asarray(draws[0] != draws[1])
    assert moved.sum() > 30
    assert not moved[~EQUATIONS.allowed].any()
    assert_differ_by_a_constant(
        -(noises**2 * moved).sum((1, 2)) / 2,
        [joint(model, sites | {"coefficients": each}) for each in draws],
    )


def test_a_level_that_the_regression_all_but_excludes_survives_rescaling():
    kernel = SequentialRegressionGibbs(
        np.ones((128, 1), int), np.zeros((128, 0)), Equations.of([2], [])
    )
    state, data = kernel.sampler.start(key_of(0)), jax.tree.map(jnp.asarray, kernel.sampler.data)
    state = state._replace(coefficients=state.coefficients - 1e6 * data.equations.allowed)
    uniforms = jax.random.uniform(key_of(1), (1, 6, 128), jnp.float32, 0.01, 0.99)
    latents = jax.jit(update_rows)(uniforms, state, data)[0].latents
    assert (latents * 1e-6 > 0).all()


def test_new_rows_are_filled_as_rejection_from_the_model_fills_them():
    """Only the rating is seen, and it is tied, so rejection is exact."""
    coefficients = 0.35 * np.random.default_rng(1).normal(size=EQUATIONS.allowed.shape)
    parameters = {
        "coefficients": coefficients * EQUATIONS.allowed,
        "residual_sds": np.array([1, 1, 1, 0.5, 0.3]),
        "outlier_shares": np.full(5, 0.1),
    }
    rows = 8000
    model = partial(sequential_regression, 5 * rows, EQUATIONS)
    simulated = np.asarray(simulate(model, key_of(0), parameters)["latents"])
    expected = simulated[simulated[:, 3] > 0.5]
    values = np.tile([np.nan, 1.2, np.nan], (rows, 1))
    kernel = SequentialRegressionGibbs(np.full((rows, 1), -1), values, EQUATIONS)
    state = kernel.sampler.start(key_of(1))._replace(**parameters)
    state = jax.jit(kernel.sampler.fill)(key_of(2), state, kernel.sampler.data)

    def summaries(latents):
        bounded = np.tanh(latents[:, 2:] / 2)
        features = np.column_stack([EQUATIONS.indicators(jnp.asarray(latents).T).T, bounded])
        return np.column_stack([features, bounded**2, features[:, :3] * bounded[:, 2:]])

    ours, theirs = (
        summaries(np.asarray(kernel.sampler.rows.in_order(state.latents))),
        summaries(expected),
    )
    errors = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
    assert errors.max() < 0.012
    assert not too_far(dict(enumerate((ours.mean(0) - theirs.mean(0)) / errors)))


@pytest.mark.system
def test_under_numpyros_mcmc_the_kernel_agrees_with_nuts_on_the_marginal_model():
    """An amount with gaps, a binary answer given it, and a floored amount given both."""
    rng, rows = np.random.default_rng(2), 100
    x = rng.normal(size=rows)
    answer = (0.8 * x + rng.normal(size=rows) > 0).astype(int)
    y = 0.7 * x + 0.8 * answer - 0.6 + 0.5 * rng.normal(size=rows)
    floored = y <= -1
    equations = Equations.of([2], [[], FLOORED], sequence=[1, 0, 2], curves=[0, 0])

    def marginal():
        def coefficient(name, family, weights):
            value = numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), ()))
            densities = dist.Normal(0, PRIOR_SDS[family]).log_prob(value)
            numpyro.factor(f"{name} prior", logsumexp(densities, b=weights))
            return value

        def contaminated(name, log_density):
            sd = numpyro.sample(f"{name} sd", dist.HalfNormal(2.0))
            share = numpyro.sample(f"{name} share", dist.Beta(1, 10))
            both = jnp.stack([log_density(sd), log_density(OUTLIER_SCALE * sd)], 1)
            numpyro.factor(name, logsumexp(both, 1, jnp.array([1 - share, share])).sum())

        slopes = numpyro.sample("slope weights", dist.Dirichlet(PRIOR_COUNTS[1]))
        a = numpyro.sample("intercepts", dist.Normal(0, 3).expand((3,)).to_event())
        gaps = numpyro.sample("gaps", dist.ImproperUniform(dist.constraints.real, (), (4,)))
        full = jnp.concatenate([gaps, x[4:]])
        contaminated("x", lambda sd: dist.Normal(a[1], sd).log_prob(full))
        probit = a[0] + coefficient("answer on x", 1, slopes) * full
        numpyro.factor("answer", log_ndtr((2 * answer - 1) * probit).sum())
        mean = a[2] + coefficient("y on x", 1, slopes) * full
        mean += coefficient("y on answer", 2, PRIOR_COUNTS[2] / PRIOR_COUNTS[2].sum()) * answer
        contaminated(
            "y",
            lambda sd: jnp.where(
                floored, log_ndtr((-1 - mean) / sd), dist.Normal(mean, sd).log_prob(y)
            ),
        )

    def run(kernel, draws):
        @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 2})
        def chain(key):
            mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
            mcmc.run(key)
            return mcmc.get_samples()

        chains = [chain(jax.random.key(seed)) for seed in range(8)]
        return jax.tree.map(lambda *draws: np.stack(draws), *chains)

    values = np.column_stack([np.where(np.arange(rows) < 4, np.nan, x), y])
    ours = run(SequentialRegressionGibbs(answer[:, None], values, equations), 1500)
    theirs = run(NUTS(marginal, target_accept_prob=0.9), 700)
    theirs["gaps"] = np.tanh(theirs["gaps"])  # an outlier's long tail would hide small errors
    coefficients = ours["coefficients"]
    ours = [
        coefficients[:, :, 0],
        coefficients[:, :, [2, 2, 1], [0, 2, 2]],
        np.tanh(ours["latents"][:, :, :4, 1]),
        ours["residual_sds"][..., 1:],
        ours["outlier_shares"][..., 1:],
    ]
    names = [
        "intercepts",
        "answer on x",
        "y on x",
        "y on answer",
        "gaps",
        "x sd",
        "y sd",
        "x share",
        "y share",
    ]
    assert_same_means(np.dstack(ours), np.dstack([theirs[name] for name in names]), 0.03)

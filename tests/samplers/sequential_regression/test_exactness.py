"""The sequential model's three exactness tests, with ties, levels, curves, bends and spreads."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import log_ndtr, logsumexp, ndtr
from numpyro.infer import MCMC, NUTS

from imputax.models import Equations, SequentialRegressionPrior, sequential_regression
from imputax.models._sequential_regression.model import (
    OUTLIER_SCALE,
    PRIOR_COUNTS,
    PRIOR_SDS,
    SPREAD_COUNTS,
    SPREAD_SDS,
)
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._sequential_regression import kernel as steps
from imputax.samplers._sequential_regression.kernel import sweep, update_rows
from imputax.samplers._sequential_regression.parameters import (
    censored_steps,
    margin_steps,
    mean_steps,
    spread_steps,
)
from imputax.samplers._sequential_regression.regressions import Regressions
from imputax.samplers._sequential_regression.rows import forward_steps, local_moves
from imputax.samplers._sequential_regression.sample import Sample
from imputax.samplers._sequential_regression.state import (
    SequentialRegressionData,
    SequentialRegressionState,
    prepare,
)
from tests.exactness import (
    assert_same_means,
    geweke,
    joint,
    key_of,
    simulate,
    too_far,
)

pytestmark = pytest.mark.usefixtures("x64")
INF = np.inf
RATING = [(-INF, -0.6, -1.0), (-0.6, 0.0, -0.3), (0.0, 0.5, 0.2), (0.5, INF, 1.2)]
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
    coarse=[1],
    pieces=[([-2, -0.5, 0.3, 2], [3, 3, 2]), ([-0.6, 0, 0.5], [2, 2]), ([-1, 0.2, 3], [2, 4])],
)
PRIOR = SequentialRegressionPrior(slope_scale=0.5, residual_scale=1.0, outlier_odds=0.4)
# By row, from the most gaps to none: the nominal column, and then the three numeric ones.
GAPS = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0]], bool)
MODEL = partial(sequential_regression, len(GAPS), EQUATIONS, prior=PRIOR)


@pytest.mark.system
def test_sweeps_alternated_with_fresh_tables_leave_the_prior_and_a_planted_error_does_not(
    monkeypatch,
):
    # So that the moves for tight relations are taken in many rows.
    monkeypatch.setattr(forward_steps, "TIGHT", 0.1)
    monkeypatch.setattr(local_moves, "LOOSE_WIDTH", 1.0)
    monkeypatch.setattr(mean_steps, "CANDIDATES", 5)
    monkeypatch.setattr(steps, "LONG_ROWS", 0)
    monkeypatch.setattr(censored_steps, "SLOW_SHARE", 0.4)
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
        used["spread_coefficients"] = sites["spread_coefficients"] * EQUATIONS._spread_allowed
        used["residual_sds"] = jnp.where(EQUATIONS.has_free_variance, sites["residual_sds"], 1)
        state = sweep(key, SequentialRegressionState(**sites | used), type(data)(*table), PRIOR)
        return {name: getattr(state, name) for name in sites} | {
            "latents": state.latents[0].T.astype(float)
        }

    def summarise(sites):
        coefficients, latents = sites["coefficients"][EQUATIONS.allowed], sites["latents"]
        means = design_of(latents) @ (sites["coefficients"] * EQUATIONS.allowed)
        sds = jnp.where(EQUATIONS.has_free_variance, sites["residual_sds"], 1)
        spreads = sites["spread_coefficients"] * EQUATIONS._spread_allowed
        columns = EQUATIONS.indicators(latents.T), EQUATIONS.values(latents.T)
        logs = jnp.pad(EQUATIONS._spread_terms(*columns).T @ spreads, ((0, 0), (2, 0)))
        bent = latents.at[:, 2:].set(
            EQUATIONS.pieces.line(sites["bends"]).at(latents[:, 2:].T)[0].T
        )
        residuals = (bent - means) / (sds * jnp.clip(jnp.exp(logs), 1 / 2.5, 2.5))
        return {
            "weights": sites["weights"][1:, 0],
            "normals": sites["normals"][1:][EQUATIONS.allowed[1:]][::3],
            "sizes": jnp.arcsinh(10 * coefficients) ** 2,
            "sds": sites["residual_sds"][2:],
            "shares": sites["outlier_shares"][2::2],
            "spread weights": sites["spread_weights"][0, :2],
            "spreads": jnp.arcsinh(10 * spreads[EQUATIONS._spread_allowed]) ** 2,
            "skews": jnp.tanh(sites["skews"] * residuals[:, 2:]).mean(0)[::2],
            "slopes": EQUATIONS.pieces.slopes(sites["bends"])[EQUATIONS.pieces.stiffness > 0] ** 2,
            "residuals": jnp.log1p(residuals**2).ravel(),
            "levels": EQUATIONS.indicators(latents.T).ravel(),
        }

    z_scores = geweke(MODEL, ["latents"], one_sweep, summarise, replicates=3000, steps=12)
    assert not too_far(z_scores(1.0))
    assert too_far(z_scores(2.0))


def design_of(latents):
    return EQUATIONS.terms(EQUATIONS.indicators(latents.T), EQUATIONS.values(latents.T)).T


@pytest.fixture(scope="module")
def drawn(x64):
    """A draw of forty rows with no outliers: its model, its sites, and the steps' arguments."""
    model = partial(sequential_regression, 40, EQUATIONS, prior=PRIOR)
    given = {
        "outlier_shares": jnp.full(5, 1e-300),
        "residual_sds": jnp.array([1, 1, 0.7, 1.6, 0.5]),
    }
    given["spread_normals"] = jnp.full(EQUATIONS._spread_allowed.shape, 2)
    sites = simulate(model, key_of(3), given | {"normals": jnp.full(EQUATIONS.allowed.shape, 2)})
    sites["coefficients"] *= EQUATIONS.allowed
    sites["spread_coefficients"] *= EQUATIONS._spread_allowed
    state, latents = SequentialRegressionState(**sites), sites["latents"].T.astype(jnp.float32)
    equations = jax.tree.map(jnp.asarray, EQUATIONS)
    fit = Regressions.of(state, SequentialRegressionData(equations, None))
    rows = fit.rows(latents, equations.indicators(latents))
    columns = jnp.vstack([rows.indicators, equations.values(latents)])
    cells = latents, columns, rows.residuals, rows.inverse_spreads, jnp.zeros(latents.shape, bool)
    sample = Sample(*(each[None] for each in cells), jnp.ones((1, 5, 40), bool))
    return model, sites, (state, sample, equations, PRIOR)


def draw_means(uniforms, state, sample, equations, prior):
    data = SequentialRegressionData(equations, None)
    return mean_steps.draw_means(uniforms, state, sample, data, prior)


def assert_same_but_for_rounding(ours, theirs):
    """The rows' sums are in single precision."""
    assert np.ptp(theirs) > 1
    np.testing.assert_allclose(
        np.subtract(ours, ours[0]), np.subtract(theirs, theirs[0]), atol=2e-3
    )


def test_the_rows_density_is_the_models(drawn):
    model, sites, (_, _, equations, _) = drawn
    sites = sites | {"outlier_shares": jnp.full(5, 0.2)}
    fit = Regressions.of(
        SequentialRegressionState(**sites), SequentialRegressionData(equations, None)
    )
    tables = [simulate(model, key_of(k), sites | {"latents": None})["latents"] for k in range(4)]
    narrowed = [each.T.astype(jnp.float32) for each in tables]
    ours = [
        fit.log_densities(each, equations.indicators(each)).sum(dtype=float) for each in narrowed
    ]
    assert_same_but_for_rounding(ours, [joint(model, sites | {"latents": each}) for each in tables])


def test_a_candidate_and_the_joint_terms_follow_the_models_density(drawn, monkeypatch):
    """With the margins held, one candidate's normal, its coefficient and then the others are one
    draw from their joint conditional. Given the normal, it is linear in the noise.
    """
    monkeypatch.setattr(mean_steps, "DAMPING", 0.0)
    monkeypatch.setattr(mean_steps, "move_bends", lambda uniforms, bends, *rest: bends)
    (model, sites, given), term, equation = drawn, 6, 4
    assert EQUATIONS.allowed[term, equation]
    ranks, noises, choices, for_bends = (
        jnp.full(each, 0.5) for each in mean_steps.draws(given[0], EQUATIONS)
    )
    ranks = ranks.at[0, equation, term].set(0.1)

    @jax.jit
    def draw(choice, noise):
        uniforms = noises.at[1, equation].set(jax.scipy.special.ndtr(noise))
        state = draw_means([ranks, uniforms, choices * 0 + choice, for_bends], *given)
        return state.normals[term, equation], state.coefficients[:, equation]

    grid, nothing = (np.arange(4000) + 0.5) / 4000, jnp.zeros(noises.shape[2])
    normals = np.asarray(jax.vmap(draw, (0, None))(grid, nothing)[0])
    shares, ours, theirs = np.bincount(normals, minlength=4) / len(normals), [], []
    for normal in np.flatnonzero(shares > 0.05):
        choice = grid[normals == normal][0]
        links = np.array(
            [draw(choice, unit)[1] - draw(choice, nothing)[1] for unit in np.eye(len(nothing))]
        )
        is_used = links.any(1)
        assert is_used.sum() > 10
        assert not links[:, ~EQUATIONS.allowed[:, equation]].any()
        log_volume = np.linalg.slogdet(links[is_used] @ links[is_used].T)[1] / 2
        for noise in np.random.default_rng(normal).normal(size=(3, len(nothing))):
            ours.append(np.log(shares[normal]) - log_volume - (noise[is_used] ** 2).sum() / 2)
            changed = {
                "normals": sites["normals"].at[term, equation].set(normal),
                "coefficients": sites["coefficients"].at[:, equation].set(draw(choice, noise)[1]),
            }
            theirs.append(joint(model, sites | changed))
    assert len(ours) >= 6
    assert_same_but_for_rounding(ours, theirs)


def hamiltonian_target(monkeypatch, module, step, uniforms, change):
    """Take a step that makes this change. Return its state, and the density that it would judge."""
    seen = []
    monkeypatch.setattr(
        module, "hamiltonian_step", lambda _, density, masses: seen.append(density) or change
    )
    state = step(uniforms)
    log_density, gradient = seen[0](change)
    direction = 3e-3 * np.random.default_rng(0).normal(size=change.shape) * (gradient != 0)
    above, below = (seen[0](change + sign * direction)[0] for sign in (1, -1))
    np.testing.assert_allclose(
        (above - below) / 2, (gradient * direction).sum(1), atol=3e-3, rtol=0.03
    )
    return state, log_density.sum()


def test_the_spreads_move_under_the_models_density(drawn, monkeypatch):
    model, sites, given = drawn
    uniforms, ours, theirs = [jnp.full(each, 0.5) for each in spread_steps.draws(given[0])], [], []
    for change in 0.15 * np.random.default_rng(0).normal(size=(4, 3, 6)):
        state, log_density = hamiltonian_target(
            monkeypatch,
            spread_steps,
            lambda u: spread_steps.draw_spreads(u, *given)[0],
            uniforms,
            jnp.asarray(change),
        )
        ours.append(log_density - jnp.log(state.residual_sds).sum())  # it moves log σ
        theirs.append(joint(model, {name: getattr(state, name) for name in sites}))
    assert_same_but_for_rounding(ours, theirs)


def test_the_margins_move_under_the_models_density_with_the_joint_terms_integrated_out(
    drawn, monkeypatch
):
    """With no noise those terms go to their mode, whose curvature the margins do not change."""
    monkeypatch.setattr(mean_steps, "DAMPING", 0.0)
    model, sites, given = drawn
    uniforms, ours, theirs = (
        [jnp.full(each, 0.5) for each in mean_steps.draws(given[0], EQUATIONS)],
        [],
        [],
    )
    for change in 0.3 * np.random.default_rng(0).normal(size=(4, 3, 12)):
        change = jnp.asarray(change * (EQUATIONS.pieces.stiffness.T > 0))
        state, log_density = hamiltonian_target(
            monkeypatch, margin_steps, lambda u: draw_means(u, *given), uniforms, change
        )
        ours.append(log_density - jnp.log(state.bends).sum())  # it moves their logs
        theirs.append(joint(model, {name: getattr(state, name) for name in sites}))
    assert_same_but_for_rounding(ours, theirs)


def test_the_censored_step_moves_under_the_models_density_with_the_ties_integrated_out(
    drawn, monkeypatch
):
    """Given the values the cells are independent, so each is integrated by itself on a grid."""
    _, sites, (state, _, _, _) = drawn
    latents, seen = np.asarray(sites["latents"]), []
    indicators = np.asarray(EQUATIONS.indicators(sites["latents"].T))
    data, slots, _ = prepare(([1, 2] @ indicators).astype(int)[:, None], latents[:, 2:], EQUATIONS)
    assert slots.tolist() == [*range(40)]
    data = jax.tree.map(jnp.asarray, data)
    state = state._replace(latents=jnp.pad(latents.T, ((0, 0), (0, 88)))[None].astype(jnp.float32))
    monkeypatch.setattr(censored_steps, "_chances", jnp.ones_like)

    @jax.jit
    def step(change):
        def langevin_steps(key, density, start, is_free, steps):
            seen[:] = density(change)[:2]
            return change

        monkeypatch.setattr(censored_steps, "langevin_steps", langevin_steps)
        no_outliers = jnp.zeros(state.latents.shape, bool)
        return censored_steps.move_censored(key_of(0), state, no_outliers, data, PRIOR), *seen

    low, high = np.full((2, 5, 40), np.nan)
    low[2:], high[2:] = (np.asarray(each[0, :, :40]) for each in data.blocks[:2])
    low[:2] = np.where(indicators > 0, 0, -INF)
    high[:2] = np.where(
        (indicators > 0) | EQUATIONS.is_passed_over(jnp.asarray(indicators)), INF, 0
    )

    def integrated(new):
        given = {name: getattr(new, name) for name in sites} | {"latents": sites["latents"]}
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(drawn[0], given)).get_trace()
        rows = trace["latents"]["fn"]
        means, spreads = (each.T for each in rows._moments(sites["latents"]))
        ends = jnp.clip(jnp.stack([low, high, latents.T]), -1e3, 1e3)
        heights, slopes = jax.vmap(rows.parameters.line.at)(ends[:, 2:])
        a, b, z = (ends.at[:, 2:].set(heights) - means) / spreads
        of_points = dist.Normal().log_prob(z) - jnp.log(spreads)
        of_points = of_points.at[2:].add(jnp.log(slopes[2]))
        masses = jnp.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
        in_logs = jnp.log(new.bends).sum() + jnp.log(new.residual_sds).sum()
        others = joint(drawn[0], given) - rows.log_prob(sites["latents"]) + in_logs
        return others + jnp.where(low == high, of_points, jnp.log(masses)).sum()

    size, ours, theirs = mean_steps.joint_count(state, EQUATIONS) + 13, [], []
    for change in 0.05 * np.random.default_rng(0).normal(size=(4, 5, size)):
        new, logs, gradient = step(change)
        ours.append(logs.sum())
        theirs.append(integrated(new))
    assert_same_but_for_rounding(ours, theirs)
    direction = 3e-3 * np.random.default_rng(1).normal(size=change.shape)
    direction[:, 1:-13] = 0  # of which some are not free
    direction[:, -13:] *= np.c_[
        np.pad(EQUATIONS.pieces.stiffness.T > 0, ((2, 0), (0, 0))), EQUATIONS.has_free_variance
    ]
    above, below = (step(change + sign * direction)[1] for sign in (1, -1))
    np.testing.assert_allclose(
        (above - below) / 2, (gradient * direction).sum(1), atol=1e-3, rtol=0.03
    )


def test_a_sweep_can_be_compiled_in_either_precision_after_the_other():
    """JAX remembers the type that it first gave a module's array, while any program holds it."""
    programs = []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            sampler = SequentialRegressionGibbs(
                [[0], [-1]], [[np.nan], [1]], Equations.of([2], [[]])
            ).sampler
            step = jax.jit(partial(sampler.sweep, prior=sampler.prior))
            programs += [step, step.lower(key_of(0), sampler.start(key_of(0)), sampler.data)]
    assert [each.out_info.skews.dtype for each in programs[1::2]] == [np.float32, np.float64]


def test_a_level_that_the_regression_all_but_excludes_survives_rescaling():
    kernel = SequentialRegressionGibbs(
        np.ones((128, 1), int), np.zeros((128, 0)), Equations.of([2], [])
    )
    state, data = kernel.sampler.start(key_of(0)), jax.tree.map(jnp.asarray, kernel.sampler.data)
    state = state._replace(coefficients=state.coefficients - 1e6 * data.equations.allowed)
    latents = jax.jit(update_rows)(key_of(1), state, data, Regressions.of(state, data)).latents
    assert (latents * 1e-6 > 0).all()


def test_new_rows_are_filled_as_rejection_from_the_model_fills_them():
    """Only the rating is seen, and it is tied, so rejection is exact."""
    coefficients = 0.35 * np.random.default_rng(1).normal(size=EQUATIONS.allowed.shape)
    parameters = {
        "coefficients": coefficients * EQUATIONS.allowed,
        "residual_sds": np.array([1, 1, 1, 0.5, 0.3]),
        "outlier_shares": np.full(5, 0.1),
        "spread_coefficients": 0.4 * EQUATIONS._spread_allowed,
        "skews": np.array([2.0, -1, 1]),
        "bends": np.random.default_rng(2).gamma(3, size=(12, 3)),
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
    """An amount with gaps, a binary answer given it, and a floored amount given both.

    The last has a bend at zero, and a spread that depends on the other two.
    """
    rng, rows = np.random.default_rng(2), 100
    x = rng.normal(size=rows)
    answer = (0.8 * x + rng.normal(size=rows) > 0).astype(int)
    y = 0.7 * x + 0.8 * answer - 0.6 + 0.5 * rng.normal(size=rows)
    floored = y <= -1
    pieces = [([], []), ([-1, 0, 2], [4, 4])]
    equations = Equations.of([2], [[], FLOORED], sequence=[1, 0, 2], curves=[0, 0], pieces=pieces)

    def marginal():
        def coefficient(name, sds, weights):
            value = numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), ()))
            densities = dist.Normal(0, sds).log_prob(value)
            numpyro.factor(f"{name} prior", logsumexp(densities, b=weights))
            return value

        def contaminated(name, log_density, factor=1):
            sd = numpyro.sample(f"{name} sd", dist.HalfNormal(2.0))
            share = numpyro.sample(f"{name} share", dist.Beta(1, 10))
            skew, sd = (
                numpyro.sample(f"{name} skew", dist.Normal(0, 2)),
                sd * factor,
            )
            both = jnp.stack([log_density(0, sd), log_density(skew * sd, OUTLIER_SCALE * sd)], 1)
            numpyro.factor(name, logsumexp(both, 1, jnp.array([1 - share, share])).sum())

        slopes = numpyro.sample("slope weights", dist.Dirichlet(PRIOR_COUNTS[1]))
        a = numpyro.sample("intercepts", dist.Normal(0, 3).expand((3,)).to_event())
        gaps = numpyro.sample("gaps", dist.ImproperUniform(dist.constraints.real, (), (4,)))
        full = jnp.concatenate([gaps, x[4:]])
        contaminated("x", lambda shift, sd: dist.Normal(a[1] + shift, sd).log_prob(full))
        probit = a[0] + coefficient("answer on x", PRIOR_SDS[1], slopes) * full
        numpyro.factor("answer", log_ndtr((2 * answer - 1) * probit).sum())
        mean = a[2] + coefficient("y on x", PRIOR_SDS[1], slopes) * full
        mean += (
            coefficient("y on answer", PRIOR_SDS[2], PRIOR_COUNTS[2] / PRIOR_COUNTS[2].sum())
            * answer
        )
        spreads = numpyro.sample("spread weights", dist.Dirichlet(jnp.array(SPREAD_COUNTS)))
        logs = coefficient("spread on x", SPREAD_SDS, spreads) * jnp.clip(full, -2.5, 2.5)
        logs += coefficient("spread on answer", SPREAD_SDS, spreads) * answer
        bends = numpyro.sample("bends", dist.Gamma(4, 4).expand((2,)).to_event())
        bends, low, high = (
            bends / (equations.pieces.shares[:2, 1] @ bends),
            np.c_[[-1, 0]],
            np.c_[[0, 2]],
        )
        edges = np.maximum(y, -1)
        bent = edges + (bends - 1) @ (np.clip(edges, low, high) - equations.pieces.centres[:2, 1:])
        numpyro.factor("slopes", ((y > low) & (y <= high)).sum(1) @ jnp.log(bends))
        contaminated(
            "y",
            lambda shift, sd: jnp.where(
                floored,
                log_ndtr((bent - mean - shift) / sd),
                dist.Normal(mean + shift, sd).log_prob(bent),
            ),
            jnp.clip(jnp.exp(logs), 1 / 2.5, 2.5),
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
    theirs["bends"] = np.log(theirs["bends"][..., 0] / theirs["bends"][..., 1])
    coefficients = ours["coefficients"]
    ours = [
        coefficients[:, :, 0],
        coefficients[:, :, [2, 2, 1], [0, 2, 2]],
        np.tanh(ours["latents"][:, :, :4, 1]),
        ours["residual_sds"][..., 1:],
        ours["outlier_shares"][..., 1:],
        ours["spread_coefficients"][:, :, [1, 0], 1],
        np.log(ours["bends"][:, :, 0, 1] / ours["bends"][:, :, 1, 1]),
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
        "spread on x",
        "spread on answer",
        "bends",
    ]
    assert_same_means(np.dstack(ours), np.dstack([theirs[name] for name in names]), 0.03)

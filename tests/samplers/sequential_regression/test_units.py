"""The three exactness tests of rows in units: levels, trends, series, lags and constants."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from imputax.models import Equations, SequentialRegressionPrior, sequential_regression
from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.unit_effects import with_context
from imputax.models._sequential_regression.units import VARYING, Units
from imputax.samplers import SequentialRegressionGibbs
from imputax.samplers._sequential_regression.groups import kalman, unit_steps
from imputax.samplers._sequential_regression.kernel import sweep
from imputax.samplers._sequential_regression.regressions import Regressions
from imputax.samplers._sequential_regression.sample import design_places, evaluate
from tests.exactness import geweke, joint, key_of, simulate, too_far

pytestmark = pytest.mark.usefixtures("x64")
# Four pupils in two schools, seen by two raters. The rows are in no order.
PUPILS, ROWS = np.array([0, 1, 2, 0, 1, 3, 0, 2, 1, 0]), 10
SCHOOLS, RATERS = PUPILS // 2, np.arange(ROWS) % 2
CLOCK = np.array([0, 3, 1, 1, 0.5, 2, 2.5, 1, 1, 3])
FEATURES = np.array([CLOCK - 1.5, np.cos(CLOCK)])
LOG_SCALES = np.array([0.3, -0.2, 0, 0.5, 0])
# A pupil's binary constant, a binary answer, a school's amount, and two amounts, one with ties.
SEQUENCE, CONSTANT_IN = [1, 3, 0, 2, 4], [0, VARYING, 1, VARYING, VARYING]
IS_VARYING = np.array(CONSTANT_IN) == VARYING
PLAIN = Equations.of(
    [2, 2],
    [[], [(-np.inf, -0.3, -0.8), (-0.3, 0.6, 0.1)], []],
    coarse=[1],
    sequence=SEQUENCE,
    curves=[0, 1, 0],
    pieces=[([], [])] * 2 + [([-1, 0, 2], [3, 3])],
)
EQUATIONS = with_context(
    PLAIN, np.ones((5, 5), bool), IS_VARYING, np.outer([1, 0.5, 0.3, 0.4], IS_VARYING)
)
UNITS = Units.of([PUPILS, SCHOOLS], CONSTANT_IN, CLOCK, FEATURES, lambda count: min(count, 5))
CLUSTERING = Clustering.of([SCHOOLS, RATERS], [2, 2], [np.arange(5) != 2, IS_VARYING], [0])
PRIOR = SequentialRegressionPrior(slope_scale=0.5, residual_scale=0.8, outlier_odds=0.2)
GROUPING = {"clustering": CLUSTERING, "units": UNITS}
MODEL = partial(sequential_regression, ROWS, EQUATIONS, prior=PRIOR, **GROUPING)
GAPS = np.column_stack(
    [
        PUPILS == 1,
        np.isin(range(ROWS), [1, 6, 9]),
        SCHOOLS == 1,
        np.isin(range(ROWS), [3, 4, 6, 7, 9]),
        np.isin(range(ROWS), [0, 6, 9]),
    ]
)
IS_WATCHED = GAPS & IS_VARYING | (np.arange(5) == 3)  # the gaps, and all that may lie in a tie


def kernel_of(latents, gaps):
    codes, values = np.where(gaps, -1, latents > 0), np.where(gaps, np.nan, latents)
    return SequentialRegressionGibbs(
        codes[:, :2], values[:, 2:], EQUATIONS, prior=PRIOR, **GROUPING
    )


def without_spare_rows(data):
    """Every array of rows has them along its last axis, which alone is as long as a block."""
    size = data.blocks.is_real.shape[1]
    return jax.tree.map(lambda a: a[..., :ROWS] if a.shape[-1:] == (size,) else a, data)


@pytest.mark.system
def test_sweeps_alternated_with_fresh_tables_leave_the_prior_and_a_planted_error_does_not():
    sampler = kernel_of(np.zeros(GAPS.shape), GAPS).sampler
    assert sampler.data.is_trailing is not None
    data = without_spare_rows(jax.tree.map(jnp.asarray, sampler.data))

    def one_sweep(key, sites, error):
        state = sampler.sites.to_state(sites)
        state = state._replace(latents=state.latents[..., :ROWS])
        low = high = amounts = jnp.where(jnp.isnan(data.blocks.low), jnp.nan, state.latents[:, 2:])
        for lower, upper in zip(*EQUATIONS.ties[:2, ..., None], strict=True):
            is_tied = (amounts > lower) & (amounts <= upper)
            low, high = jnp.where(is_tied, lower + 1e-6, low), jnp.where(is_tied, upper, high)
        timing = data.units.timing._replace(lapses=data.units.timing.lapses * error)
        table = data._replace(
            blocks=data.blocks._replace(low=low, high=high),
            units=data.units._replace(timing=timing),
        )
        state = sweep(key, state, table, PRIOR)
        latents = state.latents[0].T[sampler.rows.slots].astype(float)
        return {name: getattr(state, name) for name in sites} | {"latents": latents}

    def summarise(sites):
        latents, coefficients = sites["latents"], sites["coefficients"] * EQUATIONS.allowed
        innovations = UNITS.in_blocks(sites["innovations"])[0].T[:, IS_VARYING]
        state = sampler.sites.to_state(sites)
        state = state._replace(latents=state.latents[..., :ROWS])
        sample = evaluate(state.latents, Regressions.of(state, data), data)
        effects = unit_steps.effects_of(state, data, sample.columns)
        offsets = effects.offsets(state.unit_effects, state.innovations, data.units)
        residuals = sample.residuals - data.units.in_blocks(offsets) * sample.inverse_spreads
        return {
            "settings": sites["unit_settings"][:, IS_VARYING],
            "sds": jnp.append(sites["effect_sds"][CLUSTERING.applies], sites["residual_sds"][2:]),
            "scales": jnp.log(sites["scale_variances"][3:]),
            "unit scales": jnp.tanh(3 * sites["unit_scales"][:4, 3:]) ** 2,
            "skews": sites["skews"][::2] ** 2,
            "effects": (sites["effects"] ** 2).mean(0)[IS_VARYING],
            "levels": (sites["unit_effects"][:, :4, IS_VARYING] ** 2).mean(1),
            "innovations": innovations**2,
            "coefficients": jnp.arcsinh(10 * coefficients[EQUATIONS.allowed]) ** 2,
            "residuals": jnp.log1p(residuals[0].T[sampler.rows.slots][IS_WATCHED] ** 2),
            "constants": jnp.tanh(latents[[1, 2], [0, 2]] * coefficients[0, [0, 2]]),
        }

    z_scores = geweke(MODEL, ["latents"], one_sweep, summarise, replicates=2000, steps=6)
    assert not too_far(z_scores(1.0))
    assert too_far(z_scores(3.0))


@pytest.fixture(scope="module")
def drawn(x64):
    """A draw with no outliers: its sites, its state, its data and its sample."""
    given = {
        "outlier_shares": jnp.full(5, 1e-300),
        "residual_sds": jnp.array([1, 1, 0.7, 0.4, 0.6]),
    }
    given["unit_scales"] = jnp.zeros((5, 5)).at[:, 4].set(LOG_SCALES)
    given["normals"] = jnp.full(EQUATIONS.allowed.shape, 2)
    sites = jax.jit(lambda: simulate(MODEL, key_of(3), given))()
    sampler = kernel_of(np.asarray(sites["latents"]), 0 * GAPS).sampler
    state, data = sampler.sites.to_state(sites), jax.tree.map(jnp.asarray, sampler.data)
    sample = jax.jit(lambda: evaluate(state.latents, Regressions.of(state, data), data))()
    return sites, state, data, sample


def test_the_units_effects_follow_the_models_density(drawn, monkeypatch):
    """Their draw is linear in its noise, which gives its mean and its covariance."""
    sites, state, data, sample = drawn
    evidence = kalman.Evidence.of(sample, state, data.units)
    effects = unit_steps.effects_of(state, data, sample.columns)

    def draw(noises):
        monkeypatch.setattr(kalman, "as_normal", lambda uniforms: noises)
        both = kalman.draw_variables(key_of(0), evidence, effects, data.units)
        return jnp.concatenate([each.ravel() for each in both])

    sizes = state.unit_effects.size, state.innovations.size
    nothing = jnp.zeros(((sizes[0] + 2 * sizes[1]) // 5, 5), jnp.float32)
    mean, links = jax.jit(lambda: (draw(nothing), jax.jacfwd(draw)(nothing)))()
    mean, links = mean.astype(float), links.reshape(len(mean), -1)

    def log_density(flat):
        levels, innovations = jnp.split(flat, sizes[:1])
        changed = {"unit_effects": levels, "innovations": innovations}
        return joint(MODEL, sites | {n: v.reshape(sites[n].shape) for n, v in changed.items()})

    gradient, hessian = jax.jit(
        lambda: (jax.grad(log_density)(mean), jax.hessian(log_density)(mean))
    )()
    assert np.abs(mean).max() > 0.5
    np.testing.assert_allclose(gradient, 0, atol=2e-4)
    np.testing.assert_allclose(links @ links.T, np.linalg.inv(-hessian), atol=2e-5)


def covariance(settings, sds):
    """One equation's covariance of the rows, written out pair by pair."""
    level, trend, pivot, spread, rate, swing, start, wider, quicker = settings
    (times, contrast), correlations, excess = FEATURES, np.eye(ROWS), np.zeros(ROWS)

    def decay(exponent):
        return 1 + (1 + 0.9 / (1 + np.exp(-swing))) * np.expm1(-exponent)

    for pupil in range(4):
        rows = np.flatnonzero(pupil == PUPILS)
        rows = rows[np.argsort(CLOCK[rows], kind="stable")]
        lapses = np.maximum(np.diff(CLOCK[rows]), 0.01)
        decays = decay(lapses * np.exp(rate + quicker * contrast[rows[1:]]))
        excess[rows] = np.cumprod([1, *decays])
        for first, second in itertools.combinations(range(len(rows)), 2):
            pair = rows[[first, second]]
            correlations[pair, pair[::-1]] = decays[first:second].prod()
    correlations += np.expm1(2 * start) * np.outer(excess, excess)
    loadings = np.exp(spread + wider * contrast + LOG_SCALES[PUPILS])
    series = np.outer(loadings, loadings) * correlations / (1 - decay(np.exp(rate)) ** 2)
    lasting = np.exp(2 * level) + np.exp(2 * trend) * np.outer(times + pivot, times + pivot)
    return (series + lasting) * (PUPILS[:, None] == PUPILS) + np.diag(sds**2)


def test_the_filter_gives_the_rows_density_as_one_multivariate_normal(drawn):
    _, state, data, sample = drawn
    evidence, last = kalman.Evidence.of(sample, state, data.units), 4
    errors, roots = (np.asarray(each)[0, last, :ROWS] for each in sample.errors(state.skews))
    for settings in np.random.default_rng(0).normal(-0.5, 0.7, (3, 9)):
        moved = state._replace(unit_settings=jnp.tile(settings[:, None], 5))
        trial = unit_steps.effects_of(moved, data, sample.columns)
        means = data.units.in_blocks(trial.offsets(0 * state.unit_effects, 0, data.units))
        theirs = multivariate_normal(means[0, last, :ROWS], covariance(settings, 1 / roots))
        ours = evidence.log_likelihoods(trial)[:, last].sum()
        assert ours - ROWS / 2 * np.log(2 * np.pi) == pytest.approx(theirs.logpdf(errors), abs=1e-4)


def test_the_whitened_products_are_those_of_generalised_least_squares(drawn):
    """A term's column is how the model's means change with its coefficient, lags and all."""
    sites, state, data, sample = drawn
    terms = np.flatnonzero(EQUATIONS.allowed[:, 4])
    chosen = np.tile(terms, (5, 1))
    places = design_places(chosen, chosen >= 0, state)
    products = jax.jit(unit_steps.whitened_products)(places, state, sample, data)[4]

    def residuals(coefficients):
        trial = state._replace(coefficients=state.coefficients.at[terms, 4].set(coefficients))
        own = evaluate(trial.latents, Regressions.of(trial, data), data).errors(state.skews)[0]
        effects = unit_steps.effects_of(trial, data, sample.columns)
        offsets = effects.offsets(0 * state.unit_effects, 0, data.units)
        return (own - data.units.in_blocks(offsets))[0, 4, :ROWS]

    now = state.coefficients[terms, 4]
    design, errors = jax.jit(lambda: (-jax.jacfwd(residuals)(now), residuals(now)))()
    sds = 1 / np.asarray(sample.inverse_spreads[0, 4, :ROWS])
    columns, kept = np.column_stack([design, errors]), np.r_[: len(terms), -1]
    theirs = columns.T @ np.linalg.solve(covariance(sites["unit_settings"][:, 4], sds), columns)
    assert np.isin([6, 7], EQUATIONS.families[terms]).all()
    np.testing.assert_allclose(products[np.ix_(kept, kept)], theirs, rtol=1e-3, atol=1e-3)

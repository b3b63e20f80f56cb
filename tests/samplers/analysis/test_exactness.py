"""The three exactness tests of an analysis within the sequential regressions, in each family."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtri

from imputax.models import Equations, Gamma, SequentialRegressionPrior
from imputax.models._analysis.design import AnalysisDesign, Factor, Interpolants, Readings, Terms
from imputax.models._analysis.families import Cox, Logistic, Normal, Poisson
from imputax.models._analysis.model import AnalysisParameters, AnalysisPrior, linear_predictor
from imputax.models._blocks.expressions import Expression, column, number
from imputax.models._sequential_regression.model import OUTLIER_SCALE
from imputax.samplers import GibbsKernel, SequentialRegressionGibbs
from imputax.samplers._analysis import parameter_steps as steps
from imputax.samplers._analysis.outcome import Outcome
from imputax.samplers._sequential_regression.analysis import analysis_kernel
from imputax.samplers._wrappers.analysis import analyse
from tests.exactness import assert_differ_by_a_constant, joint, key_of, simulate, too_far

pytestmark = pytest.mark.usefixtures("x64")
# The latent variables are two binary columns' utilities, s and e, and the amounts x, y and a. The
# covariates are s and x. The outcome is y, or e, or both, and the others come after it.
S, E, X, Y, A = range(5)
FAMILIES = {
    "normal": (Normal(np.array(Y)), [Y]),
    "mixed": (Normal(np.array(Y)), [Y]),
    "logistic": (Logistic(np.array(E), np.array(0.4)), [E]),
    "poisson": (Poisson(np.array(Y), np.array(1.2), np.array(0.6)), [Y]),
    "cox": (
        Cox(
            np.array(Y),
            np.array([[-1, 0, 0.7], [-1, 0.4, 1e3]]),
            np.array([0.0, 0, 1]),
            np.zeros(3),
        ),
        [E, Y],
    ),
}
ENTRIES = np.array([-0.3, -2.0, 0.2, 0.5, 0.9, -1.0], np.float32)  # some before the first piece
FAMILIES["delayed"] = FAMILIES["cox"][0]._replace(entries=ENTRIES), [E, Y]
PRIOR = AnalysisPrior(0.6, Gamma(4.0, 4.0), 0.7)
REGRESSIONS = SequentialRegressionPrior(
    slope_scale=0.5, residual_scale=0.7, curve_scale=0.5, outlier_odds=0.05
)
GAPS = np.array(
    [[1, 1, 1, 1, 0], [1, 0, 1, 0, 1], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 1, 0, 0], [0] * 5],
    bool,
)
MEMBERS = np.array([0, 1, 0, 1, 1, 0])


def make_design(has_groups):
    """1 + x + x² + s·x, with x levelling off beyond ±3 so that a count's mean stays small."""
    points = np.linspace(-4, 4, 9)
    margins = Interpolants.through(points, np.clip(points, -3, 3)[None])
    readings = Readings(np.array([[0.0, 1, 0]]), np.array([0]), margins, np.zeros((2, 1, 1)))
    factors = map(Factor, [column(0), column(1), Expression("power", (column(1), number(2)))])
    fixed = Terms(np.array([[0, 2, 3, 1], [0, 0, 0, 2]]), np.diag([1, 0.7, 0.3, 0.7]))
    random = Terms(np.array([[0, 2]]), np.eye(2)) if has_groups else None
    return AnalysisDesign(
        readings, tuple(factors), (None,) * 3, fixed, random, column(1), np.array([0.1, 0.2])
    )


def make_kernel(name, latents, gaps, members=MEMBERS):
    family, outcomes = FAMILIES[name]
    order = [S, X, *outcomes, *(k for k in (Y, E, A) if k not in outcomes)]
    sequence = np.argsort(order).tolist()
    equations = Equations.of(
        [2, 2], [[], [], []], sequence=sequence, shares=[0.5, 0.5], pairs=[(X, Y)], curves=[1, 1, 0]
    )
    equations = equations._without([sequence[k] for k in outcomes])
    codes, values = (
        np.where(gaps[:, :X], -1, latents[:, :X] > 0),
        np.where(gaps[:, X:], np.nan, latents[:, X:]),
    )
    regressions = SequentialRegressionGibbs(codes, values, equations, prior=REGRESSIONS)
    linearised = np.zeros((5, 4))
    linearised[X, 1] = 0.7
    outcome = Outcome(make_design(name == "mixed"), family, linearised, members, np.zeros(2, bool))
    kernel = GibbsKernel(analyse(regressions.sampler, outcome, prior=PRIOR))
    kernel.outcome, kernel.slots = outcome, regressions.sampler.rows.slots
    return kernel


def parameters_of(sites):
    return AnalysisParameters(*(sites.get(name) for name in AnalysisParameters._fields))


def predictor_of(kernel, sites, latents):
    equations, outcome = (
        kernel.sampler.data.table.equations,
        jax.tree.map(jnp.asarray, kernel.outcome),
    )
    rows = equations.indicators(latents.T), equations.values(latents.T), outcome.members
    return linear_predictor(parameters_of(sites), outcome.design, *rows)


def fresh_rows(name, kernel, key, sites):
    """Rows drawn forwards, column by column. The outcome's law is written out here anew."""
    equations, family = kernel.sampler.data.table.equations, FAMILIES[name][0]
    keys, shape = jax.random.split(key, 4), (len(kernel.outcome.members), 5)
    noises, uniforms = jax.random.normal(keys[0], shape), jax.random.uniform(keys[1], (2, shape[0]))
    is_outlier = jax.random.uniform(keys[2], shape) < sites["outlier_shares"]
    errors = noises * jnp.where(
        equations.has_free_variance,
        sites["residual_sds"] * jnp.where(is_outlier, OUTLIER_SCALE, 1),
        1,
    )

    def settle(_, rows):
        terms = equations.terms(equations.indicators(rows.T), equations.values(rows.T))
        predictor = predictor_of(kernel, sites, rows)
        rows = terms.T @ (sites["coefficients"] * equations.allowed) + errors
        if name == "logistic":
            return rows.at[:, E].add(ndtri(jax.nn.sigmoid(predictor)))
        if name == "poisson":
            counts = jax.random.poisson(
                jax.random.key(jax.random.bits(keys[3], (), "uint32")), jnp.exp(predictor)
            )
            return rows.at[:, Y].set(
                (jnp.sqrt(counts + uniforms[0]) - family.centre) / family.spread
            )
        if isinstance(family, Cox):
            times, is_event = family.ending(-jnp.log(uniforms), predictor, sites["nuisance"])
            return rows.at[:, Y].set(times).at[:, E].set((2 * is_event - 1) * jnp.abs(noises[:, E]))
        return rows.at[:, Y].set(predictor + noises[:, Y] / jnp.sqrt(sites["nuisance"]))

    return jax.lax.fori_loop(0, 6, settle, errors)


@pytest.mark.system
@pytest.mark.parametrize("name", ["mixed", "logistic", "poisson", "delayed"])
def test_sweeps_alternated_with_fresh_tables_leave_the_prior_and_a_planted_error_does_not(name):
    kernel = make_kernel(name, np.zeros(GAPS.shape), GAPS)
    rows, replicates = len(GAPS), 3000
    assert kernel.slots.tolist() == [*range(rows)]
    data = jax.tree.map(jnp.asarray, kernel.sampler.data)
    blocks = jax.tree.map(lambda part: part[..., :rows], data.table.blocks)

    def one_sweep(key, sites, error):
        latents = sites["latents"].T.astype(jnp.float32)[None]
        ends = jnp.where(jnp.isnan(blocks.low), jnp.nan, latents[:, X:])
        design = data.outcome.design._replace(offset_line=data.outcome.design.offset_line + error)
        outcome = data.outcome.arranged(lambda each: each[:, :rows])._replace(design=design)
        table = data.table._replace(blocks=blocks._replace(low=ends, high=ends))
        state = kernel.sampler.sites.to_state(sites)
        state = state._replace(table=state.table._replace(latents=latents))
        state = analysis_kernel.sweep(
            key, state, data._replace(table=table, outcome=outcome), kernel.sampler.prior
        )
        swept = (
            state.table._asdict() | state.analysis._asdict() | {"latents": state.table.latents[0].T}
        )
        return {site: swept[site].astype(value.dtype) for site, value in sites.items()}

    def summarise(sites):
        latents, predictor = sites["latents"], predictor_of(kernel, sites, sites["latents"])
        scores = jnp.tanh(latents).at[:, :X].set(jnp.sign(latents[:, :X]))
        parameters = [
            jnp.arcsinh(each).ravel() for each in parameters_of(sites)[:4] if each is not None
        ]
        if name == "mixed":
            parameters[-1] = jnp.log(jnp.diag(sites["effect_precision_tril"]))
            parameters.append(jnp.tanh(sites["random_effects"]).ravel() ** 2)
        return {
            "parameters": jnp.concatenate([*parameters, sites["fixed_effects"] ** 2]),
            "cells": jnp.concatenate([scores[GAPS], scores[:, X:][GAPS[:, X:]] ** 2]),
            "links": (jnp.tanh(predictor)[:, None] * scores[:, [E, Y]]).ravel(),
            "later": jnp.tanh(sites["coefficients"][1 + Y, A] * latents[:, Y] * latents[:, A]),
        }

    def replicate(key, error):
        def step(sites, key):
            keys = jax.random.split(key)
            sites = sites | {"latents": fresh_rows(name, kernel, keys[0], sites)}
            return one_sweep(keys[1], sites, error), None

        keys = jax.random.split(key, 12)
        first = simulate(kernel.model, keys[0])
        first = {
            site: value
            for site, value in first.items()
            if site not in ("outcome", "without_equations")
        }
        first |= {
            "normals": first["normals"].astype(jnp.int32),
            "latents": fresh_rows(name, kernel, keys[1], first),
        }
        last = jax.lax.scan(step, first, keys[2:])[0]
        return jax.tree.map(jnp.subtract, summarise(last), summarise(first))

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 2})
    def run(keys, error):
        return jax.lax.map(lambda key: replicate(key, error), keys)

    def z_scores(error):
        changes = run(jax.random.split(key_of(0), replicates), error)
        return {
            f"{group}[{index}]": np.mean(change) / np.std(change) * replicates**0.5
            for group, table in changes.items()
            for index, change in enumerate(np.asarray(table).T)
        }

    assert not too_far(z_scores(0.0))
    assert too_far(z_scores(0.15))


class Problem:
    """A draw of the model's sites, and the sample that the analysis's steps see of it."""

    def __init__(self, name):
        self.kernel = kernel = make_kernel(name, np.zeros(GAPS.shape), GAPS)
        draw = jax.jit(lambda key: simulate(kernel.model, key))
        self.sites, *self.others = (draw(key_of(seed)) for seed in range(5))
        self.sites["latents"] = latents = jax.jit(
            lambda sites: fresh_rows(name, kernel, key_of(9), sites)
        )(self.sites)
        self.outcome, equations = (
            jax.tree.map(jnp.asarray, kernel.outcome),
            kernel.sampler.data.table.equations,
        )
        rows = latents.T, equations.indicators(latents.T), equations.values(latents.T)
        self.sample = steps.AnalysedRows.of(
            *self.outcome[:2], *rows, self.outcome.members, jnp.ones(6, bool)
        )
        self.parameters = parameters_of(self.sites)
        self._joint = jax.jit(lambda sites: joint(kernel.model, sites))

    def assert_follows(self, site, log_density, less=lambda point: 0):
        points = [other[site] for other in self.others]
        assert_differ_by_a_constant(
            [*map(log_density, points)],
            [self._joint(self.sites | {site: point}) - less(point) for point in points],
        )


def normal_with(precision, shift):
    mean = jnp.linalg.solve(precision, shift[..., None])[..., 0]
    return lambda point: (
        dist.MultivariateNormal(mean, precision_matrix=precision).log_prob(point).sum()
    )


@pytest.mark.parametrize("name", ["mixed", "cox", "delayed"])
def test_the_conjugate_blocks_follow_the_models_density(name):
    problem = Problem(name)
    parameters, sample = problem.parameters, problem.sample
    gamma = dist.Gamma(
        *steps.nuisance_conditional(parameters, sample, problem.outcome.family, PRIOR)
    )
    problem.assert_follows("nuisance", lambda point: gamma.log_prob(point).sum())
    if name != "mixed":
        return

    def of_effects(fixed_effects):
        return normal_with(
            *steps.random_effect_conditional(
                parameters._replace(fixed_effects=fixed_effects), sample
            )
        )

    problem.assert_follows("random_effects", of_effects(parameters.fixed_effects))
    problem.assert_follows(
        "fixed_effects",
        normal_with(*steps.fixed_effect_conditional(parameters, sample, PRIOR)),
        less=lambda point: of_effects(point)(
            parameters.random_effects
        ),  # p(β) = p(β, u) / p(u | β)
    )


@pytest.mark.system
@pytest.mark.parametrize("name", ["normal", "logistic", "poisson", "cox"])
def test_a_filled_covariate_follows_the_models_density_on_a_grid(name):
    """Under a square, the normal outcome's row has two modes."""
    row, copies = np.array([[1.0, 0.8, 0, 1.5, 0.3]]), 2000
    gaps = np.arange(5)[None] == X
    one = make_kernel(name, row, gaps, np.zeros(1, int))
    sites = simulate(one.model, key_of(4)) | {"fixed_effects": jnp.array([-0.5, 0.3, 2.5, 0.2])}
    sites["residual_sds"] = jnp.ones(5)
    if name == "normal":
        sites["nuisance"] = jnp.array([6.0])

    def density(x, s, e):
        return joint(one.model, sites | {"latents": jnp.array(row).at[0, :3].set([s, e, x])})

    grid, utilities = np.linspace(-16, 16, 1281), np.arange(0.025, 7, 0.05)
    over_utilities = jax.vmap(jax.vmap(density, (None, None, 0)), (None, 0, None))
    logs = jax.jit(
        lambda: jax.lax.map(
            lambda x: jax.nn.logsumexp(over_utilities(x, utilities[:1], utilities)), grid
        )
    )()
    weights = np.asarray(jax.nn.softmax(logs))

    many = make_kernel(name, row.repeat(copies, 0), gaps.repeat(copies, 0), np.zeros(copies, int))
    start = many.sampler.start(key_of(0))
    state = many.sampler.sites.to_state(
        {
            site: sites.get(site, value)
            for site, value in many.sampler.sites.of_state(start).items()
            if site != "latents"
        }
        | {"latents": many.sampler.sites.of_state(start)["latents"]}
    )
    state = state._replace(table=state.table._replace(normals=start.table.normals))
    drawn = many.sampler.cells(jax.jit(analysis_kernel.fill)(key_of(1), state, many.sampler.data))[
        1
    ][:, 0]
    z_scores = {}
    for label, statistic in {
        "mean": lambda x: x,
        "square": np.square,
        "sign": lambda x: x > 0.0125,
    }.items():
        values = statistic(drawn)
        z_scores[label] = (values.mean() - weights @ statistic(grid)) / values.std() * copies**0.5
    assert not too_far(z_scores)


def test_an_entry_before_the_first_piece_is_no_delay():
    """So the joint-distribution test with entries is also that of a Cox model without them."""
    plain, rng = FAMILIES["cox"][0], np.random.default_rng(0)
    early = plain._replace(entries=np.full(6, -2.0))
    rows = rng.normal(size=(5, 6)), rng.integers(2, size=(2, 6))
    draws = rng.exponential(size=(2, 6)), rng.normal(size=6), rng.exponential(size=(2, 3))
    found = [(each.outcome(*rows), each.ending(*draws)) for each in (plain, early)]
    jax.tree.map(np.testing.assert_array_equal, *found)


def test_a_time_drawn_after_a_late_entry_has_the_hazards_from_there_on():
    family = FAMILIES["cox"][0]._replace(entries=np.array([0.2]))
    hazards = np.array([[5.0, 2.0, 4.0], [1e-9] * 3])
    # From 0.2 to 0.7 the hazard sums to 1, and the other 1 takes 0.25 more.
    times, is_event = family.ending(np.array([[2.0], [1.0]]), np.zeros(1), hazards)
    np.testing.assert_allclose(times, 0.95)
    assert is_event.all()

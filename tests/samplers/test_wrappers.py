"""The three wrappers around a sampler that the package knows nothing of, against exact answers.

Its model is x ~ N(μ, 1) with μ ~ N(0, ½²), for one column whose last cell is a gap.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.stats import norm

from imputax.models import Equations
from imputax.models._analysis.design import AnalysisDesign, Factor, Interpolants, Readings, Terms
from imputax.models._analysis.families import Normal
from imputax.models._blocks.expressions import column, number
from imputax.models._blocks.layout import LevelDesign
from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import ALWAYS, Logic
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._constraints.reporting import WRONG_VALUE
from imputax.samplers import Sampler, SequentialRegressionGibbs
from imputax.samplers._analysis.covariates import Translation
from imputax.samplers._analysis.outcome import Outcome
from imputax.samplers._constraints.editing import Mixture, Reports
from imputax.samplers._constraints.guard import Guard
from imputax.samplers._constraints.skips import Answers
from imputax.samplers._core.edited import EditedSteps
from imputax.samplers._core.random import repeat
from imputax.samplers._core.rejections import RuledSteps
from imputax.samplers._core.weighted import codes_and_values, mixture_steps, weighted_moves
from imputax.samplers._wrappers.analysis import analyse
from imputax.samplers._wrappers.editing import edit
from imputax.samplers._wrappers.rules import constrain
from tests.exactness import key_of, too_far

pytestmark = pytest.mark.usefixtures("x64")
TABLE, PRIOR_SD, CHAINS = np.array([[0.2], [1.1], [0.6], [np.nan]]), 0.5, 800
MEANS = np.linspace(-4, 4, 801)
NOTHING = np.zeros(0, int)
AS_THEY_ARE = RecordedAmounts(
    *(np.array([0]), np.array([-1]), Transform.stacked([Transform.line(0, 1)])),
    *(NOTHING, np.zeros((0, 1)), np.zeros(0)),
)


class State(NamedTuple):
    mean: jax.Array
    values: jax.Array


def draw_gaps(key, state, data):
    drawn = state.mean + jax.random.normal(key, data.shape)
    return state._replace(values=jnp.where(jnp.isnan(data), drawn, data))


def draw_mean(key, state, data, prior=None, rejected=None):
    total, precision = state.values.sum(), len(data) + PRIOR_SD**-2
    if rejected:
        total += rejected.rows[:, 0] @ rejected.is_used
        precision += rejected.is_used.sum()
    return state._replace(mean=total / precision + jax.random.normal(key) / precision**0.5)


def move(key, state, data, weigh):
    return weighted_moves(key, state, [lambda key, s: draw_gaps(key, s, data)], weigh, ["values"])


def sweep(key, state, data, prior, weigh=lambda state: jnp.zeros(len(state.values))):
    keys = jax.random.split(key)
    return move(keys[0], draw_mean(keys[1], state, data), data, weigh)


def tiny(data=TABLE):
    return Sampler(
        data=data,
        start=lambda key: State(jnp.array(0.5), jnp.nan_to_num(data, nan=2.0)),
        sweep=sweep,
        cells=lambda state: codes_and_values(state, None),
        fill=draw_gaps,
        moves=mixture_steps(sweep, move),
    )


def last_states(sampler, sweeps=25):
    def chain(key):
        def step(key, state):
            return sampler.sweep(key, state, sampler.data, sampler.prior)

        return repeat(step, key, start, sweeps)

    start = sampler.start(key_of(0))
    return jax.jit(lambda keys: jax.lax.map(chain, keys))(jax.random.split(key_of(1), CHAINS))


def z_score(draws, expected):
    return {"z": (np.mean(draws) - expected) / np.std(draws) * len(draws) ** 0.5}


def posterior_mean(factor, of=MEANS):
    """Average over μ given the observed cells, whose likelihood has a further factor."""
    weights = norm.pdf(MEANS, 0, PRIOR_SD) * norm.pdf(TABLE[:-1], MEANS).prod(0) * factor
    return np.average(of, weights=weights)


def guard(is_floored=False, interval=(np.nan, np.nan)):
    logic, limits = Logic([0.0], 0.0), np.full((2, *TABLE.shape), np.nan)
    limits[:, -1, 0] = interval
    circuit = logic.circuit([logic.line(-np.ones(1), 0) if is_floored else ALWAYS], [])
    answers = Answers(*np.zeros((2, len(TABLE), 0), bool), np.zeros(0, bool))
    starts = np.zeros((len(TABLE), 0), int), np.nan_to_num(TABLE, nan=2.0)
    return Guard(AS_THEY_ARE, circuit, TABLE, limits, answers, *starts)


def test_moves_alone_keep_a_gap_within_its_interval_but_cannot_truncate():
    states = last_states(constrain(tiny(), guard(interval=(1.5, 4)), 0)).inner
    assert (states.values[:, -1] >= 1.5).all()
    chances = norm.cdf(4 - MEANS) - norm.cdf(1.5 - MEANS)
    assert not too_far(z_score(states.mean, posterior_mean(chances)))
    assert too_far(z_score(states.mean, posterior_mean(1)))
    with pytest.raises(ValueError, match="has `ruled`"):
        constrain(tiny(), guard(is_floored=True), 1)


def test_fresh_rows_and_a_step_that_counts_them_truncate_the_model_to_a_floor():
    def fit(key, state, data, prior, rejected):
        return draw_mean(key, state, data, rejected=rejected), rejected.rows

    def fresh(state, data):
        return lambda key, owners: state.mean + jax.random.normal(key, (len(owners), 1))

    def fresh_cells(state, data, rows, owners):
        return jnp.zeros((len(rows), 0), int), rows

    steps = RuledSteps(Partial(fit), None, *map(Partial, (move, fresh, fresh_cells)))
    states = last_states(constrain(replace(tiny(), ruled=steps), guard(is_floored=True), 16))
    means = states.inner.inner.mean
    assert not too_far(z_score(means, posterior_mean(norm.cdf(MEANS) ** -3)))
    assert too_far(z_score(means, posterior_mean(norm.cdf(MEANS))))  # if the gap alone kept it


def test_a_rows_density_lets_editing_weigh_a_suspect_cell():
    def mixture(state, data):
        normal = state.mean.reshape(1, 1, 1), jnp.ones((1, 1, 1))
        return Mixture(jnp.zeros((1, 1)), jnp.zeros((0, 1)), *normal, LevelDesign(()))

    def read(state):
        labels = jnp.zeros(len(state.values), jnp.int32)
        return labels, labels, *codes_and_values(state, None), None

    def write(key, state, data, indices, rows):
        return state._replace(values=state.values.at[indices].set(rows.values))

    steps = EditedSteps.of(
        rows=draw_gaps, parameters=draw_mean, mixture=mixture, read=read, write=write
    )
    report, odds = np.array([[2.6]]), np.array([[0.4]])
    known = np.zeros((1, 0), np.int32), report, report, odds, np.array(1.0)
    reports = Reports(*known, AS_THEY_ARE, guard().circuit)
    states = last_states(edit(replace(tiny(), editing=steps), np.array([3]), reports))
    wrong, right = 0.4 * float(jnp.exp(WRONG_VALUE.log_prob(2.6))), norm.pdf(2.6, MEANS)
    expected = posterior_mean(wrong + right, of=wrong / (wrong + right))
    assert not too_far(z_score(states.is_wrong.ravel(), expected))
    assert not too_far(z_score(states.inner.mean, posterior_mean(wrong + right)))


def test_moves_let_an_analysis_weigh_the_gaps_of_its_covariate():
    """With y = 2x + N(0, 1) and μ = ½, a row with y = 3 has x ~ N(1.3, 1/5)."""
    gaps, line = np.full((CHAINS, 1), np.nan), np.array([[-1.0, 1.0]])
    identity = Interpolants.through(line, line)
    equations = Equations.of([], [[], []])._without([0, 1])
    held = np.zeros((CHAINS, 0), int), np.tile([0.0, 3.0], (CHAINS, 1))
    regressions = SequentialRegressionGibbs(*held, equations).sampler
    readings = Readings(np.zeros((0, 1)), np.array([0]), identity, np.zeros((2, 1, 1)))
    slope = Terms(np.array([[1]]), np.eye(1))
    design = AnalysisDesign(
        readings, (Factor(column(0)),), (None,), slope, None, number(0), np.zeros(2)
    )
    rows = np.zeros(CHAINS, int), np.zeros(1, bool)
    outcome = Outcome(design, Normal(np.array(1)), np.zeros((2, 1)), *rows)
    translation = Translation(
        *(NOTHING, NOTHING, np.zeros((0, 1)), np.array([0]), np.array([0]), identity),
        *(np.inf * line.T[..., None], np.array([-1]), np.zeros((1, 1))),
        is_gap=np.tile([[True], [False]], CHAINS),
    )
    sampler = analyse(regressions, outcome, tiny(gaps), translation)
    state = sampler.start(key_of(0))
    state = state._replace(analysis=state.analysis._replace(fixed_effects=np.array([2.0])))
    drawn = sampler.cells(jax.jit(sampler.fill)(key_of(1), state, sampler.data))[1][:, 0]
    assert not too_far(z_score(drawn, 1.3))
    assert not too_far(z_score((drawn - 1.3) ** 2, 0.2))

"""The three exactness tests of editing within the chain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

from imputax.models import LatentClassPrior
from imputax.models._blocks.layout import LevelDesign
from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import Logic
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._constraints.reporting import sample_reports
from imputax.samplers import LatentClassGibbs
from imputax.samplers._constraints.editing import (
    Mixture,
    Reports,
    TrueRows,
    draw_labels,
    edit_rows,
    log_weights,
)
from imputax.samplers._core.random import repeat
from imputax.samplers._wrappers import editing
from tests.exactness import assert_differ_by_a_constant, key_of, too_far

pytestmark = pytest.mark.usefixtures("x64")
# One binary column; two parts, of which the second is modelled as a logarithm; and their total.
LINES = Transform.stacked([*map(Transform.line, [1, 0, 2], [1.5, 0.6, 2], [0, 1e6, 0])])
SOURCES, BALANCES = ([0, 1, -1], [-1] * 3), ([2], [[-1.0, -1.0, 1.0]], [0.0])
RECORDING = jax.tree.map(
    jnp.asarray, RecordedAmounts(*map(np.array, SOURCES), LINES, *map(np.array, BALANCES))
)
MODEL = Mixture(
    jnp.log(jnp.array([[0.4, 0.1], [0.2, 0.3]])),
    jnp.log(jnp.array([[0.8, 0.3], [0.2, 0.7]])),
    jnp.asarray(np.random.default_rng(0).normal(0, 0.5, (2, 3, 2))),
    jnp.array([[[1.3, 0], [-0.8, 1.5]], [[0.8, 0], [0.3, 1.0]]]),
    LevelDesign((2,)),
)
ODDS = jnp.array([0.5, 0.3, 0.6, 0.4])


def circuit():
    """The balance, and that the first part is at most two at the second level."""
    logic = Logic([1e-12] * 3, 1e-12)
    balance = [logic.line(sign * np.array([1.0, 1, -1]), 0) for sign in (1, -1)]
    capped = logic.either([logic.among(0, np.array([True, False])), logic.line(np.eye(3)[0], 2)])
    return logic.circuit([logic.every([*balance, capped])], [0])


def reports_of(codes, amounts, odds=ODDS):
    odds = jnp.broadcast_to(odds, (len(codes), 4))
    return Reports(
        codes, amounts, RECORDING.values_of(amounts), odds, jnp.array(1e-9), RECORDING, circuit()
    )


def true_rows(count, seed):
    """Rows of the mixture that meet the rule, by rejection."""
    rng = np.random.default_rng(seed)
    classes, components = np.divmod(rng.choice(4, count, p=np.exp(MODEL.pair_logits).ravel()), 2)
    codes = (rng.random(count) < np.exp(MODEL.level_log_probs)[1, classes]).astype(np.int32)
    means = (
        np.asarray(MODEL.coefficients)[components, 0]
        + np.asarray(MODEL.coefficients)[components, 1 + codes]
    )
    noise = np.linalg.solve(
        np.asarray(MODEL.precision_trils).mT[components], rng.normal(size=(count, 2, 1))
    )
    values = jnp.asarray(means + noise[..., 0])
    amounts = RECORDING.amounts(codes[:, None], values)
    allowed = np.asarray(circuit().evaluate(codes[None], amounts.T)[0])
    cells = classes.astype(np.int32), components.astype(np.int32), codes[:, None], values, amounts
    return [jnp.asarray(each)[allowed] for each in cells]


@jax.jit
def moved(key, rows, reports):
    def step(key, rows):
        first, second = jax.random.split(key)
        return edit_rows(first, draw_labels(second, rows, MODEL), MODEL, reports)._replace(
            means=None
        )

    return repeat(step, key, rows, 4)


def test_edits_of_reports_drawn_from_the_model_leave_its_rows_and_a_planted_error_does_not():
    """Given the parameters the rows are independent, so each is one replicate of Geweke's test."""
    *labels, codes, values, amounts = true_rows(20_000, 0)
    standard = RECORDING.values_of(amounts)
    is_wrong, reported_codes, reported = handlers.seed(sample_reports, 0)(
        codes, standard, np.array([2]), ODDS
    )
    reported = jnp.where(is_wrong[:, 1:], RECORDING.transform.to_amounts(reported), amounts)
    usable = np.asarray(reported[:, 1] > 1e-200)  # it depends on the reports alone
    first = TrueRows(*(each[usable] for each in (*labels, codes, values, amounts, is_wrong)))

    def summaries(rows):
        cells = np.hstack([np.transpose(rows[:2]), rows.codes, np.tanh(rows.values), rows.is_wrong])
        return np.transpose([a * b for a, b in itertools.combinations_with_replacement(cells.T, 2)])

    def z_scores(odds):
        reports = reports_of(reported_codes[usable].astype(jnp.int32), reported[usable], odds)
        last = moved(key_of(1), first, reports)
        assert (last.is_wrong != first.is_wrong).any(1).mean() > 0.3
        changes = summaries(last) - summaries(first)
        return dict(enumerate(changes.mean(0) / changes.std(0) * len(changes) ** 0.5))

    assert not too_far(z_scores(ODDS))
    assert too_far(z_scores(ODDS.at[2].multiply(2)))


def test_a_rows_weight_is_its_density_over_that_of_its_proposal():
    """The total is right and the parts wrong, so one part is drawn and the other is the pivot."""
    firsts, total = np.array([-1.0, 0.2, 1.1, 1.9]), 3.0
    amounts = jnp.column_stack([firsts, total - firsts, np.full(4, total)])
    values, zeros = RECORDING.values_of(amounts)[:, :2], jnp.zeros(4, jnp.int32)
    mean = MODEL.coefficients[0, 0] + MODEL.coefficients[0, 1]
    is_wrong = jnp.tile(jnp.array([False, True, True, False]), (4, 1))
    rows = TrueRows(zeros, zeros, zeros[:, None], values, amounts, is_wrong, jnp.tile(mean, (4, 1)))
    reports = reports_of(zeros[:, None], jnp.tile(jnp.array([9.0, 7.0, total]), (4, 1)))
    order = jnp.tile(jnp.array([0.1, 0.9, 0.5]), (2, 4, 1))
    covariance = np.linalg.inv(MODEL.precision_trils[0] @ MODEL.precision_trils[0].T)
    density = stats.multivariate_normal(mean, covariance).logpdf(values) - np.log(total - firsts)
    proposal = stats.norm(mean[0], covariance[0, 0] ** 0.5).logpdf(values[:, 0])
    assert_differ_by_a_constant(
        log_weights(rows, False, order, MODEL, reports)[1], density - proposal
    )


@pytest.mark.system
def test_the_whole_chain_agrees_with_importance_sampling_from_the_prior():
    """The first two rows report a forbidden pair of levels, and one of them has a gap too."""
    reported = np.array([[1, 1, 0], [1, 1, -1], [0, 1, 0], [0, 1, 0], [1, 0, 1], [0, 0, -1]])
    odds = np.array([[0.3, 0.1, 0]] * 2)
    codes = reported.copy()
    codes[:2, :2] = -1
    inner = LatentClassGibbs(
        codes, [2, 2, 2], 2, forbidden=[[1, 1, -1]], prior=LatentClassPrior(level_shape=1)
    )
    logic = Logic([], 0)
    allowed = logic.either(logic.among(column, np.array([True, False])) for column in (0, 1))
    nothing = jax.tree.map(lambda part: part[:0], RECORDING)._replace(balances=jnp.zeros((0, 0)))
    empty = np.zeros((2, 0))
    reports = Reports(
        reported[:2],
        empty,
        empty,
        odds,
        np.array(1.0),
        nothing,
        logic.circuit([allowed], [0, 1, 2]),
    )
    sampler = editing.edit(inner.sampler, np.arange(2), reports)

    def chain(key):
        def step(key, state):
            return editing.sweep(key, state, sampler.data, sampler.prior)

        start = jax.tree.map(jnp.asarray, sampler.start(key))
        return repeat(step, key, start, 25).inner.codes[:2].ravel()

    chains = 3000
    ours = np.asarray(
        jax.jit(lambda keys: jax.lax.map(chain, keys))(jax.random.split(key_of(0), chains))
    )

    # With the parameters drawn from their prior, a table's probability sums over its true cells.
    rng, draws, cells = (
        np.random.default_rng(0),
        400_000,
        np.array([*itertools.product([0, 1], repeat=3)]),
    )
    shape, rate = sampler.prior.class_concentration
    sticks = 1 - rng.random(draws) ** (rate / (rng.gamma(shape, size=draws) + 1e-300))
    ones = rng.random((draws, 2, 1, 3))
    by_class = np.where(cells, ones, 1 - ones).prod(3) * ~(cells[:, :2] == 1).all(1)
    chances = sticks[:, None] * by_class[:, 0] + (1 - sticks[:, None]) * by_class[:, 1]
    chances /= chances.sum(1, keepdims=True)
    row_odds = np.vstack([odds, np.zeros((4, 3))])[:, None]
    fits = np.where(reported[:, None] < 0, 1, (cells == reported[:, None]) + row_odds / 2).prod(2)
    by_row = chances @ fits.T
    weights = by_row.prod(1) / by_row.prod(1).sum()
    theirs = np.concatenate(
        [weights @ (chances * fits[k] / by_row[:, k, None]) @ cells for k in (0, 1)]
    )
    varies = ours.std(0) > 0
    errors = ours.std(0)[varies] * (1 / chains + (weights**2).sum()) ** 0.5
    assert varies.sum() == 5
    assert not too_far(dict(enumerate((ours.mean(0) - theirs)[varies] / errors)))

"""Exactness 2: each block's density differs from the model's by a constant.

Where a step integrates something out, the test does so to the model's density by its own route.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from imputax.models import MixedMixturePrior
from imputax.models._mixed_mixture.model import wishart_settings
from imputax.samplers import MixedMixtureGibbs
from imputax.samplers._blocks import components as _components
from imputax.samplers._blocks import covariances as _covariances
from imputax.samplers._blocks import gaussian as _gaussian
from imputax.samplers._blocks import regression as _regression
from imputax.samplers._blocks import sticks as _sticks
from imputax.samplers._core.arrays import tally
from imputax.samplers._mixed_mixture import parameter_steps as parameters
from imputax.samplers._mixed_mixture import row_steps as rows
from imputax.samplers._mixed_mixture.state import MixedMixtureState
from tests.exactness import assert_differ_by_a_constant, joint, key_of, narrow, simulate

PRIOR = MixedMixturePrior(
    cluster_concentration=(6, 3),
    class_concentration=(8, 3),
    component_concentration=(9, 4),
    coefficient_precision=(4, 2),
    mean_coefficient_variance=0.7,
    covariance_df=5,
    scale_df=6,
    scale=0.4,
)
BOUNDS, ROWS, Q = (2, 3, 4), 7, 3
POINTS = range(4)


class Problem:
    """A state whose last component is empty. Row 0 lacks two of its numeric cells."""

    def __init__(self):
        values = np.zeros((ROWS, Q))
        values[0, [0, 2]] = np.nan
        kernel = MixedMixtureGibbs(
            np.zeros((ROWS, 2), int), values, (2, 3), BOUNDS, interactions=[(0, 1)], prior=PRIOR
        )
        draw = jax.jit(lambda key: narrow(simulate(kernel.model, key)))
        self.others = [MixedMixtureState(**draw(key_of(point))) for point in POINTS]
        self.state = MixedMixtureState(**draw(key_of(9)))._replace(
            components=jnp.arange(ROWS, dtype=jnp.int32) % 3
        )
        self.data = kernel.sampler.data
        self._joint = jax.jit(lambda state: joint(kernel.model, state._asdict()))

    def joint(self, **changes):
        return float(self._joint(self.state._replace(**changes)))

    def along(self, site):
        """Some values of one site, and the model's density at each."""
        values = [getattr(other, site) for other in self.others]
        return values, np.array([self.joint(**{site: value}) for value in values])

    def row(self, **labels):
        """The changes that give row 0 these labels."""
        return {name: getattr(self.state, name).at[0].set(value) for name, value in labels.items()}


@pytest.fixture(scope="module")
def problem(x64):
    return Problem()


def test_level_probabilities(problem):
    shapes = np.asarray(parameters.level_probs_conditional(problem.state, problem.data, PRIOR))
    values, expected = problem.along("level_log_probs")
    assert_differ_by_a_constant([(shapes * value).sum() for value in values], expected)


@pytest.mark.parametrize(("level", "labels"), [("class", "classes"), ("component", "components")])
def test_sticks_and_their_concentration(problem, level, labels):
    state, site = problem.state, f"{level}_sticks"
    sticks, concentration = getattr(state, site), getattr(state, f"{level}_concentration")
    tails = _sticks.tails_of(
        tally((2, sticks.shape[1] + 1), state.clusters, getattr(state, labels))
    )

    def conditional(logits, concentration):
        a, b = _sticks.stick_conditional(concentration, tails)
        taken, left = special.log_expit(logits), special.log_expit(-logits)
        return (a * taken + b * left - special.betaln(a, b)).sum()

    values, expected = problem.along(site)
    assert_differ_by_a_constant([conditional(value, concentration) for value in values], expected)

    # p(β | labels) = p(β, sticks | labels) / p(sticks | β, labels), at any sticks.
    values, expected = problem.along(f"{level}_concentration")
    prior = getattr(PRIOR, f"{level}_concentration")
    assert_differ_by_a_constant(
        [_sticks.concentration_log_density(value, tails, 0, prior) for value in values],
        expected + [np.log(value) - conditional(sticks, value) for value in values],
    )


def test_coefficient_precision(problem):
    state = problem.state
    ones = problem.data.design.ones_of(state.codes.T)
    counts = tally(state.coefficients.shape[:2], state.components, ones)
    shape, rate = parameters.coefficient_precision_conditional(state, counts, PRIOR)
    values, expected = problem.along("coefficient_precision")
    unused = np.asarray(state.coefficients - state.mean_coefficients)[np.asarray(counts) == 0]
    assert_differ_by_a_constant(
        [dist.Gamma(shape, rate).log_prob(value).sum() for value in values],
        expected - [stats.norm.logpdf(unused, 0, value**-0.5).sum() for value in values],
    )


@pytest.mark.parametrize("term", range(4))
def test_a_term_of_the_coefficients_with_its_mean(problem, term):
    state, design = problem.state, problem.data.design
    in_term = np.flatnonzero(design.cells.owner == term)
    cell = design.cell_of(state.codes.T)[term]
    counts = tally((BOUNDS[2], len(in_term)), state.components, cell)[..., None].astype(float)
    without = state._replace(coefficients=state.coefficients.at[:, in_term].set(0))
    sums = jnp.zeros((BOUNDS[2], len(in_term), Q)).at[state.components, cell]
    sums = sums.add(rows.residuals_of(without, problem.data))
    basis = _regression.find_basis(state.coefficient_precision, state.precision_trils)
    precision, shift = _regression.mean_conditional(basis, counts, sums, 0.7)

    def conditional(mean, coefficients):
        centre, tightness = _regression.coefficient_conditional(basis, counts, sums, mean)
        first = (mean * shift).sum() - jnp.einsum("ci,cij,cj", mean, precision, mean) / 2
        return first - (tightness * (basis.into(coefficients) - centre) ** 2).sum() / 2

    points = [
        (other.mean_coefficients[in_term], other.coefficients[:, in_term])
        for other in problem.others
    ]
    expected = [
        problem.joint(
            mean_coefficients=state.mean_coefficients.at[in_term].set(mean),
            coefficients=state.coefficients.at[:, in_term].set(coefficients),
        )
        for mean, coefficients in points
    ]
    assert_differ_by_a_constant([conditional(*point) for point in points], expected)


def test_covariances_and_their_shared_scale(problem):
    state = problem.state
    sizes = tally(BOUNDS[2:], state.components)
    settings, residuals = wishart_settings(PRIOR, Q), rows.residuals_of(state, problem.data)
    scale_df, dfs = _covariances.covariance_dfs(sizes, settings)

    rates = _covariances.covariance_rates(state.scale_tril, residuals, state.components, BOUNDS[2])
    wishart = dist.WishartCholesky(dfs, rate_matrix=rates)
    values, expected = problem.along("precision_trils")
    assert_differ_by_a_constant([wishart.log_prob(value).sum() for value in values], expected)

    rate = _covariances.scale_rate(state.precision_trils, sizes, settings)
    wishart = dist.WishartCholesky(scale_df, rate_matrix=rate)
    values, expected = problem.along("scale_tril")
    df, empty = wishart_settings(PRIOR, Q)[0], state.precision_trils[-1]
    unused = [dist.WishartCholesky(df, rate_matrix=v @ v.T).log_prob(empty) for v in values]
    assert_differ_by_a_constant([wishart.log_prob(v) for v in values], expected - np.array(unused))


def test_missing_values(problem):
    state, cells = problem.state, np.array([0, 2])
    residuals = rows.residuals_of(state, problem.data)[:1]
    precision, shift = _gaussian.missing_conditional(
        _gaussian.gram(state.precision_trils), state.components[:1], residuals, cells[None]
    )
    means = (state.values[0] - residuals[0])[cells]
    points = [other.values[0, cells] for other in problem.others]
    assert_differ_by_a_constant(
        [(e := point - means) @ shift[0] - e @ precision[0] @ e / 2 for point in points],
        [problem.joint(values=state.values.at[0, cells].set(point)) for point in points],
    )


def test_clusters(problem):
    state = problem.state
    logits = rows.cluster_logits(
        state.classes, state.components, rows.tabulate(state, problem.data)
    )
    expected = [problem.joint(**problem.row(clusters=cluster)) for cluster in range(2)]
    assert_differ_by_a_constant(logits[0], expected)


def test_classes_with_the_cluster_integrated_out(problem):
    state, data = problem.state, problem.data
    tables = rows.tabulate(state, data)
    logits = rows.class_logits(state.codes, state.components, tables.pair_logits.T, data, tables)
    expected = [
        special.logsumexp([problem.joint(**problem.row(clusters=z, classes=s)) for z in range(2)])
        for s in range(3)
    ]
    assert_differ_by_a_constant(logits[0], expected)


def test_components_with_the_cluster_and_missing_values_integrated_out(problem):
    state, data = problem.state, problem.data
    logits = _components.component_logits(
        _components.Whitened.of(rows.as_regressions(state, data, rows.tabulate(state, data))),
        data.patterns.of_row[:1],
        state.classes,
        data.design.ones_of(state.codes.T),
        state.values,
    )
    expected = np.zeros((2, 4))
    for cluster, component in itertools.product(range(2), range(4)):
        changes = problem.row(clusters=cluster, components=component)
        residual = rows.residuals_of(state._replace(**changes), data)[0]
        covariance = np.linalg.inv(_gaussian.gram(state.precision_trils[component]))
        whole = stats.multivariate_normal.logpdf(residual, cov=covariance)
        seen = stats.norm.logpdf(residual[1], scale=covariance[1, 1] ** 0.5)
        expected[cluster, component] = problem.joint(**changes) - whole + seen
    assert_differ_by_a_constant(logits[0], special.logsumexp(expected, 0))


def test_the_state_has_exactly_the_models_sites(problem):
    assert np.isfinite(problem.joint())
    kernel = MixedMixtureGibbs([[0], [-1]], [[0.5], [np.nan]], [2], (2, 2, 2))
    sites = jax.eval_shape(lambda: simulate(kernel.model, key_of(0)))
    state = jax.eval_shape(kernel.init, key_of(0)).z
    assert {k: v.shape for k, v in state.items()} == {k: v.shape for k, v in sites.items()}

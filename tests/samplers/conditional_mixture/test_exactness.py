"""The conditional mixture's three exactness tests, with locations that move."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

from imputax.models import ConditionalMixturePrior, Fixed
from imputax.models._conditional_mixture.neighbourhoods import all_claims, local_log_weights
from imputax.samplers import ConditionalMixtureGibbs
from imputax.samplers._blocks import regression as _regression
from imputax.samplers._conditional_mixture import local_process as _local_process
from imputax.samplers._conditional_mixture import steps as steps
from imputax.samplers._conditional_mixture.level_regression import row_log_probs
from imputax.samplers._conditional_mixture.state import ConditionalMixtureState
from imputax.samplers._core.random import uniform
from tests.exactness import (
    assert_differ_by_a_constant,
    geweke,
    joint,
    key_of,
    mean_and_error,
    narrow,
    simulate,
    too_far,
)

PRIOR = ConditionalMixturePrior(
    component_concentration=(4, 3),
    level_shape=0.7,
    variance_shape=4,
    intercept_scale=1.5,
    slope_scale=1.0,
    largest_variance=0.5,
    mean_coefficient_variance=0.3,
    covariance_df=6,
    scale_df=7,
    scale=0.4,
)
# A nominal, an ordinal and a numeric column. The radius leaves some rows without a neighbour.
FIXED = Fixed(
    codes=[[0, 0], [0, 1], [1, 2], [1, 1], [0, 0], [0, 2], [0, 1]],
    values=[[-1.0], [0.2], [1.0], [0.4], [-0.6], [0.9], [0.0]],
    levels=[2, 3],
    radius=0.4,
    ordinal=[1],
    weights=[1, 2, 1.5],
)
GAPS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [0, 0, 0], [1, 1, 0]], bool)
CUTOFFS, GRID = [[-0.5, 0.8]], 0.5


LEARNED = replace(PRIOR, mean_coefficient_variance=None)
EXTENDED = {"prior": LEARNED, "nominal_regression": True, "interactions": [(0, 1), (1, 2)]}


def make_kernel(prior=PRIOR, **settings):
    codes, values, ranks = np.split(GAPS, 3, 1)
    given = (np.where(codes, -1, 0), np.where(values, np.nan, 0), [3], FIXED, 4)
    return ConditionalMixtureGibbs(
        *given,
        ranks=np.where(ranks, -1, 0),
        cutoffs=CUTOFFS,
        prior=prior,
        rounding=GRID / 2,
        **settings,
    )


def claims_of(data, locations):
    return all_claims(data.space, data.space.place(data.locations), locations)


def summarise(sites, data):
    state = ConditionalMixtureState(**{"ranks": None} | sites)
    claims, assigned = claims_of(data, state.locations), (state.components, np.arange(7))
    white = jnp.einsum(
        "rab,ra->rb", state.precision_trils[assigned[0]], steps.residuals_of(state, data)
    )
    extended = {}
    if state.level_slopes is not None:
        shifts = state.level_slopes @ data.regression.design
        logs = row_log_probs(state.level_log_probs, state.components, shifts, data.nominal)
        extended = {
            "slopes": state.level_slopes[:, ::2],
            "slope sizes": (state.level_slopes**2).mean(0),
            "own probability": jnp.exp(logs[state.codes[:, 0], assigned[1]]),
            "level probabilities": jnp.exp(2 * state.level_log_probs).mean(1),
            "term scales": jnp.log(state.term_scales),
        }
    return extended | {
        "concentration": jnp.log(state.component_concentration)[None],
        "sticks": jnp.tanh(state.component_sticks / 2),
        "locations": state.locations,
        "neighbours": (claims < 0).sum(1),
        "own weight": jnp.exp(local_log_weights(claims, state.component_sticks)[assigned]),
        "labels": state.components,
        "own level": jnp.exp(state.level_log_probs[state.codes[:, 0], assigned[0]]),
        "tau": jnp.log(state.coefficient_precision),
        "mean sizes": jnp.tanh(state.mean_coefficients**2).mean(1),
        "spreads": jnp.tanh((state.coefficients - state.mean_coefficients) ** 2).mean((0, 2)),
        "scale": jnp.tanh(state.scale_tril[np.tril_indices(2)] / 2),
        "precisions": jnp.tanh(state.precision_trils[:, *np.tril_indices(2)] / 2).mean(0),
        "values": jnp.tanh(state.values),
        "fit": jnp.tanh(white**2),
    }


def with_drawn_cells(data, sites):
    """The data, if the observed cells were those that the model has just drawn."""
    ranks = (sites["values"][:, 1:] > jnp.array(CUTOFFS)).sum(1)
    recorded = GRID * jnp.round(sites["values"][:, 0] / GRID)
    low, high = (
        jnp.where(GAPS.T[1:], sign * jnp.inf, jnp.stack([recorded + sign * GRID / 2, cutoffs]))
        for sign, cutoffs in ((-1, data.cutoffs[0, ranks]), (1, data.cutoffs[0, ranks + 1]))
    )
    return data._replace(
        codes=jnp.where(GAPS[:, :1], -1, sites["codes"]),
        intervals=data.intervals._replace(low=low, high=high),
    )


@pytest.mark.system
def test_sweeps_with_a_nominal_regression_leave_the_prior_unless_it_is_not_normalised(x64):
    kernel, right = make_kernel(**EXTENDED), steps.log_normalisers

    def sweep(key, sites, planted):
        state = ConditionalMixtureState(**sites, ranks=None)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(steps, "log_normalisers", lambda *given: ~planted * right(*given))
            state = kernel.sampler.sweep(
                key, state, with_drawn_cells(kernel.sampler.data, sites), LEARNED
            )
        return {name: getattr(state, name) for name in sites}

    z_scores = geweke(
        kernel.model,
        ("codes", "values"),
        sweep,
        lambda sites: summarise(sites, kernel.sampler.data),
        replicates=6000,
        steps=6,
    )
    assert not too_far(z_scores(False))
    assert too_far(z_scores(True))


@pytest.mark.system
def test_sweeps_leave_the_prior_as_it_is_but_not_with_the_printed_update_of_the_locations(x64):
    kernel, right = make_kernel(), steps.move_locations
    assert kernel.sampler.data.intervals.columns.tolist() == [0, 1]

    def sweep(key, sites, planted):
        def as_printed(key, space, points, locations, *rest):
            """Uniform over the locations that keep a component's own rows as neighbours."""
            trial = space.spread(uniform(key, locations.shape)).astype(float)
            is_member = (
                sites["components"][kernel.sampler.data.patterns.blocks.ravel()]
                == np.arange(4)[:, None]
            )
            is_member &= kernel.sampler.data.patterns.blocks.ravel() < 7
            old, new = (all_claims(space, points, at) < 0 for at in (locations, trial))
            printed = jnp.where((old & new | ~is_member).all(1, keepdims=True), trial, locations)
            found = printed, all_claims(space, points, printed)
            exact = right(key, space, points, locations, *rest)
            return jax.tree.map(lambda a, b: jnp.where(planted, a, b), found, exact)

        data = with_drawn_cells(kernel.sampler.data, sites)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(steps, "move_locations", as_printed)
            state = kernel.sampler.sweep(
                key, ConditionalMixtureState(**sites, ranks=None), data, PRIOR
            )._asdict()
        return {name: state[name] for name in sites}

    z_scores = geweke(
        kernel.model,
        ("codes", "values"),
        sweep,
        lambda sites: summarise(sites, kernel.sampler.data),
        replicates=6000,
        steps=6,
    )
    assert not too_far(z_scores(False))
    assert any(name.startswith(("neighbours", "locations")) for name in too_far(z_scores(True)))


@pytest.fixture(scope="module")
def problem(x64):
    return make_problem(make_kernel())


def make_problem(kernel):
    draw = jax.jit(lambda key: narrow(simulate(kernel.model, key)))
    state, *others = (
        ConditionalMixtureState(**jax.device_get(draw(key_of(s))), ranks=None) for s in range(5)
    )
    density = jax.jit(lambda state: joint(kernel.model, state._asdict()))
    return (
        kernel.sampler.data,
        state,
        others,
        lambda **changes: float(density(state._replace(**changes))),
    )


def changed(array, place, value):
    array = np.array(array)
    array[place] = value
    return array


def test_sticks_and_their_concentration(problem):
    data, state, others, density = problem
    count = jax.jit(
        lambda s: _local_process.stick_counts(claims_of(data, s.locations), s.components, True)
    )
    taken, passed = map(np.asarray, count(state))
    assert taken.any()
    assert passed.any()

    def conditional(alpha, logits):
        collapsed = _local_process.concentration_log_density(
            alpha, taken, passed, PRIOR.component_concentration
        )
        sticks = special.expit(logits)
        beta = stats.beta.logpdf(sticks, 1 + taken, alpha + passed) + np.log(sticks * (1 - sticks))
        return collapsed - np.log(alpha) + beta.sum()

    points = [(other.component_concentration, other.component_sticks) for other in others]
    assert_differ_by_a_constant(
        [conditional(*point) for point in points],
        [density(component_concentration=a, component_sticks=v) for a, v in points],
    )


def test_level_probabilities(problem):
    data, state, others, density = problem
    shapes = np.asarray(jax.jit(steps.level_probs_conditional)(state, data, PRIOR))
    points = [other.level_log_probs for other in others]
    assert_differ_by_a_constant(
        [(shapes * point).sum() for point in points], [density(level_log_probs=p) for p in points]
    )


def test_the_bounded_coefficient_variances(problem):
    data, state, others, density = problem
    sizes = np.asarray(jax.jit(steps.cell_sizes)(state, data))
    shape, rate = steps.coefficient_precision_conditional(state, sizes, PRIOR)
    unused = (state.coefficients - state.mean_coefficients, (sizes == 0)[..., None])
    points = [other.coefficient_precision for other in others]
    assert_differ_by_a_constant(
        [stats.gamma.logpdf(point, shape, scale=1 / rate).sum() for point in points],
        [
            density(coefficient_precision=point)
            - (stats.norm.logpdf(unused[0], scale=point[:, None] ** -0.5) * unused[1]).sum()
            for point in points
        ],
    )
    assert density(coefficient_precision=changed(points[0], 0, 1.9)) == -np.inf


def test_the_numeric_covariates_coefficients_with_their_mean(problem):
    data, state, others, density = problem

    @jax.jit
    def conditional(mean, coefficients):
        without = state._replace(
            coefficients=jnp.asarray(changed(state.coefficients, (slice(None), -1), 0))
        )
        weighted = steps.residuals_of(without, data) * np.array(FIXED.values)
        sums = jax.ops.segment_sum(weighted, state.components, 4)[:, None]
        basis = _regression.find_basis(jnp.ones(2), state.precision_trils)
        given = (basis, steps.cell_sizes(state, data)[:, -1:, None], sums)
        spread = 1 / state.coefficient_precision[-1]
        precision, shift = _regression.mean_conditional(*given, 0.3, spread)
        centre, tightness = _regression.coefficient_conditional(*given, mean[None], spread)
        first = mean @ shift[0] - mean @ precision[0] @ mean / 2
        return first - (tightness * (basis.into(coefficients[:, None]) - centre) ** 2).sum() / 2

    points = [(other.mean_coefficients[-1], other.coefficients[:, -1]) for other in others]
    expected = [
        density(
            mean_coefficients=changed(state.mean_coefficients, -1, mean),
            coefficients=changed(state.coefficients, (slice(None), -1), coefficients),
        )
        for mean, coefficients in points
    ]
    assert_differ_by_a_constant([conditional(*point) for point in points], expected)


@pytest.mark.parametrize("extended", [False, True])
def test_a_rows_component(problem, extended):
    data, state, _, density = make_problem(make_kernel(**EXTENDED)) if extended else problem
    locations = np.tile(np.asarray(data.locations)[0], (4, 1))
    locations[1] = 1, 2, 1

    @jax.jit
    def logits(state):
        logs = steps.row_log_likelihoods(state, data, steps.as_regressions(state, data))
        weights = local_log_weights(claims_of(data, state.locations), state.component_sticks)
        return logs[:, 0] + weights[:, 0]

    found = np.asarray(logits(state._replace(locations=locations)))
    labels = [np.array([first, 0, 1, 1, 0, 1, 0], np.int32) for first in range(4)]
    expected = np.array(
        [density(locations=locations, components=labelling) for labelling in labels]
    )
    assert found[1] == expected[1] == -np.inf
    assert_differ_by_a_constant(found[[0, 2, 3]], expected[[0, 2, 3]])


def test_the_nominal_regression_agrees_with_importance_sampling():
    """With one component, it is a multinomial logit whose intercepts are a log-Dirichlet."""
    rng = np.random.default_rng(0)
    codes, draws = np.array([0, 0, 2, 1, -1, 2, 0]), 400_000
    fixed = FIXED._replace(codes=np.array(FIXED.codes)[:, :1], levels=[2], ordinal=(), weights=None)
    design = np.c_[np.ones(7), np.eye(2)[fixed.codes[:, 0]], fixed.values].T
    slopes, psi = rng.normal(size=(draws, 3, 4)), rng.dirichlet([0.7] * 3, draws)
    probs = special.softmax(np.log(psi)[..., None] + slopes @ design, 1)
    weights = probs[:, codes, np.arange(7)][:, codes >= 0].prod(1)
    weights /= weights.sum()
    each = np.c_[slopes.reshape(draws, -1), psi, probs[..., 4]]
    expected = weights @ each

    with jax.enable_x64(False):
        given = (codes[:, None], np.empty((7, 0)), [3], fixed, 1)
        kernel = ConditionalMixtureGibbs(*given, nominal_regression=True, prior=PRIOR)
        gibbs = MCMC(kernel, num_warmup=100, num_samples=40_000, progress_bar=False)
        gibbs.run(jax.random.key(0))
        sites = jax.device_get(gibbs.get_samples())
    drawn = (
        sites["level_slopes"].reshape(-1, 12),
        np.exp(sites["level_log_probs"][..., 0]),
        np.eye(3)[sites["codes"][:, 4, 0]],
    )
    means, errors = mean_and_error(np.column_stack(drawn)[None])
    errors = np.hypot(errors, np.sqrt(weights**2 @ (each - expected) ** 2))
    assert errors.max() < 0.02
    assert not too_far(dict(enumerate((means - expected) / errors)))


def test_the_posterior_agrees_with_enumeration():
    """One nominal column over an ordinal fixed one. With the sticks and ψ integrated out, every
    combination of three locations and seven labels can be listed, on a grid of α.
    """
    places, seen = np.array([0, 0, 1, 2, 3, 3, 1]), np.array([0, 0, 0, 1, 1, 1])
    alphas = np.exp(np.linspace(-5, 3, 80))
    total, sums = 0, np.zeros(5)
    for locations in itertools.product(range(4), repeat=3):
        gaps = np.abs(places[:, None] - locations)
        sets = [
            np.flatnonzero(distances <= 1) if distances.min() <= 1 else [distances.argmin()]
            for distances in gaps
        ]
        labels = np.array(list(itertools.product(*sets)))
        weights = stats.gamma.pdf(alphas, 4, scale=1 / 3) * alphas
        for h in range(2):
            taken = ((labels == h) & [neighbours[-1] != h for neighbours in sets]).sum(1)[:, None]
            passed = ((labels > h) & [h in neighbours for neighbours in sets]).sum(1)[:, None]
            weights = weights * alphas * special.beta(1 + taken, alphas + passed)
        counts = np.stack(
            [((labels[:, :6, None] == range(3)) & (seen == x)[:, None]).sum(1) for x in (0, 1)]
        )
        weights = weights * special.beta(*(0.7 + counts)).prod(1)[:, None]
        shapes = 0.7 + counts[:, np.arange(len(labels)), labels[:, 6]]
        each = (
            shapes[1] / shapes.sum(0),
            labels[:, 0] == labels[:, 2],
            locations[0] in (0, 3),
            locations[2] == 1,
        )
        total += weights.sum()
        sums += [*((weights.sum(1) * part).sum() for part in each), weights.sum(0) @ np.log(alphas)]

    with jax.enable_x64(False):
        fixed, none = Fixed(places[:, None], np.empty((7, 0)), [4], 1 / 3, [0]), np.empty((7, 0))
        kernel = ConditionalMixtureGibbs(
            np.append(seen, -1)[:, None], none, [2], fixed, 3, prior=PRIOR
        )
        gibbs = MCMC(kernel, num_warmup=100, num_samples=60_000, progress_bar=False)
        gibbs.run(jax.random.key(0))
        sites = jax.device_get(gibbs.get_samples())
    drawn = (
        sites["codes"][:, 6],
        sites["components"][:, 0] == sites["components"][:, 2],
        np.isin(sites["locations"][:, 0], (0, 3)),
        sites["locations"][:, 2] == 1,
        np.log(sites["component_concentration"]),
    )
    means, errors = mean_and_error(np.column_stack(drawn)[None])
    assert errors.max() < 0.01
    assert not too_far(dict(enumerate((means - sums / total) / errors)))

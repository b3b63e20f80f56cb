"""The three exactness tests for the HCMM-LD under every kind of rule, and for skips in classes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import stats

from imputax.models import LatentClassPrior, MixedMixturePrior
from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import Logic
from imputax.models._constraints.diagram import ALLOWED, Diagram
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._mixed_mixture.constrained import CompiledRules, split_rows
from imputax.samplers import GibbsKernel
from imputax.samplers._blocks import gaussian as _gaussian
from imputax.samplers._constraints.skips import Answers
from imputax.samplers._core.chains import fill_rows
from imputax.samplers._core.random import repeat
from imputax.samplers._core.sampler import replaced
from imputax.samplers._latent_class.skips_kernel import skipping_class_sampler
from imputax.samplers._mixed_mixture import constrained_kernel as _ruled_mixture
from imputax.samplers._mixed_mixture import state as _mixed_state
from imputax.samplers._mixed_mixture.augmentation import _add, _no_rows
from imputax.samplers._mixed_mixture.constrained_kernel import (
    Completion,
    update_exposed,
)
from imputax.samplers._mixed_mixture.constrained_sampler import constrained_mixture_sampler
from imputax.samplers._mixed_mixture.kernel import update_kernels
from imputax.samplers._mixed_mixture.row_steps import residuals_of, tabulate
from tests.exactness import (
    assert_differ_by_a_constant,
    geweke,
    joint,
    key_of,
    mean_and_error,
    simulate,
    too_far,
)

pytestmark = pytest.mark.usefixtures("x64")

PRIOR = MixedMixturePrior(
    level_shape=2.0,
    coefficient_precision=(20.0, 1.0),
    mean_coefficient_variance=0.06,
    covariance_df=12,
    scale_df=20,
    scale=0.3,
)
YES, NO = np.array([False, True]), np.array([True, False])

# Codes: a filter, a kind, the first amount's spike, and a column that no rule reads. Amounts: two
# whole parts, a continuous one, a capped follow-up, and two totals.
LEVELS = (2, 3, 2, 2)
CODE_GAPS = np.array([[1, 1, 1, 1], [1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 0, 1, 0]], bool)
AMOUNT_GAPS = np.array(
    [
        [1, 1, 1, 0, 1, 1],
        [1, 1, 1, 0, 0, 0],
        [1, 1, 0, 0, 0, 1],
        [0, 1, 1, 0, 1, 1],
        [1, 1, 1, 0, 1, 0],
    ],
    bool,
)


def every_kind_of_rule():
    logic, unit = Logic([1e-12] * 6, 1e-12), np.eye(6)
    asked, kind = logic.among(0, YES), [logic.among(1, np.arange(3) == k) for k in range(3)]
    allowed = [
        logic.every([asked, kind[2]]) ^ 1,
        logic.either([kind[0] ^ 1, logic.line(unit[2], 1.2)]),
        logic.either([logic.line(unit[1], -1) ^ 1, asked]),
        logic.line(unit[2] - unit[4], 3.5),
        logic.either([asked ^ 1, logic.line(-unit[3], 0.6)]),
        logic.either([logic.among(2, NO), logic.line(-unit[0], -1)]),
    ]
    offsets, knees = [np.log(3) - 0.4, 0.5, np.log(1.5) - 0.2, 0, 0, 0], [3.0, 0, 1.5, 0, 0, 0]
    lines = Transform.stacked([*map(Transform.line, offsets, [0.9, 1.7, 1.1, 1, 1, 1], knees)])
    highs = np.array([np.inf, np.inf, np.inf, 0.8, np.inf, np.inf])
    recording = RecordedAmounts(
        sources=np.array([0, 1, 2, 3, -1, -1]),
        indicators=np.array([2, -1, -1, -1, -1, -1]),
        transform=lines._replace(step=np.array([1.0, 1, 0, 0, 1, 0]), high=highs),
        derived=np.array([4, 5]),
        balances=np.array([[-1.0, -1, 0, 0, 1, 0], [-1, 0, -2, 0, 0, 1]]),
        totals=np.zeros(2),
    )
    circuit = logic.circuit([logic.every(allowed), asked], range(4))
    return CompiledRules(jax.tree.map(jnp.asarray, recording), circuit)


def make_kernel(copies):
    code_gaps, amount_gaps = (np.tile(gaps, (copies, 1)) for gaps in (CODE_GAPS, AMOUNT_GAPS))
    unread, value_gaps = code_gaps & (np.arange(4) == 3), amount_gaps[:, :4] | (np.arange(4) == 3)
    gaps = (code_gaps & ~unread, value_gaps, amount_gaps)
    start = Completion(-1 * unread, 0.0 * value_gaps, 0.0 * amount_gaps, *gaps)
    answers = Answers(unread[:, :1], code_gaps[:, :1], np.ones(1, bool))
    return GibbsKernel(
        constrained_mixture_sampler(
            start, every_kind_of_rule(), answers, LEVELS, (2, 2, 2), prior=PRIOR
        )
    )


@pytest.fixture(scope="module")
def kernel():
    return make_kernel(1)


def observe(key, kernel, sites):
    """The state and the data, if the table is the one that the model has just drawn."""
    data, rows = kernel.sampler.data, split_rows(sites["table"], 4)
    applies, cells, answers = (
        rows["codes"][:, :1] == 1,
        data.exposed.value_gaps,
        data.exposed.answers,
    )
    refused = jax.random.uniform(key, applies.shape) < sites["blank_rates"]
    given = applies & ~(answers.open & refused)
    exposed = data.exposed._replace(
        value_gaps=jnp.where((cells == 3) & given, 4, cells), answers=answers._replace(given=given)
    )
    amounts = data.rules.recording.amounts(rows["codes"], rows["values"])
    state = kernel.sampler.sites.to_state(
        sites | {"amounts": amounts, "applies": applies, "augmented": 0.0}
    )
    return state, data._replace(exposed=exposed)


def summarise(kernel, sites):
    state = kernel.sampler.sites.to_state(
        sites | dict.fromkeys(("amounts", "applies", "augmented"))
    )
    mixture, table = state.mixture, kernel.sampler.data.table
    trils = mixture.precision_trils[mixture.components]
    white = jnp.einsum("rab,ra->rb", trils, residuals_of(mixture, table))
    return {
        "sticks": jnp.tanh(jnp.hstack([mixture.class_sticks, mixture.component_sticks]) / 2),
        "labels": jnp.stack([mixture.clusters, mixture.classes, mixture.components]).mean(1),
        "level probs": jnp.exp(mixture.level_log_probs).mean(1),
        "coefficients": mixture.coefficients.mean((0, 1)),
        "intercepts": mixture.mean_coefficients[0],
        "kind's effects": mixture.mean_coefficients[3],
        "tau": jnp.log(mixture.coefficient_precision),
        "precisions": jnp.log(jnp.diagonal(mixture.precision_trils, 0, 1, 2)).mean(0),
        "blank rate": state.blank_rates,
        "blanks and rate": (mixture.codes[:, 0] - 0.5) * (state.blank_rates - 0.5),
        "codes": mixture.codes,
        "values": jnp.tanh(mixture.values),
        "residuals": white**2,
    }


@pytest.fixture(scope="module")
def z_scores(kernel):
    draw_augmented_rows = _ruled_mixture.draw_augmented_rows

    def sweep(key, sites, planted):
        keys = jax.random.split(key)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                _ruled_mixture,
                "draw_augmented_rows",
                lambda *args: draw_augmented_rows(*args[:-1], args[-1] * (1 - planted)),
            )
            swept = kernel.sampler.sites.of_state(
                kernel.sampler.sweep(keys[1], *observe(keys[0], kernel, sites), PRIOR)
            )
        return {name: swept[name] for name in sites}

    return geweke(
        kernel.model,
        ["table"],
        sweep,
        lambda sites: summarise(kernel, sites),
        replicates=2000,
        steps=4,
    )


@pytest.mark.system
def test_sweeps_leave_the_prior_as_it_is(z_scores):
    assert not too_far(z_scores(0))


@pytest.mark.system
def test_a_fit_that_ignores_the_truncation_is_caught(z_scores):
    assert any(name.startswith("level probs") for name in too_far(z_scores(1)))


@pytest.mark.system
def test_new_rows_are_filled_from_their_distribution_given_the_parameters():
    """The start must meet the rules, so it is each row's own gaps, drawn under other parameters."""
    kernel = make_kernel(1024)
    observed = jax.jit(lambda key: observe(key_of(1), kernel, simulate(kernel.model, key)))
    (state, data), (other, _) = observed(key_of(2)), observed(key_of(3))

    @jax.jit
    def fill(key, start):
        codes = jnp.where(data.table.codes < 0, -1, start.mixture.codes)
        return kernel.sampler.fill(
            key, start, data._replace(table=data.table._replace(codes=codes))
        )

    right, wrong = (kernel.sampler.parameters(each) for each in (state, other))
    start = fill(key_of(4), replaced(state, wrong))

    def z_scores(filled):
        before, after = (
            np.column_stack([each.mixture.codes, np.tanh(each.mixture.values)])
            for each in (state, filled)
        )
        changes = (after - before).reshape(1024, -1)
        changes = changes[:, np.count_nonzero(changes, 0) >= 30]
        return dict(enumerate(changes.mean(0) / changes.std(0) * 1024**0.5))

    assert too_far(z_scores(start))
    assert not too_far(z_scores(fill(key_of(5), replaced(start, right))))


def test_the_rows_step_keeps_their_distribution_and_would_not_without_the_jacobian(monkeypatch):
    """With the parameters held, thousands of rows show an error that five would hide."""
    kernel, stretch = make_kernel(2048), RecordedAmounts.stretch
    state, data = jax.jit(lambda: observe(key_of(1), kernel, simulate(kernel.model, key_of(5))))()

    @jax.jit
    def move(planted):
        monkeypatch.setattr(
            RecordedAmounts, "stretch", lambda *args: stretch(*args) ** (1 - planted)
        )
        tables = tabulate(state.mixture, data.table)
        return repeat(
            lambda k, current: update_exposed(k, current, data, tables), key_of(3), state, 10
        )

    def z_scores(moved):
        before, after = (
            np.column_stack(
                [each.mixture.components, each.mixture.codes, np.tanh(each.mixture.values)]
            )
            for each in (state, moved)
        )
        changes = (after - before).reshape(2048, -1)
        changes = changes[:, changes.any(0)]
        assert changes.shape[1] == 5 + CODE_GAPS.sum() + AMOUNT_GAPS[:, :3].sum() + 5
        return dict(enumerate(changes.mean(0) / changes.std(0) * 2048**0.5))

    moved = move(0.0)
    assert not too_far(z_scores(moved))
    assert too_far(z_scores(move(1.0)))
    seen = ~np.tile(AMOUNT_GAPS, (2048, 1)) & (np.arange(6) != 3)
    np.testing.assert_allclose(moved.amounts[seen], state.amounts[seen], 1e-14)
    amounts = data.rules.recording.amounts(moved.mixture.codes, moved.mixture.values)
    np.testing.assert_allclose(moved.amounts, amounts, atol=1e-10)


def test_lost_rows_count_exactly_as_rows_of_the_table_would(kernel):
    """So the conditionals that test_mixed_conditionals.py holds to the model hold here too."""
    rng = np.random.default_rng(0)
    codes, values = rng.integers(0, LEVELS, (69, 4)), rng.normal(size=(69, 4))
    whole = _mixed_state.prepare(codes, values, LEVELS)
    state = _mixed_state.start(key_of(0), whole, (2, 2, 2))._replace(
        components=jnp.arange(69, dtype=jnp.int32) // 30 % 2,
        coefficients=jnp.asarray(rng.normal(size=(2, 10, 4))),
    )
    rows = ("clusters", "classes", "components", "codes", "values")
    kept = state._replace(**{name: getattr(state, name)[:5] for name in rows})
    drawn = (*state[-5:-2], whole.design.ones_of(state.codes.T).T, residuals_of(state, whole))
    lost = _add(_no_rows(state), tuple(array[5:] for array in drawn), jnp.ones(64, bool), 4, 64)
    step = jax.jit(update_kernels)
    expected, found = (
        step(key_of(1), state, whole, PRIOR),
        step(key_of(1), kept, whole, PRIOR, lost),
    )
    for name in set(state._fields) - set(rows):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_a_rows_weight_differs_from_the_models_density_by_a_constant(kernel):
    sites = simulate(kernel.model, key_of(3))
    state = kernel.sampler.sites.to_state(
        sites | dict.fromkeys(("amounts", "applies", "augmented"))
    ).mixture
    density, values = (
        jax.jit(lambda table: joint(kernel.model, sites | {"table": table})),
        [0, 0.5, 2],
    )
    residuals = residuals_of(state, kernel.sampler.data.table)

    def weight(value, hidden):
        moved = residuals.at[0, 3].add(value - state.values[0, 3])
        cells = jnp.full((5, 1), hidden)
        return _gaussian.log_marginal(state.precision_trils, state.components, moved, cells)[0]

    assert_differ_by_a_constant(
        [density(sites["table"].at[0, -1].set(value)) for value in values],
        [weight(value, 4) for value in values],
    )
    covariance = np.linalg.inv(_gaussian.gram(state.precision_trils)[state.components[0]])
    marginal = stats.multivariate_normal(cov=covariance[:3, :3]).logpdf(residuals[0, :3])
    assert weight(0.0, 3) == pytest.approx(marginal + 2 * np.log(2 * np.pi))
    assert density(sites["table"].at[0, 3:5].set(jnp.array([1, 2]))) == -np.inf


def chains_of(kernel, samples):
    mcmc = MCMC(kernel, num_warmup=100, num_samples=samples, progress_bar=False)
    mcmc.run(key_of(0))
    return jax.device_get(mcmc.get_samples())


def assert_agree(draws, quantities, weights, precision):
    """The chain's means against those of draws from the prior, weighted by the likelihood."""
    weights, quantities = weights / weights.sum(), np.column_stack(quantities)
    expected, (found, error) = weights @ quantities, mean_and_error(np.column_stack(draws)[None])
    error = np.hypot(error, np.sqrt(weights**2 @ (quantities - expected) ** 2))
    assert error.max() < precision
    assert not too_far(dict(enumerate((found - expected) / error)))


def test_the_posterior_agrees_with_importance_sampling():
    """y <= 0 where x = 0, y > 0.5 where x = 1: no move of one cell crosses. The last two rows lack
    both, and one of them answers a follow-up that is asked where x = 1.
    """
    x, y = np.array([0, 0, 0, 1, 1, 0, 1]), np.array([-0.1, -0.3, -1.2, 0.6, 1.5, -1, 1])
    logic, last = Logic([0.0], 0.0), np.arange(7)[:, None] >= 5
    one, low, high = logic.among(0, YES), logic.line(np.ones(1), 0), logic.line(np.ones(1), 0.5) ^ 1
    allowed = logic.every([logic.either([one, low]), logic.either([one ^ 1, high])])
    plain = (np.array([0]), np.array([-1]), Transform.stacked([Transform.line(0, 1)]))
    none = (np.zeros(0, int), np.zeros((0, 1)), np.zeros(0))
    recording = jax.tree.map(jnp.asarray, RecordedAmounts(*plain, *none))
    prior = MixedMixturePrior(
        level_shape=3, coefficient_precision=(20, 4), mean_coefficient_variance=0.1,
        covariance_df=10, scale_df=20, scale=0.4,
    )  # fmt: skip
    kernel = GibbsKernel(
        constrained_mixture_sampler(
            Completion(x[:, None], y[:, None], y[:, None], last, last, last),
            CompiledRules(recording, logic.circuit([allowed, one], [0])),
            Answers(x[:, None] == 1, last, np.ones(1, bool)),
            [2],
            (1, 1, 1),
            prior=prior,
        )
    )
    draws = chains_of(kernel, 12_000)

    rng, size = np.random.default_rng(0), 400_000
    share, rate, tau = rng.beta(3, 3, size), rng.random(size), rng.gamma(20, 1 / 4, size)
    cells = rng.normal(size=(3, size)) * np.sqrt(0.1 + 1 / tau)
    means, spread = (
        cells[0] + cells[1:],
        np.sqrt(0.4 * rng.chisquare(20, size) / rng.chisquare(10, size)),
    )
    shares = np.stack([1 - share, share])
    sides = shares * stats.norm.cdf([-means[0], means[1] - 0.5] / spread)
    seen = (shares[x[:5]] * stats.norm.pdf(y[:5, None], means[x[:5]], spread)).prod(0)
    blank = sides[0] + sides[1] * rate
    weights = seen * blank * sides[1] * (1 - rate) / sides.sum(0) ** 7
    beyond = stats.norm.sf(1.2, means[1], spread) / stats.norm.sf(0.5, means[1], spread)
    coefficients = draws["coefficients"][:, 0, :, 0]
    found = [
        np.exp(draws["level_log_probs"][:, 1, 0]),
        coefficients[:, :1] + coefficients[:, 1:],
        -np.log(draws["precision_trils"][:, 0, 0, 0]),
        draws["blank_rates"],
        draws["table"][:, 5, 3],
        draws["table"][:, 6, 4] > 1.2,
    ]
    expected = [share, means.T, np.log(spread), rate, sides[1] * rate / blank, beyond]
    assert_agree(found, expected, weights, precision=0.02)


def test_skips_in_latent_classes_are_filled_as_enumeration_has_it():
    """In a blank row, a cell where the follow-up applies is weighted by the blank rate."""
    rows, rate, rng = 20_000, 0.3, np.random.default_rng(0)
    codes, diagram = np.full((rows, 3), -1), Diagram.forbidding((2, 2, 2), np.array([[1, -1, 0]]))
    answers = Answers(codes[:, :1] >= 0, codes[:, :1] < 0, np.ones(1, bool))
    given = (diagram, np.full(rows, diagram.root), [diagram.nodes.table([0], YES)], answers)
    kernel = GibbsKernel(skipping_class_sampler(codes, 2, *given, LatentClassPrior()))
    probs = rng.dirichlet([2, 2], (3, 2)).swapaxes(1, 2)
    parameters = {
        "mixture.level_log_probs": np.log(probs).reshape(6, 2),
        "mixture.class_sticks": np.zeros(1),
        "blank_rates": np.array([rate]),
    }
    ((filled, _),) = fill_rows(kernel.sampler, [parameters], np.random.SeedSequence(0))
    cells = np.einsum("ak,bk,ck->abc", *probs)
    cells[1] *= [0, rate]
    counts = np.bincount(filled[:, :3] @ [4, 2, 1], minlength=8)
    allowed = cells.ravel() > 0
    assert not counts[~allowed].any()
    assert (
        stats.chisquare(counts[allowed], rows * cells.ravel()[allowed] / cells.sum()).pvalue > 0.001
    )


def test_skips_in_latent_classes_agree_with_importance_sampling():
    """The second column is asked where the first is 1. The third cannot be 0 there."""
    codes = np.array(
        [[1, 1, 1], [1, 0, 1], [0, -1, 0], [0, -1, 1], [-1, 1, -1], [-1, -1, 1], [-1] * 3]
    )
    diagram = Diagram.forbidding((2, 2, 2), np.array([[1, -1, 0]]))
    nodes, answers = diagram.nodes, Answers(codes[:, 1:2] >= 0, codes[:, :1] < 0, np.ones(1, bool))
    asked = nodes.table([0], YES)
    required = np.where(codes[:, 1] >= 0, nodes.given(asked, codes), ALLOWED)
    left = [*map(nodes.every, zip(nodes.given(diagram.root, codes), required, strict=True))]
    prior = LatentClassPrior(class_concentration=(4, 4), level_shape=1)
    draws = chains_of(
        GibbsKernel(
            skipping_class_sampler(codes, 2, diagram, np.array(left), [asked], answers, prior)
        ),
        12_000,
    )

    rng, size = np.random.default_rng(0), 400_000
    stick, rate, ones = (
        rng.beta(1, rng.gamma(4, 1 / 4, size)),
        rng.random(size),
        rng.random((3, 2, size)),
    )
    probs = np.stack([1 - ones, ones], 1)
    cells = np.einsum("kn,akn,bkn,ckn->abcn", np.stack([stick, 1 - stick]), *probs)
    cells[1, :, 0] = 0
    cells /= cells.sum((0, 1, 2))
    (no, yes), seen = cells.sum(1), cells[1, 1, 1] * cells[1, 0, 1]
    blanks = [no[1] + yes[1] * rate, no.sum(0) + yes[1] * rate]
    weights = seen * no[0] * no[1] * cells[1, 1, 1] * (1 - rate) * blanks[0] * blanks[1]
    expected = [rate, *(yes[1] * rate / blank for blank in blanks), no[0] / blanks[1]]
    found = [draws["blank_rates"], draws["codes"][:, 5:, 0], draws["codes"][:, 6, 2] == 0]
    assert_agree(found, expected, weights, precision=0.02)

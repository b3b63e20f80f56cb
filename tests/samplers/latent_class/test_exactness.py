"""The latent class model's three exactness tests, under overlapping structural zeros."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

from imputax.models import LatentClassPrior
from imputax.models._blocks.distributions import stick_log_weights
from imputax.models._constraints.diagram import ALLOWED, FORBIDDEN
from imputax.models._constraints.truncated_multinomial import masses
from imputax.models._latent_class.model import as_diagram
from imputax.samplers import LatentClassGibbs
from imputax.samplers._blocks.categorical import find_gaps
from imputax.samplers._latent_class import steps as _latent_steps
from imputax.samplers._latent_class.augmentation import draw_augmented
from imputax.samplers._latent_class.state import LatentClassState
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

LEVELS, CLASSES = (2, 4, 3, 2), 3  # no rule names the last column
STARTS = np.cumsum((0, *LEVELS[:-1]))
ZEROS = np.array([[0, 0, -1, -1], [0, 1, -1, -1], [1, 3, -1, -1], [-1, 1, 2, -1], [1, -1, 0, -1]])
PRIOR = LatentClassPrior(class_concentration=(3, 2), level_shape=0.8)
GAPS = np.array([[1, 1, 0, 0], [0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 1, 1], [0, 0, 0, 0]], bool)
CELLS = np.array(list(itertools.product(*map(range, LEVELS))), np.int32)
POSSIBLE = ~((CELLS[:, None] == ZEROS) | (ZEROS < 0)).all(2).any(1)


DIAGRAM = as_diagram(LEVELS, ZEROS)


def kernel_for(codes):
    return LatentClassGibbs(codes, LEVELS, CLASSES, forbidden=ZEROS, prior=PRIOR)


def cell_masses(sites):
    """π_k Π_j λ_jk[x_j] for every cell and class, by enumeration."""
    log_weights = stick_log_weights(sites["class_sticks"])
    return jnp.exp(sites["level_log_probs"][CELLS + STARTS].sum(1) + log_weights)


def summarise(sites):
    row_log_probs = sites["level_log_probs"][sites["codes"] + STARTS, sites["classes"][:, None]]
    return {
        "concentration": jnp.log(sites["class_concentration"])[None],
        "sticks": jnp.tanh(sites["class_sticks"] / 2),
        "level probs": jnp.exp(sites["level_log_probs"]),
        "allowed mass": jnp.log(cell_masses(sites)[POSSIBLE].sum(0) + 0.01),
        "own level probs": jnp.exp(row_log_probs),
        "classes": sites["classes"],
        "same class": (sites["classes"][:, None] == sites["classes"]).mean()[None],
        "codes": sites["codes"],
        "pairs": sites["codes"][:, :-1] * sites["codes"][:, 1:],
    }


@pytest.fixture(scope="module")
def z_scores(x64):
    # The completions of every row that can arise are worked out beforehand.
    patterns = np.where(GAPS[:, None], -1, CELLS[POSSIBLE])
    zeros = kernel_for(patterns.reshape(-1, 4)).sampler.data.zeros
    roots = np.zeros((len(GAPS), len(CELLS)), np.int32)
    roots[:, POSSIBLE] = zeros.roots.reshape(len(GAPS), -1)
    kernel = kernel_for(patterns[:, 0])
    zeros = zeros._replace(gaps=find_gaps(GAPS, DIAGRAM.nodes.order))
    right = _latent_steps.draw_augmented

    def sweep(key, sites, planted):
        cells = jnp.ravel_multi_index(sites["codes"].T, LEVELS, mode="clip")
        data = kernel.sampler.data._replace(
            codes=jnp.where(GAPS, -1, sites["codes"]),
            zeros=zeros._replace(roots=jnp.asarray(roots)[np.arange(len(GAPS)), cells]),
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                _latent_steps,
                "draw_augmented",
                lambda *given: jax.tree.map(lambda n: jnp.minimum(n, planted), right(*given)),
            )
            state = kernel.sampler.sweep(
                key, LatentClassState(**sites, augmented=0.0), data, PRIOR
            )._asdict()
        return {name: state[name] for name in sites}

    return geweke(kernel.model, ("codes",), sweep, summarise, replicates=6000, steps=8)


def test_sweeps_leave_the_prior_as_it_is(z_scores):
    assert not too_far(z_scores(np.inf))


def test_a_cap_on_the_augmented_sample_is_caught(z_scores):
    assert too_far(z_scores(5.0))


@pytest.fixture(scope="module")
def problem(x64):
    """A kernel, some states, and the model's log density."""
    model = kernel_for(np.full(GAPS.shape, -1)).model
    draw = jax.jit(lambda key: narrow(simulate(model, key)))
    states = [draw(key_of(seed)) for seed in range(4)]
    kernel = kernel_for(np.where(GAPS, -1, states[0]["codes"]))
    return kernel, states, jax.jit(lambda sites: joint(kernel.model, sites))


def test_the_model_is_the_papers_truncated_mixture(problem):
    _, (sites, *_), density = problem
    expected = np.log(np.where(POSSIBLE[:, None], cell_masses(sites), 1)[:, sites["classes"][0]])
    found = np.array([density(sites | {"codes": sites["codes"].at[0].set(c)}) for c in CELLS])
    assert_differ_by_a_constant(found[POSSIBLE], expected[POSSIBLE])
    assert (found[~POSSIBLE] == -np.inf).all()


@pytest.mark.parametrize("row", range(len(GAPS)))
def test_classes_with_the_missing_cells_integrated_out(problem, row):
    kernel, (sites, *_), density = problem
    data = kernel.sampler.data
    logits = _latent_steps.class_logits(LatentClassState(**sites, augmented=0), data)
    fitting = CELLS[((sites["codes"][row] == CELLS) | GAPS[row]).all(1)]

    def at(label, cell):
        changes = {"classes": label, "codes": cell}
        return density(sites | {name: sites[name].at[row].set(v) for name, v in changes.items()})

    expected = [
        special.logsumexp([at(label, cell) for cell in fitting]) for label in range(CLASSES)
    ]
    assert_differ_by_a_constant(logits(data.codes, data.zeros.roots)[row], expected)


def test_the_parameters_are_conjugate_but_for_the_allowed_mass(problem):
    """The augmented sample stands for that factor, (allowed mass)^−n, and is tested next."""
    kernel, states, density = problem
    sites, data = states[0], kernel.sampler.data._replace(zeros=None)
    _, sizes, counts = _latent_steps.augment(None, LatentClassState(**sites, augmented=0), data)
    found, expected = [], []
    for other in states:
        moved = sites | {name: other[name] for name in ("level_log_probs", "class_sticks")}
        sticks = dist.Beta(1, sites["class_concentration"])
        taken = special.expit(moved["class_sticks"])
        found.append(
            ((counts + 0.8) * moved["level_log_probs"]).sum()
            + sizes @ stick_log_weights(moved["class_sticks"])
            + (sticks.log_prob(taken) + np.log(taken * (1 - taken))).sum()
        )
        expected.append(density(moved) + len(GAPS) * np.log(cell_masses(moved)[POSSIBLE].sum()))
    assert_differ_by_a_constant(found, expected)


@pytest.mark.parametrize("rows", [3, 10**9])
def test_the_augmented_sample_is_the_negative_multinomial(problem, rows):
    kernel, (sites, *_), _ = problem
    zeros, draws, cells = kernel.sampler.data.zeros, 4000, np.asarray(cell_masses(sites))
    probs = jnp.exp(sites["level_log_probs"])
    sides = (cells[POSSIBLE].sum(0), cells[~POSSIBLE].sum(0))
    np.testing.assert_allclose(masses(zeros.whole, probs, ALLOWED)[-1] * cells.sum(0), sides[0])
    ahead = masses(zeros.whole, probs, FORBIDDEN)
    draw = jax.vmap(lambda key: draw_augmented(key, rows, *sides, probs, ahead, zeros.splits))
    sizes, counts = map(np.asarray, jax.jit(draw)(jax.random.split(key_of(0), draws)))

    law = stats.nbinom(rows, sides[0].sum())
    totals, jitter = sizes.sum(1), np.random.default_rng(0).random(draws)
    assert stats.kstest(law.cdf(totals) - jitter * law.pmf(totals), "uniform").pvalue > 1e-4
    # Every path tests the first column of the order, so its levels' counts are complete.
    first = DIAGRAM.nodes.order[0]
    first_counts = counts[:, STARTS[first] : STARTS[first] + LEVELS[first]]
    np.testing.assert_array_equal(first_counts.sum(1), sizes)
    shares = [
        cells[~POSSIBLE & (CELLS[:, first] == level)].sum(0) for level in range(LEVELS[first])
    ]
    expected = np.ravel(shares) / np.sum(shares) * totals.sum()
    assert stats.chisquare(first_counts.sum(0).ravel(), expected).pvalue > 1e-4


@pytest.mark.system
def test_the_posterior_agrees_with_nuts():
    codes = np.concatenate(
        [CELLS[POSSIBLE][[0, 0, 0, 1, 1, 14, 14, 14, 15, 7]], -GAPS[:4].astype(int)]
    )
    codes[-4:] = np.where(GAPS[:4], -1, CELLS[POSSIBLE][[0, 14, 7, 0]])
    fits = ((codes[:, None] == CELLS) | (codes[:, None] < 0)).all(2) & POSSIBLE
    open_cells = np.array([np.ptp(CELLS[fitting_cells], axis=0) > 0 for fitting_cells in fits])

    def marginalised():
        concentration = numpyro.sample("alpha", dist.Gamma(3, 2))
        left = numpyro.sample("left", dist.Uniform().expand((2,))) ** (1 / concentration)
        cells = jnp.array([1 - left[0], left[0] * (1 - left[1]), left[0] * left[1]])[:, None]
        for j, size in enumerate(LEVELS):
            probs = numpyro.sample(f"lambda{j}", dist.Dirichlet(jnp.full((CLASSES, size), 0.8)))
            cells = cells * probs[:, CELLS[:, j]]
        cells = cells.sum(0)
        allowed = cells[POSSIBLE].sum()
        numpyro.factor("rows", jnp.log(fits @ cells / allowed).sum())
        means = ((fits * cells) @ CELLS / (fits @ cells)[:, None])[open_cells]
        numpyro.deterministic("found", jnp.hstack([means, jnp.log(concentration), allowed]))

    with jax.enable_x64(False):
        nuts = MCMC(NUTS(marginalised), num_warmup=500, num_samples=10_000, progress_bar=False)
        nuts.run(key_of(0))
        gibbs = MCMC(kernel_for(codes), num_warmup=500, num_samples=60_000, progress_bar=False)
        gibbs.run(jax.random.key(0))
        sites = gibbs.get_samples()
        found = (
            sites["codes"][:, open_cells],
            np.log(sites["class_concentration"]),
            jax.vmap(cell_masses)(sites)[:, POSSIBLE].sum((1, 2)),
        )
        expected = nuts.get_samples(group_by_chain=True)["found"]
    assert_same_means(np.column_stack(found)[None], expected, precision=0.02)
    assert POSSIBLE[np.ravel_multi_index(np.asarray(sites["codes"]).T, LEVELS)].all()

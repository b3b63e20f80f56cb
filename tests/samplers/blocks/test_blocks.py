"""The shared random-number blocks, against their distributions."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from imputax.models._blocks.layout import Segments
from imputax.samplers import MixedMixtureGibbs, NormalMixtureGibbs
from imputax.samplers._blocks.binomial import binomial
from imputax.samplers._blocks.by_label import apply_own, scatter_matrices
from imputax.samplers._blocks.categorical import draw_levels, level_cdfs
from imputax.samplers._blocks.gaussian import draw_normal
from imputax.samplers._blocks.patterns import MOST_PATTERNS, find_patterns
from imputax.samplers._core.random import draw_index, log_gammas, uniform
from tests.exactness import key_of

DRAWS = 40_000
LEVEL = 1e-4


def test_log_gammas_follow_their_distribution_for_any_shape(x64):
    shapes = np.array([1 / 23, 0.5, 1, 3.7, 250, 2e6])
    draws = jax.jit(log_gammas)(key_of(0), jnp.tile(shapes[:, None], DRAWS))
    for shape, sample in zip(shapes, draws, strict=True):
        assert stats.kstest(special.gammainc(shape, np.exp(sample)), "uniform").pvalue > LEVEL


def test_log_gammas_neither_underflow_nor_hang():
    draws = jax.jit(log_gammas)(key_of(0), jnp.array([1e-6, np.nan, np.inf, 0, -1]))
    assert -np.inf < draws[0] < -1000
    assert np.isnan(draws[1:]).all()


def test_draw_index_follows_its_weights_and_never_takes_a_zero():
    probs = np.array([0, 0.2, 0, 0.7, 0.1, 0])
    logits = jnp.tile(jnp.log(probs)[:, None] - 500, DRAWS)
    uniforms = uniform(key_of(0), (DRAWS,)).at[:2].set(jnp.array([0, 1]))
    counts = np.bincount(draw_index(logits, uniforms), minlength=6)
    assert not counts[probs == 0].any()
    assert stats.chisquare(counts[probs > 0], DRAWS * probs[probs > 0]).pvalue > LEVEL


@pytest.mark.parametrize("column", range(3))
def test_draw_levels_follows_each_columns_probabilities(column):
    columns, rng = Segments((2, 11, 4)), np.random.default_rng(0)
    probs = [rng.dirichlet(np.full(size, 4), 2).T for size in columns.sizes]
    cdfs = level_cdfs(jnp.log(np.concatenate(probs)), columns)
    drawn = draw_levels(uniform(key_of(0), (DRAWS,)), cdfs, column, 1, columns)
    assert stats.chisquare(np.bincount(drawn), DRAWS * probs[column][:, 1]).pvalue > LEVEL


def test_patterns_hide_only_missing_cells_and_block_every_row_once():
    missing = np.random.default_rng(0).random((700, 9)) < 0.3
    patterns = find_patterns(missing)
    hidden = np.asarray(patterns.hidden)[patterns.of_row]
    assert len(patterns.hidden) == MOST_PATTERNS
    assert hidden.any()
    assert not (hidden & ~missing).any()
    blocks = np.asarray(patterns.blocks)
    real = blocks < 700
    assert sorted(blocks[real]) == list(range(700))
    assert (patterns.of_row[blocks] == patterns.of_block[:, None])[real].all()


@pytest.mark.parametrize("wide", [True, False])
def test_binomials_follow_their_distribution_for_any_count(wide):
    cases = np.array(
        [(1, 0.3), (19, 0.5), (21, 0.5), (40, 0.9), (300, 0.04), (1e6, 5e-6), (1e6, 0.6)]
    )
    cases = np.vstack([cases, (1e14, 0.2)]) if wide else cases
    with jax.enable_x64(wide):
        count, prob = jnp.tile(cases.T[..., None], 5 * DRAWS)
        draws = np.asarray(jax.jit(binomial)(key_of(0), count, prob), float)
    jitter = np.random.default_rng(0).random(5 * DRAWS)
    for (count, prob), sample in zip(cases, draws, strict=True):
        law = stats.binom(int(count), prob) if count < 1e9 else None
        if law:
            values, places = np.unique(sample, return_inverse=True)
            uniforms = law.cdf(values)[places] - jitter * law.pmf(values)[places]
        else:
            uniforms = stats.norm.cdf(sample, count * prob, (count * prob * (1 - prob)) ** 0.5)
        assert stats.kstest(uniforms, "uniform").pvalue > LEVEL


def test_binomials_at_the_edges():
    count, prob = jnp.array([[0, 0.5], [7, 0], [7, 1], [np.inf, 0.5], [7, np.nan]]).T
    np.testing.assert_array_equal(binomial(key_of(0), count, prob), [0, 0, 7, np.nan, np.nan])


@pytest.mark.parametrize("size", [1, 5, 20])
def test_draw_normal_is_the_cholesky_draw(x64, size):
    rng = np.random.default_rng(0)
    roots, (shift, noise) = rng.normal(size=(3, size, 2 * size)), rng.normal(size=(2, 3, size, 1))
    precision = roots @ roots.mT
    upper = np.linalg.cholesky(precision).mT
    expected = np.linalg.solve(precision, shift) + np.linalg.solve(upper, noise)
    found = jax.jit(draw_normal)(precision, shift[..., 0], noise[..., 0])
    np.testing.assert_allclose(found, expected[..., 0])


def test_no_sweep_gives_lapack_a_batch():
    """jaxlib can deadlock on one when chains run side by side."""
    values = np.where(np.random.default_rng(0).random((30, 40)) < 0.5, np.nan, 0)
    for kernel in (
        MixedMixtureGibbs(np.zeros((30, 1), int), values, [2], (2, 3, 4)),
        NormalMixtureGibbs(values, 3, inequalities=(np.ones((1, 40)), [1.0])),
    ):
        text = jax.jit(kernel.sample).lower(jax.eval_shape(kernel.init, key_of(0))).as_text()
        shapes = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]+)xf", text)
        assert shapes
        assert all(shape.count("x") == 1 for shape in shapes)


@pytest.mark.parametrize("columns", [3, 11])
def test_products_by_label_match_plain_loops(columns):
    rng = np.random.default_rng(0)
    labels = rng.choice(6, 203, p=[0.6, 0, 0.01, 0.19, 0.1, 0.1])
    rows, matrices = rng.normal(size=(203, columns)), rng.normal(size=(6, columns, columns))
    squares = [rows[labels == label].T @ rows[labels == label] for label in range(5)]
    found = jax.jit(scatter_matrices, static_argnums=2)(rows, labels, 5)
    np.testing.assert_allclose(found, squares, atol=1e-4)
    products = [matrices[label] @ row for label, row in zip(labels, rows, strict=True)]
    np.testing.assert_allclose(jax.jit(apply_own)(matrices, labels, rows), products, atol=1e-4)

"""Hit-and-run by itself, against rejection sampling and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from imputax.samplers import hit_and_run_init, hit_and_run_step
from imputax.samplers._blocks.truncated_normal import truncated_normal
from imputax.samplers._constraints.hit_and_run import slice_step
from tests.exactness import key_of

pytestmark = pytest.mark.usefixtures("x64")
CHAINS, LEVEL, NAN = 4000, 1e-4, np.nan
MEAN = np.array([0.3, -0.2, 0.5])
COVARIANCE = np.array([[1, 0.7, 0.2], [0.7, 1.5, -0.3], [0.2, -0.3, 0.8]])
TRIL = np.linalg.cholesky(np.linalg.inv(COVARIANCE))


def walk(start, steps, step=lambda key, state: hit_and_run_step(key, state, MEAN, TRIL)):
    """Many independent chains from each row's start: rows × chains × columns."""
    many = start._replace(
        **{
            name: jnp.repeat(getattr(start, name), CHAINS, 0)
            for name in ("points", "bounds", "axes", "dimensions")
        }
    )
    run = jax.jit(lambda state, keys: jax.lax.scan(lambda s, k: (step(k, s), None), state, keys))
    points = run(many, jax.random.split(key_of(0), steps))[0].points
    return np.reshape(np.asarray(points), (len(start.points), CHAINS, -1))


def by_rejection(row, normals, bounds, draws=400_000):
    gaps, row = np.isnan(row), np.array(row)
    slopes = COVARIANCE[gaps][:, ~gaps] @ np.linalg.inv(COVARIANCE[~gaps][:, ~gaps])
    mean = MEAN[gaps] + slopes @ (row - MEAN)[~gaps]
    covariance = COVARIANCE[gaps][:, gaps] - slopes @ COVARIANCE[~gaps][:, gaps]
    points = np.tile(row, (draws, 1))
    points[:, gaps] = np.random.default_rng(0).multivariate_normal(mean, covariance, draws)
    return points[(points @ np.transpose(normals) <= bounds).all(1)]


def assert_same_law(found, expected):
    for weights in [*np.eye(3), np.array([1, -1, 0]), np.ones(3)]:
        assert stats.ks_2samp(found @ weights, expected @ weights).pvalue > LEVEL


def test_the_truncated_normal_is_exact_anywhere():
    ends = [
        (-np.inf, np.inf),
        (-1, 0.5),
        (2.9, 3.2),
        (3.1, np.inf),
        (-np.inf, -40),
        (1e4, 1e4 + 1e-4),
    ]
    draws = jax.jit(truncated_normal)(key_of(0), *jnp.tile(np.transpose(ends)[..., None], 40_000))
    for (low, high), sample in zip(ends, draws, strict=True):
        assert stats.kstest(np.asarray(sample), stats.truncnorm(low, high).cdf).pvalue > LEVEL


@pytest.mark.parametrize("sliced", [False, True])
def test_rows_with_different_gaps_match_rejection_on_an_unbounded_region(sliced):
    region = ([[1, 1, 0], [-1, 0, 1], [0, -1, -0.5]], [0.8, 0.2, 1.0])
    rows = [[NAN, NAN, NAN], [NAN, 0.1, NAN], [0.5, NAN, 0.4], [0.1, 0.2, 0.0]]
    start = hit_and_run_init(rows, region)

    def by_slices(key, state):
        return slice_step(key, state, lambda y: -(((y - MEAN) @ TRIL) ** 2).sum(1) / 2)

    found = walk(start, 120, by_slices) if sliced else walk(start, 120)
    for row, sample in zip(rows[:3], found, strict=False):
        assert_same_law(sample, by_rejection(row, *region))
    assert (found[3] == rows[3]).all()


def test_it_mixes_in_a_thin_region():
    """A slab a millionth wide: steps in round directions would need some 1e12 to run its length."""
    found = walk(hit_and_run_init([[NAN] * 3], ([[1, -1, 0], [-1, 1, 0]], [1e-6, 0])), 60)[0]
    across = np.array([1, -1, 0])
    gain = COVARIANCE @ across / (across @ COVARIANCE @ across)
    rng = np.random.default_rng(0)
    free = rng.multivariate_normal(MEAN, COVARIANCE, 50_000)
    assert_same_law(found, free + np.outer(rng.uniform(0, 1e-6, len(free)) - free @ across, gain))


def test_a_region_far_in_the_tail():
    found = walk(hit_and_run_init([[NAN, -0.2, 0.5]], ([[-1, 0, 0]], [-50])), 1)[0, :, 0]
    spread = (TRIL @ TRIL.T)[0, 0] ** -0.5
    law = stats.truncnorm((50 - MEAN[0]) / spread, np.inf, MEAN[0], spread)
    assert stats.kstest(found, law.cdf).pvalue > LEVEL


def test_the_start_is_interior_and_finds_hidden_equalities():
    rows = [[NAN, NAN, NAN], [1, NAN, NAN], [0.25, NAN, NAN]]
    start = hit_and_run_init(rows, (-np.eye(3), np.zeros(3)), ([[1, 1, 1]], [1]))
    assert start.dimensions.tolist() == [2, 0, 1]
    np.testing.assert_allclose(start.points.sum(1), 1)
    np.testing.assert_allclose(start.points[1], [1, 0, 0], atol=1e-14)
    assert start.points[::2].min() > 0.1
    with pytest.raises(ValueError, match=r"rows \[0\] cannot"):
        hit_and_run_init([[1.1, NAN, NAN]], (-np.eye(3), np.zeros(3)), ([[1, 1, 1]], [1]))

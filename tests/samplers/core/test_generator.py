"""The generator is Philox, and the streams of derived keys are independent."""

import jax
import numpy as np
from scipy import stats

from imputax.samplers._core.generator import ROUNDS, philox
from imputax.samplers._core.random import uniform
from tests.exactness import key_of


def test_it_gives_the_published_answer_and_at_ten_rounds_that_of_jaxs_philox():
    assert ROUNDS == 7
    assert [*map(int, philox(*np.zeros((4, 1), np.uint32))[0])] == [0x5F6FB709]
    counters = np.random.default_rng(0).integers(0, 2**32, (4, 100), np.uint32)
    folded = np.bitwise_xor.reduce(np.array(philox(*counters, rounds=10)), axis=1)
    assert folded.tolist() == [0xA74D7674, 0x03FD8EDE, 0xB6E02630, 0xADD69951]  # from JAX 0.10.2


def test_the_keys_of_a_long_run_differ_and_their_draws_are_unrelated():
    def of_sweep(number):
        key = jax.random.fold_in(key_of(0), number)
        steps = jax.random.split(key, 5)
        inner = jax.vmap(jax.random.split)(steps).ravel()
        turns = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(5))
        return jax.numpy.concatenate([key[None], steps, inner, turns])

    keys = jax.jit(jax.vmap(of_sweep))(np.arange(20_000))
    words = np.asarray(jax.random.key_data(keys.ravel())).view(np.uint64)
    assert len(np.unique(words)) == keys.size
    draws = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda key: uniform(key, (4,)))))(keys), float)
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    # Every pair of draws within two successive sweeps.
    correlations = np.corrcoef(draws.reshape(10_000, -1).T)
    z = correlations[np.triu_indices(len(correlations), 1)] * 100
    assert abs(z).max() < 5
    assert abs(z.std() - 1) < 4 / (2 * len(z)) ** 0.5

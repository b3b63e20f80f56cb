"""Each kernel's sweep under weights on its rows, against its plain sweep by importance sampling."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models import Classification, Fixed, MultilevelPrior, Outcomes
from imputax.samplers import (
    ConditionalMixtureGibbs,
    GibbsKernel,
    LatentClassGibbs,
    MixedMixtureGibbs,
    MultilevelGibbs,
    NormalMixtureGibbs,
)
from imputax.samplers._blocks.patterns import find_patterns
from imputax.samplers._conditional_mixture.guarded_steps import holding_cells, move_cells
from imputax.samplers._core.random import repeat
from imputax.samplers._core.weighted import WeightedSteps
from imputax.samplers._multilevel.rejected_rows import ruled_steps
from tests.exactness import key_of, too_far

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.system]
GAP = np.nan
CODES = np.array([[0, -1], [-1, 1], [1, 1], [0, 0], [1, 2], [-1, 0]])
VALUES = np.array([[GAP, -1], [GAP, 0.8], [0.9, 1.1], [-1, -0.4], [0.2, GAP], [-0.5, 0.1]])
CHAINS, SWEEPS = 1500, 40


def multilevel():
    of_clusters = Outcomes([[0.5], [GAP], [-0.3]], [[0], [1], [-1]], levels=[2])
    clusters = Classification([0, 1, 1, 2, 2, 0], outcomes=of_clusters)
    prior = MultilevelPrior(coefficient_variance=1, latent_variance=1)
    return MultilevelGibbs(
        np.ones((6, 1)), Outcomes(VALUES, CODES, levels=[2, 3]), [clusters], prior=prior
    )


def tight_multilevel():
    sampler = multilevel().sampler
    steps = ruled_steps(sampler.data)

    def sweep(key, state, data, prior, weigh):
        keys = jax.random.split(key)
        return steps.move(keys[1], steps.fit(keys[0], state, data, prior, None)[0], data, weigh)

    return GibbsKernel(replace(sampler, moves=sampler.moves._replace(sweep=sweep)))


def conditional_mixture():
    fixed = Fixed([[0], [1]] * 3, np.linspace(-1, 1, 6)[:, None], levels=[2], radius=0.4)
    ordinal = {"ranks": CODES[:, 1:], "cutoffs": [[-0.4, 0.5]], "nominal_regression": True}
    kernel = ConditionalMixtureGibbs(CODES[:, :1], VALUES, [2], fixed, 3, **ordinal)
    complete = find_patterns(np.zeros((6, 3), bool))

    def sweep(key, state, data, prior, weigh):
        keys = jax.random.split(key)
        state = kernel.sampler.sweep(keys[0], state, holding_cells(state, data, complete), prior)
        return move_cells(keys[1], state, data, weigh)

    def cells(state, data):
        return jnp.hstack([state.codes, state.ranks]), state.values[:, :2]

    return GibbsKernel(replace(kernel.sampler, moves=WeightedSteps(sweep, None, cells, None)))


KERNELS = {
    "latent class": lambda: LatentClassGibbs(CODES, [2, 3], 3),
    "normal mixture": lambda: NormalMixtureGibbs(VALUES, 3),
    "mixed mixture": lambda: MixedMixtureGibbs(CODES, VALUES, [2, 3], (2, 3, 3), rounding=0.2),
    "multilevel": multilevel,
    "multilevel under rules": tight_multilevel,
    "conditional mixture under rules": conditional_mixture,
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_weighted_sweep_samples_the_posterior_times_the_weights(name):
    kernel = KERNELS[name]()
    steps, data, prior = kernel.sampler.moves, kernel.sampler.data, kernel.sampler.prior

    def scores(state):
        codes, values = steps.cells(state, data)
        return jnp.hstack([codes > 0, jnp.tanh(values)])

    def weigh(state):
        cells = scores(state)
        return 0.5 * cells.sum(1) - 0.6 * cells[:, 0] * cells[:, -1]

    def draws(sweep, seed):
        def chain(key):
            first, rest = jax.random.split(key)
            state = repeat(sweep, rest, kernel.sampler.start(first), SWEEPS)
            return scores(state).ravel(), weigh(state).sum()

        keys = jax.random.split(key_of(seed), CHAINS)
        return map(np.asarray, jax.jit(lambda keys: jax.lax.map(chain, keys))(keys))

    plain, logs = draws(lambda key, state: kernel.sampler.sweep(key, state, data, prior), 0)
    weighted, _ = draws(lambda key, state: steps.sweep(key, state, data, prior, weigh), 1)
    varies = plain.std(0) > 1e-9
    plain, weighted = plain[:, varies], weighted[:, varies]

    def z_scores(weights):
        weights = weights / weights.sum()
        means = weights @ plain
        variances = weights**2 @ (plain - means) ** 2 + weighted.var(0) / CHAINS
        return dict(enumerate((weighted.mean(0) - means) / variances**0.5))

    assert not too_far(z_scores(np.exp(logs - logs.max())))
    assert too_far(z_scores(np.ones(CHAINS)))

"""Each kernel's `fill` draws new rows' gaps from the model, given its parameters.

Rows are drawn from the NumPyro model, blanked at random, and filled from a fresh start. If `fill`
is exact, a filled row is distributed as it was before blanking. Under the parameters of another
draw from the prior it is not, which shows that the test can fail.
"""

import jax
import numpy as np
import pytest

from imputax import models, samplers
from imputax.samplers._core.chains import fill_rows
from imputax.samplers._multilevel.weighted_steps import codes_of
from tests.exactness import key_of, narrow, simulate, too_far
from tests.samplers.conditional_mixture import test_exactness as conditional
from tests.samplers.latent_class import test_exactness as latent_class
from tests.samplers.mixed_mixture import test_geweke as mixed
from tests.samplers.multilevel import test_exactness as multilevel
from tests.samplers.normal_mixture import test_exactness as normal
from tests.samplers.sequential_regression import test_exactness as sequential

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.system]
ROWS = 3000
FIXED = conditional.FIXED._replace(
    codes=np.resize(conditional.FIXED.codes, (ROWS, 2)),
    values=np.resize(conditional.FIXED.values, (ROWS, 1)),
)


def conditional_kernel(codes, values):
    ordinal = {"ranks": codes[:, 1:], "cutoffs": conditional.CUTOFFS}
    return samplers.ConditionalMixtureGibbs(
        codes[:, :1], values, [3], FIXED, 4, **ordinal, **conditional.EXTENDED
    )


# By name: the numbers of categorical and numeric columns, and the kernel for such a table.
KERNELS = {
    "mixed mixture": (
        (2, 2),
        lambda *table: samplers.MixedMixtureGibbs(
            *table, (2, 3), (3, 4, 3), interactions=[(0, 1)], prior=mixed.PRIOR
        ),
    ),
    "latent class": ((4, 0), lambda codes, _: latent_class.kernel_for(codes)),
    "normal mixture": (
        (0, 2),
        lambda _, values: samplers.NormalMixtureGibbs(values, 3, prior=normal.PRIOR),
    ),
    "truncated normal mixture": (
        (0, 2),
        lambda _, values: samplers.NormalMixtureGibbs(
            values, 3, inequalities=([[1, 1], [-1, 0.5]], [0.5, 1]), prior=normal.PRIOR
        ),
    ),
    "conditional mixture": ((2, 1), conditional_kernel),
    "sequential regression": (
        (1, 3),
        lambda *table: samplers.SequentialRegressionGibbs(
            *table, sequential.EQUATIONS, prior=sequential.PRIOR
        ),
    ),
}


def state_from(kernel, seed):
    """A draw from the kernel's model, as its state."""
    start = kernel.sampler.sites.of_state(kernel.sampler.start(key_of(0)))
    return kernel.sampler.sites.to_state(
        start | narrow(jax.jit(lambda: simulate(kernel.model, key_of(seed)))())
    )


def blanked(codes, values, share=0.4):
    rng = np.random.default_rng(0)
    return (
        np.where(rng.random(codes.shape) < share, -1, codes),
        np.where(rng.random(values.shape) < share, np.nan, values),
    )


def z_scores(before, after, *extra, cluster_size=1):
    """Compare the means of bounded features of the rows, and of each pair's product."""

    def features(codes, values):
        numbers = np.tanh((values - before[1].mean(0)) / before[1].std(0))
        single = np.column_stack([np.ones(len(codes)), codes == 0, codes == 1, numbers, *extra])
        first, second = np.triu_indices(single.shape[1])
        means = single.reshape(-1, cluster_size, single.shape[1]).mean(1)
        products = (single[:, first] * single[:, second]).reshape(len(means), cluster_size, -1)
        return np.hstack([products.mean(1), means[:, first] * means[:, second]])

    changes = features(*after) - features(*before)
    changes = changes[:, np.count_nonzero(changes, 0) >= 30]
    assert changes.shape[1] >= 10
    return dict(enumerate(changes.mean(0) / changes.std(0) * len(changes) ** 0.5))


@pytest.mark.parametrize("name", KERNELS)
def test_filled_rows_are_distributed_as_before_blanking(name):
    (categorical, numeric), kernel_for = KERNELS[name]
    blank = kernel_for(np.full((ROWS, categorical), -1), np.full((ROWS, numeric), np.nan))
    states = [state_from(blank, seed) for seed in (1, 2)]
    before = blank.sampler.cells(states[0])
    draws = [*map(blank.sampler.parameters, states)]
    right, wrong = fill_rows(
        kernel_for(*blanked(*before)).sampler, draws, np.random.SeedSequence(0)
    )
    extra = (FIXED.codes, FIXED.values) if name == "conditional mixture" else ()
    assert not too_far(z_scores(before, right, *extra))
    assert too_far(z_scores(before, wrong, *extra))


def test_so_are_the_rows_of_new_clusters_with_their_effects_and_covariances():
    """Each school has two pupils with two rows each, and each pupil has a column."""
    pupils, time = np.arange(ROWS) // 2, np.resize([-1.0, 1.0], ROWS)

    def kernel_for(codes, values):
        of_pupils = models.Outcomes(values[::2, 1:])
        return samplers.MultilevelGibbs(
            np.c_[np.ones(ROWS), time],
            models.Outcomes(values[:, :1], codes, [3, 3], [1]),
            [
                models.Classification(pupils, outcomes=of_pupils),
                models.Classification(pupils // 2, slopes=time),
            ],
            nesting=[(0, 1)],
            random_covariances=1,
            prior=multilevel.LEARNED,
        )

    blank = kernel_for(np.full((ROWS, 2), -1), np.full((ROWS, 2), np.nan))
    states = [state_from(blank, seed) for seed in (1, 2)]
    before = blank.sampler.cells(states[0])
    assert (before[0] == codes_of(states[0][0], blank.sampler.data.layers[0]).T).all()
    draws = [
        {
            path: array
            for path, array in blank.sampler.parameters(state).items()
            if "factors" not in path
        }
        for state in states
    ]
    right, wrong = fill_rows(
        kernel_for(*blanked(*before)).sampler, draws, np.random.SeedSequence(0)
    )
    assert not too_far(z_scores(before, right, time, cluster_size=4))
    assert too_far(z_scores(before, wrong, time, cluster_size=4))

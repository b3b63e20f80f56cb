"""The checks that hold each sampler to its NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import log_density

from imputax.samplers._core.random import GENERATOR

# Among 200 z-scores, one exceeds this by chance less than once in 100 seeds.
Z_LIMIT = 4.1


def key_of(seed):
    return jax.random.key(seed, impl=GENERATOR)


def simulate(model, key, given=None):
    """A draw of the model's sites, with those in `given` held."""
    trace = handlers.trace(handlers.substitute(handlers.seed(model, key), given or {})).get_trace()
    return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}


def joint(model, sites):
    return log_density(model, (), {}, sites)[0]


def geweke(model, table_sites, sweep, summarise, *, replicates, steps):
    """Geweke's test, as a function of `sweep`'s extra argument that gives a z-score a summary.

    Each replicate starts from the prior, then alternates a sweep with a fresh table from the
    model. If the sweep is exact the last state is a prior draw too. Replicates are independent,
    so the z-scores of (last − first) need no allowance for autocorrelation.
    """

    def replicate(key, extra):
        def step(sites, key):
            keys = jax.random.split(key)
            held = {name: value for name, value in sites.items() if name not in table_sites}
            fresh = simulate(model, keys[0], held)
            sites = sites | {name: fresh[name].astype(sites[name].dtype) for name in table_sites}
            return sweep(keys[1], sites, extra), None

        keys = jax.random.split(key, steps + 1)
        first = narrow(simulate(model, keys[0]))
        last, _ = jax.lax.scan(step, first, keys[1:])
        both = jax.vmap(summarise)(jax.tree.map(lambda *pair: jnp.stack(pair), first, last))
        return jax.tree.map(lambda pair: jnp.diff(pair.astype(float), axis=0).ravel(), both)

    run = jax.jit(lambda keys, extra: jax.lax.map(lambda key: replicate(key, extra), keys))

    def z_scores(extra, seed=0):
        changes = run(jax.random.split(key_of(seed), replicates), extra)
        return {
            f"{name}[{index}]": np.mean(change) / np.std(change) * replicates**0.5
            for name, table in changes.items()
            for index, change in enumerate(np.asarray(table).T)
        }

    return z_scores


def narrow(sites):
    """Labels and codes in the 32 bits that the kernels use."""
    return {
        name: value.astype(jnp.int32 if jnp.issubdtype(value.dtype, jnp.integer) else float)
        for name, value in sites.items()
    }


def too_far(z_scores):
    """The z-scores beyond the limit. NaN is among them: a summary that never moves is a fault."""
    return {name: round(float(z), 1) for name, z in z_scores.items() if not abs(z) < Z_LIMIT}


def assert_differ_by_a_constant(first, second):
    first, second = np.asarray(first), np.asarray(second)
    assert np.ptp(first) > 0.1, "the points are too alike to tell two densities apart"
    np.testing.assert_allclose(first - first[0], second - second[0], atol=2e-4, rtol=1e-5)


def mean_and_error(draws):
    """The mean of a chains × draws × quantities array, and its Monte Carlo error.

    Autocorrelations miss a faint, slow drift between modes. The spread of many chains shows it.
    """
    draws = np.asarray(draws, float)
    within = draws.std((0, 1)) / np.sqrt(effective_sample_size(draws))
    between = draws.mean(1).std(0) / np.sqrt(max(len(draws) - 1, 1))
    return draws.mean((0, 1)), np.maximum(within, between)


def assert_same_means(first, second, precision):
    """Two samplers agree within Monte Carlo error, and that error is small enough to matter."""
    (one, one_error), (two, two_error) = mean_and_error(first), mean_and_error(second)
    error = np.hypot(one_error, two_error)
    assert error.max() < precision
    assert not too_far(dict(enumerate((one - two) / error)))

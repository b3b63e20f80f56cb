"""Exactness 3: under NumPyro's own MCMC, in single precision, the kernel agrees with NUTS.

The marginalised model is written afresh here, from the paper's (21), in the usual parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS

from imputax.models import MixedMixturePrior
from imputax.samplers import MixedMixtureGibbs
from tests.exactness import assert_same_means

CODES = np.array([0, 0, 0, 0, 1, 1, 1, -1, -1, 1, 0, -1])
VALUES = np.array([-1.2, -0.9, -1.5, 1.0, 1.3, 0.8, 1.9, -1.0, 1.4, np.nan, np.nan, np.nan])
pytestmark = pytest.mark.system

PRIOR = MixedMixturePrior(
    cluster_concentration=(6, 4),
    class_concentration=(6, 4),
    component_concentration=(6, 4),
    level_shape=1.0,
    coefficient_precision=(6, 2),
    mean_coefficient_variance=0.5,
    covariance_df=6,
    scale_df=8,
    scale=0.2,
)


def two_weights(name, shape):
    concentration = numpyro.sample(f"{name}_concentration", dist.Gamma(6, 4))
    stick = numpyro.sample(name, dist.Beta(1, concentration).expand(shape))
    return jnp.stack([stick, 1 - stick], -1)


def marginalised():
    top, x, y = two_weights("z", ()), two_weights("x", (2,)), two_weights("y", (2,))
    ones = numpyro.sample("psi", dist.Uniform(0, 1).expand((2,)))
    tau = numpyro.sample("tau", dist.Gamma(6, 2))
    shared = numpyro.sample("b0", dist.Normal(0, 0.5**0.5).expand((3,)))
    coefficients = shared + numpyro.sample("b", dist.Normal().expand((2, 3))) / tau**0.5
    # In one dimension W(w, s) is Gamma(w/2, 1/(2s)), and IW(v, s) is InverseGamma(v/2, s/2).
    scale = numpyro.sample("scale", dist.Gamma(8 / 2, 1 / (2 * 0.2)))
    variances = numpyro.sample("variances", dist.InverseGamma(6 / 2, scale / 2).expand((2,)))

    means = coefficients[:, :1] + coefficients[:, 1:]  # component × level
    weights = jnp.einsum("z,zs,zr,sl->rl", top, x, y, jnp.stack([1 - ones, ones], -1))
    fit = norm.pdf(np.nan_to_num(VALUES)[:, None, None], means, variances[:, None] ** 0.5)
    possible = (CODES[:, None] == np.arange(2)) | (CODES[:, None] < 0)
    terms = weights * jnp.where(np.isnan(VALUES)[:, None, None], 1, fit) * possible[:, None]
    numpyro.factor("rows", jnp.log(terms.sum((1, 2))).sum())

    posterior = terms / terms.sum((1, 2), keepdims=True)
    found = (
        posterior[CODES < 0, :, 1].sum(1),
        (posterior * means).sum((1, 2))[np.isnan(VALUES)],
        (posterior * norm.cdf(0.5, means, variances[:, None] ** 0.5)).sum((1, 2))[-3:],
        jnp.log(jnp.stack([tau, scale])),
        shared[2:] - shared[1],
    )
    numpyro.deterministic("found", jnp.concatenate(found))


@pytest.fixture(scope="module")
def gibbs():
    kernel = MixedMixtureGibbs(CODES[:, None], VALUES[:, None], [2], (2, 2, 2), prior=PRIOR)
    mcmc = MCMC(
        kernel,
        num_warmup=500,
        num_samples=4000,
        num_chains=32,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.PRNGKey(0))
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


def test_the_posterior_agrees_with_nuts(gibbs):
    nuts = MCMC(
        NUTS(marginalised, target_accept_prob=0.9),
        num_warmup=500,
        num_samples=1500,
        num_chains=16,
        chain_method="vectorized",
        progress_bar=False,
    )
    nuts.run(jax.random.PRNGKey(1))
    values, shared = gibbs["values"][..., 0], gibbs["mean_coefficients"][..., 0]
    found = (
        gibbs["codes"][:, :, CODES < 0, 0],
        values[:, :, np.isnan(VALUES)],
        values[:, :, -3:] < 0.5,
        np.log(gibbs["coefficient_precision"]),
        2 * np.log(gibbs["scale_tril"][..., 0]),
        shared[..., 2:] - shared[..., 1:2],
    )
    expected = nuts.get_samples(group_by_chain=True)["found"]
    assert_same_means(np.concatenate(found, -1), expected, precision=0.02)


def test_observed_cells_never_move(gibbs):
    assert (gibbs["codes"][:, :, CODES >= 0, 0] == CODES[CODES >= 0]).all()
    seen = ~np.isnan(VALUES)
    assert (gibbs["values"][:, :, seen, 0] == VALUES[seen].astype(np.float32)).all()

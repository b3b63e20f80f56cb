"""The augmentation with rejected rows, against enumeration in a model of one coin."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models._constraints.truncation import log_truncation_factor
from imputax.samplers import Sampler
from imputax.samplers._core.random import repeat
from imputax.samplers._core.rejections import RejectionSteps
from imputax.samplers._core.sites import Sites
from imputax.samplers._wrappers import truncation
from tests.exactness import key_of, too_far

pytestmark = pytest.mark.usefixtures("x64")
# A row counts the heads in three tosses of a coin with one of four biases, and has its own floor.
BIASES = np.array([0.2, 0.35, 0.5, 0.7])
HEADS, FLOORS = np.array([1, 2, 0, 2, 1]), np.array([1, 2, 0, 1, 1])
COUNTS = np.arange(4)
CHANCES = [1, 3, 3, 1] * BIASES[:, None] ** COUNTS * (1 - BIASES[:, None]) ** (3 - COUNTS)
OUTSIDE = CHANCES @ (COUNTS[:, None] < FLOORS)  # biases × rows
GROUPS, CHAINS = ([0, 2, 4], [1, 3]), 3000


def fresh(bias, floors):
    def draw(key, owners):
        heads = (jax.random.uniform(key, (3, len(owners))) < jnp.asarray(BIASES)[bias]).sum(0)
        return heads, heads < floors[owners]

    return draw


def sweep(key, bias, floors, prior, rejected):
    logs = jnp.log(CHANCES)
    logs = logs[:, HEADS].sum(1) + logs[:, rejected.rows] @ rejected.is_used
    return jax.random.categorical(key, logs).astype(bias.dtype), rejected.rows


def truncated(monkeypatch, slots):
    monkeypatch.setattr(truncation, "GROUP_ROWS", 3)
    monkeypatch.setattr(truncation, "LEAST_SLOTS", 1)
    sites = Sites(None, lambda sites: sites["bias"], lambda bias: {"bias": bias})
    coin = Sampler(start=lambda key: jnp.int32(3), sweep=None, cells=None, data=FLOORS, sites=sites)
    steps = RejectionSteps(fresh=fresh, sweep=sweep, fill=None)
    return truncation.truncate(coin, steps, len(HEADS), slots / 3)


def enumerated_factors(slots):
    """For each bias, the sum of Π Q^k over every way to have at most so many rejections a group."""
    return np.prod(
        [
            sum(
                (OUTSIDE[:, rows] ** counts).prod(1)
                for counts in product(range(slots + 1), repeat=len(rows))
                if sum(counts) <= slots
            )
            for rows in GROUPS
        ],
        0,
    )


@pytest.mark.parametrize("slots", [1, 4, 45], ids=["one group a sweep", "tight", "roomy"])
def test_the_chain_has_the_enumerated_posterior_and_with_room_the_truncated_one(monkeypatch, slots):
    sampler = truncated(monkeypatch, slots)

    def chain(key):
        def step(key, state):
            return sampler.sweep(key, state, sampler.data, None)

        return repeat(step, key, sampler.start(key), 40).inner

    biases = jax.jit(jax.vmap(chain))(jax.random.split(key_of(0), CHAINS))
    shares = np.bincount(biases, minlength=4) / CHAINS

    def z_scores(factors):
        wanted = CHANCES[:, HEADS].prod(1) * factors
        wanted /= wanted.sum()
        return dict(enumerate((shares - wanted) / np.sqrt(wanted * (1 - wanted) / CHAINS)))

    unbounded = 1 / (1 - OUTSIDE).prod(1)
    assert not too_far(z_scores(unbounded if slots == 45 else enumerated_factors(slots)))
    assert too_far(z_scores(1))
    assert slots == 45 or too_far(z_scores(unbounded))


def test_numpyro_is_given_the_same_factor(monkeypatch):
    wanted, sites = np.log(enumerated_factors(4)), truncated(monkeypatch, 4).sites
    grouped = np.pad(OUTSIDE, ((0, 0), (0, 1))).reshape(4, 3, 2).mT
    np.testing.assert_allclose(jax.vmap(log_truncation_factor, (0, None))(grouped, 4), wanted)
    estimated = jax.jit(jax.vmap(lambda bias: sites.log_evidence({"bias": bias})))(np.arange(4))
    np.testing.assert_allclose(estimated, wanted, atol=0.04)  # each Q is within about 0.002

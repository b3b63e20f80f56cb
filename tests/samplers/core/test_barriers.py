"""The other tests compile as if barriers did not hold. This holds the other code to theirs."""

import subprocess
import sys

import pytest

from tests.conftest import USERS_ENVIRONMENT

BOTH_WAYS = """
import jax, numpy as np
from imputax.samplers import MixedMixtureGibbs
from imputax.samplers._core import chains

assert chains.barriers_hold_on_cpu() or jax.__version_info__ < (0, 12), "barriers do not hold"
rng = np.random.default_rng(0)
codes = np.where(rng.random((200, 3)) < 0.2, -1, rng.integers(0, 3, (200, 3)))
values = np.where(rng.random((200, 2)) < 0.2, np.nan, rng.normal(size=(200, 2)))
kernel, states = MixedMixtureGibbs(codes, values, [3] * 3, (3, 20, 18)), []
for hold in (True, False):
    chains.barriers_hold_on_cpu = lambda: hold
    with chains.double_precision():
        chain = chains.Chains(kernel.sampler, np.random.SeedSequence(0), {0: {}}, jax.devices()[0])
        chain.advance(0, 2)
        states += chain.states
for name, first, second in zip(states[0]._fields, *states):
    np.testing.assert_allclose(first, second, rtol=1e-3, atol=1e-3, err_msg=name)
"""


@pytest.mark.system
def test_a_sweep_draws_the_same_whether_or_not_barriers_hold():
    command = [sys.executable, "-c", BOTH_WAYS]
    done = subprocess.run(command, env=USERS_ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

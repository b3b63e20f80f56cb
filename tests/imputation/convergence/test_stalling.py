"""A run that has stopped improving is ended early, and one that is merely slow is not.

The chains are autoregressions of known speed, each about a centre of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._convergence.schedule import GROWTH, MOST_SWEEPS
from imputax._engine.run_chains import PATIENCE
from imputax._settings.base import Model
from imputax.samplers import Sampler
from tests.stored_files import allow_in_files

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("abc"))
DATA = DATA.mask(np.arange(40)[:, None] % 4 == np.arange(3))
FIRST = 200


class Deviations(NamedTuple):
    centre: np.ndarray
    values: np.ndarray


def autoregress(key, state, data, correlation):
    noise = jax.random.normal(key, state.values.shape) * (1 - correlation**2) ** 0.5
    return state._replace(values=correlation * state.values + noise)


@dataclass(frozen=True)
class Autoregression(Model):
    time: float  # the sweeps to an effective draw
    apart: float = 0.0  # the standard deviation of the chains' centres

    first_sweeps = FIRST
    supports = frozenset({"amounts", "storage"})

    def sampler(self, table, region, sizes=None):
        def start(key):
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            return Deviations(self.apart * rng.normal(size=3), rng.normal(size=DATA.shape))

        return Sampler(
            start=start,
            sweep=autoregress,
            cells=lambda state: (np.zeros((len(DATA), 0), int), state.centre + state.values),
            prior=(self.time - 1) / (self.time + 1),
        )


@pytest.fixture(autouse=True)
def storable(monkeypatch):
    allow_in_files(Autoregression, monkeypatch)


def impute(model, seed=1, **settings):
    return ix.impute(DATA, model, m=4, seed=seed, progress=False, **settings)


def sweeps_of(result):
    return result._fitted().run.schedule.sweeps


@pytest.mark.parametrize("model", [Autoregression(2, apart=3), Autoregression(np.float64(1e300))])
def test_chains_that_stay_apart_are_ended_early_with_advice(model):
    with pytest.warns(ix.ConvergenceWarning, match=r"\[[abc].*stopped improving.*another model"):
        result = impute(model)
    assert not result.converged
    assert PATIENCE * FIRST <= sweeps_of(result) < PATIENCE * FIRST * GROWTH**3
    assert "stopped improving" in result.summary()
    assert "Raise warmup" not in result.summary()


def test_the_advice_is_saved_and_a_stated_length_is_kept(tmp_path):
    with pytest.warns(ix.ConvergenceWarning, match="both warmup and thin forces a longer run"):
        impute(Autoregression(2, apart=3)).save(tmp_path / "run")
    assert "stopped improving" in ix.load(tmp_path / "run").summary()
    with pytest.warns(ix.ConvergenceWarning, match="after 3,000 sweeps.*Raise warmup and thin$"):
        impute(Autoregression(2, apart=3), warmup=2000, thin=1000)


def test_a_stalled_run_stops_at_the_same_sweep_when_it_is_resumed(tmp_path):
    with pytest.warns(ix.ConvergenceWarning, match="stopped improving"):
        first, again = (impute(Autoregression(2, apart=3), checkpoint=tmp_path) for _ in range(2))
    assert again.summary() == first.summary()
    assert again.long().equals(first.long())


@pytest.mark.parametrize("seed", range(6))
def test_slow_chains_are_given_the_time_that_they_need(seed):
    result = impute(Autoregression(100), seed)
    assert result.converged
    assert PATIENCE * FIRST < sweeps_of(result) < MOST_SWEEPS

"""The HCMM-LD on tables of other shapes."""

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._settings import mixed_mixture as _mixed_mixture
from imputax.samplers import MixedMixtureGibbs
from tests.conftest import assert_keeps_promises
from tests.exactness import key_of


def blanked(full, share, rng):
    return full.mask(rng.random(full.shape) < share)


def test_categorical_columns_alone_raise_a_bound_that_they_fill(monkeypatch, capsys):
    rng = np.random.default_rng(0)
    group = rng.integers(0, 4, 300)
    full = pd.DataFrame({name: np.array(list("wxyz"))[group] for name in "abcde"})
    data = blanked(full, 0.15, rng)
    monkeypatch.setattr(_mixed_mixture, "in_steps", lambda *_: 4)
    result = ix.impute(data, ix.MixedMixture(), seed=1)
    assert result.model.components == (1, 8, 1)
    assert "classes filled up" in capsys.readouterr().err
    assert_keeps_promises(data, result)
    assert (result[0] == full)[data.isna()].stack().dropna().mean() > 0.9

    with pytest.warns(ix.ImputaxWarning, match="4.0 of 4 classes"):
        ix.impute(data, ix.MixedMixture((1, 4, 1)), seed=1, chains=1, progress=False)


def test_numeric_columns_alone_keep_an_exact_relation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = pd.DataFrame({"x": x, "twice": 2 * x + 1, "y": x + rng.normal(size=200)})
    data = data.mask(np.arange(200)[:, None] % 3 == np.arange(3))  # no complete row
    result = ix.impute(data, ix.MixedMixture(), seed=1, progress=False)
    assert_keeps_promises(data, result)
    errors = np.abs([table.twice - 2 * table.x - 1 for table in result])
    assert np.quantile(errors, 0.99) < 0.01


def test_eight_rows_run_with_a_warning_and_an_interaction():
    data = pd.DataFrame(
        {
            "a b": ["u", "v", None, "u", "v", "u", "v", "u"],
            7: [True, True, False, False, None, True, False, False],
            "é": [1.5, np.nan, 2.25, -0.5, 3.0, 0.1, np.nan, 1.1],
        },
        index=list("aabbccdd"),
    )
    model = ix.MixedMixture(interactions=[("a b", 7)])
    with pytest.warns(ix.ImputaxWarning, match="prior dominates"):
        result = ix.impute(data, model, m=5, seed=1, progress=False)
    assert_keeps_promises(data, result)


def test_the_compiled_sweep_does_not_grow_with_the_columns():
    def operations(columns):
        rng = np.random.default_rng(0)
        values = np.where(rng.random((50, columns)) < 0.2, np.nan, 0)
        kernel = MixedMixtureGibbs(
            rng.integers(-1, 3, values.shape), values, [3] * columns, (3, 4, 5)
        )
        state = jax.eval_shape(kernel.init, key_of(0))
        return jax.jit(kernel.sample).lower(state).as_text().count("\n")

    assert operations(60) < 1.05 * operations(10)

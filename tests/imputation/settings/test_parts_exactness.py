"""The kernel that `fuse` runs, with a model for each part, against enumeration.

With one component and the paper's form, a part's nominal columns are independent categoricals with
Dirichlet priors, and its number is a regression on them. Only the rows that inform a part count.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import imputax as ix
from imputax.samplers._conditional_mixture import parts
from imputax.samplers._core.chains import double_precision
from tests.exactness import key_of, mean_and_error, too_far
from tests.plans import plan_for

_ = None
# `shared` has a gap in each file, and `a` and `b` are never seen together.
FILES = pd.DataFrame(
    {
        "fixed": [*"uv"] * 6,
        "shared": ["p", "p", "p", "p", "q", _, "q", "q", "q", "q", "p", _],
        "a": ["x", "x", "x", "y", "x", "z", _, _, _, _, _, _],
        "b": [_, _, _, _, _, _, "k", "l", "l", "l", "l", "l"],
    }
)


def sampler_for(data, model, kinds):
    plan = plan_for(data, model, kinds)
    return plan.resolved.sampler(plan.table, None)


def test_each_part_is_fitted_to_its_own_rows_and_imputed_in_the_others():
    model = ix.ConditionalMixture(["fixed"], components=1, nominal_regression=False)
    with double_precision():
        sampler = sampler_for(FILES, model, dict.fromkeys(FILES, "nominal"))

        def step(state, key):
            state = sampler.sweep(key, state, sampler.data, sampler.prior)
            return state, state

        keys = jax.random.split(key_of(1), 8000)
        states = jax.device_get(
            jax.jit(lambda: jax.lax.scan(step, sampler.start(key_of(0)), keys))()[1]
        )
    tables = np.array(
        [sampler.cells(jax.tree.map(lambda x, k=k: x[k], states))[0] for k in range(50, 8000)]
    )
    shared, a, b = tables[..., 1], tables[..., 2], tables[..., 3]
    found_and_expected = [
        (shared[:, 5] == 0, 5 / 7),
        (shared[:, 11] == 0, 2 / 7),
        (a[:, 6] == 0, 5 / 9),
        (a[:, 11] == 2, 2 / 9),
        (b[:, 0] == 1, 6 / 8),
        # Two rows share the parameters' uncertainty; two parts share nothing.
        ((a[:, 6] == 0) & (a[:, 7] == 0), 5 / 9 * 6 / 10),
        ((b[:, 0] == 0) & (b[:, 5] == 0), 2 / 8 * 3 / 9),
        ((a[:, 6] == 0) & (b[:, 0] == 1), 5 / 9 * 6 / 8),
    ]
    found, expected = zip(*found_and_expected, strict=True)
    means, errors = mean_and_error(np.column_stack(found)[None])
    assert errors.max() < 0.015
    assert not too_far(dict(enumerate((means - expected) / errors)))


@pytest.mark.parametrize("passes", [parts.CATCH_UP, 1])
def test_a_refill_draws_given_the_shared_columns_which_one_pass_would_not(passes, monkeypatch):
    """In rows of the other file, `a` must follow Bayes' rule from the shared number."""
    rows, rng = 6000, np.random.default_rng(0)
    first = np.arange(rows) < 100
    data = pd.DataFrame({"fixed": np.resize([*"uv"], rows), "shared": rng.normal(size=rows)})
    data["a"] = pd.Series(rng.choice([*"xy"], rows)).where(first)
    data["b"] = pd.Series(rng.choice([*"kl"], rows)).mask(first)
    monkeypatch.setattr(parts, "CATCH_UP", passes)
    monkeypatch.setattr(parts, "REFILLED", 1.0)
    with double_precision():
        sampler = sampler_for(data, ix.ConditionalMixture(["fixed"], components=1), None)
        state, _, others, _ = sampler.start(key_of(0))
        state = state._replace(
            level_log_probs=np.log([[0.5], [0.5]]),
            level_slopes=np.array([[0.0, 0, 0], [0, 0.8, -0.4]]),
            coefficients=np.array([[[0.0], [-0.6], [0.6], [0], [0]]]),
        )
        keys = jax.random.split(key_of(1), 3)
        refilled = jax.jit(lambda *given: parts._refill(*given))(
            keys, state, others, sampler.data[2]
        )
    numbers, is_u = np.asarray(refilled.values)[:, 0], (data.fixed == "u").to_numpy()[~first]
    np.testing.assert_array_equal(numbers, np.asarray(others.values)[:, 0])
    errors = np.asarray(refilled.codes)[:, 0] - special.expit(
        np.where(is_u, 0.8, -0.4) + 1.2 * numbers
    )
    scores = errors * np.array([is_u, ~is_u, numbers])
    z_scores = dict(enumerate(scores.mean(1) / scores.std(1) * len(numbers) ** 0.5))
    assert bool(too_far(z_scores)) == (passes == 1)

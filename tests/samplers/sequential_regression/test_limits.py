"""The moves that keep a derived column as recorded, against rejection sampling."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

from imputax.samplers._core.random import repeat
from imputax.samplers._sequential_regression import ruled_step
from imputax.samplers._sequential_regression.ruled_kernel import update_ruled_gaps
from tests.exactness import key_of, too_far
from tests.plans import plan_for

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.system]
DERIVED, COPIES = {"ratio": "(a + item) / b ** 2", "is_large": "ratio > 9"}, 1500


def test_gaps_under_a_recorded_ratio_follow_the_model_and_would_not_without_the_slope(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "a": rng.lognormal(2, 0.5, 600),
            "b": rng.lognormal(0, 0.4, 600),
            "item": rng.integers(1, 6, 600) * 2.0,
        }
    )
    data["ratio"] = ((data.a + data.item) / data.b**2).round()
    limited = pd.DataFrame(
        {
            "ratio": [12.0] * COPIES + [np.nan] * COPIES,
            "is_large": [np.nan] * COPIES + [0.0] * COPIES,
        }
    )
    plan = plan_for(pd.concat([data, limited], ignore_index=True), derived=DERIVED)
    sampler = plan.resolved.sampler(plan.table, plan.region)
    state, rules = sampler.start(key_of(0)), sampler.data.rules
    plain = state.regressions  # is to become independent standard normals
    plain = plain._replace(
        outlier_shares=0 * plain.outlier_shares,
        coefficients=0 * plain.coefficients,
        residual_sds=plain.residual_sds**0,
    )
    state = state._replace(regressions=plain)

    amounts = np.asarray(rules.recorded(rules.unrounded(rng.normal(size=(3, 1_000_000)))[0]))
    amounts = amounts[:, ((amounts >= rules.bounds[0]) & (amounts <= rules.bounds[1])).all(0)]
    ratios = np.rint((amounts[0] + amounts[2]) / amounts[1] ** 2)
    expected = [np.log(amounts[:, kept]) for kept in (ratios == 12, ratios <= 9)]

    def z_scores():
        step = partial(update_ruled_gaps, data=sampler.data)
        moved = jax.jit(lambda state: repeat(step, key_of(1), state, 60))(state)
        drawn = np.split(
            np.log(sampler.rows.in_order(np.asarray(moved.amounts))[len(data) :]).T, 2, axis=1
        )
        assert set(np.exp(drawn[0][2]).round()) == {2, 4, 6, 8, 10}
        pairs = [
            (ours**power, theirs**power)
            for ours, theirs in zip(drawn, expected, strict=True)
            for power in (1, 2)
        ]
        errors = [
            (ours.mean(1) - theirs.mean(1))
            / np.sqrt(ours.var(1) / COPIES + theirs.var(1) / theirs.shape[1])
            for ours, theirs in pairs
        ]
        return dict(enumerate(np.ravel(errors)))

    assert not too_far(z_scores())
    make_up = ruled_step.make_up
    monkeypatch.setattr(ruled_step, "make_up", lambda *given: (make_up(*given)[0], 1.0))
    assert too_far(z_scores())

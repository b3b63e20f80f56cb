"""The verdict and the schedule, on chains whose behaviour is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from imputax._convergence.schedule import MOST_SWEEPS, schedules
from imputax._convergence.traces import Traces
from imputax._convergence.verdict import judge

LABELS = [("mean", str(place)) for place in range(20)] + [("occupied", "classes")]


def chains(count=4, records=400, correlation=0.0):
    noise = np.random.default_rng(0).normal(size=(count, records, len(LABELS)))
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise, axis=1)


def verdict(values, sampling_variance=1.0, thin=100):
    traces = Traces(LABELS, 5 * np.arange(values.shape[1]), values)
    return judge(traces, {"mean": {label: sampling_variance for _, label in LABELS}}, thin)


@pytest.mark.parametrize("count", [1, 4])
def test_stationary_chains_pass_and_drifting_ones_do_not(count):
    assert not verdict(chains(count)).problems
    assert verdict(chains(count) + np.linspace(0, 4, 400)[:, None]).disagreements


def test_one_stray_statistic_fails_only_if_it_matters_beside_the_sampling_error():
    values = chains()
    values[0, :, 3] += 3
    assert "mean[3]" in verdict(values).problems[0]
    assert not verdict(values, sampling_variance=100).problems


def test_wide_disagreement_fails_however_little_it_matters():
    values = chains()
    values[0, :, :5] += 3
    assert "r_hat is over" in verdict(values, sampling_variance=1e6).problems[0]


def test_a_minority_that_barely_varies_need_not_mix():
    values = chains()
    values[0, :, :5] += 3
    values[..., :5] *= 0.02
    assert not verdict(values).problems
    values[0, :, :15] += 0.06
    values[..., 5:15] = values[..., :1]
    assert verdict(values).problems


def test_the_models_own_quantities_and_constants_are_not_held_against_a_run():
    values = chains()
    values[0, :, -1] += 50
    values[..., 0] = 0.25
    assert not verdict(values).problems


def test_chains_that_are_stuck_apart_fail():
    values = chains()
    values[..., 0] = np.arange(4)[:, None]
    assert "mean[0]" in verdict(values).problems[0]


def test_draws_must_be_as_far_apart_as_they_stay_correlated():
    values = chains(records=2000, correlation=0.8)
    assert verdict(values).autocorrelation_time == pytest.approx(5 * 1.8 / 0.2, rel=0.25)
    assert not verdict(values, thin=100).problems
    assert verdict(values, thin=20).crowding
    assert not verdict(chains(), thin=1).problems


def test_schedules_rise_to_the_cap_and_keep_what_the_user_set():
    lengths = [schedule.sweeps for schedule in schedules(5, None, None, 200)]
    assert lengths == sorted(set(lengths))
    assert lengths[0] == pytest.approx(200, abs=5)
    assert lengths[-1] == pytest.approx(MOST_SWEEPS, abs=5)
    longest = [schedules(5, None, None, 200, cells)[-1].sweeps for cells in (300_000, 10**7)]
    assert longest == pytest.approx([2000, 1200], abs=5)
    assert {schedule.warmup for schedule in schedules(5, 77, None, 200)} == {77}
    assert {schedule.thin for schedule in schedules(5, None, 7, 200)} == {7}
    assert [list(schedule.draw_at) for schedule in schedules(3, 10, 4, 200)] == [[14, 18, 22]]

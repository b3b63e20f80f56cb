"""The intervals of shares. Korn and Graubard's are held to R's in test_estimates.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import imputax as ix
from benchmarks.shares import CASES, coverage, stacked

LIMITS = ["conf_low", "conf_high"]
SAMPLES = 400
LEAST_COVERAGE = 0.95 - 3 * np.sqrt(0.95 * 0.05 / SAMPLES)


def complete(**columns):
    table = pd.DataFrame(columns)
    return stacked(table, [table] * 2)


@pytest.mark.parametrize("cases", [0, 1, 12, 30])
def test_without_gaps_the_interval_is_wilsons(cases):
    tables = complete(ill=np.arange(30) < cases)
    expected = proportion_confint(cases, 30, 0.1, "wilson")
    np.testing.assert_allclose(
        tables.means("ill", confidence=0.9).loc["ill", LIMITS], expected, atol=1e-7
    )
    if cases:
        np.testing.assert_allclose(tables.shares("ill", confidence=0.9).loc[True, LIMITS], expected)


def test_with_gaps_the_limits_solve_lott_and_reiters_equation():
    rows, shares = np.arange(40), np.array([2, 3, 6, 2]) / 40
    data = pd.DataFrame({"ill": np.where(rows < 2, 1, np.where(rows < 12, np.nan, 0))})
    found = stacked(data, [pd.DataFrame({"ill": 1.0 * (rows < 40 * p)}) for p in shares])
    riv = 1.25 * shares.var(ddof=1) / np.mean(shares * (1 - shares) / 40)
    critical = stats.t.ppf(0.975, 3 * (1 + 1 / riv) ** 2)
    limits = found.shares("ill").loc[1, LIMITS].to_numpy()
    statistics = (limits - shares.mean()) / np.sqrt((1 + riv) * limits * (1 - limits) / 40)
    np.testing.assert_allclose(statistics, [-critical, critical])


def test_under_a_design_a_share_of_zero_has_the_size_that_its_weights_are_worth():
    weights = np.repeat([1.0, 3.0], 15)  # worth 24 rows
    found = complete(ill=np.zeros(30), w=weights).means("ill", design=ix.Design("w"))
    np.testing.assert_allclose(found.loc["ill", LIMITS], [0, 1 - 0.025 ** (1 / 24)])


def test_a_case_of_little_weight_claims_no_more_than_the_rows_hold():
    is_first = np.arange(30) == 0
    tables = complete(ill=is_first, w=np.where(is_first, 0.01, 1))
    assert tables.means("ill", design=ix.Design("w")).conf_high["ill"] > 1 - 0.025 ** (1 / 30)


def test_a_census_has_no_sampling_error():
    tables = complete(ill=np.arange(30) < 6, well=np.zeros(30), w=np.ones(30), all=30)
    found = tables.means(["ill", "well"], design=ix.Design("w", fpc="all"))
    np.testing.assert_allclose(found[LIMITS], [[0.2, 0.2], [0, 0]], atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_a_small_share(case):
    covered, _ = coverage(case, 0.03, SAMPLES)
    assert covered > LEAST_COVERAGE

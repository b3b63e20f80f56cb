"""The complete-data variances by which the verdict weighs a disagreement, against a bootstrap."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._convergence.statistics import Statistics
from tests.plans import plan_for

ROWS, RESAMPLES = 3000, 1000
KINDS = {"x": "continuous", "twin": "continuous", "skewed": "continuous", "wage": "positive"}


@pytest.fixture(scope="module")
def full():
    """`twin` is `x` but for small noise and for outliers in one row in fifty."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=ROWS), rng.normal(size=(5, ROWS))
    grade = np.digitize(x + noise[3], [-1, 0, 2])
    return pd.DataFrame(
        {
            "x": x,
            "twin": 100 * (x + np.where(rng.random(ROWS) < 0.02, 0.5, 0.01) * noise[0]),
            "skewed": rng.exponential(size=ROWS) + 0.2 * x,
            "wage": np.exp(x + noise[1]),
            "debt": np.exp(5 + x + noise[2]) * (rng.random(ROWS) < 0.3),
            "grade": pd.Categorical.from_codes(grade, list("abcd"), ordered=True),
            "job": np.where(x + noise[4] > 0.5, "boss", rng.choice(["clerk", "smith"], ROWS)),
        }
    )


def encoded(data):
    return plan_for(data, ix.MixedMixture(), KINDS | {"debt": "semicontinuous"}).table


def flat(quantities):
    return pd.concat({name: pd.Series(each, dtype=float) for name, each in quantities.items()})


def test_the_variances_are_those_of_a_bootstrap(full):
    table = encoded(full)
    statistics, values = Statistics(table, table.modelled), np.nan_to_num(table.values)
    resamples = np.random.default_rng(1).integers(0, ROWS, (RESAMPLES, ROWS))
    draws = pd.DataFrame([flat(statistics(table.codes[rows], values[rows])) for rows in resamples])
    squares = (draws - draws.mean()) ** 2
    variances = flat(statistics.sampling_variances(table.codes, values))
    assert set(variances.index.get_level_values(0)) == {"mean", "sd", "share", "correlation"}
    errors = (variances - squares.mean()) / squares.sem()
    assert (errors.abs() < 4).all(), errors

    # The formulas for normal data would be far too small.
    near_one, sd = draws["correlation", "x ~ twin"], draws["sd", "skewed"]
    assert near_one.mean() > 0.99
    assert near_one.var() > 10 * (1 - near_one.mean() ** 2) ** 2 / ROWS
    assert sd.var() > 2 * sd.mean() ** 2 / (2 * ROWS)


def test_only_the_gaps_of_the_given_table_are_read(full):
    table = encoded(full.mask(np.random.default_rng(2).random(full.shape) < 0.2))
    statistics, is_gap = Statistics(table), np.isnan(table.values)
    codes, values = np.where(table.codes < 0, 1, 0), np.where(is_gap, 0.5, 0)
    whole = np.where(table.codes < 0, 1, table.codes), np.where(is_gap, 0.5, table.values)
    variances = statistics.sampling_variances(codes, values)
    assert variances == statistics.sampling_variances(*whole)
    assert variances != statistics.sampling_variances(codes, 4 * values)
    assert (flat(variances) > 0).all()


def test_a_statistic_that_cannot_vary_has_no_variance(full):
    table = encoded(full)
    statistics = Statistics(table, table.modelled)
    variances = statistics.sampling_variances(0 * table.codes, np.zeros(table.values.shape))
    assert flat(variances)[["mean", "correlation"]].to_numpy() == pytest.approx(0)
    assert np.isfinite(flat(variances)).all()

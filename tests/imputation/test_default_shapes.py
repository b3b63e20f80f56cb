"""The default follows a table's shape: its margins, spreads, skews and clumps.

The tables have 600 rows and two columns, so that they share their compiled code.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputax as ix
from tests.plans import plan_for

ROWS = 600
IS_GAP = np.arange(ROWS) % 2 == 0
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def imputed(x, y, m=20):
    """The gaps' draws, as tables × gaps."""
    data = pd.DataFrame({"x": x, "y": pd.Series(y).mask(IS_GAP)})
    result = ix.impute(data, m=m, warmup=100, thin=10, seed=1, progress=False)
    return np.array([table.y[IS_GAP] for table in result])


@pytest.mark.parametrize("ratio", [1, 4])
def test_groups_keep_their_own_spread_or_their_common_one(ratio):
    rng = np.random.default_rng(0)
    is_wide = rng.random(ROWS) < 0.5
    y = rng.normal(size=ROWS) * np.where(is_wide, ratio, 1)
    drawn = imputed(np.where(is_wide, "wide", "narrow"), y)
    wide, narrow = (stats.iqr(drawn[:, own[IS_GAP]]) for own in (is_wide, ~is_wide))
    # The log of a ratio of spreads has a standard error of 0.08 with 150 rows a group.
    assert np.log(wide / narrow) == pytest.approx(np.log(ratio), abs=0.25)


def test_errors_stay_skewed_around_a_strong_relation():
    """The column's own margin is nearly normal, so it cannot supply the skew."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    errors = imputed(x, x + 0.15 * rng.exponential(size=ROWS) ** 1.5) - x[IS_GAP]
    low, middle, high = np.quantile(errors, [0.03, 0.5, 0.97])
    assert high - middle > 2 * (middle - low)


def test_a_ratings_shares_have_the_error_of_its_cut_points():
    rng, shares = np.random.default_rng(0), np.array([0.1, 0.2, 0.4, 0.2, 0.1])
    drawn = imputed(rng.normal(size=ROWS), rng.choice(5, ROWS, p=shares) + 1.0, m=600)
    variances = (drawn[..., None] == [2, 3, 4]).mean(1).var(0)
    # Half is the noise of the draws, and half the uncertainty that fixed cut points would lack.
    expected = 2 * (shares * (1 - shares))[1:4] / IS_GAP.sum()
    assert (variances / expected).mean() == pytest.approx(1, abs=0.15)


def clumps(rng):
    """Two lines with opposite slopes, of which the upper is likelier where x is high."""
    x = rng.normal(size=ROWS)
    is_upper = x + rng.normal(size=ROWS) > 0
    return x, np.where(is_upper, 20 - x, 10 + x) + 0.3 * rng.normal(size=ROWS)


def test_each_of_two_clumps_keeps_its_own_line():
    x, y = clumps(np.random.default_rng(0))
    drawn, x = np.broadcast_arrays(imputed(x, y), x[IS_GAP])
    distances = np.minimum(abs(drawn - 20 + x), abs(drawn - 10 - x))
    assert (distances < 0.9).mean() > 0.95
    assert (drawn > 15).mean() == pytest.approx((y[IS_GAP] > 15).mean(), abs=0.07)


def test_only_a_column_with_a_valley_gets_clumps():
    rng = np.random.default_rng(1)
    columns = {
        "clumps": clumps(rng)[1],
        "normal": rng.normal(size=ROWS),
        "even": rng.random(ROWS),
        "skewed": rng.lognormal(size=ROWS),
        "censored": rng.normal(size=ROWS).clip(0),
    }
    data = pd.DataFrame(columns).mask(rng.random((ROWS, 5)) < 0.2)
    valleys = plan_for(data).resolved._specification.valleys
    assert valleys == {"clumps": pytest.approx(15, abs=2)}


def test_parts_that_add_up_keep_their_plain_scale():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.7, (ROWS, 3)), columns=[*"abc"])
    data["rest"] = 40 - data.sum(axis=1) + 0.05 * rng.normal(size=ROWS)
    plan = plan_for(data.mask(rng.random(data.shape) < 0.2))
    for margin in plan.resolved._specification.margins:
        assert np.corrcoef(margin.amounts, margin.latents)[0, 1] > 0.999


def test_a_column_that_was_complete_keeps_its_heap_in_new_rows():
    rng = np.random.default_rng(0)
    hours = np.where(rng.random(ROWS) < 0.5, 40, rng.normal(34, 12, ROWS).clip(2, 80).round())
    data = pd.DataFrame({"hours": hours, "y": pd.Series(rng.normal(size=ROWS)).mask(IS_GAP)})
    result = ix.impute(data, m=4, warmup=50, thin=10, seed=1, progress=False)
    drawn = [table.hours for table in result.impute(data.assign(hours=np.nan))]
    assert np.mean(np.equal(drawn, 40)) == pytest.approx((hours == 40).mean(), abs=0.06)

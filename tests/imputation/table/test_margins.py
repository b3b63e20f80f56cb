"""A margin is a rising map whose ties, caps and rounding give back the column's own shape."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from imputax._settings.sequential_regression.choices import specify
from imputax._table.encoder import encode
from imputax._table.transforms.margin_fitting import bent, ordinal_margin, power_margin

ROWS = 2000
NORMAL = np.random.default_rng(0).normal(size=ROWS)
COLUMNS = {
    "count": (np.floor(np.exp(0.5 + NORMAL)), (0, np.inf)),
    "skewed amount": (np.exp(8 + NORMAL).round(2), (0, np.inf)),
    "ceiling": (np.minimum(90 + 12 * NORMAL, 100).round(1), (0, 100)),
    "spike": (np.maximum(300 * NORMAL, 0).round(), (0, np.inf)),
    "heap": (np.where(np.arange(ROWS) % 3 == 0, 40, 40 + 9 * NORMAL).round(), (0, np.inf)),
    "multiples of five": (5 * np.round(20 + 3 * NORMAL), (0, np.inf)),
}


def fitted(observed, support):
    """With nothing to predict it from, a column is bent towards its normal scores."""
    margin = bent(power_margin(observed, support), observed, np.zeros(ROWS), np.ones(ROWS))
    return margin.with_ties(observed)


@pytest.mark.parametrize("name", COLUMNS)
def test_a_recorded_value_comes_back_from_its_score(name):
    observed, support = COLUMNS[name]
    margin = fitted(observed, support)
    np.testing.assert_allclose(
        margin.rounded(margin.restore(margin.scores(observed))), observed, atol=1e-9
    )


@pytest.mark.parametrize("name", COLUMNS)
def test_normal_latent_values_give_the_columns_distribution_within_its_support(name):
    observed, support = COLUMNS[name]
    margin = fitted(observed, support)
    drawn = margin.rounded(margin.restore(stats.norm.ppf(np.linspace(0, 1, 20_002)[1:-1])))
    assert (np.diff(drawn) >= 0).all()
    assert stats.ks_2samp(drawn, observed).statistic < 1.63 / ROWS**0.5  # the 1% point
    far = margin.restore(np.array([-30.0, 30.0]))
    room = np.ptp(observed) / 4 + margin.step / 2
    assert max(support[0], observed.min() - room) <= far[0]
    assert far[1] <= min(support[1], observed.max() + room)
    np.testing.assert_allclose((drawn / margin.step).round() * margin.step, drawn, atol=1e-7)


def test_a_ceiling_is_censored_and_an_ordinals_levels_tile_the_line():
    assert fitted(*COLUMNS["ceiling"]).ties()[-1, 1] == np.inf
    ties = ordinal_margin(np.repeat([0.0, 1, 2], [500, 300, 200]), 3).ties()
    cuts = stats.norm.ppf([0, 0.5, 0.8, 1])
    np.testing.assert_allclose(ties[:, :2], np.c_[cuts[:-1], cuts[1:]], atol=1e-3)


def test_a_nearly_exact_sum_keeps_a_skewed_column_straight():
    parts = np.random.default_rng(1).gamma(2, size=ROWS)
    observed = parts + 0.01 * NORMAL
    margin = power_margin(observed, (-np.inf, np.inf))
    spread = parts.std()
    margin = bent(margin, observed, (parts - parts.mean()) / spread, np.full(ROWS, 0.01 / spread))
    assert np.corrcoef(margin.scores(observed), parts)[0, 1] > 0.995


@pytest.mark.parametrize(("is_censored", "two_part"), [(True, ()), (False, ("amount",))])
def test_zeros_get_their_own_regression_unless_they_are_censored_amounts(is_censored, two_part):
    rng = np.random.default_rng(2)
    size = NORMAL + rng.normal(size=ROWS)
    amount = np.maximum(size, 0) if is_censored else np.exp(size) * (rng.random(ROWS) < 0.5)
    data = pd.DataFrame({"x": NORMAL, "amount": np.where(rng.random(ROWS) < 0.2, np.nan, amount)})
    assert specify(encode(data, None), (), None).two_part == two_part

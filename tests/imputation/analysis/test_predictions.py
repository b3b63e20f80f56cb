"""Pooled predictions for given rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import imputax as ix

from .tables import EQUAL, TABLE, TABLES, constant, with_columns

ROWS = pd.DataFrame({"a": [-1, 0, 1], "b": [0.5, 0, 1], "g": [*"rrq"]}, index=["u", "v", "u"])
T = TABLE


def test_probabilities_are_pooled_as_log_odds():
    link, response = (
        TABLES.predict("died ~ g + b", ROWS, family="logistic", scale=scale)
        for scale in ("link", "response")
    )
    assert list(response.index) == ["u", "v", "u"]
    assert list(response.columns) == list(TABLES.pool("y ~ b").columns)
    moved = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(response[moved], expit(link[moved]))
    slope = response.estimate * (1 - response.estimate)
    np.testing.assert_allclose(response.std_error, slope * link.std_error)
    assert ix.imputations_needed(response) > 2


@pytest.mark.filterwarnings("ignore:The InversePower")
@pytest.mark.parametrize(
    "make",
    [
        lambda: smf.wls("y ~ g + a", T, weights=T.weight).fit(),
        lambda: smf.glm("time ~ g + b", T, family=sm.families.Gamma()).fit(),
        lambda: smf.probit("died ~ g + a", T).fit(disp=0),
        lambda: smf.negativebinomial("count ~ g + a", T).fit(disp=0),
        lambda: smf.gee("count ~ g + a", "site", T, family=sm.families.Poisson()).fit(),
        lambda: BetaModel.from_formula("I(1 / (1 + time)) ~ g + a", T).fit(disp=0),
    ],
)
def test_equal_tables_give_the_fits_own_predictions(make):
    fit = make()
    pooled = EQUAL.predict(constant(fit), ROWS)
    expected = fit.get_prediction(ROWS.reset_index()).summary_frame()
    np.testing.assert_allclose(pooled.iloc[:, :2], expected.iloc[:, :2], 1e-5)
    assert pooled.estimate.between(pooled.conf_low, pooled.conf_high).all()


def test_rows_may_be_records_or_one_series():
    expected = TABLES.predict("y ~ g + b", ROWS[:1])
    pd.testing.assert_frame_equal(TABLES.predict("y ~ g + b", ROWS.iloc[0]), expected)
    np.testing.assert_allclose(TABLES.predict("y ~ g + b", [{"g": "r", "b": 0.5}]), expected)


def test_a_mixed_model_predicts_for_an_average_group():
    fit = smf.mixedlm("y ~ a + b", T, groups=T.site).fit()
    pooled = EQUAL.predict(constant(fit), {"a": 0, "b": 0})
    np.testing.assert_allclose(pooled, EQUAL.pool(constant(fit))[:1])


@pytest.mark.parametrize(
    "model",
    [
        lambda outcome, t: smf.mnlogit(f"{outcome} ~ a + b", t).fit(disp=0),
        lambda outcome, t: OrderedModel.from_formula(f"{outcome} ~ a + b", t, distr="logit").fit(
            method="newton", disp=0
        ),
    ],
)
def test_each_level_gets_a_probability(model):
    fit = model("grade", T)
    pooled = EQUAL.predict(constant(fit), ROWS)
    assert list(pooled.index) == [(row, level) for row in "uvu" for level in "012"]
    np.testing.assert_allclose(pooled.estimate, np.ravel(fit.predict(ROWS.reset_index())))
    two_levels = TABLES.predict(lambda t: model("died", t), ROWS).xs("1", level="outcome")
    logistic = TABLES.predict("died ~ a + b", ROWS, family="logistic")
    np.testing.assert_allclose(two_levels, logistic, 1e-3)


def test_rows_get_the_tables_levels_transforms_and_offset():
    tables = with_columns(kind=lambda t: pd.Categorical(t.grade, [2, 0, 1]))
    rows = {"kind": 1, "g": "q", "b": [-1, 1], "time": [1, 4], "site": 3.0}
    formula = "count ~ kind + g + C(site) + poly(b, 2) + offset(log(time))"

    def by_hand(table):
        model = smf.glm(
            "count ~ kind + g + C(site) + b + I(b**2)",
            table,
            family=sm.families.Poisson(),
            exposure=table.time,
        )
        new = pd.DataFrame(rows)
        return model.fit(tol=1e-12).get_prediction(new, exposure=new.time, which="linear")

    pooled = tables.predict(formula, rows, family="poisson", scale="link", dof=99)
    np.testing.assert_allclose(pooled, tables.pool(by_hand, dof=99), 1e-6)


@pytest.mark.parametrize(
    ("analysis", "rows", "message"),
    [
        ("y ~ a + b", {"a": 1}, "no column 'b'"),
        ("y ~ a", {"a": [1, None]}, "'a' has gaps"),
        ("y ~ a", {"a": "high"}, "'a' must hold numbers"),
        ("y ~ g", {"g": "z"}, "'g' has the level 'z'"),
        ("y ~ g", {"g": 1}, "'g' has the level 1"),
        ("y ~ C(site)", {"site": 99}, "99"),
        ("y ~ bs(b, df=4)", {"b": 99}, "beyond upper and/or lower bounds"),
        ("y ~ a", ROWS[:0], "no rows"),
        ("y ~ I(a - a.mean())", {"a": 1}, "depends on the other rows"),
        (lambda t: smf.ols("y ~ I(a / np.std(a))", t).fit(), ROWS, "depends on the other rows"),
        (lambda t: smf.ols("y ~ g", t).fit(), {"g": "z"}, "cannot read the rows"),
        (lambda t: smf.ols("y ~ a", t).fit(), {"a": [1, None]}, "gaps"),
        (lambda t: sm.OLS(t.y, t.a.to_numpy()).fit(), ROWS, "no names"),
        (lambda t: smf.poisson("count ~ a", t, exposure=t.time).fit(disp=0), ROWS, "exposure"),
        (lambda t: smf.phreg("time ~ a", t).fit(), ROWS, "cannot use a PHReg"),
        (lambda t: (1, 1), ROWS, "cannot use a tuple"),
    ],
)
def test_what_cannot_be_predicted_is_named(analysis, rows, message):
    with pytest.raises(ix.DataError, match=message):
        TABLES.predict(analysis, rows)

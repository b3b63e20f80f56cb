"""Pooled fits against those of R's packages. References: tests/data/fits_reference.R."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from .tables import DATA, TABLES

EXPECTED = pd.read_csv(DATA / "fits_pooled.csv", index_col="case")
GAMMA = sm.families.Gamma(sm.families.links.Log())


def survival(fitter, formula="a + b", **settings):
    return lambda t: fitter().fit(t, "time", "died", formula=formula, **settings)


def ordered(table):
    model = OrderedModel.from_formula("grade ~ a + b", table, distr="logit")
    return model.fit(method="newton", disp=0)


def case(name, analysis, terms=None, rtol=1e-5, error_rtol=None):
    return pytest.param(name, analysis, terms, rtol, error_rtol or rtol, id=name)


@pytest.mark.parametrize(
    ("name", "analysis", "terms", "rtol", "error_rtol"),
    [
        case("ols", lambda t: smf.ols("y ~ a + b", t).fit()),
        case("wls", lambda t: smf.wls("y ~ a + b", t, weights=t.weight).fit()),
        case("hc3", lambda t: smf.ols("y ~ a + b", t).fit(cov_type="HC3")),
        case(
            "cluster",
            lambda t: smf.ols("y ~ a + b", t).fit(cov_type="cluster", cov_kwds={"groups": t.site}),
        ),
        case("logit", lambda t: smf.logit("died ~ a + b", t).fit(disp=0)),
        case("gamma", lambda t: smf.glm("time ~ a + b", t, family=GAMMA).fit(tol=1e-13)),
        case("ols offsets", "y ~ a + offset(b) + offset(2 * level)"),
        # R takes the dispersion as known, and uses the expected information.
        case(
            "negative binomial",
            lambda t: smf.negativebinomial("count ~ a + b", t).fit(disp=0, method="newton"),
            ["Intercept", "a", "b"],
            error_rtol=0.05,
        ),
        case("multinomial", lambda t: smf.mnlogit("grade ~ a + b", t).fit(disp=0), rtol=1e-4),
        case("ordered", ordered, ["a", "b", "0.0/1.0"], rtol=1e-3),
        case("huber", lambda t: smf.rlm("y ~ a + b", t).fit(), rtol=1e-3, error_rtol=0.01),
        case(
            "conditional logit",
            lambda t: ConditionalLogit(t.died, t[["a", "b"]], groups=t.site).fit(method="newton"),
            rtol=1e-4,
        ),
        case(
            "gee", lambda t: smf.gee("died ~ a + b", "site", t, family=sm.families.Binomial()).fit()
        ),
        # R takes the variances as known in the fixed effects' errors.
        case(
            "mixed",
            lambda t: smf.mixedlm("y ~ a + b + level", t, groups=t.site).fit(),
            rtol=1e-3,
            error_rtol=0.01,
        ),
        case(
            "random slopes",
            lambda t: smf.mixedlm("y ~ a + b", t, groups=t.site, re_formula="a").fit(),
            rtol=5e-3,
            error_rtol=0.03,
        ),
        case("cox breslow", lambda t: smf.phreg("time ~ a + b", t, status=t.died).fit()),
        case("cox efron", survival(lifelines.CoxPHFitter), rtol=1e-3),
        case(
            "clustered cox breslow",
            lambda t: smf.phreg("time ~ a + b", t, status=t.died).fit(groups=t.site),
        ),
        case("clustered cox efron", survival(lifelines.CoxPHFitter, cluster_col="site"), rtol=2e-3),
        case("weibull", survival(lifelines.WeibullAFTFitter), "lambda_", rtol=2e-3),
        case("lognormal", survival(lifelines.LogNormalAFTFitter), "mu_", rtol=2e-3),
        case(
            "arima",
            lambda t: sm.tsa.ARIMA(t.y, t[["b"]], order=(1, 0, 0)).fit(cov_type="approx"),
            ["ar.L1", "const", "b"],
            rtol=2e-3,
        ),
        case("spline", "y ~ bs(b, df=5)"),
        case("complete transforms", "y ~ poly(a, 2) + scale(level) + bs(weight, df=4) + b"),
    ],
)
def test_a_pooled_fit_agrees_with_r(name, analysis, terms, rtol, error_rtol):
    pooled, expected = TABLES.pool(analysis), EXPECTED.loc[name]
    pooled = pooled if terms is None else pooled.loc[terms]
    np.testing.assert_allclose(pooled.estimate, expected.estimate, rtol, 1e-4 * rtol)
    known = expected.std_error.notna().to_numpy()  # lme4 gives no errors of variances
    np.testing.assert_allclose(pooled.std_error[known], expected.std_error[known], error_rtol)
    np.testing.assert_allclose(1 / pooled.df[known], 1 / expected.df[known], 10 * error_rtol, 1e-6)


def test_an_offset_in_a_poisson_regression_agrees_with_r():
    pooled = TABLES.pool("count ~ a + b + offset(np.log(time))", family="poisson")
    assert list(pooled.index) == ["Intercept", "a", "b"]
    np.testing.assert_allclose(pooled[EXPECTED.columns], EXPECTED.loc["poisson offset"], 1e-6)


@pytest.mark.parametrize(
    ("name", "analysis", "family"),
    [
        ("ols rows", "y ~ a + b", None),
        ("ols rows", lambda t: smf.ols("y ~ b + a", t).fit(), None),
        ("ols rows", lambda t: sm.OLS(t.y, sm.add_constant(t[["b", "a"]])).fit(), None),
        ("logit rows", "died ~ a + b", "logistic"),
        ("logit rows", lambda t: smf.logit("died ~ a + b", t).fit(disp=0), None),
    ],
)
def test_predictions_agree_with_r(name, analysis, family):
    rows = {"a": [-1, 0, 2], "b": [0.5, 0, -1]}
    pooled = TABLES.predict(analysis, rows, family=family, scale="link")
    np.testing.assert_allclose(pooled[EXPECTED.columns], EXPECTED.loc[name], 1e-5)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        (
            "cox",
            lambda terms: (
                lambda t: smf.phreg(f"time ~ {terms}", t, status=t.died, ties="efron").fit()
            ),
        ),
        ("cox", lambda terms: survival(lifelines.CoxPHFitter, terms)),
        ("clustered cox", lambda terms: survival(lifelines.CoxPHFitter, terms, cluster_col="site")),
    ],
)
def test_a_test_of_cox_terms_agrees_with_r(name, model):
    expected = pd.read_csv(DATA / "fits_tests.csv", index_col="case").loc[name]
    test = TABLES.test(model("g + b + a"), model("a"))
    np.testing.assert_allclose([test.statistic, test.df1, test.riv], expected, 5e-3)

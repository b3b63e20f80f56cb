"""`test` finds the terms that only the full model has, or refuses."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import imputax as ix

from .tables import EQUAL, TABLE, TABLES, constant, renamed

T = TABLE
QUIET = {"disp": 0, "method": "bfgs", "maxiter": 500, "gtol": 1e-7}
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def array(*columns, intercept=True):
    values = T[list(columns)].to_numpy()
    return sm.add_constant(values) if intercept else values


def clustered(formula, groups=T.site):
    return lambda t: smf.ols(formula, t).fit(cov_type="cluster", cov_kwds={"groups": groups})


# Each model as a function of its columns, and where the first column's terms are in its covariance.
MODELS = {
    "OLS": (lambda *c: sm.OLS(T.y, array(*c)).fit(), [1]),
    "Cox": (lambda *c: sm.PHReg(T.time, array(*c, intercept=False), T.died).fit(), [0]),
    "multinomial": (lambda *c: sm.MNLogit(T.grade, array(*c)).fit(**QUIET), [1, 4]),
    "ordered": (lambda *c: OrderedModel(T.grade, array(*c, intercept=False)).fit(**QUIET), [0]),
    "negative binomial": (lambda *c: sm.NegativeBinomial(T["count"], array(*c)).fit(**QUIET), [1]),
    "zero-inflated": (
        lambda *c: sm.ZeroInflatedPoisson(T["count"], array(*c), array(*c)).fit(**QUIET),
        [1, 4],
    ),
    "hurdle": (lambda *c: HurdleCountModel(T["count"], array(*c)).fit(**QUIET), [1, 4]),
    "beta": (lambda *c: BetaModel(1 / (1 + T.time), array(*c), array(*c)).fit(**QUIET), [1, 4]),
    "mixed": (lambda *c: sm.MixedLM(T.y.to_numpy(), array(*c), T.site).fit(reml=False), [1]),
    "ARIMA": (
        lambda *c: sm.tsa.ARIMA(T.y, array(*c, intercept=False), order=(1, 0, 0)).fit(),
        [1],
    ),
    "nominal GEE": (
        lambda *c: sm.NominalGEE(T.grade.to_numpy(), array(*c), T.site).fit(500),
        [1, 4],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_terms_of_arrays_are_matched_by_their_columns(name):
    model, positions = MODELS[name]
    full, reduced = model("weight", "a"), model("a")
    estimates = np.ravel(full.params, order="F")[positions]
    covariance = np.asarray(full.cov_params())[np.ix_(positions, positions)]
    test = EQUAL.test(constant(full), constant(reduced))
    assert test.df1 == len(positions)
    wald = estimates @ np.linalg.solve(covariance, estimates)
    assert test.statistic * test.df1 == pytest.approx(wald)
    if "GEE" not in name:
        ratio = EQUAL.test(constant(full), constant(reduced), method="D3")
        assert ratio.statistic * ratio.df1 == pytest.approx(2 * (full.llf - reduced.llf), abs=1e-6)


@pytest.mark.parametrize("method", ["D1", "D2", "D3"])
@pytest.mark.parametrize(
    "model",
    [
        lambda terms: lambda t: smf.phreg(f"time ~ {terms}", t, status=t.died).fit(),
        lambda terms: lambda t: smf.mnlogit(f"grade ~ {terms}", t).fit(disp=0),
    ],
)
def test_the_order_of_terms_does_not_matter(model, method):
    first = TABLES.test(model("b + a + weight"), model("weight + a"), method=method)
    last = TABLES.test(model("a + weight + b"), model("a + weight"), method=method)
    assert first.riv > 0
    assert (first.statistic, first.df2) == pytest.approx((last.statistic, last.df2), 1e-5)


def test_a_term_is_found_under_another_name():
    expected = TABLES.test("y ~ a + b + a:b + g", "y ~ a + b + a:b")
    assert TABLES.test("y ~ a + b + a:b + g", "y ~ b + a + b:a") == expected


def test_columns_named_x1_are_not_mistaken_for_positions():
    tables = renamed({"a": "x1", "b": "x2"})

    def of_arrays(*columns):
        return lambda t: sm.OLS(t.y, sm.add_constant(t[list(columns)].to_numpy())).fit()

    def pair(formula):
        return lambda t: ((fit := smf.ols(formula, t).fit()).params, fit.cov_params())

    expected = pytest.approx(TABLES.test("y ~ a + b", "y ~ b").statistic)
    assert tables.test(of_arrays("x1", "x2"), of_arrays("x2")).statistic == expected
    assert tables.test(pair("y ~ x1 + x2"), pair("y ~ x2")).statistic == expected


def test_a_labelled_covariance_is_read_by_its_labels():
    def pair(formula):
        def analysis(table):
            fit = smf.ols(formula, table).fit()
            return fit.params, fit.cov_params().iloc[::-1].sort_index(axis=1)

        return analysis

    expected = TABLES.test("y ~ g + b", "y ~ b").statistic
    assert TABLES.test(pair("y ~ g + b"), pair("y ~ b")).statistic == pytest.approx(expected)


def test_a_random_slope_can_be_tested():
    def fit(slopes):
        return smf.mixedlm("y ~ a", T, groups=T.site, re_formula=slopes).fit(reml=False)

    full, reduced = fit("a"), fit("1")
    test = EQUAL.test(constant(full), constant(reduced), method="D3")
    assert (test.df1, 2 * test.statistic) == pytest.approx((2, 2 * (full.llf - reduced.llf)))


def test_a_gaussian_glm_has_the_likelihood_ratio_of_least_squares():
    glm, ols = (
        TABLES.test("y ~ a + b", "y ~ a", method="D3", family=family)
        for family in (sm.families.Gaussian(), None)
    )
    assert (glm.statistic, glm.riv) == pytest.approx((ols.statistic, ols.riv))


@pytest.mark.parametrize("method", ["D1", "D2"])
def test_few_clusters_leave_few_degrees_of_freedom(method):
    test = EQUAL.test(clustered("y ~ g + b"), clustered("y ~ b"), method=method)
    assert test.df2 == pytest.approx(14 * 15 / 17)
    wald = clustered("y ~ g + b")(T).f_test(np.eye(4)[1:3]).fvalue
    assert test.p_value == pytest.approx(stats.f.sf(wald, 2, test.df2))


def test_a_robust_cox_test_does_not_depend_on_the_order_of_columns():
    def cox(*columns):
        rows = T[["time", "died", "g", *columns]]
        return constant(lifelines.CoxPHFitter().fit(rows, "time", "died", strata="g", robust=True))

    orders = (("weight", "b", "a"), ("a", "b", "weight"))
    first, second = (EQUAL.test(cox(*order), cox("a")) for order in orders)
    assert first.statistic == pytest.approx(second.statistic)


def unnamed(*columns, labels=False):
    def analysis(table):
        fit = sm.OLS(table.y if labels else table.y.to_numpy(), array(*columns)).fit()
        return fit.params, fit.cov_params()

    return analysis


def robust_cox(terms):
    return lambda t: lifelines.CoxPHFitter().fit(t[:99], "time", "died", formula=terms, robust=True)


def ols(formula, rows=slice(None)):
    return lambda t: smf.ols(formula, t[rows]).fit()


@pytest.mark.parametrize(
    ("full", "reduced", "method", "message"),
    [
        (unnamed("a", "b"), unnamed("b"), "D1", "named by its position"),
        (unnamed("a", "b", labels=True), unnamed("b", labels=True), "D1", "'x1' is named by"),
        (
            lambda t: sm.OLS(t.y, array("a", "b")).fit(),
            lambda t: sm.OLS(t.y, array("weight")).fit(),
            "D1",
            "must lie within the full one",
        ),
        (
            lambda t: sm.OLS(t.y, array("a", "b")).fit(),
            lambda t: sm.OLS(t.y[9:], array("b")[9:]).fit(),
            "D1",
            "named by its position",
        ),
        (
            ols("y ~ a + b"),
            lambda t: smf.ols("y ~ a", t.assign(a=t.a**2)).fit(),
            "D1",
            "defines otherwise",
        ),
        ("y ~ a + b", "time ~ a", "D1", "same outcome"),
        (
            lambda t: smf.poisson("count ~ a + b", t).fit(disp=0),
            lambda t: smf.poisson("count ~ a", t, exposure=t.time).fit(disp=0),
            "D1",
            "same offset",
        ),
        (clustered("y ~ g + a + b", T.site % 3), clustered("y ~ 1", T.site % 3), "D1", "singular"),
        (robust_cox("g + a"), robust_cox("a"), "D1", "agrees with its standard errors"),
        (ols("y ~ a + b", slice(99)), ols("y ~ a"), "D3", "same rows"),
        (clustered("y ~ a + b"), clustered("y ~ a"), "D3", "would ignore"),
        (
            lambda t: smf.glm("count ~ b", t, family=sm.families.Poisson()).fit(scale="X2"),
            lambda t: smf.glm("count ~ 1", t, family=sm.families.Poisson()).fit(scale="X2"),
            "D3",
            "would ignore",
        ),
        (
            lambda t: smf.gee("y ~ b", "site", t).fit(),
            lambda t: smf.gee("y ~ 1", "site", t).fit(),
            "D3",
            "maximum likelihood",
        ),
        (
            lambda t: smf.quantreg("y ~ b", t).fit(),
            lambda t: smf.quantreg("y ~ 1", t).fit(),
            "D3",
            "maximum likelihood",
        ),
        (
            lambda t: smf.logit("died ~ b", t).fit(disp=0),
            lambda t: smf.probit("died ~ 1", t).fit(disp=0),
            "D3",
            "same kind",
        ),
    ],
)
def test_a_comparison_that_cannot_be_made_safely_is_refused(full, reduced, method, message):
    with pytest.raises(ix.DataError, match=message):
        TABLES.test(full, reduced, method=method)


def test_plain_numbers_are_matched_by_label_where_they_have_one():
    estimates = [pd.Series({2: 1.0, 0: 2.0, 1: 3.0}), pd.Series({0: 2.0, 1: 3.0, 2: 1.0})]
    expected = {2: 1, 0: 2, 1: 3}
    by_range = [pd.Series([4.0, 9, 1])] * 2
    assert ix.pool(estimates, by_range).std_error.to_dict() == expected
    assert TABLES.pool(constant((estimates[0], by_range[0]))).std_error.to_dict() == expected
    assert ix.pool(estimates, [[1, 4, 9], [4, 9, 1]]).std_error.to_dict() == expected
    named = [{"a": 1.0, "b": 1.0}] * 2
    pooled = ix.pool(named, named, dof=pd.Series({"b": 5, "a": 500}))
    assert pooled.df["b"] < 5 < pooled.df["a"]

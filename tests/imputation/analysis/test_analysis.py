"""Families, tests of several terms and descriptives. References: tests/data/mice_reference.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputax as ix

DATA = Path(__file__).parents[2] / "data"
TABLES = ix.Imputations.from_long(ix.read_table(DATA / "mice_long.csv"))
EVENT = "I(1 * (y > 1))"


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("logistic", f"{EVENT} ~ w + g"),
        ("logistic", "C(y > 1) ~ w + g"),
        ("poisson", "np.round(5 * w) ~ y + g"),
    ],
)
def test_families_agree_with_mice(family, formula):
    expected = pd.read_csv(DATA / "mice_families.csv", index_col="case").loc[family]
    np.testing.assert_allclose(TABLES.pool(formula, family=family), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("case", "models", "settings"),
    [
        ("D1", ("y ~ x + g", "y ~ x"), {}),
        ("D1 large sample", ("y ~ x + g", "y ~ x"), {"dof": np.inf}),
        ("D2", ("y ~ x + g", "y ~ x"), {"method": "D2"}),
        ("D3", (f"{EVENT} ~ w + g", f"{EVENT} ~ w"), {"method": "D3", "family": "logistic"}),
    ],
)
def test_tests_agree_with_mice(case, models, settings):
    expected = pd.read_csv(DATA / "mice_tests.csv", index_col="case").loc[case]
    found = TABLES.test(*models, **settings)
    np.testing.assert_allclose([getattr(found, name) for name in expected.index], expected, 1e-7)


def test_mice_pools_a_long_file_written_here_as_we_do():
    tables = ix.load(DATA / "runs" / "1" / "mixed_mixture.imputax")
    expected = pd.read_csv(DATA / "mice_as_mids.csv", index_col="case")
    np.testing.assert_allclose(tables.pool("np.log(total) ~ size + region"), expected, 1e-8, 1e-14)


def test_functions_are_tested_as_formulas_are():
    def fit(formula):
        return lambda table: smf.ols(formula, table).fit()

    def pair(formula):
        return lambda table: (fit(formula)(table).params, fit(formula)(table).cov_params())

    expected = TABLES.test("y ~ x + g", "y ~ x")
    for make in (fit, pair):
        found = TABLES.test(make("y ~ x + g"), make("y ~ x"), dof=26)
        assert (found.statistic, found.df2) == pytest.approx((expected.statistic, expected.df2))


@pytest.mark.parametrize("method", ["D1", "D2", "D3"])
def test_equal_tables_give_the_complete_data_test(method):
    table = TABLES[0]
    full, reduced = (smf.ols(formula, table).fit() for formula in ("w ~ x + I(x**2)", "w ~ x"))
    chi = 2 * (full.llf - reduced.llf) if method == "D3" else full.tvalues.iloc[2] ** 2
    found = TABLES.test("w ~ x + I(x**2)", "w ~ x", method=method, dof=np.inf)
    assert (found.riv, found.df2) == (0, np.inf)
    assert (found.statistic, found.p_value) == pytest.approx((chi, stats.chi2.sf(chi, 1)))
    assert TABLES.test("w ~ x + I(x**2)", "w ~ x").df2 == pytest.approx(27 * 28 / 30)


def test_the_likelihood_ratio_of_a_mixed_model():
    def fit(formula, reml):
        return lambda t: smf.mixedlm(formula, t, groups=t.x.rank() // 8).fit(reml=reml, method="nm")

    found = TABLES.test(fit("x ~ w", False), fit("x ~ 1", False), method="D3")
    full, reduced = (fit(formula, False)(TABLES[0]).llf for formula in ("x ~ w", "x ~ 1"))
    assert found.statistic == pytest.approx(2 * (full - reduced))
    with pytest.raises(TypeError, match="not by REML"):
        TABLES.test(fit("x ~ w", True), fit("x ~ 1", True), method="D3")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TABLES.test("y ~ x", "y ~ w"), "must lie within the full one, but has 'w'"),
        (lambda: TABLES.test("y ~ x", "y ~ x"), "nothing to test"),
        (lambda: TABLES.pool("I(1 * (x > 0)) ~ x", family="logistic"), "'x' predicts .* perfectly"),
        (lambda: TABLES.pool("y ~ x", family="logistic"), "from 0 to 1"),
        (lambda: TABLES.pool("y ~ x", family="logit"), "did you mean 'logistic'"),
        (lambda: TABLES.means("g"), "use shares for 'g'"),
        (lambda: TABLES.means("y", by="x"), "under two rows"),
    ],
)
def test_what_cannot_be_done_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore:Maximum Likelihood")
def test_a_fit_that_does_not_converge_is_reported():
    with pytest.warns(ix.ImputaxWarning, match="did not converge on tables 1, 2, 3, 4"):
        TABLES.pool(lambda table: smf.logit(f"{EVENT} ~ w", table).fit(maxiter=1, disp=0))


def test_means_and_shares_by_group():
    by_group = TABLES.means(["y", "w"], by="g")
    each = [table.y[table.g == "b"] for table in TABLES]
    dof = min(map(len, each)) - 1
    expected = ix.pool([y.mean() for y in each], [y.sem() ** 2 for y in each], dof)
    np.testing.assert_allclose(by_group.loc[("b", "y")], expected.iloc[0])
    np.testing.assert_allclose(TABLES.means().loc["y"], TABLES.pool("y ~ 1").iloc[0])
    shares = TABLES.shares("g")
    assert list(shares.index) == ["a", "b", "c"]
    as_mean, limits = TABLES.pool("I(1 * (g == 'c')) ~ 1").iloc[0], ["conf_low", "conf_high"]
    np.testing.assert_allclose(shares.loc["c"].drop(limits), as_mean.drop(limits))


def test_a_level_that_a_group_never_has_gets_a_share_of_zero():
    long = ix.read_table(DATA / "mice_long.csv").assign(
        high=lambda t: t.x > 0, top=lambda t: t.x > 1
    )
    found = ix.Imputations.from_long(long).shares("top", by="high")
    assert np.isfinite(found.drop(columns="statistic")).all(axis=None)
    assert found.loc[(False, True), ["estimate", "conf_low"]].tolist() == [0, 0]
    assert found.conf_high[False, True] > 0.1


def test_more_missing_information_calls_for_more_tables():
    little, much = (
        ix.imputations_needed(TABLES.pool(formula, dof=np.inf)) for formula in ("w ~ x", "y ~ x")
    )
    assert little == 2
    fmi = TABLES.pool("y ~ x", dof=np.inf).fmi.max()
    assert 1 + (fmi / 0.05) ** 2 / 2 < much < 1 + 1 / 0.05**2 / 2

"""Pooling and the long form. The reference values come from tests/data/mice_reference.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import imputax as ix

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture
def long():
    return ix.read_table(DATA / "mice_long.csv")


@pytest.fixture
def tables(long):
    return ix.Imputations.from_long(long)


@pytest.mark.parametrize(
    ("case", "formula", "dof"),
    [
        ("gaps", "y ~ x + g", None),
        ("no gaps", "w ~ x", None),
        ("large sample", "y ~ x + g", np.inf),
    ],
)
def test_agrees_with_mice(tables, case, formula, dof):
    expected = pd.read_csv(DATA / "mice_pooled.csv", index_col="case").loc[case]
    pooled = tables.pool(formula, dof=dof)
    assert list(pooled.columns) == list(expected.columns)
    np.testing.assert_allclose(pooled, expected, rtol=1e-8, atol=1e-14)


def test_a_function_gives_what_the_formula_gives(tables):
    def fit(table):
        return smf.ols("y ~ x + g", table).fit()

    expected = tables.pool("y ~ x + g").sort_index()
    for pooled in (
        tables.pool(fit),
        tables.pool(lambda t: (fit(t).params, fit(t).bse[::-1] ** 2), dof=26),
        tables.pool(lambda t: (fit(t).params, fit(t).cov_params()), dof=26),
    ):
        pd.testing.assert_frame_equal(pooled.sort_index(), expected)


def test_plain_numbers(tables):
    pooled = ix.pool([1.0, 2.0, 3.0], [0.5, 0.5, 0.5]).iloc[0]
    assert pooled.std_error**2 == pytest.approx(0.5 + 4 / 3)
    assert pooled.df == pytest.approx(2 * (1 + 0.5 / (4 / 3)) ** 2)
    mean = tables.pool(lambda t: (t.y.mean(), t.y.var() / len(t)), dof=29)
    np.testing.assert_allclose(mean, tables.pool("y ~ 1"))


def test_tables_that_agree_exactly_give_the_complete_data_answer():
    pooled = ix.pool([0.1] * 3, [0.04] * 3).iloc[0]
    assert (pooled.estimate, pooled.riv) == (0.1, 0)
    assert pooled.conf_high == pytest.approx(0.1 + 1.959964 * 0.2)


@pytest.mark.parametrize(
    ("estimates", "variances", "message"),
    [
        ([1.0], [1.0], "at least two"),
        ([1.0, 2.0], [1.0, 1.0, 1.0], "shape"),
        ([1.0, np.nan], [1.0, 1.0], "not finite in tables 2"),
        ([1.0, 2.0], [-1.0, 1.0], "negative"),
        ([{"a": 1, "b": 2}, {"a": 1}], [{"a": 1, "b": 2}, {"a": 1}], "'b' the estimate is absent"),
    ],
)
def test_unusable_numbers_are_named(estimates, variances, message):
    with pytest.raises(ix.DataError, match=message):
        ix.pool(estimates, variances)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ nope", "nope"),
        ("y ~ x +", "cannot fit"),
        ("x + g", "one numeric outcome"),
        ("g ~ x", "one numeric outcome"),
        ("y ~ x + I(2 * x)", "cannot all be estimated"),
        ("np.log(x) ~ y", r"log\(x\)"),
    ],
)
def test_unusable_formulas_are_named(tables, formula, message):
    with pytest.raises(ix.DataError, match=message):
        tables.pool(formula)


def test_formulas_take_awkward_names_and_dtypes(long, tables):
    long["g"] = pd.Categorical(long.g, ["a", "b", "c", "unused"])
    long = long.astype({"y": "Float64"}).rename(columns={"y": "net pay", "x": 7})
    pooled = ix.Imputations.from_long(long).pool("`net pay` ~ `7` + g")
    np.testing.assert_allclose(pooled, tables.pool("y ~ x + g"))


def test_the_long_form_round_trips_in_any_row_order(long, tables):
    pd.testing.assert_frame_equal(tables.long(), long[tables.long().columns])
    shuffled = pd.concat(
        [long[long[".imp"] == 0], long[long[".imp"] > 0].sample(frac=1, random_state=0)]
    )
    pd.testing.assert_frame_equal(ix.Imputations.from_long(shuffled).long(), tables.long())
    assert tables.converged is None


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda long: long.drop(columns=".id"), "no column '.id'"),
        (lambda long: long[long[".imp"] > 0], "lacks the input"),
        (lambda long: long[long[".imp"] == 0], "no completed table"),
        (lambda long: long.iloc[:-1], "table 4 does not have the input's rows"),
        (lambda long: long.assign(x=long.x + (long[".imp"] == 2)), "table 2 differs .* 'x'"),
    ],
)
def test_a_damaged_long_form_is_refused(long, damage, message):
    with pytest.raises(ix.DataError, match=message):
        ix.Imputations.from_long(damage(long))

"""Formulas: awkward names, skips, offsets, and transforms that are set once."""

from functools import cache

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import imputax as ix
from imputax._cli.app import main
from imputax._formulas.formula import Formula

from .tables import LONG, TABLES, renamed, with_columns

NAMES = ["1", 1, "0", 2.5, ".", "a b", "a.b", "a:b", "a~b", "é", "class", "it's", "Intercept"]
FUNCTIONS = ["C", "I", "Q", "np", "scale", "log", "offset", "df", "bs"]


@cache
def plainly_named(formula):
    return TABLES[:2].pool(formula)


@pytest.mark.parametrize("name", NAMES + FUNCTIONS)
def test_a_column_may_have_any_name(name):
    tables = renamed({"b": name})[:2]
    for formula in (
        "y ~ {0} * a",
        "y ~ 0 + scale({0}) + C(grade) + I(np.abs({0})) + offset(log(time))",
        "y ~ bs({0}, df=4)",
    ):
        pooled = tables.pool(formula.format(f"`{name}`"))
        np.testing.assert_allclose(pooled, plainly_named(formula.format("b")))
    shown = "`Intercept`" if name == "Intercept" else str(name)
    assert list(tables.pool(f"y ~ `{name}`").index) == ["Intercept", shown]
    np.testing.assert_allclose(tables.pool(f"`{name}` ~ a"), plainly_named("b ~ a"))


def test_terms_are_named_as_they_were_written():
    tables = renamed({"time": "Solar.R", "weight": "net pay", "g": "a", "a": "g"})
    formula = (
        "y ~ np.log(Solar.R) + log(`net pay`):g + Q('net pay') + I(a == 'q') + Solar.R.clip(1)"
    )
    assert list(tables.pool(formula).index) == [
        "Intercept",
        "np.log(Solar.R)",
        "Q('net pay')",
        "I(a == 'q')",
        "Solar.R.clip(1)",
        "log(`net pay`):g",
    ]


@pytest.mark.parametrize("outcome", ["y", "scale(y)", "np.exp(y / 9)", "Q('y')"])
def test_the_dot_is_every_column_but_the_outcome(outcome):
    tables = ix.Imputations.from_long(LONG[[".imp", ".id", "a", "y", "b"]])
    pd.testing.assert_frame_equal(tables.pool(f"{outcome} ~ ."), tables.pool(f"{outcome} ~ a + b"))


@pytest.fixture(scope="module")
def skipping():
    """Tables in which `x.1` applies to two rows in three, and the same tables cut to those rows."""
    long = LONG[[".imp", ".id", "y", "a", "b"]].rename(columns={"b": "x.1"})
    applies = long[".id"] % 3 > 0
    blanked = long.assign(**{"x.1": long["x.1"].where(applies)})
    return ix.Imputations.from_long(blanked), ix.Imputations.from_long(long[applies])


@pytest.mark.parametrize(
    "terms",
    [
        "x.1",
        ".",
        "scale(x.1)",
        "center(`x.1`):a",
        "poly(x.1, 2)",
        "bs(x.1, df=4)",
        "cr(x.1, df=3, constraints='center')",
        "C(x.1 > 0)",
        "Q('x.1')",
        "scale(np.exp(x.1))",
        "a + offset(x.1)",
    ],
)
def test_a_formula_uses_the_rows_to_which_its_columns_apply(skipping, terms):
    skipped, cut = skipping
    pd.testing.assert_frame_equal(skipped.pool(f"y ~ {terms}"), cut.pool(f"y ~ {terms}"))


def test_a_follow_up_that_the_formula_leaves_out_costs_no_rows(skipping):
    skipped, cut = skipping
    pd.testing.assert_frame_equal(skipped.pool("y ~ . - x.1"), TABLES.pool("y ~ a"))
    models = ("y ~ scale(a) + bs(x.1, df=4)", "y ~ scale(a)")
    assert skipped.test(*models, method="D3") == cut.test(*models, method="D3")


def test_a_splines_knots_are_set_once():
    stacked = pd.concat(TABLES).b
    fixed = f"knots=[{stacked.median()}], lower_bound={stacked.min()}, upper_bound={stacked.max()}"
    expected = TABLES.pool(lambda t: smf.ols(f"y ~ bs(b, {fixed})", t).fit())
    np.testing.assert_allclose(TABLES.pool("y ~ bs(b, df=4)"), expected)


@pytest.mark.parametrize("transform", ["scale(b)", "center(b)", "standardize(b)", "poly(b, 1)"])
def test_a_linear_transform_changes_no_test_or_missing_information(transform):
    plain, transformed = (TABLES.pool(f"y ~ {term}").iloc[1] for term in ("b", transform))
    np.testing.assert_allclose(transformed[["statistic", "fmi"]], plain[["statistic", "fmi"]])


def test_a_polynomials_columns_have_the_length_that_they_have_in_one_table():
    length = pd.concat(TABLES).b.std(ddof=0) * np.sqrt(len(TABLES[0]))
    slope, scaled = (TABLES.pool(f"y ~ {term}").estimate.iloc[1] for term in ("b", "poly(b, 1)"))
    assert scaled == pytest.approx(slope * length)


def test_powers_are_right():
    tables = with_columns(income=lambda t: t.site * 10**6, size=lambda t: t.site * 1e6)
    np.testing.assert_allclose(tables.pool("y ~ I(income**4)"), tables.pool("y ~ I(size**4)"))
    np.testing.assert_allclose(TABLES.pool("y ~ exp10(a)"), TABLES.pool("y ~ I(10**a)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ wieght", "no column or function 'wieght'; did you mean 'weight'"),
        ("y ~ scale(wieght)", "no column or function 'wieght'"),
        ("y ~ a + `net pay`", "no column or function 'net pay'"),
        ("y ~ a:offset(b)", "term of its own"),
        ("y ~ a - offset(b)", "term of its own"),
        ("y ~ a + offset(g)", "one numeric column"),
        ("y ~ a + offset(log(died))", r"'offset\(log\(died\)\)' of the formula is not finite"),
        ("y ~ I(site^2)", r"power with \*\*"),
        ("y ~ a + (1 | site)", "for a mixed model"),
        ("y ~ a | site", "for a mixed model"),
        ("y ~ 0", "no term"),
        ("y ~ C(g, levels=['p', 'q'])", "outside of the nominated levels"),
        ("y ~ C(g.where(a > 0))", "null values"),
        ("y ~ np.log(g)", r"np.log\(g\)"),
        ("", "one numeric outcome"),
    ],
)
def test_a_formula_that_would_mislead_is_refused(formula, message):
    with pytest.raises(ix.DataError, match=message):
        TABLES.pool(formula)


def test_gaps_namesakes_and_a_constant_outcome_are_named():
    with pytest.raises(ix.DataError, match="'g' has gaps, in rows 3"):
        with_columns(g=lambda t: t.g.mask(t[".id"] == 3)).pool("y ~ g")
    with pytest.raises(ix.DataError, match="cannot tell the columns 1, '1' apart"):
        renamed({"a": 1, "b": "1"}).pool("y ~ `1`")
    with pytest.raises(ix.DataError, match="same in every row"):
        with_columns(answer="no").pool("answer ~ 1", family="logistic")


@pytest.mark.parametrize(
    "term",
    [
        "I(a - a.mean()) + np.sin(2 * np.pi * b) + abs(b) + I(site // 2 + site % 3)",
        "np.where((a > 0) & ~(b > 0), a, -1) + I((a > 0) ^ (b > 0)) + {a * b ** 2} + I(a * 2 ** 3)",
        "I(a.clip(upper=1).round(1)) + b.rank() + I(g.isin(['p']).astype(int))",
        "g.map({'p': 1, 'q': 2, 'r': 4}) + I(g.str.upper().eq('P'))",
        "I(a.groupby(site).transform('mean')) + C(np.digitize(b, [-1, 1]), contr.sum)",
        "C(g, Treatment(reference='q')) * a + C(site > 2, Sum) + a %in% C(died)",
        "(a + b + g)**2 - a:b + 2:time",
    ],
)
def test_a_formula_has_the_design_that_python_would_give(term):
    ours = Formula(f"y ~ {term}", TABLES[0].columns).matrices(TABLES[0])[1].matrix
    theirs = formulaic.model_matrix(term, TABLES[0].astype({"g": object}))
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(ours, theirs.to_numpy(float))


@pytest.mark.parametrize(
    "term",
    [
        "I(a > 0 and b > 0) + I(not a > 1 or g == 'p')",
        "I(-1 < a <= 1) * b + I(g in ['p', 'q']) + I(site not in (1, 2))",
        "where(a > 0, a, b) + mean(a, b) + log(abs(b) + 1) + C(a > 0 or b > 0)",
    ],
)
def test_the_formula_of_an_analysis_can_be_pooled_by_itself(term):
    formula, table = f"y ~ {term}", TABLES[0]
    plain = Formula(formula, table.columns).matrices(table)[1].matrix
    pd.testing.assert_frame_equal(
        plain, ix.Analysis(formula)._parsed(table.columns).matrices(table)[1].matrix
    )
    assert (plain.iloc[:, 1:].std() > 0).all()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(open('ran', 'w'))",
        "y ~ {open('ran', 'w')}",
        "y ~ np.savetxt('ran', a)",
        "y ~ a.to_csv('ran')",
        "y ~ a.transform('to_csv', 0, 'ran')",
        "y ~ I(a.groupby(g).transform('to_csv', 'ran'))",
        "y ~ a.values.tofile('ran')",
        "y ~ a.map(lambda cell: open('ran', 'w'))",
        "y ~ bs(a, df=open('ran', 'w'))",
        "I(open('ran', 'w').close()) ~ a",
        "\"I(open('ran', 'w').close())\" ~ a",
        "y %I(open('ran', 'w').close())% b ~ a",
        "scale(open('ran', 'w')) ~ a",
        "y ~ a - I(open('ran', 'w').close()) + np.load('ran')",
    ],
)
def test_no_formula_is_run_as_python(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLES[:2].write("long.csv")
    with pytest.raises(SystemExit, match="2"):
        main(["pool", "long.csv", formula])
    with pytest.raises(ix.DataError):
        ix.impute(TABLES[0], analysis=formula)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("(a + b)**40", "limit of the power 10"),
        ("a^1000000000", "limit of the power 10"),
        (".**9", "100,000 products"),
        ("*".join(f"I(a + {k})" for k in range(40)), "limit of 5,000 terms"),
        (":".join(f"I(a > {k})" for k in range(40)), "limit of 10 factors"),
        ("bs(a, df=100000)", "at most 100 as its df"),
        ("cr(a, 100000)", "at most 100 as its df"),
        ("poly(a, 100000)", "at most 100 as its df"),
        ("bs(a, degree=100000)", "at most 100 as its df"),
    ],
    ids=range(9),
)
def test_an_outsize_formula_is_refused_at_once(terms, limit):
    with pytest.raises(ix.DataError, match=limit):
        TABLES.pool(f"y ~ {terms}")
    with pytest.raises(ix.DataError, match=limit):
        ix.impute(TABLES[0], analysis=f"y ~ {terms}")


def test_levels_and_constants_cannot_make_a_formula_run_on():
    with pytest.raises(ix.DataError, match=r"levels make .* limit is 5,000"):
        TABLES.pool("y ~ C(a):C(b):C(time)")
    with pytest.raises(ix.DataError, match="out of range"):
        TABLES.pool("y ~ I(a * 9**9**9**9)")

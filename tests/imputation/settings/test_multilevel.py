import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import imputax as ix
from imputax._settings.classifications import reserved_columns
from imputax._settings.multilevel.groups import memberships
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

MODEL = ix.Multilevel(["pupil", ix.Group("school", slopes="year")], fixed=["year"])


def make_pupils(seed=0):
    """300 pupils in 30 schools over three years, and one seen once. School 0 gave no scores."""
    rng = np.random.default_rng(seed)
    pupil, year = np.divmod(np.arange(901), 3)
    school, girl, height = pupil % 30, rng.random(301) < 0.5, rng.normal(130, 7, 301)
    private = np.arange(30) % 3 == 0
    ability = (rng.normal(0, 1, 301) + girl)[pupil] + (rng.normal(0, 0.8, 30) + 2 * private)[school]
    score = ability + year * rng.normal(0.5, 0.3, 30)[school] + rng.normal(0, 0.6, 901)
    utilities = np.outer(ability - 1, [-1, 0, 1]) + rng.normal(size=(901, 3))
    full = pd.DataFrame(
        {
            "pupil": [f"p{number}" for number in pupil],
            "school": school,
            "year": year,
            "score": score,
            "books": np.ceil(np.exp(2 + 0.3 * ability + rng.normal(0, 0.5, 901))).astype(int),
            "grade": pd.cut(score + rng.normal(size=901), [-9, 0, 1.5, 3, 19], labels=list("DCBA")),
            "club": np.array(["sport", "music", "chess"])[utilities.argmax(1)],
            "sex": np.where(girl, "girl", "boy")[pupil],
            "height": height[pupil],
            "kind": np.where(private, "private", "state")[school],
        }
    ).astype({"books": "Int64"})
    gaps = pd.DataFrame(rng.random(full.shape) < 0.2, columns=full.columns)
    gaps[["pupil", "school", "year"]] = False
    gaps.loc[pupil < 60, ["sex", "height"]] = True
    gaps.loc[school == 0, ["score", "books", "grade", "club"]] = True
    gaps.loc[school == 3, "kind"] = True
    return full, full.mask(gaps)


FULL, DATA = make_pupils()


@pytest.fixture(scope="module")
def result():
    return ix.impute(DATA, MODEL, seed=1, progress=False)


def test_every_kind_is_imputed_and_the_chains_converge(result):
    assert result.converged
    assert_keeps_promises(DATA, result)
    assert min(table.books.min() for table in result) >= 1


def test_cluster_level_columns_are_recognised_and_get_one_value(result):
    assert [group.constant for group in result.model.groups] == [("sex", "height"), ("kind",)]
    assert "one value each of 'sex', 'height'" in result.summary()
    for table in result:
        assert (table.groupby("pupil")[["sex", "height"]].nunique() == 1).all(axis=None)
        assert (table.groupby("school").kind.nunique() == 1).all()
    assert len({table.height[0] for table in result}) == 20


def test_imputed_categories_follow_the_other_columns_and_the_clusters(result):
    def correlation(table, name, level):
        gaps = DATA[name].isna() & (DATA.school != 0)
        return np.corrcoef(table[name][gaps] == level, FULL.score[gaps])[0, 1]

    for name, level in (("club", "chess"), ("club", "sport"), ("grade", "A"), ("sex", "girl")):
        found = np.mean([correlation(table, name, level) for table in result])
        assert found == pytest.approx(correlation(FULL, name, level), abs=0.2)
        assert abs(found) > 0.1


def test_the_diagnostics_hold_the_parameters_in_the_columns_units(result):
    found = result.diagnostics()
    truths = {
        "coefficient[score ~ year]": 0.5,
        "variance[score | residual]": 0.36,
        "variance[score | pupil]": 1.25,
        "variance[score ~ year | school]": 0.09,
        "coefficient[log(books) ~ year]": 0,
    }
    for name, truth in truths.items():
        assert abs(found.loc[name, "mean"] - truth) < 3.5 * found.loc[name, "sd"], name
    posterior = result.to_arviz().posterior
    sweeps = posterior.sizes["chain"] * np.ptp(posterior.draw.values)
    assert sweeps / found.loc["coefficient[score ~ Intercept]", "ess_bulk"] < 40
    parts = found["mean"][
        [f"variance[score | {level}]" for level in ("pupil", "school", "residual")]
    ]
    assert found.loc["icc[score | pupil]", "mean"] == pytest.approx(
        parts.iloc[0] / parts.sum(), abs=0.05
    )


def test_a_mixed_model_can_be_pooled(result):
    def analysis(table):
        return smf.mixedlm("score ~ year + sex", table, groups="pupil").fit()

    pooled, fit = result[:5].pool(analysis), analysis(FULL)
    before = np.r_[fit.fe_params, fit.cov_re.iloc[0, 0]]
    assert list(pooled.index) == ["Intercept", "sex[T.girl]", "year", "pupil Var"]
    assert (pooled.conf_low < before).all()
    assert (before < pooled.conf_high).all()


def test_its_variances_and_intraclass_correlation_can_be_pooled(result):
    def analysis(table):
        return smf.mixedlm("score ~ year + sex", table, groups="pupil").fit()

    pooled, fit = result[:5].variance_components(analysis), analysis(FULL)
    between = fit.cov_re.iloc[0, 0]
    before = [between, fit.scale, between / (between + fit.scale)]
    assert list(pooled.index) == ["pupil Var", "Residual Var", "icc"]
    assert list(pooled.columns) == list(result.means("score").columns)
    assert ((pooled.conf_low < before) & (before < pooled.conf_high)).all()


def test_the_summary_names_the_added_terms_and_the_coarser_effects(result):
    assert "'sex', 'height', which vary by 'school' too" in result.summary()
    assert "the fixed part has 'a curve in year'" in result.summary()


def test_only_cluster_level_columns_with_collinear_fixed_ones():
    data = DATA[["pupil", "year", "height"]].assign(twice=2 * DATA.year)
    model = ix.Multilevel("pupil", ["year", "twice"])
    assert_keeps_promises(data, ix.impute(data, model, m=2, seed=1, progress=False))


def test_ids_match_across_dtypes_and_weights_default_to_equal_shares():
    data = pd.DataFrame(
        {"a": [7, 8, 9], "b": [8.0, np.nan, 7.0], "c": pd.array(["9", " ", "x"], "string")}
    )
    members, weights, _ = memberships(ix.Group(["a", "b", "c"]), data)
    assert members.tolist() == [[0, 1, 2], [1, -1, -1], [2, 0, 3]]
    assert weights is None
    assert memberships(ix.Group("a"), pd.DataFrame({"a": ["01", "1"]}))[0].tolist() == [[0], [1]]


def test_a_rare_value_in_a_cluster_of_one_is_no_evidence_of_constancy():
    data = DATA[["pupil", "score"]].assign(rare=np.arange(901) == 900)
    plan = plan_for(data, ix.Multilevel("pupil"))
    assert plan.resolved.groups[0].constant is None


MEMBERS = pd.DataFrame(
    {"a": [1, 1, 2, 2], "b": [2, None, 3, None], "u": [0.5, 1, 0.5, 1], "v": [0.5, 0, 0.5, None]}
).assign(y=[0.1, 0.7, None, 1.9], x=[1.5, 2.5, 0.2, 4.1])
WEIGHTED = ix.Multilevel([ix.Group(["a", "b"], ["u", "v"])])
FLAT = ix.MultilevelPrior(coefficient_variance=math.inf)


@pytest.mark.parametrize(
    ("changes", "model", "message"),
    [
        ({"u": [0.5, -1, 0.5, 1]}, WEIGHTED, "rows 1 have a weight that is negative"),
        ({"v": [None, 0, 0.5, 0]}, WEIGHTED, "rows 0 have a cluster without a weight, in 'v'"),
        ({"v": [0.5, 0.2, 0.5, 0]}, WEIGHTED, "rows 1 have a weight without a cluster"),
        ({"u": [0.5, 0, 0.5, 1]}, WEIGHTED, "rows 1 are in no cluster"),
        ({}, ix.Multilevel("b"), "rows 1, 3 are in no cluster of 'b'; give each an id"),
        ({"a": 1}, ix.Multilevel("a"), "only one cluster"),
        ({}, ix.Multilevel("aa"), "did you mean 'a'"),
        ({}, ix.Multilevel("a", ["y"]), "'y' has gaps, in rows 2; take it out of fixed"),
        ({}, ix.Multilevel(ix.Group("a", constant="x")), "'x' is declared constant.*rows 1, 3"),
        ({"z": 2 * MEMBERS.x}, ix.Multilevel("a", ["x", "z"], prior=FLAT), "'z' is collinear"),
    ],
)
def test_what_cannot_be_modelled_is_named(changes, model, message):
    data = MEMBERS.assign(**changes)
    kinds = {name: "ignore" for name in "buv" if name not in reserved_columns(model)}
    with pytest.raises(ix.DataError, match=message):
        ix.impute(data, model, kinds=kinds, progress=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ix.Multilevel([]), "at least one group"),
        (lambda: ix.Multilevel(["a", "a"]), "twice"),
        (lambda: ix.Multilevel("a", ["x"], interactions=[("x", "y")]), "'y', which is not fixed"),
        (lambda: ix.Multilevel(["a", "b"], random_covariances=True), "there is 'a', 'b'"),
        (lambda: ix.Multilevel(ix.Group(["a", "b"]), random_covariances="a"), "one cluster"),
        (lambda: ix.Multilevel("a", ["a"]), "cannot be fixed"),
        (lambda: ix.Group(["a", "b"], ["u"]), "one column of weights for each"),
        (lambda: ix.Group(["a", "b"], constant="x"), "several clusters"),
    ],
)
def test_settings_that_make_no_sense_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""Imputing for a named analysis, as a user does it."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import special
from typer.testing import CliRunner

import imputax as ix
from imputax._cli.app import app
from imputax._settings.analysis.outcome import within_bounds
from tests.conftest import assert_keeps_promises
from tests.plans import job_for

CURVE = "y ~ z + x + I(x**2) + x:sex"
ROWS = 1000


def make_cohort(seed=0):
    """x is seen the more often the higher y is. `marker` is caused by y, and tells of x too."""
    rng = np.random.default_rng(seed)
    z, x, sex = rng.normal(size=ROWS), rng.normal(size=ROWS), rng.choice(["f", "m"], ROWS)
    y = 1 + z + x + x**2 + x * (sex == "m") + rng.normal(size=ROWS)
    full = pd.DataFrame(
        {"y": y, "z": z, "x": x, "sex": sex, "marker": 0.3 * y + x + rng.normal(size=ROWS)}
    )
    gaps = pd.DataFrame(rng.random(full.shape) < [0.1, 0, 0, 0.1, 0.1], columns=full.columns)
    gaps["x"] = ~gaps.y & (rng.random(ROWS) > special.expit((y - y.mean()) / y.std()))
    return full, full.mask(gaps)


FULL, DATA = make_cohort()


def unblanked(full, analysis):
    long = pd.concat([full] * 3, keys=range(3), names=[".imp", ".id"]).reset_index()
    return ix.Imputations.from_long(long).pool(analysis)


def assert_unbiased(result, full, analysis):
    """Imputing moves an estimate from the unblanked one by about the error that it adds."""
    pooled, before = result.pool(), unblanked(full, analysis)
    assert result.converged
    assert list(pooled.index) == list(before.index)
    shifts = (pooled.estimate - before.estimate) / (pooled.std_error * pooled.fmi**0.5)
    assert shifts.abs().max() < 3.3, shifts


def planned(data, analysis, model=None, rules=(), **settings):
    analysis = analysis if isinstance(analysis, ix.Analysis) else ix.Analysis(analysis)
    return job_for(data, model, rules=rules, analysis=analysis, **settings)


@pytest.fixture(scope="module")
def result():
    return ix.impute(DATA, analysis=CURVE, seed=1, progress=False)


def test_the_curve_and_the_product_are_kept(result):
    assert_unbiased(result, FULL, CURVE)
    assert_keeps_promises(DATA, result)
    assert result.pool().estimate.equals(result.pool(ix.Analysis(CURVE)).estimate)
    assert np.allclose(result.pool().estimate, result.pool(CURVE).estimate)
    assert isinstance(result.model, ix.SequentialRegression)
    assert CURVE in result.summary()


def test_a_column_outside_the_formula_helps_to_fill_gaps(result):
    """Given y, the marker's own noise is the only way for it to know x's."""
    rows = DATA.x.isna() & DATA.marker.notna()
    noise = (FULL.marker - 0.3 * FULL.y - FULL.x)[rows]
    errors = sum(table.x for table in result)[rows] / len(result) - FULL.x[rows]
    assert np.corrcoef(errors, noise)[0, 1] > 0.3


def test_a_saved_run_keeps_its_analysis_and_extends(result, tmp_path):
    result.save(path := tmp_path / "run.imputax")
    loaded = ix.load(path)
    assert loaded.pool().equals(result.pool())
    assert loaded[:5].pool().equals(result[:5].pool())
    assert loaded.extend(2, progress=False)[-1].equals(result.extend(2, progress=False)[-1])
    printed = CliRunner().invoke(app, ["pool", str(path)])
    assert "I(x ** 2)" in printed.stdout


@pytest.mark.system
def test_new_rows_and_replicates_follow_the_analysis(result, tmp_path):
    data = make_cohort(1)[1]
    assert result.impute(data).pool().estimate["I(x ** 2)"] == pytest.approx(1, abs=0.1)
    assert result.replicate().pool().estimate["I(x ** 2)"] == pytest.approx(1, abs=0.1)
    result.report(tmp_path / "report.html")
    assert "I(x**2)" in (tmp_path / "report.html").read_text("utf-8")


def test_a_checkpoint_resumes_only_under_the_same_analysis(result, tmp_path):
    settings = {"seed": 1, "progress": False, "checkpoint": tmp_path}
    for _ in range(2):
        assert ix.impute(DATA, analysis=CURVE, **settings)[3].equals(result[3])
    with pytest.raises(ix.CheckpointError, match="analysis was"):
        ix.impute(DATA, analysis="y ~ x", **settings)


@pytest.mark.parametrize(
    "spec", [f'analysis = "{CURVE}"', f'[analysis]\nformula = "{CURVE}"\nfamily = "gaussian"']
)
def test_the_settings_file_names_it(result, spec, tmp_path):
    DATA.to_parquet(source := tmp_path / "in.parquet")
    (tmp_path / "spec.toml").write_text(spec)
    options = {"--spec": "spec.toml", "-o": "out.csv", "--save": "run.imputax"}
    paths = [word for option, name in options.items() for word in (option, str(tmp_path / name))]
    assert CliRunner().invoke(app, ["impute", str(source), "--seed", "1", *paths]).exit_code == 0
    assert np.allclose(ix.load(tmp_path / "run.imputax").pool().estimate, result.pool().estimate)


@pytest.mark.system
def test_each_stratum_has_the_analysis_with_the_same_knots():
    formula = "y ~ z + bs(x, df=4) * sex"
    data = DATA.assign(sex=FULL.sex).drop(columns="marker")
    result = ix.impute(data, analysis=formula, by="sex", seed=1, progress=False)
    assert_unbiased(result, FULL, result._analysis)
    knots = [
        each._analysis._constants["bs(x, df=4)"]["state"]["knots"]
        for each in result.strata.values()
    ]
    assert knots[0] == knots[1]
    assert knots[0][4] == data.x.median()


@pytest.mark.system
@pytest.mark.parametrize(
    "model",
    [None, pytest.param(ix.MixedMixture(), marks=pytest.mark.long)],
    ids=["default", "mixture"],
)
def test_rules_hold_and_any_model_describes_the_covariates(model, tmp_path):
    rules = ix.Rules(["x >= -1", "if sex == 'f' then x + z <= 2", "marker <= y + 3"])
    full = FULL.drop(rules.check(FULL).row.unique()).assign(y=lambda d: d.y - d.x**2 + 1.5)
    data = full.mask(np.random.default_rng(0).random(full.shape) < 0.2)
    with pytest.warns(ix.ImputaxWarning, match="not renormalised") if model else nullcontext():
        result = ix.impute(
            data,
            model,
            analysis="y ~ z + x * sex",
            rules=rules,
            on_violation="blank",
            seed=1,
            progress=False,
        )
    assert all(rules.check(table).empty for table in result)
    assert_unbiased(result, full, "y ~ z + x * sex")
    assert isinstance(result.model, type(model or ix.SequentialRegression()))
    result.save(tmp_path / "run")
    assert all(
        rules.check(table).empty
        for table in ix.load(tmp_path / "run")[:2].impute(data[:50], on_violation="blank")
    )


def outcome_cases():
    rng = np.random.default_rng(2)
    z, x, years = rng.normal(size=ROWS), rng.normal(size=ROWS), rng.uniform(0.5, 3, ROWS)
    base, levels = (
        pd.DataFrame({"z": z, "x": x}),
        pd.DataFrame({"z": np.where(z > 0, "a", "b"), "x": np.digitize(x, [-0.5, 0.5]) * 1.0}),
    )
    event = rng.random(ROWS) < special.expit(0.5 + x + x * z)
    time, censored = rng.exponential(np.exp(-0.7 * (z + x))), rng.exponential(2, ROWS).clip(max=2)
    status = np.where(time < censored, 2, rng.random(ROWS) < 0.2)
    in_levels = rng.random(ROWS) < special.expit(1.5 * (z > 0) * (levels.x - 1))
    return {
        "logistic": (
            None,
            ix.Analysis("y ~ x * z + offset(0.5 * years)", "logistic"),
            base.assign(years=years, y=np.where(event, "yes", "no")),
        ),
        "poisson": (
            ix.NormalMixture(),
            ix.Analysis("y ~ x * z + offset(np.log(years))", "poisson"),
            base.assign(years=years, y=rng.poisson(years * np.exp(0.4 * x + 0.3 * x * z))),
        ),
        "cox": (
            None,
            ix.Analysis("Surv(t, y == 2) ~ z + np.log(x)"),
            base.assign(x=np.exp(x), t=np.minimum(time, censored), y=status),
        ),
        "levels": (
            ix.LatentClass(),
            ix.Analysis("y ~ C(x) * z", "logistic"),
            levels.assign(y=in_levels * 1),
        ),
        "rating": (
            None,
            ix.Analysis("y ~ x * z"),
            base.assign(
                y=np.clip(np.rint(2 + 0.6 * x + 0.4 * x * z + rng.normal(size=ROWS)), 1, 5)
            ),
        ),
    }


@pytest.mark.system
@pytest.mark.parametrize("case", outcome_cases())
def test_each_family_with_gaps_in_the_outcome_too(case):
    model, analysis, full = outcome_cases()[case]
    data = full.mask(np.random.default_rng(3).random(full.shape) < 0.25)
    result = ix.impute(data, model, analysis=analysis, seed=1, progress=False)
    assert_unbiased(result, full, analysis)
    assert_keeps_promises(data, result)
    drawn = pd.concat(table.y[data.y.isna()] for table in result)
    assert case == "poisson" or set(drawn) == set(full.y)
    commonest = full.y.mode()[0]
    assert (drawn == commonest).mean() == pytest.approx((full.y == commonest).mean(), abs=0.1)


@pytest.mark.system
def test_a_random_slope_on_a_covariate_with_gaps():
    rng, school = np.random.default_rng(0), np.arange(ROWS) // 20
    effects = rng.normal(size=(4, 50))[:, school]
    full = pd.DataFrame(
        {
            "school": school,
            "wave": np.arange(ROWS) % 4,
            "x": effects[0] / 2 + rng.normal(size=ROWS),
            "size": effects[3],
        }
    )
    full["score"] = (
        full.x * (1 + 0.7 * effects[1] + 0.2 * full.wave)
        + effects[2]
        + effects[3]
        + rng.normal(size=ROWS)
    )
    data = full.mask(rng.random(full.shape) < [0, 0, 0.4, 0.1, 0.1])
    data.loc[school < 5, "size"] = np.nan
    analysis = ix.Analysis("score ~ x * wave + size", groups="school", slopes="x")
    result = ix.impute(data, analysis=analysis, seed=1, progress=False)
    assert_unbiased(result, full, analysis)
    assert result.variance_components().estimate["x Var"] == pytest.approx(
        unblanked(full, analysis).estimate["x Var"], rel=0.25
    )
    assert all((table.groupby("school")["size"].nunique() == 1).all() for table in result)

    # A fitted school's new row gets its own intercept and slope, and a new school's at random.
    rows = pd.DataFrame({"school": np.arange(100), "wave": 0, "x": 3.0, "size": np.nan})
    scores = np.array([table.score for table in result.impute(rows.assign(score=np.nan))])
    means = (3 * (1 + 0.7 * effects[1]) + effects[2] + effects[3])[::20]
    z_scores = (scores[:, :50].mean(0) - means) / scores[:, :50].std(0)
    assert np.corrcoef(scores[:, :50].mean(0), means)[0, 1] > 0.85
    assert np.abs(z_scores).max() < 3
    fitted = result.variance_components().estimate
    between = fitted["school Var"] + 6 * fitted["school x x Cov"] + 9 * fitted["x Var"]
    of_size = result.pool().estimate["size"] ** 2 * effects[3].var()
    # Fifty schools leave the covariance's posterior mean about a tenth above its estimate.
    expected = 1.1 * (between + of_size) + fitted["Residual Var"]
    assert scores[:, 50:].var() == pytest.approx(expected, rel=0.25)  # 3.5 errors of 7%


def test_a_skewed_covariate_in_groups_is_modelled_on_a_normal_scale():
    """Taken as normal, it would be imputed below its floor, and flatten the slopes' spread."""
    rng = np.random.default_rng(0)
    data = FULL[["y", "z"]].assign(x=rng.gamma(2, size=ROWS) - 2, school=np.arange(ROWS) // 20)
    data.loc[rng.random(ROWS) < 0.4, "x"] = np.nan
    plan = planned(data, ix.Analysis("y ~ z + x", groups="school", slopes="x")).plan
    rows = plan.resolved.sampler(plan.table, None).data.covariates.data
    (values,) = np.asarray(rows.valid[0].values)  # x is the one column that is not fixed
    scores = pd.Series(values[data.x.notna()])
    assert data.x.skew() > 1.2
    assert abs(scores.skew()) < 0.3  # three standard errors


@pytest.mark.parametrize(
    ("formula", "further"),
    [
        ("y ~ x + I(grade > 2)", 2),
        ("y ~ I(x > 0) + C(grade)", 1),
        ("y ~ x + I(x > 0) + grade", 0),
        ("y ~ I(grade > 1) + I(grade > 2) + I(grade > 3)", 0),
    ],
)
def test_a_covariate_that_the_formula_coarsens_keeps_its_own_effect(formula, further):
    data = FULL.assign(grade=np.arange(ROWS) % 4 + 1)
    plan = planned(data, formula).plan
    terms = plan.model.analysis._parsed(data.columns).matrices(data)[1].matrix.shape[1]
    assert plan.resolved.choices.fixed.rotation.shape[1] == terms + further


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 2), (0, 2)])
def test_a_bounded_outcome_keeps_the_regressions_mean(bounds):
    quantiles = special.ndtri((np.arange(4000) + 0.5) / 4000)
    drawn = within_bounds(0.7 + 0.6 * quantiles, np.full(4000, 0.7), 0.6, bounds)
    assert bounds[0] <= drawn.min()
    assert drawn.max() <= bounds[1]
    assert (np.diff(drawn) >= 0).all()
    assert [drawn.mean(), drawn.std()] == pytest.approx([0.7, 0.6], abs=0.005)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z + x + I(x**2) + x:sex",
        "y ~ C(grade, Treatment(2)) * scale(x) + np.log(income / 2) + I(grade > 1):z",
        "y ~ poly(x, 3) + cr(z, df=3):sex + I(center(income) ** 2)",
        'y ~ 0 + x:I(band == "(0,10]") + np.maximum(z, 0) + bs(np.sqrt(income), df=5)',
    ],
)
def test_the_samplers_design_spans_the_formulas(formula):
    rng = np.random.default_rng(0)
    data = FULL.assign(
        grade=rng.integers(1, 5, ROWS),
        income=rng.lognormal(size=ROWS).round(2) + 1,
        band=rng.choice(["(0,10]", "(10,20]"], ROWS),
    )
    plan = planned(data, formula).plan
    sampler = plan.resolved.sampler(plan.table, None)
    latents = sampler.sites.of_state(sampler.start(None))["latents"].T
    equations = sampler.data.table.equations
    ours = sampler.data.outcome.design.matrix(
        np.asarray(equations.indicators(latents)), np.asarray(equations.values(latents))
    ).T
    theirs = plan.model.analysis._parsed(data.columns).matrices(data)[1].matrix.assign(one=1.0)
    assert ours.shape[1] == np.linalg.matrix_rank(theirs)
    residuals = theirs - ours @ np.linalg.lstsq(ours, theirs)[0]
    assert (residuals.std() <= 0.01 * theirs.std() + 1e-6).all()


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("I(__import__('os').system('touch ran'))", "__import__"),
        ("I(open('ran', 'w'))", "open"),
        ("x.apply(print)", "x.apply"),
        ("np.savetxt('ran', x)", "np.savetxt"),
        ("I([each for each in x])", "for each in x"),
        ("bs(x, df=open('ran', 'w'))", "open"),
        ("C(sex, open('ran', 'w'))", "open"),
        ("lag(x)", "lag"),
        ("agee", "agee"),
    ],
)
def test_anything_beyond_the_short_list_is_named_and_not_run(term, named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ix.DataError, match=named):
        ix.impute(DATA, analysis=f"y ~ z + {term}")
    assert not list(tmp_path.iterdir())


def test_pooling_it_runs_no_python(result, monkeypatch):
    from formulaic.materializers import base

    monkeypatch.setattr(base, "stateful_eval", None)
    assert len(result.pool()) == 5
    assert len(result.pool("y ~ I(z ** 2)")) == 2


@pytest.mark.parametrize(
    ("analysis", "settings", "message"),
    [
        ("y ~ np.log(x)", {}, "not finite in rows"),
        ("sex ~ x", {}, "'sex' .* must be numeric"),
        (ix.Analysis("y ~ x", "logistic"), {}, "from 0 to 1"),
        (ix.Analysis("y ~ x", "poisson"), {}, "zero or more"),
        ("y ~ y + x", {}, "among its covariates"),
        ("y ~ I(sex == 'male')", {}, "no row of 'sex' has 'male'"),
        ("y ~ I(2 * sex)", {}, "holds labels"),
        ("y ~ x", {"kinds": {"x": "ignore"}}, "uses 'x', which is passed through"),
        ("y ~ x", {"model": ix.ConditionalMixture(["z"])}, "ConditionalMixture cannot"),
        ("y ~ x", {"model": ix.LatentClass()}, "LatentClass cannot model amounts"),
        (ix.Analysis("y ~ x", groups="schol"), {}, "no column 'schol'"),
        ("y ~ x", {"rules": ["if z > 9 then x is missing"]}, "follow-up"),
    ],
)
def test_what_cannot_work_is_refused_by_name(analysis, settings, message):
    with pytest.raises((ix.DataError, ix.RuleError), match=message):
        planned(DATA, analysis, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "cox"}, "Surv"),
        ({"family": "probit"}, "no family"),
        ({"slopes": "x"}, "needs groups"),
        ({"groups": "g", "family": "logistic"}, "linear mixed"),
    ],
)
def test_an_analysis_checks_its_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ix.Analysis("y ~ x", **settings)


def sampler_of(plan):
    return plan.resolved.sampler(plan.table, plan.region)


def test_a_stratum_without_events_has_none():
    data = DATA.assign(sex=FULL.sex, time=FULL.y.abs(), status=1 + (FULL.sex == "m") * (FULL.z > 0))
    strata = planned(data, "Surv(time, status) ~ x", by=("sex",)).strata
    assert not sampler_of(strata["f"]).data.outcome.family.status.any()
    assert sampler_of(strata["m"]).data.outcome.family.status.any()


def test_groups_go_with_a_covariate_that_makes_the_strata():
    data = DATA.assign(sex=FULL.sex, school=np.arange(ROWS) % 30)
    strata = planned(data, ix.Analysis("y ~ x + sex", groups="school"), by=("sex",)).strata
    assert sampler_of(strata["f"]).data.outcome.design.fixed.rotation.shape[1] == 2


def test_a_dummy_may_be_the_outcome_and_a_count_may_lack_a_logarithm():
    dummies = pd.get_dummies(pd.Series(np.arange(ROWS) % 3), prefix="g", dtype=float)
    data = DATA.join(dummies).assign(count=np.arange(ROWS) % 4)
    assert "gain its terms" in planned(data, ix.Analysis("g_1 ~ x * z", "logistic")).choices
    with pytest.raises(ix.DataError, match="not finite in rows"):
        planned(data, "y ~ x + np.log(count)")

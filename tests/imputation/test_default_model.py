"""The default model with each thing that a run can be put to. The tables share a few shapes."""

import shutil

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine import executor
from imputax._settings.sequential_regression import settings
from imputax._store.checkpoint import Checkpoint
from imputax.samplers._core.compiling import programs_made
from tests.conftest import assert_keeps_promises, make_survey
from tests.plans import plan_for

SHORT = {"m": 4, "chains": 2, "warmup": 60, "thin": 10, "seed": 1, "progress": False}
FORMULA = "np.log(wage) ~ age + sex + degree"
SLOPES = [0.02, 0.3, 0.4, 0.8]
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def test_the_summary_names_the_model_and_the_reason(survey, result):
    assert result.model == ix.SequentialRegression()
    assert "SequentialRegression is chosen, since" in result.summary()
    assert "Model: SequentialRegression()\n" in result.summary()
    named = ix.impute(survey, result.model, **SHORT)
    assert "is chosen" not in named.summary()
    assert named.long().equals(ix.impute(survey, **SHORT).long())


@pytest.mark.parametrize(
    ("rows", "levels", "rules", "expected"),
    [
        (500, 30, [], ix.SequentialRegression),
        (5000, 3, [], ix.SequentialRegression),
        (5001, 3, [], ix.LatentClass),
        (5001, 700, [], ix.SequentialRegression),
        (5001, 700, ["not (a == 'level 0' and b == 'level 1')"], ix.LatentClass),
    ],
)
def test_nominal_columns_get_a_mixture_if_long_with_few_levels_or_beyond_the_regressions(
    rows, levels, rules, expected
):
    codes = np.random.default_rng(0).integers(-1, levels, (3, rows))
    labels = [f"level {number}" for number in range(levels)]
    data = pd.DataFrame(
        {
            name: pd.Categorical.from_codes(each, labels)
            for name, each in zip("abc", codes, strict=True)
        }
    )
    assert type(plan_for(data, None, None, rules).model) is expected


def test_new_rows_follow_the_fit_and_batches_share_their_code(survey, result):
    _, data = make_survey(500, seed=1)
    new = data.assign(wage=np.nan).iloc[::-1, ::-1]
    filled = result.impute(new)
    assert_keeps_promises(new, filled)
    pooled = filled.pool(FORMULA)[1:]
    assert (abs(pooled.estimate - SLOPES) < 3 * pooled.std_error).all()
    # On the fitted rows, so that the chance spread of one sample's residuals does not count.
    known = survey[survey.wage.notna()]
    low, high = np.sort([t.wage for t in result.impute(known.assign(wage=np.nan))], 0)[[0, -1]]
    covered = ((low < known.wage) & (known.wage < high)).mean()
    assert covered == pytest.approx(19 / 21, abs=0.05)  # of 21 exchangeable draws

    compiled = programs_made()
    for rows in (data[:1].assign(wage=np.nan), data[:3].mask(np.ones((3, 5), bool)), data[:200]):
        assert_keeps_promises(rows, result[:2].impute(rows))
    assert programs_made() == compiled


def test_new_rows_may_lie_far_outside_what_was_fitted(survey, result):
    new = survey.dropna()[:4].assign(age=[-500, 10**6, 40, 40], wage=[np.nan, np.nan, 1e-30, 1e30])
    new["savings"] = [1e15, 0.5, np.nan, np.nan]
    with pytest.warns(ix.ImputaxWarning, match="far from all its other values"):
        filled = result.impute(new)
    assert_keeps_promises(new, filled)
    assert all(np.isfinite(table.wage).all() and (table.wage > 0).all() for table in filled)


def test_replicates_resemble_the_table(survey, result):
    replicates = result.replicate()
    assert replicates[0].dtypes.equals(survey.dtypes)
    assert replicates[0].notna().all(axis=None)
    assert abs(np.corrcoef(replicates[0].age, survey.age)[0, 1]) < 4 / len(survey) ** 0.5
    pooled = replicates.pool(FORMULA)[1:]
    assert (abs(pooled.estimate - SLOPES) < 3 * pooled.std_error).all()
    check = result.predictive_check()
    assert {"share[degree=low]", "50% point[wage]"} <= set(check.index)
    assert (abs(check.replicated - check.completed) <= 3 * check.sd).all()


def test_a_table_without_gaps_is_fitted_when_new_rows_need_it(tmp_path):
    full, data = make_survey(200)
    ix.impute(full, **SHORT | {"warmup": 300}).save(tmp_path / "run")
    filled = ix.load(tmp_path / "run").impute(data)
    assert_keeps_promises(data, filled)
    gaps = data.wage.isna()
    drawn = np.log([table.wage[gaps] for table in filled]).mean(0)
    assert np.corrcoef(drawn, np.log(full.wage[gaps]))[0, 1] > 0.5


def test_a_saved_run_does_all_that_it_did_without_choosing_again(
    survey, result, tmp_path, monkeypatch
):
    def uses(run):
        drawn = run, run.impute(survey[:50]), run.replicate(), run.extend(4, progress=False)
        return [each.long() for each in drawn]

    result[:3].save(tmp_path / "run")
    expected = uses(result[:3])
    monkeypatch.setattr(settings, "specify", None)  # a later release may choose otherwise
    loaded = ix.load(tmp_path / "run")
    for found, table in zip(uses(loaded), expected, strict=True):
        pd.testing.assert_frame_equal(found, table, check_exact=True)
    assert loaded.summary() == result[:3].summary()
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())
    loaded.report(tmp_path / "report.html")
    assert "SequentialRegression" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("by", [None, "half"])
def test_a_run_resumes_from_any_point_of_its_growing_length(survey, by, tmp_path, monkeypatch):
    data = survey if by is None else survey.assign(half=np.repeat([1, 2], [210, 190]))
    monkeypatch.setattr(ix.SequentialRegression, "first_sweeps", 60)
    write, copies = Checkpoint.write, []

    def write_and_copy(checkpoint, *given):
        write(checkpoint, *given)
        if given[0] == 0:
            copies.append(tmp_path / str(len(copies)))
            unfinished = shutil.ignore_patterns("*.part")
            shutil.copytree(checkpoint.folder, copies[-1], ignore=unfinished)

    def run(folder):
        return ix.impute(data, by=by, m=4, chains=2, seed=1, checkpoint=folder, progress=False)

    with monkeypatch.context() as patch:
        patch.setattr(executor, "LOCAL_TASK_SECONDS", 0)
        patch.setattr(Checkpoint, "due", lambda _: True)
        patch.setattr(Checkpoint, "write", write_and_copy)
        expected = run(tmp_path / "first")
    assert len(copies) > 2 * 60 / 5  # it went past its first length
    for folder in (copies[3], copies[len(copies) // 2], copies[-1]):
        resumed = run(folder)
        assert resumed.long().equals(expected.long())
        assert resumed.summary() == expected.summary()


def test_strata_that_lack_levels_and_values_are_saved_replicated_and_reused(survey, tmp_path):
    """The last stratum has one sex, no high degree and no savings; the second none at zero."""
    data = survey.assign(site=np.repeat(list("abc"), [200, 160, 40]))
    data.loc[(data.site == "b") & (data.savings == 0), "savings"] = np.nan
    is_last = data.site == "c"
    data.loc[is_last & (data.degree == "high"), "degree"] = "mid"
    data.loc[is_last & data.savings.notna(), "savings"] = 0
    data.loc[is_last & data.sex.notna(), "sex"] = "male"
    ix.impute(data, by="site", **SHORT).save(tmp_path / "run")
    result = ix.load(tmp_path / "run").extend(2, progress=False)
    assert_keeps_promises(data, result)
    assert_keeps_promises(data[::3], result.impute(data[::3]))
    for tables in (result, result.impute(data[::3]), result.replicate()):
        rows = pd.concat(list(tables))
        assert (rows.savings[rows.site == "b"] > 0).all()
        last = rows[rows.site == "c"]
        assert (set(last.sex), set(last.savings)) == ({"male"}, {0})
        assert set(last.degree) == {"low", "mid"}
    assert result.predictive_check().index.str.startswith("b: ").any()


def test_its_own_quantities_are_exported_to_arviz(result):
    terms = result.to_arviz().posterior["terms"]
    assert terms.terms_of.values.tolist() == ["curves", "products"]
    means = result.diagnostics()["mean"][["terms[curves]", "terms[products]"]]
    np.testing.assert_allclose(terms.mean(["chain", "draw"]), means)
    assert terms.std() > 0


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")
def test_a_treatment_effect_among_idle_covariates_keeps_its_size():
    """Only the outcome has gaps, at random, so the complete cases' estimate is the right one."""
    differences = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(200, 7))).add_prefix("x").assign(arm=[0, 1] * 100)
        outcome = 0.6 * data.x0 + 0.4 * data.arm + 0.8 * rng.normal(size=200)
        data["y"] = outcome.mask(data.index >= 100)
        design = np.column_stack([np.ones(200), data.drop(columns="y")])
        right = np.linalg.lstsq(design[:100], data.y[:100])[0][-1]
        result = ix.impute(data, m=200, warmup=50, thin=2, seed=seed, progress=False)
        outcomes = np.mean([table.y for table in result], 0)
        differences.append(np.linalg.lstsq(design, outcomes)[0][-1] - right)
    error = np.std(differences, ddof=1) / np.sqrt(len(differences))
    assert abs(np.mean(differences)) < 0.02 * 0.4 + 2.5 * error < 0.1 * 0.4

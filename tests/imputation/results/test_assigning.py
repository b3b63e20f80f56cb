"""Assigned columns, shifts by row, predictions for rows with gaps, and overimputation."""

import pickle

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from benchmarks.shares import stacked
from imputax._results import overimputing
from tests.imputation.analysis.tables import LONG, TABLE, TABLES

STEPS = {"score": "mean(a, b, y)", "high": lambda table: table.score > table.score.median()}
SCORED = TABLES.assign(**STEPS)
IS_GAP = LONG.b.isna().to_numpy()[: len(TABLE)]


def assert_scored(tables):
    assert len(tables)
    for table in tables:
        score = table[["a", "b", "y"]].mean(axis=1)
        np.testing.assert_allclose(table.score, score)
        assert table.high.equals(score > score.median())


def test_assigned_columns_are_in_every_table_slice_file_and_pickle(tmp_path):
    SCORED.save(tmp_path / "run")
    SCORED.write(tmp_path / "long.csv")
    written = ix.Imputations.from_long(ix.read_table(tmp_path / "long.csv"))
    for tables in (
        SCORED,
        SCORED[1:],
        ix.load(tmp_path / "run"),
        pickle.loads(pickle.dumps(SCORED)),
    ):
        assert_scored(tables)
    np.testing.assert_allclose(written.pool("score ~ high"), SCORED.pool("score ~ high"))
    assert (written.long().score.isna()[: len(TABLE)] == IS_GAP).all()
    assert "score" not in TABLES[0]
    assert SCORED.describe(["score", "high"]).missing.tolist() == ["", "20.0%", "", ""]


def test_a_shift_computes_them_again_unless_their_function_was_lost(tmp_path):
    shifted = SCORED.shift({"b": 9}, rows="high == true")
    assert_scored(shifted)
    np.testing.assert_allclose(shifted[0].b - TABLE.b, 9 * (IS_GAP & SCORED[0].high))
    SCORED.save(tmp_path / "run")
    with pytest.raises(ix.DataError, match="'high' was not saved"):
        ix.load(tmp_path / "run").shift({"b": 1})
    assert_scored(ix.load(tmp_path / "run").assign(high=STEPS["high"]).shift({"b": 1}))


def test_a_column_follows_the_skips_of_its_inputs_and_other_blanks_are_gaps():
    data = pd.DataFrame({"pay": [1, 2, 6, np.nan, np.nan], "age": [3, 1, 4, 1, 5]})
    tables = stacked(data, [data.assign(pay=[1, 2, 6, k, np.nan]) for k in (3, 7)])
    tables = tables.assign(twice="2 * pay", odd=lambda t: t.age.where(t.age > 1))
    assert tables.means("twice").estimate.item() == 7
    with pytest.raises(ix.DataError, match="'odd' was not imputed"):
        tables.means("odd")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": "b + 1"}, "has a column 'a'"),
        ({"c": "log(b)"}, "not finite in rows"),
        ({"c": "mean(b)"}, "two or more"),
        ({"c": "g + 1"}, "holds labels"),
        ({"c": "__import__('os').getcwd()"}, "not allowed"),
        ({"c": lambda table: table.b.mean()}, "one value for each row"),
        ({"c": lambda table: table.b[:3]}, "3 values"),
    ],
)
def test_a_bad_assignment_is_refused(columns, message):
    with pytest.raises(ix.DataError, match=message):
        TABLES.assign(**columns)


def test_a_shift_may_differ_by_row_and_be_limited_by_a_mask():
    mask = (TABLE.g == "p").to_numpy()
    moved = TABLES.shift({"b": TABLE.a.where(IS_GAP)[::-1]}, rows=mask)
    np.testing.assert_allclose(moved[0].b - TABLE.b, TABLE.a * mask * IS_GAP, atol=1e-12)
    scaled = TABLES.shift({"b": {"factor": TABLE.weight.to_numpy()}})
    np.testing.assert_allclose(scaled[0].b, TABLE.b * TABLE.weight.where(IS_GAP, 1))
    with pytest.raises(ix.DataError, match="not finite in rows"):
        TABLES.shift({"b": TABLE.a.mask(IS_GAP)})


def test_a_levels_shift_may_differ_by_row():
    tables = stacked(TABLE.assign(g=TABLE.g.mask(IS_GAP)), [TABLE, TABLE])
    is_early = TABLE.site <= 7
    moved = tables.shift({"g": {"p": 30 * is_early}})[0].g
    assert moved.equals(TABLE.g.mask(IS_GAP & is_early, "p"))


def test_a_tipping_point_shifts_some_rows_and_analyses_others():
    mask, analysed = TABLE.g == "p", "site > 5"
    table = TABLES.tipping_point(
        "b ~ 1", "Intercept", "b", [0, 1], rows=mask, analysis_rows=analysed
    )
    assert np.diff(table.estimate).item() == pytest.approx((mask & IS_GAP)[TABLE.site > 5].mean())


def test_a_run_outlasts_an_assignment_and_a_file(result, tmp_path):
    result.assign(total="wage + savings").save(tmp_path / "run")
    loaded = ix.load(tmp_path / "run")
    assert (loaded.converged, loaded.kinds) == (result.converged, result.kinds)
    assert loaded[3].total.equals(result[3].wage + result[3].savings)
    assert "assigned" in loaded._repr_html_()


def test_rows_with_gaps_are_imputed_for_a_prediction_but_not_from_their_outcome(result, survey):
    logged, formula = result.assign(log_wage="log(wage)"), "savings ~ log_wage"
    rows = survey.assign(wage=survey.wage.mask(survey.index % 2 == 0))
    predicted = logged.predict(formula, rows)
    assert predicted.equals(logged.predict(formula, rows.assign(savings=1e4)))
    known = rows.wage.notna()
    direct = logged.predict(formula, {"log_wage": np.log(rows.wage[known])})
    np.testing.assert_allclose(predicted[known], direct)
    assert predicted.std_error[~known].mean() > 2 * predicted.std_error[known].mean()
    assert predicted.estimate[~known].corr(rows.age[~known]) > 0.3


@pytest.mark.system
def test_overimputing_finds_the_skill_that_a_model_can_have_and_no_more(tmp_path):
    rng = np.random.default_rng(0)
    x, error, noise = rng.normal(size=(3, 600))
    data = pd.DataFrame({"x": x, "y": 0.8 * x + 0.6 * error, "noise": noise})
    data["twice"] = 2 * data.noise
    result = ix.impute(data, derived={"twice": "2 * noise"}, m=2, seed=1, progress=False)
    table = result.overimpute(["y", "noise"], share=0.4)
    # Each bound is about 3.5 standard errors, for 240 cells.
    np.testing.assert_allclose(table.coverage, 0.95, atol=0.05)
    np.testing.assert_allclose(table.bias / [0.6, 1], 0, atol=0.3)
    np.testing.assert_allclose(table.skill, [0.4, 0], atol=0.13)
    result.report(tmp_path / "report.html", overimpute=table)
    assert "score_alone" in (tmp_path / "report.html").read_text()
    with pytest.raises(ix.DataError, match="does not draw 'twice'"):
        result.overimpute("twice")


@pytest.mark.parametrize("has_labels", [False, True])
def test_the_scores_are_their_definitions(has_labels):
    rng = np.random.default_rng(0)
    values, drawn = rng.integers(4, size=2000), rng.integers(4, size=(40, 9))
    observed = np.arange(2000) >= 9

    def score(draws, truth):
        pairs = np.abs(np.r_[truth, draws][:, None] - draws).clip(0, 1 if has_labels else None)
        return pairs[0].mean() - pairs[1:].sum() / (2 * len(draws) * (len(draws) - 1))

    row, _ = overimputing._judged(pd.Series(values), np.arange(9), drawn, observed, has_labels)
    assert row["score"] == pytest.approx(np.mean([*map(score, drawn.T, values)]))
    alone = np.mean([score(values[observed], truth) for truth in values[:9]])
    assert row["score_alone"] == pytest.approx(alone, rel=1e-3)


def test_tables_without_a_model_cannot_be_overimputed():
    with pytest.raises(ValueError, match="hold no run"):
        TABLES.overimpute()

"""`lag` and `diff`, in derived columns and in formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import imputax as ix
from imputax._plan.new_rows import plan_new_rows
from imputax._results.synthesis.extremes import without_extremes
from tests.plans import plan_for

from .cohorts import NAMED, cohort, unsampled

FULL = cohort(missing=0).assign(
    state=np.random.default_rng(0).choice(["in", "out", "ill"], 240),
    last=lambda table: table.groupby("pupil").score.shift(),
    step=lambda table: table.groupby("pupil").score.diff().round(2),
    was=lambda table: table.groupby("pupil").state.shift(),
)
LAGS = {"last": "lag(score)", "step": "diff(score)", "was": "lag(state)"}


def blanked(**rows):
    return FULL.assign(**{n: FULL[n].mask(FULL.index.isin(each)) for n, each in rows.items()})


def assert_agrees(table):
    table = table.sort_values(["pupil", "year"])
    earlier = table.groupby("pupil").shift()
    np.testing.assert_array_equal(table["last"], earlier.score)
    np.testing.assert_allclose(table.step, table.score - earlier.score, atol=1e-9)
    assert table.was.fillna("").tolist() == earlier.state.fillna("").tolist()


def test_absent_lagged_columns_are_computed_in_any_order_of_rows():
    data = blanked(score=range(0, 240, 3), state=range(1, 240, 3)).drop(columns=[*LAGS])
    more = {"twice": "2 * score", "rate": "diff(twice) / diff(year)", "lag(last)": "lag(last)"}
    result = unsampled(data.sample(frac=1, random_state=0), derived=LAGS | more)
    for table in (*result, *result.shift({"score": 1, "state": {"ill": 2}})):
        assert_agrees(table)
        by_pupil = table.sort_index().groupby("pupil")
        np.testing.assert_allclose(
            table.rate.sort_index(), by_pupil.twice.diff() / by_pupil.year.diff()
        )
        np.testing.assert_array_equal(table["lag(last)"].sort_index(), by_pupil.score.shift(2))
    assert result.pool("score ~ last").df.max() < 180


def test_recorded_lags_solve_their_sources_which_no_shift_then_moves():
    data = blanked(score=[0, 5, 6, 7, 11], last=[6, 7], step=[11], state=[2, 3])
    result = unsampled(data, derived=LAGS, **NAMED)
    table = result._fitted().plan.table
    assert [table.by_name[name].gaps.tolist() for name in ("score", "state")] == [[11], [3]]
    for table in (*result, *result.shift({"score": 1})):
        assert_agrees(table)
        np.testing.assert_allclose(table.score[:11], FULL.score[:11])


def test_gaps_that_differences_tie_together_move_as_one():
    result = unsampled(blanked(score=range(8), last=range(8)), derived=LAGS, **NAMED)
    for table in result:
        assert_agrees(table)
        np.testing.assert_array_equal(table.step, FULL.step)
    assert result[0].score[0] != result[1].score[0]


def test_a_contradiction_is_named_or_blanked(tmp_path):
    data = blanked(score=[11], step=[11])
    data.loc[5, "last"] += 1
    with pytest.raises(ix.ViolationError, match=r"last == lag\(score\)\] cannot hold in rows 5"):
        plan_for(data, derived=LAGS, **NAMED)
    unsampled(data, derived=LAGS, on_violation="blank", **NAMED).save(tmp_path / "run.zip")
    result = ix.load(tmp_path / "run.zip")
    assert result.changes[["row", "column"]].to_numpy().tolist() == [[5, "last"]]
    assert_agrees(result[0])


def test_a_lag_follows_a_source_that_a_rule_blanks():
    highest = {"rules": [f"score < {FULL.score[FULL.year == 2002].max()}"], "on_violation": "blank"}
    result = unsampled(FULL, m=0, derived=LAGS, **highest, **NAMED)
    table = result._fitted().plan.table
    following = table.by_name["score"].gaps + 1
    assert np.isin(following[following % 4 > 0], table.by_name["last"].gaps).all()
    assert {*result.changes.column} == {"score", "last", "step"}


def test_new_rows_solve_their_own():
    plan = plan_new_rows(plan_for(FULL, derived=LAGS, **NAMED), blanked(score=[0])[:4])
    assert plan.table.data.score[0] == FULL.score[0]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"groups": []}, "need a time"),
        ({"groups": "school", "time": "year"}, "a lag needs one row for each"),
        ({"rules": ["last > 0"]}, "cannot read the lagged column 'last'"),
        ({"analysis": ix.Analysis("score ~ last")}, "cannot read the lag 'last'"),
        ({"analysis": ix.Analysis("score ~ lag(hours)")}, "give that formula to pool alone"),
        ({"by": ("was_early",), **NAMED}, "cannot reach from one stratum"),
        ({"derived": {"x": "diff(state)"}}, "holds labels"),
        ({"derived": {"x": "lag(x) + 1"}}, "derived from itself"),
        ({"derived": {"step": "diff(log(score))"}}, "step == diff"),
        ({"derived": {"was_early": "lag(score) > 0"}}, "cannot hold"),
        ({"derived": {"was_in": "lag(state) == 'in'"}}, "limits gaps of other rows"),
    ],
)
def test_what_cannot_be_kept_is_refused(request_, message):
    data = blanked(state=[0]).assign(was_early=FULL.year < 2003, was_in=FULL.was == "in")
    with pytest.raises(ValueError, match=message):
        plan_for(data, **{"derived": LAGS} | request_)


def test_a_formula_takes_lags_of_the_whole_table_before_it_picks_rows():
    data = FULL.drop(columns=[*LAGS]).sample(frac=1, random_state=0)
    result = unsampled(data.assign(year=pd.to_datetime(data.year, format="%Y")))
    pooled = result.pool("diff(score) ~ lag(score) + lag(state)", rows="hours > 9")
    expected = smf.ols("step ~ last + was", FULL[FULL.hours > 9]).fit().params
    assert pooled.index.tolist()[1:] == ["lag(score)", "lag(state)[T.in]", "lag(state)[T.out]"]
    np.testing.assert_allclose(np.sort(pooled.estimate), np.sort(expected))
    with pytest.raises(ix.DataError, match="need a time"):
        unsampled(data, groups=[]).pool("score ~ lag(score)")


def test_a_synthetic_extreme_is_drawn_again_with_its_whole_unit():
    tables = iter([FULL, FULL.assign(score=FULL.score + 1, last=FULL["last"] + 1)])
    table = without_extremes(tables, {"score": [FULL.score[5]]}, FULL.pupil.to_numpy())
    assert (table.score != FULL.score)[:8].tolist() == 4 * [False] + 4 * [True]
    assert_agrees(table)

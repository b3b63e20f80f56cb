"""Named groups and times, their constants, and what keeps them."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.settings_file import read_spec
from imputax._plan.new_rows import plan_new_rows
from imputax._results.overimputing import _hidden_cells, _without
from imputax._results.plots import Plots
from imputax._settings.classifications import shared_variables
from tests.plans import job_for, plan_for

from .cohorts import NAMED, cohort, unsampled, without_units


def test_the_unit_is_last_and_each_constant_has_its_coarsest_group():
    table = plan_for(cohort(), groups=["pupil", "school"], time="year").table
    assert table.groups == ["school", "pupil"]
    assert table.constants == {"sex": "pupil", "funds": "school"}
    assert table.kinds["funds"] == "continuous"
    assert table.by_name["funds"].scale.ends == (-np.inf, np.inf)


def test_the_sampler_sees_a_constants_gaps_only_where_a_whole_unit_lacks_it():
    full = cohort(missing=0)
    data = without_units(full.assign(sex=full.sex.where(full.year == 2002)), "sex")
    plan = plan_for(data, **NAMED)
    assert plan.table.by_name["sex"].gaps.tolist() == [*range(80)]
    assert plan.table.data.sex[80:].equals(full.sex[80:])


def test_multilevel_recognises_a_constant_that_was_recorded_on_one_row():
    data = cohort(missing=0).assign(sex=lambda table: table.sex.where(table.year == 2001))
    plan = plan_for(data, ix.Multilevel("pupil"))
    assert "sex" in shared_variables(plan.resolved, plan.table)


def test_one_value_a_unit_by_chance_is_no_constant():
    data = cohort(missing=0)
    data["score"] = data.score.where(data.index % 30 == 0)
    assert "score" not in plan_for(data, **NAMED).table.constants


def test_a_follow_up_keeps_its_blanks():
    data = cohort(missing=0)
    data["works"] = np.where(data.year > 2002, "yes", "no")
    data["job"] = data.sex.where(data.works == "yes")
    plan = plan_for(data, rules=["if works == 'no' then job is missing"], **NAMED)
    assert "job" not in {*plan.table.constants, *plan.solved}


def test_new_rows_take_their_fitted_units_constants_and_times():
    full = cohort(missing=0).assign(year=lambda table: "week " + (table.year - 2000).astype(str))
    rows = full.iloc[[3, 9, 9]].assign(sex=None, funds=np.nan, pupil=[101, 103, 999])
    table = plan_new_rows(plan_for(full, **NAMED), rows).table
    assert table.data.sex.tolist()[:2] == full.sex[[3, 9]].tolist()
    assert (table.by_name["sex"].gaps.tolist(), len(table.by_name["funds"].gaps)) == ([2], 0)
    assert table.times.tolist() == [8, 2, 2]
    with pytest.raises(ix.DataError, match="lack 'pupil'"):
        plan_new_rows(plan_for(full, **NAMED), rows.drop(columns="pupil"))


def test_waves_in_words_take_the_order_of_the_rows_or_of_kinds():
    waves = {2001: "start", 2002: "mid", 2004: "end", 2008: "later"}
    data = cohort().assign(year=lambda table: table.year.map(waves))
    assert plan_for(data, **NAMED).table.times[:4].tolist() == [0, 1, 2, 3]
    with pytest.raises(ix.DataError, match="order of the time 'year' is not known"):
        plan_for(data.sample(frac=1, random_state=0), **NAMED)
    table = plan_for(data[::-1], kinds={"year": [*waves.values()]}, **NAMED).table
    assert table.times[:4].tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"groups": "pupl"}, "groups names no column 'pupl'"),
        ({"groups": "sex"}, "lack 'sex', which is a group"),
        ({"time": "score"}, "lack 'score', which is the time"),
        ({"groups": "year", "time": "year"}, "cannot be a group too"),
        ({"groups": "row"}, "no two rows share"),
        ({"groups": "school", "by": ("school",)}, "cannot be in by too"),
        ({"groups": "school", "kinds": {"school": "nominal"}}, "take it out of kinds"),
        ({"groups": "school", "analysis": ix.Analysis("score ~ school")}, "read a copy"),
        ({"groups": "pupil", "model": ix.MixedMixture()}, "use SequentialRegression"),
        ({"time": ["year", "row"]}, "time must name one column"),
    ],
)
def test_bad_groups_and_times_are_refused_by_name(request_, message):
    with pytest.raises(ValueError, match=message):
        plan_for(cohort().assign(row=range(240)), **request_)


def test_tied_times_are_taken_and_labels_that_start_again_are_warned_of():
    assert "180 rows repeat the time" in job_for(cohort(), groups="school", time="year").choices
    (caution,) = job_for(cohort().assign(pupil=lambda table: table.pupil % 4), **NAMED).cautions
    assert "make them unique" in caution


def test_a_saved_run_the_kinds_and_each_stratum_keep_the_structure(tmp_path):
    data = cohort().assign(town=lambda table: table.pupil > 132)
    unsampled(data).save(tmp_path / "run.zip")
    loaded = ix.load(tmp_path / "run.zip")
    assert (loaded.groups, loaded.time) == (["school", "pupil"], "year")
    tables = [loaded._fitted().plan.table, plan_for(data, kinds=loaded.kinds).table]
    for table in tables + [plan.table for plan in job_for(data, by=("town",), **NAMED).sampled]:
        assert (table.structure, table.constants["sex"]) == (["school", "pupil", "year"], "pupil")


def test_the_settings_file_names_them(tmp_path):
    (tmp_path / "spec.toml").write_text('groups = ["school", "pupil"]\ntime = "year"')
    assert read_spec(tmp_path / "spec.toml").items() >= NAMED.items()


@pytest.mark.parametrize(("name", "shift"), [("sex", {"m": 3}), ("funds", 5)])
def test_a_constant_shifts_by_unit_and_only_where_none_was_recorded(name, shift):
    result = unsampled(without_units(cohort(), name), **NAMED)
    for before, after in zip(result, result.shift({name: shift}, rows="year == 2004"), strict=True):
        assert after.groupby("pupil")[name].nunique().max() == 1
        assert 0 < (after[name] != before[name]).sum() == (after[name] != before[name])[:80].sum()


def test_overimputing_hides_a_constant_in_whole_units():
    plan = plan_for(cohort(), **NAMED)
    hidden = _hidden_cells(
        plan, ["sex", "year"], {"sex": np.random.default_rng(0).random(240)}, 0.3
    )
    assert [*hidden] == ["sex"]
    assert set(plan.table.data.pupil.iloc[hidden["sex"]].value_counts()) == {4}
    assert not np.isin(_without(plan, hidden).solved["sex"], hidden["sex"]).any()


def test_the_bootstrap_resamples_whole_units():
    def sizes(table):
        return pd.Series({"rows": table.groupby("pupil").size().max(), "mean": table.score.mean()})

    pooled = unsampled(cohort(), **NAMED).pool(sizes, bootstrap=20, seed=0)
    assert pooled.std_error["rows"] == 0 < pooled.std_error["mean"]


def test_expand_panel_adds_the_absent_rows_with_their_constants():
    full = cohort(missing=0)
    seen = full.drop(index=[1, 2, 7, 239])
    whole = ix.expand_panel(seen, groups="pupil", time="year")
    varying = ["hours", "score"]
    pd.testing.assert_frame_equal(whole.drop(columns=varying), full.drop(columns=varying))
    pd.testing.assert_frame_equal(whole.dropna(), seen)
    with pytest.raises(ix.DataError, match="repeat the unit and the time"):
        ix.expand_panel(seen, groups="school", time="year")
    with pytest.raises(ix.DataError, match="name a column of common waves"):
        ix.expand_panel(seen.assign(year=range(236)), groups="pupil", time="year")


def test_expand_panel_orders_dates_and_keeps_integers_whole():
    days = ["20/01/2021", "03/02/2021", "20/01/2021"]
    data = pd.DataFrame({"who": ["b", "a", "a"], "day": days, "n": [1, 2, 3]})
    whole = ix.expand_panel(data, groups="who", time="day")
    assert (whole.who.tolist(), whole.day.tolist()) == ([*"bbaa"], 2 * days[:2])
    assert whole.n.tolist() == [1, pd.NA, 3, 2]


def test_trajectories_show_a_units_observed_and_imputed_values_in_order():
    data = cohort().sample(frac=1, random_state=0)
    result = unsampled(data.assign(year="w" + (data.year - 2000).astype(str)))
    unit = data.pupil[data.score.isna()].iloc[0]
    (panel,) = Plots(result, pyplot=False).trajectories("score", unit).axes
    rows = data[data.pupil == unit].sort_values("year").index
    np.testing.assert_array_equal(panel.lines[0].get_xdata(), [1, 2, 4, 8])
    np.testing.assert_array_equal(panel.lines[1].get_ydata(), result[1].score[rows])
    np.testing.assert_array_equal(panel.lines[-1].get_ydata(), data.score[rows])
    with pytest.raises(ix.DataError, match="no unit 7"):
        result.plot.trajectories("score", [7])
    with pytest.raises(ix.DataError, match="no time"):
        unsampled(data, time=[]).plot.trajectories("score")

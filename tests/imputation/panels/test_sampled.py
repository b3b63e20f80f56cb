"""A cohort from `impute` through the steps that draw from its fitted model."""

import json

import numpy as np
import pytest

import imputax as ix

from .cohorts import cohort, without_units

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")]
DATA = without_units(cohort(), "sex", range(101, 109))
DATA = without_units(DATA, "funds", range(101, 105))
SHORT = {"m": 2, "chains": 1, "warmup": 100, "thin": 10, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cohort")


@pytest.fixture(scope="module")
def result(folder):
    lags = {"gain": "diff(score)"}
    ix.impute(DATA, derived=lags, record=folder / "record.json", **SHORT).save(folder / "run")
    return ix.load(folder / "run")


def assert_is_a_panel(tables):
    for table in tables:
        assert table.groupby("pupil").sex.nunique(dropna=False).max() == 1
        assert table.groupby("school").funds.nunique(dropna=False).max() == 1
        assert table.drop(columns="gain").notna().all(axis=None)
        np.testing.assert_allclose(table.gain, table.groupby("pupil").score.diff(), atol=1e-9)


def test_the_run_keeps_constants_and_says_what_it_found_and_judged(result, folder):
    assert_is_a_panel(result)
    record = json.loads((folder / "record.json").read_text())
    assert (record["groups"], record["time"]) == (["school", "pupil"], "year")
    watched = {"lag-one correlation[score]", "intraclass correlation[score | pupil]"}
    assert watched <= {*result.diagnostics().index}


def test_new_rows_may_be_of_fitted_units_or_of_new_ones(result):
    rows = DATA[40:48].assign(sex=None, score=np.nan, pupil=np.repeat([111, 999], 4))
    filled = result.impute(rows)
    assert_is_a_panel(filled)
    assert filled[0].sex.iloc[0] == result[0].sex[40]


def test_replicates_keep_the_groups_and_the_time(result):
    assert_is_a_panel(replicates := result.replicate())
    assert replicates[0][["school", "pupil", "year"]].equals(DATA[["school", "pupil", "year"]])
    assert "lag-one correlation[score]" in result.predictive_check().index


def test_a_release_has_new_units_at_the_real_times(result):
    release = result.synthesize(copies=2, seed=1)
    assert_is_a_panel(release)
    table = release[0]
    assert table.year.equals(DATA.year)
    assert not (table.pupil.isin(DATA.pupil) | table.school.isin(DATA.school)).any()
    assert (table.score == DATA.score).mean() < 0.05
    assert (release.groups, release.time) == (["school", "pupil"], "year")

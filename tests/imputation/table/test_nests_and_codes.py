"""Levels that nest, and codes among whole numbers."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._completed.tables import CompletedTables
from imputax._engine.chain_history import Draw
from imputax._plan.new_rows import plan_new_rows
from imputax._table.inference.nests import find_nests
from tests.conftest import assert_keeps_promises
from tests.plans import job_for, plan_for

ROWS = 600
PLACES = ["town", "region", "country"]
QUICK = {"m": 2, "chains": 2, "warmup": 20, "thin": 5, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def places(towns=12):
    rng = np.random.default_rng(0)
    town = rng.integers(0, towns, ROWS)
    names = {"town": town, "region": town % 6, "country": town % 3}
    data = pd.DataFrame({name: [f"{name}{k}" for k in each] for name, each in names.items()})
    return data.assign(x=town + rng.normal(0, 0.5, ROWS), rich=rng.random(ROWS) < 0.5)


def with_gaps(data, columns=PLACES, share=0.25):
    return data.mask(
        (np.random.default_rng(1).random(data.shape) < share) & data.columns.isin(columns)
    )


def completed(plan):
    """The table that comes of draws which owe nothing to a model."""
    table, rng = plan.table, np.random.default_rng(1)
    cells = table.decode(
        rng.integers(0, table.levels, table.codes.shape), np.zeros(table.values.shape)
    )
    return CompletedTables.checked(plan, [Draw(cells, {})])[0]


def combinations(table, columns=PLACES):
    return {*table[columns].itertuples(index=False)}


def test_every_row_has_a_place_that_exists_and_the_summary_says_so():
    truth = places()
    job = job_for(data := with_gaps(truth))
    table = completed(job.plan)
    assert_keeps_promises(data, [table])
    assert combinations(table) == combinations(truth)
    assert "'town' fixes 'region', 'country', and every table keeps that" in job.choices
    assert (
        len(job.plan.solved["country"])
        == (data.country.isna() & (data.town.notna() | data.region.notna())).sum()
    )
    # A region leaves two towns, of which the row's other cells tell the right one.
    assert (table.town == truth.town)[data.town.isna() & data.region.notna()].mean() > 0.9


def test_new_rows_and_strata_keep_the_nests():
    truth = places()
    job = job_for(with_gaps(truth), by=("rich",))
    new = plan_new_rows(job.plan, with_gaps(truth[:50], share=0.6))
    for plan in (new, *job.strata.values()):
        assert combinations(completed(plan)) <= combinations(truth)


def test_a_level_that_fixes_two_crossed_columns_keeps_both():
    route = np.random.default_rng(0).choice([0, 1, 2, 3, 5, 7, 8], ROWS)
    truth = pd.DataFrame({"route": route, "start": route // 3, "end": route % 3}).astype(str)
    table = completed(plan_for(with_gaps(truth, truth.columns, 0.4)))
    assert combinations(table, [*truth]) == combinations(truth, [*truth])


def test_a_town_that_no_row_places_gets_one_country():
    data = with_gaps(places()).drop(columns="region")
    data.loc[data.town == "town0", "country"] = None
    assert (completed(plan_for(data)).groupby("town").country.nunique() == 1).all()


def test_a_country_with_no_known_town_is_warned_of():
    data = with_gaps(places()).drop(columns="region")
    data.loc[0, ["town", "country"]] = None, "atlantis"
    job = job_for(data)
    assert "where 'country' is 'atlantis', so rows 0 may" in job.cautions[0]
    assert combinations(completed(job.plan)[1:], PLACES[::2]) == combinations(places(), PLACES[::2])


def test_a_gap_that_is_to_stay_is_not_looked_up():
    data = with_gaps(places())
    table = completed(plan_for(data, leave_blank={"country": "rich == true"}))
    assert table.country.isna().equals(data.country.isna() & data.rich)


def test_an_exception_or_too_few_rows_make_no_nest():
    data = with_gaps(places(), ["x"]).drop(columns="region")
    assert not plan_for(data[:40]).table.nests
    data.loc[0, "country"] = next(each for each in data.country if each != data.country[0])
    assert not plan_for(data).table.nests


def test_unrelated_columns_never_nest_however_rare_their_levels():
    rng = np.random.default_rng(0)
    many = rng.integers(0, rng.integers(2, 3000, 100), (1000, 100))
    rare = rng.random((1000, 200)) < np.geomspace(0.001, 0.5, 200)
    codes = np.where(rng.random((1000, 300)) < 0.3, -1, np.hstack([many, rare]))
    assert find_nests(codes) == []
    assert find_nests(np.column_stack([codes, np.arange(1000) % 8, np.arange(1000) % 2])) == [
        (300, 301)
    ]


def test_rules_keep_a_nest_only_where_a_redraw_could_break_the_users():
    data = with_gaps(places()).drop(columns="region")
    assert len(plan_for(data, rules='if country == "country0" then x <= 12').rules) == 1
    job = job_for(data, rules='if town == "town0" then x <= 3')
    assert len(job.plan.rules) == 4
    assert "'town' fixes 'country', and a rule keeps that" in job.choices


@pytest.mark.parametrize("column", ["country", pytest.param("town", marks=pytest.mark.system)])
def test_nests_hold_under_rules_in_saved_runs_shifts_and_releases(column, tmp_path, brief):
    truth = places().drop(columns="x")
    truth["rich"] &= truth[column] != f"{column}0"
    rule = f'if {column} == "{column}0" then rich == false'
    ix.impute(with_gaps(truth), ix.LatentClass(), rules=rule, **QUICK).save(tmp_path / "run.zip")
    result = ix.load(tmp_path / "run.zip").extend(1, progress=False)
    shifted = result.shift({"town": {"town1": 2.0}})
    for table in (*result, *shifted, *result.synthesize(copies=2)):
        assert combinations(table) <= combinations(truth)


def postcodes(rows=1500):
    rng = np.random.default_rng(0)
    zips = rng.choice(rng.integers(10_000, 99_999, 120), rows)
    return pd.DataFrame(
        {"zip": zips, "x": rng.normal(size=120)[pd.factorize(zips)[0]] + rng.normal(size=rows)}
    )


@pytest.mark.parametrize("name", ["zip", "income"])
def test_codes_are_levels_whatever_their_name_and_their_regions(name):
    truth = postcodes().assign(state=lambda d: d.zip // 10_000).rename(columns={"zip": name})
    job = job_for(with_gaps(truth, [name, "state"]))
    assert "120 levels, taken as codes" in job.choices
    assert combinations(completed(job.plan), [name, "state"]) <= combinations(
        truth, [name, "state"]
    )


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        ({"x": lambda d: d.x + d.zip / 20_000}, {}),  # a smooth relation
        ({"zip": lambda d: d.zip.rank(method="dense") + 200}, {}),  # near together
        ({"zip": lambda d: d.zip + d.index}, {}),  # no repeats
        ({"zip": lambda d: d.zip.round(-2).where(d.zip % 9 > 0, d.zip)}, {}),  # round amounts
        ({}, {"rules": "zip >= 0"}),
        ({}, {"analysis": ix.Analysis("x ~ zip")}),
        ({}, {"model": ix.NormalMixture()}),
    ],
)
def test_amounts_are_not_taken_for_codes(change, settings):
    data = with_gaps(postcodes().assign(**change), ["zip"], 0.1)
    assert plan_for(data, **settings).table.kinds["zip"] in ("continuous", "positive")

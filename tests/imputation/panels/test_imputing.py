"""The default's tables for rows in groups and time, against the same rows before blanking."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.conftest import assert_keeps_promises
from tests.imputation.panels.cohorts import NAMED, cohort, without_units

pytestmark = pytest.mark.system
PEOPLE, YEARS = 120, 10


def make_panel(seed=0):
    """y follows last year's x, and goes with x within people but against it between them."""
    rng = np.random.default_rng(seed)
    level, size = rng.normal(size=(2, PEOPLE, 1))
    x, y = rng.normal(size=(2, PEOPLE, YEARS + 5))
    works = rng.random((PEOPLE, YEARS + 5)) < 0.5
    for year in range(1, YEARS + 5):
        y[:, year] = (
            0.7 * y[:, year - 1] + 0.6 * x[:, year - 1] + 0.4 * x[:, year] + 0.4 * y[:, year]
        )
        works[:, year] = works[:, year - 1] ^ (rng.random(PEOPLE) < 0.1)
    y = y[:, 5:] - 2 * level + 1.5 * size + 0.5 * rng.normal(size=YEARS)
    columns = {"size": size + 0 * y, "x": x[:, 5:] + level, "y": y, "works": works[:, 5:]}
    full = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
    full.insert(0, "person", np.repeat(np.arange(PEOPLE), YEARS))
    full.insert(1, "year", np.tile(2000 + np.arange(YEARS), PEOPLE))
    full["works"] = np.where(full.works, "yes", "no")
    gaps = pd.DataFrame({name: rng.random(len(full)) < 0.3 for name in ("x", "y", "works")})
    gaps["size"] = full.person % 4 == 0
    return full, full.mask(gaps.reindex(columns=full.columns, fill_value=False))


FULL, HOLED = make_panel(1)


def statistics(table):
    people = table.groupby("person")
    means, last = people[["x", "y", "size"]].mean(), people[["x", "y", "works"]].shift()
    within = (table[["x", "y"]].join(last, rsuffix=" last")).dropna().drop(columns="works")
    within -= within.groupby(table.person).transform("mean")
    slopes = np.linalg.lstsq(within[["x", "x last", "y last"]], within.y)[0]
    return pd.Series(
        dict(zip(["within", "lagged", "persistence"], slopes, strict=True))
        | {
            "between": means.x.corr(means.y),
            "constant": means["size"].corr(means.y),
            "pace": np.log((table.y - last.y).std()),
            "switching": (table.works != last.works)[last.works.notna()].mean(),
        }
    )


@pytest.fixture(scope="module")
def result():
    return ix.impute(HOLED, m=12, seed=1, warmup=120, thin=25, progress=False)


# The run is kept short, and is judged here by its estimates.
short = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


@short
def test_the_tables_keep_what_holds_within_people_between_them_and_over_time(result):
    assert (result.groups, result.time) == (["person"], "year")
    assert_keeps_promises(HOLED, result)
    assert all(table.groupby("person")["size"].nunique().max() == 1 for table in result)
    ours = pd.DataFrame([*map(statistics, result)])
    assert ours.std().max() < 0.05
    errors = (ours.mean() - statistics(FULL)).abs()
    assert (errors < 4.1 * ours.std()).drop("switching").all()
    # Near zero a utility changes sign more readily than a Markov chain does.
    assert errors.switching < 0.04


@short
def test_new_rows_follow_their_persons_history_after_saving_and_a_new_persons_do_not(
    result, tmp_path
):
    result.save(tmp_path / "run.imputax")
    last = FULL.query("year == 2009").assign(year=2010, x=np.nan, y=np.nan, size=np.nan)
    rows = pd.concat([last, last.assign(person=last.person + PEOPLE)], ignore_index=True)
    filled = ix.load(tmp_path / "run.imputax").impute(rows, seed=1)
    known, unknown = np.split(np.mean([table.y for table in filled], 0), 2)
    assert np.corrcoef(known, FULL.y[last.index])[0, 1] > 0.85
    assert abs(np.corrcoef(unknown, FULL.y[last.index])[0, 1]) < 0.3
    for fitted, new in zip(result, filled, strict=True):
        np.testing.assert_allclose(new["size"][:PEOPLE], fitted["size"][last.index], atol=0.01)


@short
def test_synthetic_people_have_series_and_constants_of_their_own(result):
    tables = [*result.synthesize(copies=3, seed=1)]
    assert all(table.groupby("person")["size"].nunique().max() == 1 for table in tables)
    ours = pd.DataFrame([*map(statistics, tables)]).mean()
    np.testing.assert_allclose(ours, statistics(FULL), atol=0.12)


@short
def test_rules_a_design_an_analysis_and_blank_cells_all_work_with_nested_groups(brief):
    data = without_units(without_units(cohort(), "sex"), "funds", range(101, 109))
    data = data.assign(weight=1.0 + data.pupil % 3, hours=data.hours.mask(data.index % 7 == 0))
    rules = ["score >= hours + funds / 20", "if sex == 'f' then hours <= 14"]
    data = data[~(data.score < data.hours + data.funds.fillna(70) / 20) & ~(data.hours > 14)]
    result = ix.impute(
        data,
        **NAMED,
        rules=rules,
        design=ix.Design(weights="weight"),
        analysis="score ~ hours * sex + year",
        leave_blank={"hours": "year == 2008"},
        m=4,
        warmup=30,
        thin=5,
        chains=1,
        seed=1,
        progress=False,
    )
    for table in result:
        assert table.groupby("pupil").sex.nunique().max() == 1
        assert table.groupby("school").funds.nunique().max() == 1
        assert table.hours.isna().equals(data.hours.isna() & (data.year == 2008))
        assert not (table.score < table.hours + table.funds / 20 - 1e-9).any()
    assert len({table.funds.iloc[0] for table in result}) > 1
    assert len({tuple(table.sex) for table in result}) > 1

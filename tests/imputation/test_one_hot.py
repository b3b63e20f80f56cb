"""One-hot sets keep their one 1 in every table, through each way of imputing."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._plan.advice.summary import describe_plan
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

ROWS = 240
PARTY = ["party_a", "party_b", "party_c"]
SHORT = {"m": 4, "seed": 1, "chains": 1, "warmup": 60, "thin": 10, "progress": False}
pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]


def make_voters(dtype=float):
    """The party of each row, which `x` nearly gives away, and a table with a fifth of it blank."""
    rng = np.random.default_rng(0)
    party = rng.integers(0, 3, ROWS)
    data = pd.DataFrame(np.eye(3, dtype=bool)[party], columns=PARTY).astype(dtype)
    data = data.mask(np.c_[[np.arange(ROWS) % 5 == 0] * 3].T)
    y = pd.Series(rng.normal(size=ROWS)).mask(np.arange(ROWS) % 7 == 0)
    return party, data.assign(x=4 * party + rng.normal(size=ROWS), y=y)


def assert_one_hot(data, tables):
    assert_keeps_promises(data, tables)
    for table in tables:
        assert (table[PARTY].astype(float).sum(axis=1) == 1).all()


def share_right(party, data, tables):
    gaps = data[PARTY].isna().any(axis=1) & (data[PARTY].sum(axis=1) == 0)
    drawn = np.array([table[PARTY].astype(float).to_numpy().argmax(1) for table in tables])
    return (drawn == party)[:, gaps].mean()


@pytest.mark.parametrize("dtype", [float, "float32", "Int8", "boolean", object, "bool[pyarrow]"])
def test_a_set_is_one_nominal_column(dtype):
    party, data = make_voters(dtype)
    result = ix.impute(data, **SHORT)
    assert_one_hot(data, result)
    assert share_right(party, data.astype(float), result) > 0.8
    assert "'party_c' are one-hot, so they are one nominal column" in result.summary()


def test_a_dropped_reference_level_is_imputed_too():
    party, data = make_voters()
    result = ix.impute(data.drop(columns="party_a"), **SHORT)
    tables = [table.assign(party_a=1 - table.party_b - table.party_c) for table in result]
    assert all(table.party_a.min() == 0 for table in tables)
    assert share_right(party, data, tables) > 0.8


def test_a_saved_run_extends_replicates_and_fills_new_rows(tmp_path):
    _, data = make_voters()
    ix.impute(data, checkpoint=tmp_path / "folder", **SHORT).save(tmp_path / "run")
    result = ix.load(tmp_path / "run")
    resumed = ix.impute(data, checkpoint=tmp_path / "folder", **SHORT)
    pd.testing.assert_frame_equal(resumed.long(), result.long())
    assert_one_hot(data, result.extend(2, progress=False))
    assert all((table[PARTY].sum(axis=1) == 1).all() for table in result.replicate())
    assert "share[party_a..party_c=party_b]" in result.predictive_check().index

    nan = np.nan
    cells = [[nan, nan, nan], [1, nan, nan], [0, 0, nan], [nan, 0, nan], [0, 0, 0], [1, 1, nan]]
    new = pd.DataFrame(cells, columns=PARTY).assign(x=[0, 8, 0, 8, 4, 4.0], y=nan)
    for table in result.impute(new):
        assert table[PARTY].to_numpy().argmax(1)[:4].tolist() == [0, 0, 2, 2]
        assert table[PARTY].sum(axis=1).tolist() == [1, 1, 1, 1, 0, 2]


def test_a_stratum_is_given_only_its_own_levels():
    party, data = make_voters()
    data["area"] = np.select([party == 0, np.arange(ROWS) % 2 == 0], ["only a", "even"], "odd")
    result = ix.impute(data, by="area", **SHORT)
    assert_one_hot(data, result)
    assert all((table.party_a == (party == 0)).all() for table in result)


def partly_blank(rate):
    party, data = make_voters()
    data[PARTY] = data[PARTY].mask(np.random.default_rng(1).random((ROWS, 3)) < rate)
    return party, data


@pytest.mark.system
def test_many_partly_blank_rows_are_kept_one_hot_by_a_rule():
    party, data = partly_blank(0.3)
    result = ix.impute(data, **SHORT)
    assert_one_hot(data, result)
    assert share_right(party, data, result) > 0.8
    assert "a rule keeps exactly one 1" in result.summary()


def test_a_level_that_the_observed_zeros_exclude_is_redrawn_from_the_rest_of_the_row():
    """Every draw is of the first level, so all the skill is the redrawing's."""
    party, data = partly_blank(0.55)
    plan = plan_for(data.assign(site=np.arange(ROWS) % 9), ix.Multilevel(["site"]))
    assert "partly blank rows" in describe_plan(plan)
    draws = 0 * plan.table.codes, np.nan_to_num(plan.table.values)
    cells = plan.cells(*draws, np.random.default_rng(0))
    table = data.copy()
    for name in cells:
        table.loc[data[name].isna(), name] = cells[name]
    assert_one_hot(data, [table])
    redrawn = (data.party_a == 0) & data.party_b.isna() & data.party_c.isna()
    assert redrawn.sum() >= 10
    assert (table[PARTY].to_numpy().argmax(1) == party)[redrawn].mean() > 0.8


@pytest.mark.parametrize(
    "rules",
    [
        ["party_a in (0, 1)", "0 <= party_b <= 1"],
        pytest.param(["if party_c == 1 then x > 3"], marks=pytest.mark.system),
    ],
)
def test_rules_may_name_the_dummies(rules):
    _, data = make_voters()
    result = ix.impute(data, rules=rules, **SHORT)
    assert_one_hot(data, result)
    assert all(ix.Rules(rules).check(table).empty for table in result)


@pytest.mark.system
def test_a_long_set_that_a_skip_blanks():
    rng = np.random.default_rng(0)
    brands = pd.get_dummies(rng.integers(0, 10, ROWS), prefix="brand", dtype=float)
    buys = np.arange(ROWS) % 4 > 0
    brands[~buys | (np.arange(ROWS) % 7 == 0)] = np.nan
    rules = [f"if buys == false then {name} is missing" for name in brands]
    for table in ix.impute(brands.assign(buys=buys), rules=rules, **SHORT):
        assert (table[list(brands)].sum(axis=1) == buys).all()


@pytest.mark.system
@pytest.mark.parametrize(
    ("model", "rules"),
    [
        (ix.MixedMixture(interactions=[("party_a", "party_b", "half")]), ["party_a <= 1"]),
        (ix.Multilevel([ix.Group("site", constant=PARTY)]), []),
        (ix.ConditionalMixture(["x"]), []),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_other_models_take_a_set(model, rules):
    party, data = make_voters()
    data = data.assign(half=np.arange(ROWS) % 2, site=party * 4 + np.arange(ROWS) % 4)
    result = ix.impute(data, model, rules=rules, **SHORT | {"warmup": 200})
    assert_one_hot(data, result)
    assert share_right(party, data, result) > 0.8
    assert_one_hot(data[:20], result.impute(data[:20]))


@pytest.mark.system
def test_the_distribution_of_a_dummy():
    result = ix.impute(make_voters()[1], ix.ConditionalMixture(["x"]), **SHORT | {"warmup": 200})
    chances = result.distribution("party_c", given={"x": 9}).probability
    assert chances[1] > 0.8
    assert np.isclose(chances.sum(), 1)
    assert len(result.distribution("y", given={"x": 9, "party_c": 1}))
    with pytest.raises(ix.DataError, match="give the dummy that is 1"):
        result.distribution("y", given={"x": 9, "party_c": 0})

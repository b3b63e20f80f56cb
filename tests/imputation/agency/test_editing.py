"""`on_violation="model"`, as a user runs it."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.plans import plan_for

ROWS, FAULTY = 400, 60
PARTS = ["wages", "goods", "rent"]
BALANCE = ix.Rules(["total == wages + goods + rent"])
RUN = {
    "on_violation": "model",
    "chains": 2,
    "warmup": 150,
    "thin": 10,
    "seed": 1,
    "progress": False,
}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def make_returns():
    """In the first rows, one of the four amounts is a thousand times too large."""
    rng = np.random.default_rng(0)
    size = rng.normal(size=ROWS)
    full = pd.DataFrame(np.ceil(rng.lognormal(size[:, None] + [6, 7, 5], 0.4)), columns=PARTS)
    full = full.assign(total=full.sum(axis=1), staff=rng.lognormal(size, 0.3))
    is_wrong = np.zeros(full.shape, bool)
    is_wrong[np.arange(FAULTY), np.arange(FAULTY) % 4] = True
    gaps = (rng.random(full.shape) < [0.1, 0.1, 0, 0, 0.2]) & (np.arange(ROWS) >= FAULTY)[:, None]
    gaps[:10, 4] = True
    return full, full.mask(is_wrong, 1000 * full).mask(gaps), is_wrong


FULL, DATA, IS_WRONG = make_returns()


def assert_finds_the_errors(result, data):
    found = result.changes[result.changes.probability > 0.5]
    planted = {(row, FULL.columns[place]) for row, place in np.argwhere(IS_WRONG)}
    assert planted <= {*zip(found.position, found.column, strict=True)}
    assert len(found) <= FAULTY + 2  # of 180 right cells, a few are three deviations out
    assert (result.changes.position < FAULTY).all()
    listed = np.zeros(data.shape, bool)
    listed[result.changes.position, data.columns.get_indexer(result.changes.column)] = True
    for table in result:
        assert BALANCE.check(table).empty
        assert table.notna().all(axis=None)
        pd.testing.assert_frame_equal(
            table.where(data.notna() & ~listed), data.mask(listed), check_exact=True
        )
    restored = np.mean([(table[FULL.columns] == FULL).to_numpy()[IS_WRONG] for table in result])
    assert restored > 0.8  # a second cell is wrong at prior odds of 0.6, which the data cut to 0.1
    assert (
        result.long().query("`.imp` == 0")[data.columns].isna().to_numpy().tolist()
        == (data.isna() | listed).to_numpy().tolist()
    )


def test_the_amount_that_is_a_thousand_times_too_large_is_found(tmp_path):
    result = ix.impute(DATA, rules=BALANCE, **RUN)
    assert isinstance(result.model, ix.NormalMixture)
    assert_finds_the_errors(result, DATA)
    result.save(tmp_path / "run")
    longer = ix.load(tmp_path / "run").extend(4, progress=False)
    assert_finds_the_errors(longer, DATA)
    assert longer[3].equals(result[3])


@pytest.mark.system
def test_it_serves_a_mixed_table_and_new_rows():
    rng = np.random.default_rng(1)
    data = DATA.assign(sector=rng.choice(["a", "b", "c"], ROWS))
    result = ix.impute(data, rules=BALANCE, **RUN)
    assert isinstance(result.model, ix.MixedMixture)
    assert_finds_the_errors(result, data)
    assert_finds_the_errors(result.impute(data, on_violation="model"), data)
    assert BALANCE.check(result.replicate()[0]).empty


@pytest.mark.system
def test_each_stratum_is_edited():
    data = DATA.assign(wave=np.arange(ROWS) // 4 % 2)
    assert_finds_the_errors(ix.impute(data, rules=BALANCE, by="wave", **RUN), data)


@pytest.mark.system
def test_of_two_levels_that_conflict_the_one_that_the_row_belies_is_changed():
    rng = np.random.default_rng(0)
    is_child = rng.random(ROWS) < 0.4
    full = pd.DataFrame(
        {
            "age": np.where(is_child, "child", "adult"),
            "status": np.where(is_child | (rng.random(ROWS) < 0.2), "single", "married"),
        }
        | {f"sign{k}": is_child ^ (rng.random(ROWS) < 0.1) for k in range(4)}
    )
    wrong_age, wrong_status = full.index[full.status == "married"][:20], full.index[is_child][:20]
    data = full.copy()
    data.loc[wrong_age, "age"], data.loc[wrong_status, "status"] = "child", "married"
    rules = ['if age == "child" then status == "single"']
    result = ix.impute(data, rules=rules, **RUN)
    assert isinstance(result.model, ix.LatentClass)
    chances = result.changes.pivot(index="row", columns="column", values="probability").fillna(0)
    assert chances.age[wrong_age].mean() > 0.85
    assert chances.status[wrong_status].mean() > 0.85
    few = result[:2]
    differs = np.mean([table.ne(data).to_numpy() for table in few], 0)
    listed = few.changes.position, data.columns.get_indexer(few.changes.column)
    assert few.changes.probability.tolist() == differs[listed].tolist()
    assert len(few.changes) == np.count_nonzero(differs) < len(result.changes)
    trusting = ix.impute(data, rules=rules, reliability={"age": 1000}, **RUN)
    assert set(trusting.changes.column) == {"status"}


def test_a_positive_whole_amount_is_never_rounded_to_zero():
    rules = [*BALANCE, "staff <= total"]
    data = DATA.assign(staff=np.ceil(10 * DATA.staff))
    recording, circuit, _ = planned(data, rules).region.compiled_rules()
    assert recording.transform.low[4] == 1
    rows = np.array([[1.0, 2, 3, 6, 1], [0, 2, 3, 5, 1]])
    assert circuit.evaluate(np.empty((0, 2), int), rows.T)[0].tolist() == [True, False]


def planned(data, rules, model=None, reliability=None):
    return plan_for(data, model, None, rules, "model", reliability=reliability)


def test_only_cells_that_rules_link_to_a_broken_one_are_suspect_at_their_prior_odds():
    odds = planned(DATA, [*BALANCE, "staff >= 0"], reliability={"total": 4}).odds
    assert {name: each.max() for name, each in odds.items()} == dict.fromkeys(PARTS, 0.2) | {
        "total": 0.05
    }
    assert not any(each[FAULTY:].any() for each in odds.values())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": ix.SequentialRegression()}, "SequentialRegression cannot find the wrong cells"),
        ({"rules": [*BALANCE, "if rent > 1e9 then staff is missing"]}, "under the skip"),
        ({"data": DATA[:FAULTY]}, "too few values"),
    ],
)
def test_what_cannot_be_edited_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        planned(**{"data": DATA, "rules": BALANCE} | settings)

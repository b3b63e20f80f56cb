"""Ways in which a release could give real values away, each of which is closed."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._core.attrs import CODES
from imputax._engine.synthesis import refuse_copies, refuse_lone_constants, with_dependents
from imputax._results.synthesizing import _released_columns
from tests.plans import job_for

ROWS = 120
SHORT = {"m": 2, "chains": 1, "warmup": 20, "thin": 5, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")


def make_returns():
    rng = np.random.default_rng(0)
    a, b, rest = rng.lognormal(size=(3, ROWS))
    is_long = rng.random(ROWS) < 0.5
    columns = {"form": np.where(is_long, "long", "short"), "a": a, "b": b}
    return pd.DataFrame(columns | {"total": a + b + rest * ~is_long})


DATA = make_returns()


def job(data, rules=(), by=(), **settings):
    return job_for(data, rules=rules, by=by, **settings)


@pytest.mark.parametrize("is_skipped", [False, True])
def test_one_part_of_a_balance_under_a_condition_is_refused(is_skipped):
    data, rules = DATA.copy(), ['if form == "long" then total == a + b']
    if is_skipped:
        data.loc[data.form == "short", ["a", "b"]] = np.nan
        rules += [f'if form == "short" then {name} is missing' for name in "ab"]
    plan = job(data, rules).plan
    with pytest.raises(ix.DataError, match="the balances give 'a'"):
        with_dependents(plan, ["a"])
    assert with_dependents(plan, ["a", "total"]) == ["a", "total"]


def test_dummies_that_a_rule_keeps_one_hot_are_drawn_together():
    dummies = pd.get_dummies(np.arange(ROWS) % 3, prefix="race", dtype=float)
    dummies.loc[:14, ["race_0", "race_1"]] = np.nan
    assert with_dependents(job(DATA.join(dummies)).plan, ["race_0"]) == list(dummies)


def test_a_column_that_decides_which_cells_stay_blank_is_refused():
    data = DATA.assign(b=DATA.b.where(DATA.form == "long"))
    with pytest.raises(ix.DataError, match="would reveal 'form'"):
        with_dependents(job(data, leave_blank={"b": 'form == "short"'}).plan, ["form"])


def test_a_stratums_lone_value_and_a_column_that_comes_back_whole_are_refused():
    data = DATA.assign(b=DATA.b.where((DATA.form == "long") | ~DATA.form.duplicated()))
    with pytest.raises(ix.DataError, match="too few values of 'b'"):
        refuse_lone_constants(job(data, by=["form"]).strata["short"], ["b"])
    with pytest.raises(ix.DataError, match="give 'form' back"):
        refuse_copies(DATA, [DATA.assign(a=0.0)] * 2, ["a", "form"])


def test_a_column_that_is_derived_from_the_limits_stays_behind():
    data = DATA.assign(a=np.nan, low=np.floor(DATA.a), high=np.floor(DATA.a) + 1)
    plan = job(data, intervals={"a": ("low", "high")}, derived={"middle": "(low + high) / 2"}).plan
    assert _released_columns(plan, ["a"], []) == list(DATA)
    with pytest.raises(ix.DataError, match="would reveal"):
        _released_columns(plan, ["a"], ["middle"])


@pytest.mark.system
def test_a_release_drops_withheld_labels_and_the_true_extreme_and_can_be_analysed(tmp_path):
    ages = np.r_[20.0 + np.arange(ROWS - 3) % 40, 61, 62, 999]
    data = DATA.assign(b=DATA.b.where(DATA.form == "long"), age=ages, person=np.arange(ROWS))
    data.attrs = {CODES: {"person": [(1.0, "a name")]}}
    rules = ["age <= 120", 'if form == "short" then b is missing']
    settings = {"kinds": {"person": "ignore"}, "rules": rules, "on_violation": "blank"}
    result = ix.impute(data, ix.SequentialRegression(), **settings, **SHORT)
    release = result.synthesize("age", copies=10)
    assert not release[0].attrs[CODES]
    assert not any((table.age == 62).any() for table in release)
    assert release.means("b").estimate.item() == pytest.approx(data.b.mean())
    assert ix.Imputations.from_long(release.long()).changes.empty
    result.synthesize(["form", "b", "age"], copies=2).report(tmp_path / "report.html")

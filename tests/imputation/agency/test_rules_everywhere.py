"""Rules under the multilevel and conditional models, and balances under a condition."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax.samplers._wrappers.truncation import TruncatedData
from tests.plans import job_for, plan_for

ROWS = 600
RULES = ix.Rules(
    [
        "1 <= hours <= 60",
        "paid <= hours",
        "paid >= hours - 12",
        'if status == "pupil" then hours < 20',
        'if status == "worker" then hours >= 20',
        'not (status == "pupil" and grade == 3)',
        'if status == "pupil" then wage is missing',
    ]
)
SHORT = {"m": 4, "chains": 2, "warmup": 60, "thin": 15, "seed": 1, "progress": False}
pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]


def make_people():
    rng, town = np.random.default_rng(0), np.arange(ROWS) // 20
    x = rng.normal(size=ROWS)
    hours = (25 + 5 * x + 3 * rng.normal(size=30)[town] + 6 * rng.normal(size=ROWS)).clip(1.5, 59)
    is_pupil = hours < 20
    full = pd.DataFrame(
        {
            "town": town,
            "x": x,
            "hours": hours,
            "paid": hours - rng.uniform(0, 12, ROWS),
            "status": np.where(is_pupil, "pupil", "worker"),
            "grade": rng.integers(1, 4 - is_pupil),
            "wage": np.where(is_pupil, np.nan, rng.lognormal(x / 3, 0.4)),
        }
    )
    return full, full.mask(rng.random(full.shape) < [0, 0, 0.3, 0.3, 0.3, 0.2, 0.3])


FULL, DATA = make_people()


def assert_allowed(tables, data, rules=RULES):
    for table in tables:
        assert rules.check(table).empty
        pd.testing.assert_frame_equal(table[data.columns].where(data.notna()), data)


@pytest.mark.system
@pytest.mark.parametrize(
    "model", [ix.Multilevel("town", ["x"]), ix.ConditionalMixture(["x"])], ids=["multi", "cond"]
)
def test_ranges_inequalities_zeros_skips_and_intervals_hold(model, tmp_path):
    brackets = np.floor(FULL.wage).where(DATA.wage.isna() & (DATA.status == "worker"))
    data = DATA.assign(low=brackets, high=brackets + 1)
    settings = {"rules": RULES, "intervals": {"wage": ("low", "high")}, "kinds": {"town": "ignore"}}
    ix.impute(data, model, **settings, **SHORT).save(tmp_path / "run")
    result = ix.load(tmp_path / "run")
    for tables in (result.extend(2, progress=False), result.impute(data)):
        assert_allowed(tables, data)
        for table in tables:
            assert table.wage.isna().equals(table.status == "pupil")
            assert not ((table.wage < table.low) | (table.wage > table.high)).any()
    # Nothing is clipped, every gap moves, and rows cross between the two allowed regions.
    paid = np.array([(table.hours - table.paid)[data.paid.isna()] for table in result])
    assert 0 < paid.min() < paid.max() < 12
    assert (np.ptp(paid, axis=0) > 0).all()
    is_open = data[["status", "hours", "paid", "wage", "low"]].isna().all(axis=1) & (
        data.grade != 3
    )
    statuses = np.array([table.status[is_open] == "pupil" for table in result])
    assert (statuses.any(0) & ~statuses.all(0)).any()
    pooled = result.means("hours").loc["hours"]
    assert abs(pooled.estimate - FULL.hours.mean()) < pooled.std_error


@pytest.mark.system
def test_fused_files_meet_a_rule_between_columns_that_are_never_seen_together():
    files = [FULL[["x", "hours"]][::2], FULL[["x", "paid", "grade"]][1::2]]
    rules = ix.Rules(["paid <= hours", "if grade == 3 then hours >= 20"])
    fused = ix.fuse(files, rules=rules, **SHORT)
    assert all(rules.check(table).empty and table.notna().all(axis=None) for table in fused)
    assert (fused[0].hours != fused[1].hours).iloc[ROWS // 2 :].mean() > 0.95


def planned(data, rules, model=None):
    return plan_for(data, model, rules=rules)


def test_a_balance_is_refused_where_it_cannot_be_drawn():
    data = DATA.assign(unpaid=FULL.hours - FULL.paid)
    with pytest.raises(ix.RuleError, match="Multilevel cannot enforce balances"):
        planned(data, ["hours == paid + unpaid"], ix.Multilevel("town"))


def make_returns(is_skipped):
    """Only the long form's total is the sum of its parts. The short one's may be more, or less."""
    rng = np.random.default_rng(0)
    size, is_long = rng.normal(size=ROWS), rng.random(ROWS) < 0.6
    a, b = rng.lognormal(size + 3, 0.4), rng.lognormal(size + 2, 0.4)
    total = (a + b) * np.where(is_long, 1, rng.lognormal(0.1, 0.2, ROWS))
    full = pd.DataFrame(
        {"form": np.where(is_long, "long", "short"), "a": a, "b": b, "total": total}
    )
    if is_skipped:
        full.loc[~is_long, ["a", "b"]] = np.nan
    return full, full.mask(rng.random(full.shape) < [0.1, 0.25, 0.25, 0.25])


CONDITIONAL = ['if form == "long" then total == a + b']


@pytest.mark.system
def test_a_balance_holds_under_its_condition_and_nowhere_else(tmp_path):
    full, data = make_returns(False)
    faulty = data.copy()
    row = ((data.form == "long") & data.notna().all(axis=1)).idxmax()
    faulty.loc[row, "total"] *= 2
    with pytest.raises(ix.ViolationError, match=f"rows {row}"):
        planned(faulty, CONDITIONAL)
    ix.impute(faulty, rules=CONDITIONAL, on_violation="blank", **SHORT).save(tmp_path / "run")
    result = ix.load(tmp_path / "run")
    assert result.changes.row.tolist() == [row]
    for tables in (result.extend(2, progress=False), result.impute(data)):
        for table in tables:
            assert list(table) == list(data)
            assert ix.Rules(CONDITIONAL).check(table).empty
    ratios = pd.concat(np.log(table.total / (table.a + table.b)) for table in result)
    forms = pd.concat(table.form for table in result)
    short = ratios[
        (forms == "short").to_numpy() & np.tile(data[["a", "b", "total"]].isna().any(axis=1), 4)
    ]
    assert (short.abs() > 1e-9).mean() > 0.9
    assert (short < 0).mean() == pytest.approx(0.31, abs=0.12)
    is_decided = data.form.isna() & data[["a", "b", "total"]].notna().all(axis=1)
    assert (result[0].form == full.form)[is_decided].mean() > 0.9
    with pytest.raises(ix.RuleError, match="only some rows meet"):
        planned(data, CONDITIONAL, ix.SequentialRegression())


@pytest.mark.system
def test_the_parts_may_be_skipped_where_the_balance_need_not_hold():
    _, data = make_returns(True)
    rules = ix.Rules([*CONDITIONAL, 'if form == "short" then a is missing and b is missing'])
    result = ix.impute(data, ix.SequentialRegression(), rules=rules, **SHORT)
    assert_allowed(result, data, rules)
    assert all(table.a.isna().equals(table.form == "short") for table in result)


def make_floored(floor=0.0):
    """Scores are normal given x, but cut at a floor. Half of them are blanked where x is low."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=2 * ROWS)
    full = pd.DataFrame({"town": np.arange(2 * ROWS) % 30, "x": x})
    full = full.assign(y=0.5 * x + rng.normal(size=2 * ROWS)).query(f"y >= {floor}")
    return full, full.assign(y=full.y.mask((full.x < 0.5) & (rng.random(len(full)) < 0.5)))


def test_a_bound_that_cuts_off_half_of_the_model_leaves_no_heap_and_no_hollow():
    full, data = make_floored()
    length = SHORT | {"m": 20, "warmup": 300}
    result = ix.impute(data, ix.Multilevel("town", ["x"]), rules="y >= 0", **length)
    gaps = data.y.isna()
    drawn, true = np.array([table.y[gaps] for table in result]), full.y[gaps].to_numpy()
    assert drawn.min() > 0
    for summary in (lambda y: y < 0.02, lambda y: y < 0.25, lambda y: y):
        assert (
            abs(summary(drawn).mean() - summary(true).mean())
            < 3 * summary(drawn).std() / len(true) ** 0.5
        )
    assert result.diagnostics()["mean"]["outside[rules]"] == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize(
    ("rule", "room"),
    [("y >= 0", 2), ("y <= 9", 1 / 8), ("if x > 9 then y is missing", 0)],
    ids=["binds", "idle", "is data"],
)
def test_the_room_for_rejected_rows_follows_how_hard_a_rule_binds(rule, room):
    assert planned(make_floored()[1], [rule], ix.Multilevel("town", ["x"])).region.room == room


@pytest.mark.parametrize(
    ("analysis", "warns"),
    [
        (ix.Analysis("visits ~ x + y"), False),
        (ix.Analysis("visits ~ x + y", family="poisson"), False),
        (ix.Analysis("Surv(visits, ended) ~ x + y"), False),
        (ix.Analysis("Surv(entry, visits, ended) ~ x + y"), True),
    ],
)
def test_only_an_analysis_that_cannot_be_renormalised_warns_of_a_rule_that_binds(analysis, warns):
    data, rng = make_floored()[1].query("not y < x").drop(columns="town"), np.random.default_rng(1)
    data["visits"] = 1 + rng.poisson(8, len(data))
    data["entry"], data["ended"] = rng.random(len(data)), rng.random(len(data)) < 0.7
    job = job_for(data, rules=["y >= x"], analysis=analysis)
    assert ["not renormalised" in text for text in job.cautions] == [True] * warns
    sampler = job.plan.resolved.sampler(job.plan.table, job.plan.region)
    assert isinstance(sampler.data, TruncatedData) != warns

"""Shifting imputed cells, and tipping points."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import imputax as ix
from imputax._cli.app import main
from tests.conftest import assert_keeps_promises

ROWS, TABLES = 2000, 10
GRADES = ["low", "mid", "high"]
DRUG = 'arm == "drug"'


def make_trial():
    """Tables that are drawn from a known model, so that every gap's true chances are known."""
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=ROWS), rng.choice(["control", "drug"], ROWS)

    def draw():
        grades = np.digitize(x + rng.logistic(size=ROWS), [-1, 1])
        columns = {
            "y": x + 0.5 * (arm == "drug") + rng.normal(size=ROWS),
            "income": rng.lognormal(8, 1, ROWS),
            "smoker": np.where(rng.random(ROWS) < special.expit(x - 1), "yes", "no"),
            "grade": pd.Categorical.from_codes(grades, GRADES, ordered=True),
        }
        return pd.DataFrame({"x": x, "arm": arm} | columns)

    data = draw().mask(rng.random((ROWS, 6)) < [0, 0, 0.4, 0.4, 0.5, 0.5])
    tables = [data, *(data.fillna(draw()) for _ in range(TABLES))]
    long = pd.concat(tables, keys=range(TABLES + 1), names=[".imp", ".id"]).reset_index()
    return data, ix.Imputations.from_long(long)


DATA, TRIAL = make_trial()


def imputed(result, name, data=DATA):
    return np.array([table[name][data[name].isna()] for table in result])


def test_a_free_amount_gets_exactly_the_usual_adjustment():
    lower = TRIAL.shift({"y": -2, "income": {"factor": 0.9}}, rows=DRUG)
    for before, after in zip(TRIAL, lower, strict=True):
        moved = DATA.isna().mul(DATA.arm == "drug", axis=0)
        expected = before.assign(
            y=before.y - 2 * moved.y, income=before.income * (1 - moved.income / 10)
        )
        pd.testing.assert_frame_equal(after, expected, rtol=1e-14)


def test_a_shift_of_zero_changes_nothing():
    same = TRIAL.shift({"y": 0, "income": {"factor": 1}, "smoker": {"yes": 0}, "grade": 0})
    assert all(after.equals(before) for before, after in zip(TRIAL, same, strict=True))


def test_near_a_bound_values_keep_their_order_and_do_not_pile_up():
    before = imputed(TRIAL, "income").ravel()
    means = []
    for shift in (-500, -2000, -8000):
        after = imputed(TRIAL.shift({"income": shift}), "income").ravel()
        assert (after > 0).all()
        assert (np.diff(after[np.argsort(before)]) > 0).all()
        np.testing.assert_allclose(after[before > -2 * shift], before[before > -2 * shift] + shift)
        assert (after < 20).mean() < 0.03
        means.append(after.mean())
    assert before.mean() > means[0] > means[1] > means[2]


@pytest.mark.parametrize(
    ("name", "shift", "levels", "odds"),
    [
        ("smoker", {"yes": 0.7}, ["yes"], -0.3),
        ("smoker", {"no": 1.5}, ["yes"], -2.5),
        ("grade", 0.8, ["high"], -0.2),
        ("grade", -0.8, ["mid", "high"], 0.2),
    ],
)
def test_log_odds_move_by_the_shift(name, shift, levels, odds):
    after, x = TRIAL.shift({name: shift}), DATA.x[DATA[name].isna()].to_numpy()
    assert_keeps_promises(DATA, after)
    hits = np.isin(imputed(after, name), levels)
    for rows in (x < 0, x > 0):
        chances = special.expit(x[rows] + odds)
        error = np.sqrt(np.mean(chances * (1 - chances)) / hits[:, rows].size)
        assert abs(hits[:, rows].mean() - chances.mean()) < 3.5 * error
    assert after[0].drop(columns=name).equals(TRIAL[0].drop(columns=name))


def test_a_tipping_point_is_where_the_interval_meets_zero():
    given = "y ~ arm + x", "arm[T.drug]", "y"
    table = TRIAL.tipping_point(*given, shifts=range(-3, 2), rows=DRUG)
    pd.testing.assert_series_equal(
        table.loc[0].drop(["achieved", "tipped"]).astype(float),
        TRIAL.pool(given[0]).loc[given[1]],
        check_names=False,
    )
    assert table.tipped.tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(table.achieved, table.index)
    at = [
        TRIAL.shift({"y": s}, rows=DRUG).pool(given[0]).loc[given[1]]
        for s in table.attrs["tipping_points"]
    ]
    assert [at[0].conf_high, at[1].conf_low] == pytest.approx([0, 0], abs=1e-3)
    assert "tips at" in TRIAL.plot.tipping_point(table).axes[0].get_legend().texts[0].get_text()

    grid = TRIAL[:3].tipping_point(*given, [-1, 0, 1], rows=[DRUG, 'arm == "control"'])
    np.testing.assert_allclose(grid[["achieved_1", "achieved_2"]], grid.index.to_frame())
    assert grid.estimate[1, 1] == pytest.approx(grid.estimate[0, 0], abs=0.05)
    assert grid.tipped.unstack().to_numpy()[[0, 2], [2, 0]].tolist() == [True, False]
    assert "control" in TRIAL.plot.tipping_point(grid).axes[0].get_ylabel()
    plt.close("all")


def test_a_tipping_table_shows_how_far_a_bound_let_the_cells_move():
    few, is_drug = TRIAL[:3], (DATA.arm == "drug")[DATA.income.isna()].to_numpy()

    def mean_under(shift):
        return imputed(few.shift({"income": shift}, rows=DRUG), "income")[:, is_drug].mean()

    given = "income ~ arm", "arm[T.drug]", "income"
    table = few.tipping_point(*given, [-8000, 0, 300], rows=DRUG)
    assert table.achieved.tolist() == pytest.approx([mean_under(-8000) - mean_under(0), 0, 300])
    assert table.achieved[-8000] > -4000
    (asked,), (made,) = table.attrs["tipping_points"], table.attrs["achieved_tipping_points"]
    assert made == pytest.approx(mean_under(asked) - mean_under(0))
    assert "achieved" in few.plot.tipping_point(table).axes[0].get_legend().texts[0].get_text()
    plt.close("all")
    factors = few.tipping_point(*given, [0.5, 1], rows=DRUG, factor=True)
    assert factors.achieved.tolist() == pytest.approx([0.5, 1], rel=1e-3)
    odds = few.tipping_point("x ~ smoker", "smoker[T.yes]", "smoker", [0, 1], level="yes")
    assert odds.achieved.tolist() == [0, 1]


def test_the_command_line_shifts_and_finds_tipping_points(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRIAL[:3].save("run")
    tipping = ["tipping-point", "run", "y ~ arm", "arm[T.drug]", "y", "--shifts=-1:1:1"]
    for command in (
        ["shift", "run", "smoker", "--level", "yes", "--by", "1", "-o", "long.csv"],
        [*tipping, "--rows", DRUG, "--plot", "tips.png", "-o", "tips.csv"],
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command)
    expected = TRIAL[:3].shift({"smoker": {"yes": 1}}).long().smoker
    assert pd.read_csv("long.csv").smoker.fillna("").tolist() == expected.fillna("").tolist()
    assert pd.read_csv("tips.csv").tipped.tolist() == [True, False, False]
    assert "changes at -0." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shifts", "rows", "message"),
    [
        ({"z": 1}, None, "no column 'z'"),
        ({"x": 1}, None, "no imputed cell"),
        ({"smoker": 1}, None, "have no order"),
        ({"smoker": {"yse": 1}}, None, "did you mean 'yes'"),
        ({"y": {"yes": 1}}, None, "is an amount"),
        ({"y": np.nan}, None, "finite"),
        ({"y": 1}, "x > 99", "no row meets"),
    ],
)
def test_a_shift_that_makes_no_sense_is_refused(shifts, rows, message):
    with pytest.raises(ValueError, match=message):
        TRIAL.shift(shifts, rows=rows)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:rules or bounds hold")  # half of the cells, in a stratum
def test_rules_skips_totals_and_derived_columns_hold_after_any_shift(tmp_path):
    rng = np.random.default_rng(0)
    parts = rng.poisson([30, 12], (400, 2))
    full = pd.DataFrame(parts, columns=["wages", "other"]).assign(
        total=parts.sum(1),
        smoker=rng.choice(["no", "yes"], 400),
        site=np.arange(400) % 2,
        rating=pd.Categorical.from_codes(rng.integers(0, 3, 400), GRADES, ordered=True),
    )
    full["packs"] = pd.Series(rng.lognormal(size=400)).where(full.smoker == "yes")
    full.loc[full.wages > 35, "rating"] = "high"
    data = full.mask(rng.random(full.shape) < [0.4, 0.3, 0.4, 0.4, 0, 0.3, 0.5])
    rules = ix.Rules(
        [
            "total == wages + other",
            "wages >= 12",
            'if smoker == "no" then packs is missing',
            'if wages > 35 then rating == "high"',
        ]
    )
    settings = {"rules": rules, "derived": {"share": "wages / total"}, "by": "site", "m": 8}
    result = ix.impute(data, ix.SequentialRegression(), **settings, seed=1, progress=False)
    result.shift({"wages": -6}).save(tmp_path / "run")
    lower = ix.load(tmp_path / "run")
    shifted = [lower, lower.shift({"wages": 12, "rating": -2}), result.shift({"total": 2.5})]
    shifted += [result.shift({"smoker": {"yes": odds}}) for odds in (-2, 2)]
    for table in (table for each in shifted for table in each):
        assert rules.check(table).empty
        assert table.packs.isna().equals(table.smoker == "no")
        pd.testing.assert_frame_equal(table[data.columns].where(data.notna()), data)
        np.testing.assert_allclose(table.share, table.wages / table.total)
        assert (table.wages % 1 == 0).all()
    moves = imputed(lower, "wages", data) - imputed(result, "wages", data)
    is_free = (data.total.isna() | data.other.isna())[data.wages.isna()].to_numpy()
    assert (moves[:, is_free] == -6).mean() > 0.95
    assert not moves[:, ~is_free].any()
    table = result.tipping_point("total ~ site", "site", "wages", [-6, 0])
    assert table.achieved[-6] == pytest.approx(moves.mean())
    table = result.tipping_point("total ~ site", "site", "rating", [-2, 0])
    is_open = np.array([table.wages[data.rating.isna()] <= 35 for table in result])
    assert table.achieved[-2] == pytest.approx(-2 * is_open.mean())
    shares = [(imputed(each, "smoker", data) == "yes").mean() for each in shifted[3:]]
    assert shares[0] < 0.35 < 0.8 < shares[1]
    assert "shifted by -6" in lower.summary()
    with pytest.raises(ValueError, match="shifted"):
        lower.extend(1)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")
@pytest.mark.usefixtures("brief")
def test_a_shift_of_cells_that_the_rules_decide_is_not_silent():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.lognormal(size=(200, 3)), columns=["a", "b", "free"])
    full = full.assign(total=full.a + full.b, region=rng.choice(["north", "south"], 200))
    full["cold"] = np.where(full.region == "north", "yes", "no")
    data = full.mask(rng.random(full.shape) < [0.3, 0, 0.3, 0, 0, 0.3])
    rules = [
        "total == a + b",
        'if region == "north" then cold == "yes"',
        'if region == "south" then cold == "no"',
    ]
    result = ix.impute(data, rules=rules, m=4, warmup=20, thin=5, seed=1, progress=False)
    for name, shift in {"a": 1, "cold": {"yes": 2}}.items():
        with pytest.warns(ix.ImputaxWarning, match=f"100% of the imputed '{name}'"):
            result.shift({name: shift})
    moves = imputed(result.shift({"free": 1}), "free", data) - imputed(result, "free", data)
    np.testing.assert_allclose(moves, 1)

"""Values known only within limits, and gaps that must stay."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import imputax as ix
from imputax._table.transforms.pilots import with_pilots
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

ROWS = 1000
LIMITS = {"y": ("low", "high")}


def make_table(case):
    """A normal regression whose outcome is censored; for the amounts, on the log scale."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=ROWS)
    y = 1 + 0.6 * x + 0.7 * rng.normal(size=ROWS)
    edges = np.array([-np.inf, 0, 0.7, 1.4, 2.2, np.inf])
    place = np.digitize(y, edges)
    low, high = {
        "brackets": (edges[place - 1], edges[place]),
        "top code": (np.minimum(y, 1.7), np.where(y > 1.7, np.inf, y)),
        "tobit": (np.where(y < 0.5, -np.inf, y), np.maximum(y, 0.5)),
    }[case]
    link = (lambda values: values - 0.5) if case == "tobit" else np.exp
    columns = {"x": x, "y": np.where(low == high, y, np.nan), "low": low, "high": high}
    data = pd.DataFrame(columns).replace([-np.inf, np.inf], np.nan)
    return data.assign(**link(data[["y", "low", "high"]])), x, low, high


def interval_regression(x, low, high):
    def loss(point):
        normal = stats.norm(point[0] + point[1] * x, np.exp(point[2]))
        chances = np.where(low == high, normal.pdf(low), normal.cdf(high) - normal.cdf(low))
        return -np.log(chances).sum()

    point = optimize.minimize(loss, [1, 0.5, 0], method="Nelder-Mead", tol=1e-8).x
    steps = 1e-3 * np.eye(3)
    information = [
        [
            loss(point + a + b) - loss(point + a - b) - loss(point - a + b) + loss(point - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return point, np.sqrt(np.diag(np.linalg.inv(np.array(information) / 4e-6)))


@pytest.mark.parametrize("case", ["brackets", "top code", "tobit"])
def test_pooling_agrees_with_a_maximum_likelihood_interval_regression(case):
    data, *censored = make_table(case)
    result = ix.impute(data, intervals=LIMITS, m=40, seed=1, progress=False)
    assert result.converged
    assert_keeps_promises(data, result, ["low", "high"])
    assert not any(((table.y < table.low) | (table.y > table.high)).any() for table in result)
    outcome = "I(y + 0.5)" if case == "tobit" else "np.log(y)"
    pooled, (point, errors) = result.pool(f"{outcome} ~ x"), interval_regression(*censored)
    # The margin is estimated, where the likelihood is told the true one.
    assert (abs(pooled.estimate - point[:2]) < 0.6 * errors[:2]).all()
    np.testing.assert_allclose(pooled.std_error, errors[:2], rtol=0.1)
    values = [table.y + 0.5 if case == "tobit" else np.log(table.y) for table in result]
    spread = np.mean([np.std(each - point[1] * data.x) for each in values])
    # From brackets alone it is 1.2 standard errors high, with a Monte Carlo error of 0.14.
    assert abs(np.log(spread) - point[2]) < (1.7 if case == "brackets" else 1) * errors[2]


def test_a_bracket_that_starts_at_zero_puts_no_pile_there():
    rng = np.random.default_rng(0)
    amounts = rng.normal(3, 2, 4 * ROWS)
    amounts = amounts[amounts > 0] ** 2
    ends = np.where(amounts < 2, [[0.0], [2.0]], np.nan)
    pilots = with_pilots(np.where(amounts < 2, np.nan, amounts), ends, np.empty((len(amounts), 0)))
    assert (pilots < 0.01).sum() <= 2 * (amounts < 0.01).sum()


def test_a_top_code_does_not_limit_a_cell_that_stays_blank_or_is_skipped():
    data = make_table("top code")[0][["x", "y"]].assign(dead=np.arange(ROWS) % 3 == 0)
    data["y"] = data.y.mask(data.dead)

    def limited(data, rules=(), **settings):
        plan = plan_for(data, rules=rules, intervals={"y": (5.4, None)}, **settings)
        return ~np.isnan(plan.table.intervals["y"][0])

    skip = "if dead == true then y is missing"
    for found in (limited(data, leave_blank={"y": "dead == true"}), limited(data, skip)):
        np.testing.assert_array_equal(found, data.y.isna() & ~data.dead)
    with pytest.raises(ix.DataError, match="may be skipped or within its limits"):
        limited(data.assign(dead=data.dead.astype("boolean").mask(data.index == 0)), skip)


@pytest.mark.system
def test_numbers_limit_the_gaps_alone_in_new_rows_too_but_not_in_replicates(tmp_path):
    data = make_table("top code")[0].drop(columns=["low", "high"])
    cap = np.exp(1.7)
    ix.impute(data, intervals={"y": (cap, None)}, seed=1, progress=False).save(tmp_path / "run")
    result = ix.load(tmp_path / "run")
    for tables in (
        result,
        result.extend(4, progress=False),
        result.impute(data),
        result.shift({"y": -1}),
    ):
        assert all((table.y[data.y.isna()] > cap).all() for table in tables)
    above = np.mean([table.y > cap for table in result.replicate()])
    assert above == pytest.approx(data.y.isna().mean(), abs=0.03)


@pytest.mark.system
def test_an_absent_column_goes_with_strata_rules_and_an_analysis():
    data = make_table("brackets")[0].drop(columns="y").assign(wave=np.arange(ROWS) % 2)
    data.loc[0, ["low", "high"]], data.loc[1:9, ["low", "high"]] = 3.0, np.nan
    settings = {"rules": ["y <= 60", "y >= x - 1"], "by": "wave", "analysis": "np.log(y) ~ x"}
    result = ix.impute(data, intervals=LIMITS, **settings, seed=1, progress=False)
    assert result.pool().estimate.tolist() == pytest.approx([1, 0.6], abs=0.08)
    for table in result:
        assert table.y[0] == 3
        assert not ((table.y < table.low) | (table.y > table.high.fillna(60))).any()


def planned(data, rules=(), model=None, **settings):
    return plan_for(data, model, rules=rules, **settings)


CODED = make_table("top code")[0]
GAP = CODED.y.isna().idxmax()


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (CODED.assign(high=CODED.high.mask(CODED.index == 4, 0)), {}, "cross in rows 4"),
        (CODED.assign(y=CODED.y.mask(CODED.index == 0, 99)), {}, "outside its limits in rows 0"),
        (CODED.drop(columns="high"), {}, "no column 'high'"),
        (CODED.assign(low="a"), {}, "needs numbers in 'low'"),
        (
            CODED,
            {"rules": [f"y <= {CODED.y.max()}"]},
            f"in rows {GAP}, .*no value within the limits",
        ),
        (CODED, {"intervals": {"y": "low"}}, r"must be \(lower, upper\)"),
    ],
)
def test_limits_that_cannot_hold_are_refused_with_their_rows(data, settings, message):
    with pytest.raises(ValueError, match=message):
        planned(data, **{"intervals": LIMITS} | settings)


def test_gaps_that_are_left_blank_stay_so_and_leave_the_analysis(survey, result, tmp_path):
    stays = (survey.wage.isna() & (survey.age > 60)).to_frame("wage")
    derived = {"daily": "8 * wage"}
    ix.impute(survey, leave_blank=stays[::-1], derived=derived, seed=1, progress=False).save(
        tmp_path / "run"
    )
    kept = ix.load(tmp_path / "run")
    for tables in (kept.extend(4, progress=False), kept.replicate(), kept.shift({"wage": 1})):
        for table in tables:
            assert table.wage.isna().equals(stays.wage.rename("wage"))
            assert table.daily.isna().equals(table.wage.isna())
    pd.testing.assert_series_equal(kept[3].wage, result[3].wage.mask(stays.wage))
    assert kept.means("daily").estimate["daily"] == pytest.approx(
        np.mean([8 * table.wage.mean() for table in kept])
    )
    assert kept.pool("wage ~ 1").df.iloc[0] < len(survey) - stays.wage.sum()
    assert kept.impute(survey, leave_blank={"wage": "age > 60"})[0].wage.isna().equals(stays.wage)


def test_leave_blank_marks_only_gaps_and_only_those_that_are_certain(survey):
    with pytest.raises(ix.DataError, match="observed values of 'age'"):
        planned(survey, leave_blank=survey.notna())
    with pytest.raises(ix.DataError, match="the same rows"):
        planned(survey, leave_blank=survey.isna()[1:])
    with pytest.raises(ix.DataError, match="State a skip"):
        planned(survey, leave_blank={"wage": 'sex == "male"'})

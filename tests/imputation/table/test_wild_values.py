"""Values that stand far apart from all the rest shape no margin, and are never handed out."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine.padding import PaddedTable
from imputax._table.inference.wild_values import ordinary_range
from tests.conftest import assert_keeps_promises, make_survey
from tests.plans import job_for, plan_for

ROWS, OPEN = 300, (-np.inf, np.inf)
SHORT = {"m": 4, "chains": 2, "warmup": 40, "thin": 5, "seed": 1, "progress": False}
ORDINARY = {
    "normal": lambda r, n: r.normal(size=n),
    "lognormal": lambda r, n: r.lognormal(0, 3, n),
    "Pareto": lambda r, n: r.pareto(0.8, n) + 1,
    "Cauchy": lambda r, n: r.standard_cauchy(n),
    "p-values": lambda r, n: r.random(n) ** 20,
    "counts": lambda r, n: r.negative_binomial(0.2, 0.02, n) * 1.0,
    "mostly zero": lambda r, n: (r.random(n) < 0.08) * r.lognormal(8, 1, n),
    "doses": lambda r, n: r.choice([0, 1, 2, 100.0], n),
    "two scales": lambda r, n: r.lognormal(r.choice([0, 9], n, p=[0.7, 0.3]), 0.3),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_a_heavy_tail_is_not_wild(name):
    rng = np.random.default_rng(0)
    draws = (ORDINARY[name](rng, size) for size in (50, 300, 3000) for _ in range(100))
    assert sum(ordinary_range(values, OPEN) != OPEN for values in draws) <= 6


@pytest.mark.parametrize(
    ("draw", "wild"),
    [
        (lambda r: r.integers(18, 65, ROWS), [99999] * 6),
        (lambda r: r.integers(18, 65, ROWS), [999] * 90 + [998] * 10),
        (lambda r: r.integers(18, 65, ROWS), [-999] * 4 + [9999]),
        (lambda r: r.integers(1, 6, ROWS), [99] * 12),
        (lambda r: r.lognormal(10, 1, ROWS), [1e12]),
        (lambda r: r.lognormal(10, 1, ROWS), [1e-12] * 5),
        (lambda r: r.normal(size=ROWS), [1e6, 3e9, 1e12]),
    ],
)
def test_the_model_sees_the_column_as_if_the_wild_cells_were_blank(draw, wild):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"v": np.r_[wild, draw(rng)[len(wild) :]] * 1.0, "x": rng.normal(size=ROWS)}
    )
    data.loc[ROWS - 20 :, "v"] = np.nan
    job, blanked = job_for(data), plan_for(data.assign(v=data.v.mask(data.index < len(wild))))
    np.testing.assert_array_equal(job.plan.table.values, blanked.table.values)
    np.testing.assert_array_equal(job.plan.table.codes, blanked.table.codes)
    assert f"{ROWS} rows, 20 gaps" in job.choices
    (caution,) = job.cautions
    assert f"'v' is {float(wild[0])!r}" in caution
    assert caution in job.choices


def test_a_stated_range_is_believed_and_a_rule_that_would_spread_the_value_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(50, 5, ROWS), "b": rng.normal(50, 5, ROWS)})
    data.loc[0, "a"], data.loc[5:9, "b"] = 1e9, np.nan
    assert plan_for(data, rules=["a >= 0"]).set_aside["a"].tolist() == [0]
    assert not plan_for(data, rules=["a <= 1e10"]).set_aside
    with pytest.raises(ix.ViolationError):
        plan_for(data, rules=["a <= 100"])
    with pytest.raises(ix.DataError, match=r"'a' is 1000000000\.0 in rows 0, far from all"):
        plan_for(data.assign(b=data.b.mask(data.index == 0)), rules=["b >= a - 100"])


def test_padding_a_stratum_sets_nothing_more_aside():
    """The first row is far from the rest of its stratum, but not from the whole column."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"v": np.r_[900, rng.normal(size=99), rng.normal(0, 500, 100)]})
    data = data.assign(v=data.v.mask(data.index % 10 == 5), x=rng.normal(size=200))
    plan = job_for(data.assign(half=data.index // 100), ix.MixedMixture(), by=("half",)).strata[0]
    padded = PaddedTable(plan._replace(sizes={"rows": 120})).plan.table
    assert padded.by_name["v"].gaps.tolist() == [*range(5, 100, 10), *range(100, 120)]


def test_the_zeros_of_a_sas_file_are_zeros_to_the_model():
    data = make_survey()[1]
    job = job_for(data.assign(savings=data.savings.replace(0, 5.397605346934028e-79)))
    np.testing.assert_array_equal(job.plan.table.values, plan_for(data).table.values)
    assert job.plan.table.kinds["savings"] == "semicontinuous"
    assert "'savings' is 5.4e-79 in" in job.choices


@pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")
def test_the_cells_stay_and_no_later_step_hands_them_out(survey, tmp_path):
    data, wild = survey.copy(), survey.wage.dropna().index[:6]
    data.loc[wild, "wage"] = 99999
    data["monthly"] = (160 * data.wage).mask(data.index % 2 == 0)
    ix.impute(data, derived={"monthly": "160 * wage"}, **SHORT).save(tmp_path / "run")
    result = ix.load(tmp_path / "run").extend(2, progress=False)
    new = data[:50].assign(age=data.age[:50].mask(data.index[:50] == 20, 77777))
    with pytest.warns(ix.ImputaxWarning, match="'age' is 77777 in rows 20"):
        filled = result.impute(new)
    assert_keeps_promises(data, result)
    assert_keeps_promises(new, filled)
    for table in (*result, *filled, *result.shift({"wage": 1})):
        assert table.wage.drop(wild).max() < 300
        np.testing.assert_allclose(table.monthly, 160 * table.wage)
    assert max(each.wage.max() for each in (*result.replicate(), *result.synthesize(seed=1))) < 300

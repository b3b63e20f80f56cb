"""Whatever the summary says of a column is true of the tables, under any model and rules."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import imputax as ix
from imputax._plan.advice.summary import describe_plan
from tests.plans import job_for, plan_for

ROWS = 200
SHORT = {"m": 5, "chains": 1, "warmup": 60, "thin": 10, "progress": False}
pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]

# Each makes a column from a standard normal variable, with a location and size that vary.
COLUMNS = {
    "rating": lambda z, r: np.clip(np.round(r.uniform(2.8, 3.4) + 1.3 * z), 1, 5),
    "percent": lambda z, r: (100 * expit(r.uniform(1.5, 3) + 1.2 * z)).round(2).clip(0, 99.9),
    "share": lambda z, r: expit(r.uniform(-1, 2) + 1.5 * z),
    "capped": lambda z, r: np.minimum(np.exp(z), r.uniform(2, 3)) * 10.0 ** r.integers(3, 9),
    "floored": lambda z, r: np.maximum(z, r.uniform(-1.3, -0.8)) - r.integers(0, 3),
    "hours": lambda z, r: np.clip(np.round(r.uniform(35, 45) + 15 * z), 20, 60),
    "spike": lambda z, r: (z > -0.5) * np.maximum(np.exp(z), r.uniform(0.9, 1.2)).round(2),
    "count": lambda z, r: np.floor(np.exp(r.uniform(1.5, 2.5) + z)),
    "amount": lambda z, r: np.exp(r.uniform(5, 9) + z),
}
CLAIMS = {
    r"at most ([-\d.e+]+)": lambda cells, most: (
        cells.max() <= float(most) + 1e-13 * abs(float(most))
    ),
    r"at least ([-\d.e+]+)": lambda cells, least: (
        cells.min() >= float(least) - 1e-13 * abs(float(least))
    ),
    r"never negative|log scale": lambda cells: cells.min() >= 0,
    r"whole numbers": lambda cells: (cells % 1 == 0).all(),
    r"(\d+) levels": lambda cells, count: cells.nunique() == int(count),
}


def make_table(kinds, seed, total=()):
    """Related columns a, b, ..., and the sum of some. Only the values differ between seeds."""
    rng = np.random.default_rng(seed)
    normals = 0.7 * rng.normal(size=ROWS) + 0.7 * rng.normal(size=(len(kinds), ROWS))
    cells = [COLUMNS[kind](z, rng) for kind, z in zip(kinds, normals, strict=True)]
    data = pd.DataFrame(dict(zip("abcdefghi", cells, strict=False)))
    data = data.assign(total=data[list(total)].sum(axis=1)) if total else data
    return data.mask(np.random.default_rng(0).random(data.shape) < 0.25)


def assert_summary_holds(summary, tables):
    """Check each claim in the summary's line for each column, and return how many there are."""
    checked = 0
    for name, cells in pd.concat(list(tables)).items():
        line = re.search(rf"^  {name} .*", summary, re.MULTILINE)[0]
        assert cells.notna().all(), line
        for claim, holds in CLAIMS.items():
            if found := re.search(claim, line):
                assert holds(cells, *found.groups()), f"{line}: {cells.min()} to {cells.max()}"
                checked += 1
    return checked


@pytest.mark.parametrize("seed", range(20))
def test_it_holds_of_any_draw_in_any_stratum(seed):
    data = make_table(list(COLUMNS), seed).assign(part=np.arange(ROWS) % 5)
    job = job_for(data, ix.MixedMixture(), by=("part",))
    rng, tables = np.random.default_rng(seed), []
    for plan in job.strata.values():
        table, filled = plan.table, plan.table.data.copy()
        codes = rng.integers(0, table.levels, table.codes.shape)
        for name, cells in plan.cells(codes, rng.normal(0, 5, table.values.shape), rng).items():
            filled.iloc[table.by_name[name].gaps, filled.columns.get_loc(name)] = cells
        tables.append(filled)
    assert assert_summary_holds(job.choices, tables) >= 12


ITEMS = (["rating"] * 4, "abcd", ["total == a + b + c + d"])
PARTS = (["percent", "hours", "capped"], "ab", ["total == a + b", "c >= a"])
LIMITS = (["percent", "share", "floored", "hours"], "", ["a >= b", "c <= d", "d <= 90"])
SPIKES = (["spike", "spike", "count", "rating"], "ab", ["total == a + b", "c + d >= 1"])
ALL = (list(COLUMNS), "", [])
RANGES = (list(COLUMNS), "", ["a <= 7", "b >= 0", "f >= 0", "0 <= c <= 1"])
JOBS = {
    "default": (None, *ALL),
    "default, ranges": (None, *RANGES),
    "default, items": (None, *ITEMS),
    "normal, items": (ix.NormalMixture(10), *ITEMS),
}
SLOW_JOBS = {
    "default, parts": (None, *PARTS),
    "default, limits": (None, *LIMITS),
    "default, spikes": (None, *SPIKES),
    "normal": (ix.NormalMixture(10), *ALL),
    "normal, parts": (ix.NormalMixture(10), *PARTS),
    "normal, limits": (ix.NormalMixture(10), *LIMITS),
    "mixed": (ix.MixedMixture((3, 8, 8)), *ALL),
    "mixed, items": (ix.MixedMixture((1, 1, 8)), *ITEMS),
    "mixed, parts": (ix.MixedMixture((1, 1, 8)), *PARTS),
    "mixed, spikes": (ix.MixedMixture((3, 8, 8)), *SPIKES),
    "conditional": (ix.ConditionalMixture(["x"], components=6, radius=0.5), *ALL),
    "multilevel": (ix.Multilevel(["site"]), *ALL),
}


@pytest.mark.parametrize(
    "job", [*JOBS, *(pytest.param(job, marks=pytest.mark.system) for job in SLOW_JOBS)]
)
def test_it_holds_under_each_model_and_its_rules(job):
    model, kinds, total, rules = (JOBS | SLOW_JOBS)[job]
    extra = {
        "conditional": {"x": np.linspace(-1, 1, ROWS)},
        "multilevel": {"site": np.arange(ROWS) % 9},
    }
    for seed in range(2):
        data = make_table(kinds, seed, total).assign(**extra.get(job, {}))
        result = ix.impute(data, model, rules=rules, seed=seed, **SHORT)
        assert assert_summary_holds(result.summary(), result) >= len(kinds)
        if kinds == ITEMS[0]:
            assert all(table[[*total]].stack().between(1, 5).all() for table in result)
    assert assert_summary_holds(result.summary(), [*result, *result.impute(data)])


@pytest.mark.parametrize("model", [ix.NormalMixture(), ix.MixedMixture()], ids=["normal", "mixed"])
def test_a_scale_gives_way_only_as_far_as_a_row_forces_it(model):
    kinds, total, rules = ITEMS
    data = make_table(kinds, 0, total)
    data.iloc[0] = [np.nan, 3, 3, 3, 15]
    plan = plan_for(data, model, None, rules)
    assert [column.support for column in plan.table.numeric[:2]] == [(1, 6), (1, 5)]
    assert "at most 6, whole numbers, the rules widen its range" in describe_plan(plan)


def test_the_log_scale_is_named_only_where_it_is_used():
    data = make_table(["amount", "percent"], 0)
    for model, is_named in ((ix.SequentialRegression(), False), (ix.MixedMixture(), True)):
        assert ("log scale" in describe_plan(plan_for(data, model))) == is_named


@pytest.mark.parametrize(("zeros", "said"), [(1, "under 1% zeros"), (100, "25% zeros")])
def test_the_summary_rounds_no_zeros_away_and_counts_one_in_the_singular(zeros, said):
    pay = np.r_[np.nan, np.zeros(zeros), np.exp(np.linspace(0, 5, 400 - zeros))]
    data = pd.DataFrame({"pay": pay, "hours": np.sin(np.arange(401))})
    rules = "pay <= 1000"
    summary = describe_plan(plan_for(data, None, {"pay": "semicontinuous"}, rules))
    assert said in summary
    assert "401 rows, 1 gap\n" in summary
    assert "1 rule, on one column." in summary

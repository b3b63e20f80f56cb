"""The default keeps the order of ratings under totals, skips and rules that link columns."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

ITEMS = ["q1", "q2", "q3", "q4"]
TOTAL = "total == q1 + q2 + q3 + q4"
RULES = ix.Rules(
    [
        TOTAL,
        "first == q1 + q2",
        'if works == "no" then hours is missing',
        'if works == "no" then q4 <= 4',
        "hours <= 60",
    ]
)


def questionnaire(rows, seed):
    """Four ratings of one trait with their totals, and a follow-up. Gaps depend on the age."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rows)
    trait = 0.5 * age + rng.normal(size=rows)
    ratings = np.clip(np.rint(3.3 + trait[:, None] + 0.7 * rng.normal(size=(rows, 4))), 1, 5)
    full = pd.DataFrame(ratings, columns=ITEMS).assign(age=age.round(2))
    works = (full.q4 == 5) | (rng.random(rows) < 0.6)
    full = full.assign(
        total=ratings.sum(1),
        first=ratings[:, :2].sum(1),
        works=np.where(works, "yes", "no"),
        hours=np.where(works, np.minimum(rng.normal(38 + 3 * trait, 8), 60).round(), np.nan),
    )
    chances = np.where(age > 0, 0.4, 0.15)[:, None] * (full.columns != "age")
    return full, full.mask(rng.random(full.shape) < chances)


@pytest.fixture(scope="module")
def fitted():
    full, data = questionnaire(500, 0)
    return full, data, ix.impute(data, rules=RULES, seed=1, progress=False)


def test_every_table_meets_the_rules_and_keeps_the_items_on_their_scale(fitted):
    _, data, result = fitted
    assert isinstance(result.model, ix.SequentialRegression)
    assert result.converged
    assert_keeps_promises(data.drop(columns="hours"), [t.drop(columns="hours") for t in result])
    for table in result:
        assert RULES.check(table).empty
        assert table[ITEMS].isin(range(1, 6)).all(axis=None)
        assert (table.hours.isna() == (table.works == "no")).all()


def test_the_estimates_before_blanking_are_within_the_spread_between_tables(fitted):
    def estimates(table):
        correlations = table[[*ITEMS, "hours"]].corr().to_numpy()[np.triu_indices(5, 1)]
        return [*correlations, *table[[*ITEMS, "hours"]].mean(), (table.works == "yes").mean()]

    full, _, result = fitted
    drawn = np.array([*map(estimates, result)])
    shifts = (drawn.mean(0) - estimates(full)) / drawn.std(0, ddof=1)
    assert np.abs(shifts).max() < 3.9  # t with 19 degrees of freedom, at 0.001 for each


@pytest.mark.system
def test_a_saved_run_extends_and_fills_new_rows_within_the_rules(fitted, tmp_path):
    fitted[2].save(tmp_path / "run.imputax")
    loaded = ix.load(tmp_path / "run.imputax")
    new = questionnaire(30, 1)[1]
    for table in [*loaded.extend(4)[-4:], *loaded.impute(new)]:
        assert RULES.check(table).empty
        assert table[[*ITEMS, "total", "works"]].notna().all(axis=None)


def chosen(data, rules):
    plan = plan_for(data, None, None, rules)
    return type(plan.model), getattr(plan.resolved, "_totals", None)


def test_a_total_of_few_values_or_of_yes_or_no_items_is_still_a_total():
    full, data = questionnaire(2000, 2)
    assert chosen(data[[*ITEMS, "total"]], [TOTAL]) == (ix.SequentialRegression, ("total",))
    answers = (full[ITEMS] > 3).astype(float)
    answers = answers.assign(total=answers.sum(axis=1)).mask(data[[*ITEMS, "total"]].isna())
    assert chosen(answers, [TOTAL]) == (ix.SequentialRegression, ("total",))


@pytest.mark.parametrize(
    ("columns", "width", "model"),
    [
        (["hours", "paid"], 30, ix.SequentialRegression),
        (["hours", "paid"], 2, ix.NormalMixture),
        (["hours", "paid", *ITEMS], 2, ix.NormalMixture),
        (["hours", "paid", *ITEMS, "side"], 2, ix.SequentialRegression),
    ],
    ids=["wide", "thin", "ratings as amounts", "ratings and a nominal column"],
)
def test_a_mixture_takes_a_thin_region_unless_ratings_would_lose_their_order(columns, width, model):
    full, rng = questionnaire(1000, 4)[0].dropna(), np.random.default_rng(0)
    full = full.assign(side=rng.choice(["left", "right"], len(full)))
    data = full.assign(paid=full.hours - rng.uniform(0, width, len(full)))[columns]
    data = data.mask(rng.random(data.shape) < 0.2)
    assert chosen(data, [f"0 <= hours - paid <= {width}"])[0] is model


@pytest.mark.parametrize("columns", [40, 50])
def test_a_long_table_of_many_ratings_stays_with_the_regressions(columns):
    ratings = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (10_000, columns)))
    assert chosen(ratings, [])[0] is ix.SequentialRegression


@pytest.mark.parametrize(("items", "model"), [(2, ix.SequentialRegression), (4, ix.LatentClass)])
def test_a_mixture_takes_rules_that_forbid_most_combinations(items, model):
    """Were the columns unrelated, each further one would break a rule in about a third of rows."""
    data = pd.DataFrame(np.tile([[1.0], [2], [3], [4]], (150, items)), columns=[*"abcd"[:items]])
    rules = [f"if {a} == {k} then {b} == {k}" for a, b in pairwise(data) for k in (3, 4)]
    assert chosen(data, rules)[0] is model


def test_a_mixture_takes_the_balances_that_are_not_nested_sums():
    full, data = questionnaire(300, 3)
    data = data[ITEMS].assign(score=full.q1 + 7 * full.q2 + full.q3)
    rules = ["score == q1 + 7 * q2 + q3"]
    assert chosen(data, rules)[0] is not ix.SequentialRegression
    with pytest.raises(ix.RuleError, match="equal weights"):
        ix.impute(data, rules=rules, model=ix.SequentialRegression())

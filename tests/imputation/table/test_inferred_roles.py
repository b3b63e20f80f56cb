"""Caps, identifiers and one-hot sets, as they are told from the values. Nothing is sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import imputax as ix
from imputax._plan.advice.summary import describe_plan
from imputax._table.inference.caps import natural_cap
from tests.plans import plan_for

ROWS = 200


def plan(data, kinds=None, rules=(), model=None):
    return plan_for(data, model, kinds, rules)


def background(rng, rows=ROWS):
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": rng.choice([*"abc"], rows)})
    return data.assign(y=(data.x + rng.normal(size=rows)).mask(np.arange(rows) % 5 == 0))


def under(values, limit):
    return values[values < limit][:ROWS]


# By column name and distribution: the cap, and in how many of 50 samples it must be found.
CAPS = [
    ("v", lambda r: (100 * expit(2.5 + 1.2 * r.normal(size=ROWS))).round(2), 100, 48),
    ("v", lambda r: 100 * r.beta(5, 1, ROWS), 100, 48),
    ("v", lambda r: 100 * r.beta(5, 2, ROWS), 100, 42),
    ("v", lambda r: r.integers(1, 100, ROWS) * 1.0, 100, 50),
    ("v", lambda r: r.beta(8, 1.5, ROWS), 1, 45),
    ("v", lambda r: r.beta(0.6, 2, ROWS), 1, 50),
    ("v", lambda r: r.beta(2, 5, ROWS), 1, 45),
    ("turnout (%)", lambda r: r.normal(60, 8, ROWS), 100, 50),
    ("pctRural", lambda r: r.beta(1, 20, ROWS), 100, 50),
    ("income_share", lambda r: r.beta(1, 20, ROWS), 1, 50),
    ("pct_change", lambda r: 100 * r.beta(5, 1, ROWS), np.inf, 50),
    ("percent", lambda r: r.normal(100, 10, ROWS), np.inf, 50),
    ("share_price", lambda r: r.uniform(5, 99, ROWS), np.inf, 50),
    ("v", lambda r: r.integers(18, 91, ROWS) * 1.0, np.inf, 48),
    ("v", lambda r: under(r.normal(72, 10, 999), 98), np.inf, 48),
    ("v", lambda r: r.gamma(3, 6, ROWS), np.inf, 48),
    ("v", lambda r: np.r_[under(r.lognormal(2.5, 0.9, 60), 75), 100], np.inf, 50),
    ("v", lambda r: r.normal(0.3, 0.05, ROWS), np.inf, 50),
    ("weight_kg", lambda r: under(r.normal(90, 12, 999), 98), np.inf, 48),
    ("v", lambda r: r.lognormal(3.6, 0.7, ROWS).clip(max=99.999), np.inf, 50),
    ("v", lambda r: r.lognormal(3.4, 0.6, 5000).clip(max=99.999), np.inf, 50),
    ("v", lambda r: r.normal(75, 15, ROWS).clip(max=99.999), np.inf, 48),
]


@pytest.mark.parametrize(("name", "draw", "cap", "least"), CAPS)
def test_a_cap_is_inferred_for_percentages_and_shares_alone(name, draw, cap, least):
    rng = np.random.default_rng(0)
    assert sum(natural_cap(name, draw(rng)) == cap for _ in range(50)) >= least


def test_a_declared_kind_and_a_stated_limit_have_no_cap():
    rng = np.random.default_rng(0)
    data = background(rng).assign(v=100 * rng.beta(5, 1, ROWS))

    def cap(**settings):
        return plan(data, **settings).table.by_name["v"].support[1]

    assert "at most 100, taken as a percentage" in describe_plan(plan(data))
    assert cap() == cap(rules=["v >= 0"]) == cap(rules=["v >= x"]) == 100
    assert cap(kinds={"v": "continuous"}) == cap(rules=["0 <= v <= 150"]) == np.inf


IDENTIFIERS = {
    "serial": lambda r: np.arange(ROWS) + 5001,
    "shuffled": lambda r: r.permutation(ROWS) + 1,
    "sampled": lambda r: np.sort(r.choice(np.arange(10_000, 10_900), ROWS, replace=False)),
    "spaced": lambda r: r.permutation(ROWS) * 7.0 + 300,
    "by site": lambda r: 1000 * (1 + np.arange(ROWS) // 40) + np.arange(ROWS) % 40,
    "random": lambda r: r.integers(10**7, 10**8, ROWS),
    "over visits": lambda r: np.arange(ROWS) // 4 + 101,
    "of homes": lambda r: 700 + np.cumsum(r.random(ROWS) < 0.4),
}
AMOUNTS = {
    "income": lambda r: np.exp(r.normal(12, 0.8, ROWS)).round(),
    "normal": lambda r: r.normal(50_000, 9000, ROWS).round(),
    "age": lambda r: r.integers(18, 90, ROWS),
    "sorted age": lambda r: np.sort(r.integers(18, 60, ROWS)),
    "score": lambda r: r.integers(0, 1000, ROWS),
    "year": lambda r: np.arange(ROWS) + 1820,
    "years of a panel": lambda r: np.arange(ROWS) % 40 + 1980,
}


@pytest.mark.parametrize("name", [*IDENTIFIERS, *AMOUNTS])
def test_an_identifier_is_told_from_an_amount_by_its_values(name):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        planned = plan(background(rng).assign(v=(IDENTIFIERS | AMOUNTS)[name](rng)), model=MIXED)
        assert ("passed through: an identifier" in describe_plan(planned)) == (name in IDENTIFIERS)
        assert (planned.table.kinds["v"] == "ignore") == (name in IDENTIFIERS)


MIXED = ix.MixedMixture()


def test_serial_numbers_that_carry_information_are_not_lost_silently():
    data = background(np.random.default_rng(0))
    ranked = plan(data.assign(v=data.x.rank()))
    assert ranked.table.kinds["v"] == "continuous"
    assert "like an identifier, but related to 'x'" in describe_plan(ranked)
    trend = data.assign(y=data.y + np.linspace(-2, 2, ROWS) ** 2)
    assert plan(trend.assign(wave=np.arange(ROWS))).table.kinds["wave"] == "continuous"
    ordered = data.sort_values("y", ignore_index=True)
    numbered = describe_plan(plan(ordered.assign(v=np.arange(ROWS))))
    assert "a row number, though related to 'y'" in numbered


def test_a_column_that_the_job_names_is_no_identifier():
    data = background(np.random.default_rng(0)).assign(v=np.arange(ROWS) + 5001)
    for settings in (
        {"rules": ["v > 0"]},
        {"model": ix.ConditionalMixture(["v"])},
        {"kinds": {"v": "continuous"}},
    ):
        assert plan(data, **settings).table.kinds["v"] == "continuous"


def sets_in(data):
    codings = (column.choice.one_hot for column in plan(data).table.columns)
    return {("".join(c.columns), c.has_reference) for c in codings if c}


def dummies(rng, names, chances=None):
    levels = rng.choice(len(names), ROWS, p=chances)
    return pd.DataFrame(np.eye(len(names))[levels], columns=list(names))


def test_one_hot_sets_are_found_whatever_their_names_and_order():
    rng = np.random.default_rng(0)
    first = dummies(rng, "abc").mask(np.c_[[rng.random(ROWS) < 0.2] * 3].T)
    second = dummies(rng, "defg", [0.5, 0.3, 0.19, 0.01]).mask(rng.random((ROWS, 4)) < 0.01)
    third = dummies(rng, "hijk").mask(np.c_[[rng.random(ROWS) < 0.2] * 4].T).drop(columns="h")
    flags = pd.DataFrame(rng.random((ROWS, 2)) < [0.01, 0.5], columns=[*"lm"])
    data = pd.concat([first, second, third, flags], axis=1)[[*"ladibejmcfkg"]]
    assert sets_in(data) == {("abc", False), ("defg", False), ("ijk", True)}


@pytest.mark.parametrize("levels", ["abc", "bc"])
def test_a_flag_for_the_gaps_is_no_level(levels):
    rng = np.random.default_rng(0)
    refused = rng.random(ROWS) < 0.2
    data = dummies(rng, "abc")[[*levels]].mask(np.c_[[refused] * len(levels)].T)
    data = data.assign(refused=refused).add_prefix("p_")
    assert sets_in(data) == {("p_" + "p_".join(levels), levels == "bc")}


@pytest.mark.parametrize("chance", [0.02, 0.05, 0.1, 0.3])
def test_the_answers_to_a_multiple_choice_question_are_no_set(chance):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        ticks = pd.DataFrame(rng.random((ROWS, 6)) < chance).add_prefix("symptom_") * 1.0
        ticks[rng.random(ROWS) < 0.2] = np.nan
        assert not sets_in(ticks)


def test_a_dummy_that_fits_two_sets_joins_the_longer():
    rng = np.random.default_rng(0)
    years = dummies(rng, "abcdef").drop(columns="a")
    years.insert(0, "z", (years.b + years.c == 0) * rng.integers(0, 2, ROWS))
    assert sets_in(years) == {("bcdef", True)}


@pytest.mark.parametrize("word", ["age", "weight_kg", "wave", "rank", "respondent", "party"])
def test_the_words_in_a_name_change_no_choice(word):
    rng = np.random.default_rng(0)
    data = background(rng).join(dummies(rng, "abc").drop(columns="a"))
    data = data.assign(p=100 * rng.beta(5, 1, ROWS), s=rng.permutation(ROWS), r=data.x.rank())

    def choices(table):
        chosen = (column.choice for column in plan(table).table.columns)
        return [(each.kind, each.bounds, bool(each.one_hot)) for each in chosen]

    assert choices(data.add_prefix(f"{word}_")) == choices(data)


def test_declared_and_fixed_dummies_stay_apart():
    data = background(np.random.default_rng(0)).join(dummies(np.random.default_rng(1), "abc"))
    assert plan(data).table.one_hot
    assert not plan(data, kinds=dict.fromkeys("abc", "nominal")).table.one_hot
    assert not plan(data, model=ix.ConditionalMixture([*"abc"])).table.one_hot

"""The default on tables with many levels, or many columns."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._settings.sequential_regression.clumps import find_valley
from imputax._table.transforms.margin_fitting import power_margin
from imputax.models._sequential_regression.sections import SHARED
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

SHORT = {"m": 4, "chains": 1, "warmup": 60, "thin": 5, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def make_routes(rows=1500, seed=0):
    """A route fixes its distance, and has a few agents of its own."""
    rng = np.random.default_rng(seed)
    route = rng.integers(60, size=rows)
    distance = np.random.default_rng(0).permutation(np.linspace(100, 900, 60))[route]
    agent = (route + rng.integers(3, size=rows)) % 40
    full = pd.DataFrame(
        {
            "route": pd.Categorical([f"route {each}" for each in route]),
            "agent": pd.Categorical([f"agent {each}" for each in agent]),
            "distance": distance + rng.normal(size=rows),
            "minutes": distance / 8 + rng.normal(0, 5, rows),
        }
    )
    return full, full.mask(rng.random(full.shape) < 0.2)


def make_answers(rows=300, items=72, seed=0):
    """Six correlated scales, a pair of items that are nearly alike, and a complete treatment."""
    rng = np.random.default_rng(seed)
    traits = rng.normal(size=(rows, 6)) + 0.7 * rng.normal(size=(rows, 1))
    treated = rng.integers(2, size=rows)
    answers = traits[:, np.arange(items) % 6] + rng.normal(size=(rows, items))
    answers[:, 1] = answers[:, 0] + 0.1 * rng.normal(size=rows)
    answers[:, 2] += 2 * treated
    full = pd.DataFrame(answers).add_prefix("q")
    data = full.mask(rng.random(full.shape) < 0.3)
    return full.assign(treated=treated), data.assign(treated=treated)


@pytest.fixture(scope="module")
def routes():
    return ix.impute(make_routes()[1], **SHORT | {"warmup": 300})


def test_many_levels_follow_what_fixes_them_and_each_other(routes):
    full, data = make_routes()
    assert_keeps_promises(data, routes)
    pairs = set(zip(full.route, full.agent, strict=True))
    for table in routes:
        is_told = data.route.isna() & data.distance.notna()
        assert (table.route == full.route)[is_told].mean() > 0.95
        is_asked = data.route.isna() | data.distance.isna()
        of_routes = table.route.map(full.groupby("route", observed=True).distance.mean())
        assert (abs(table.distance - of_routes.astype(float)) < 10)[is_asked].mean() > 0.95
        drawn = table.loc[data.agent.isna(), ["route", "agent"]]
        assert np.mean([pair in pairs for pair in drawn.itertuples(False, None)]) > 0.9


def test_a_table_may_have_only_columns_of_many_levels(brief):
    full, data = (each[["route", "agent"]] for each in make_routes())
    pairs = set(full.itertuples(False, None))
    drawn = ix.impute(data, **SHORT)[0][data.isna().any(axis=1)]
    assert np.mean([pair in pairs for pair in drawn.itertuples(False, None)]) > 0.85


def test_a_saved_run_of_many_levels_fills_blank_rows(routes, tmp_path):
    routes.save(tmp_path / "run.ix")
    full = make_routes(seed=1)[0][:200]
    filled = ix.load(tmp_path / "run.ix")[:1].impute(full.mask(np.ones(full.shape, bool)))[0]
    assert filled.route.nunique() > 50
    of_routes = filled.route.map(make_routes()[0].groupby("route", observed=True).distance.mean())
    assert (abs(filled.distance - of_routes.astype(float)) < 10).mean() > 0.9


@pytest.mark.system
@pytest.mark.parametrize("settings", [{"rules": ["minutes <= distance / 7.5"]}, {"groups": "day"}])
def test_many_levels_keep_their_relations_under_rules_and_in_groups(settings):
    full, data = (each.assign(day=np.arange(1500) % 100) for each in make_routes())
    is_kept = full.minutes <= full.distance / 7.5
    full, data = full[is_kept], data[is_kept]
    result = ix.impute(data, **SHORT, **settings)
    assert_keeps_promises(data, result)
    assert result._fitted().run.model._chosen.many.names == ("agent", "route")
    is_told = data.route.isna() & data.distance.notna()
    of_routes = result[0].route.map(full.groupby("route", observed=True).distance.mean())
    assert (abs(full.distance - of_routes.astype(float)) < 60)[
        is_told
    ].mean() > 0.75  # chance: 0.15


def test_a_wide_table_keeps_its_relations_within_and_between_sections(tmp_path):
    full, data = make_answers()
    result = ix.impute(data, **SHORT)
    assert_keeps_promises(data, result)
    numbers = result._fitted().run.model._chosen.sectioning.numbers
    assert numbers[0] == SHARED
    assert np.bincount(numbers[1:]).max() <= 24
    errors = np.mean([table.corr() for table in result], 0) - full.corr().to_numpy()
    is_apart = numbers[1:, None] != numbers[1:]
    assert abs(errors[:-1, :-1][is_apart].mean()) < 0.015  # without factors, they would lose 0.08
    assert abs(errors[0, 1]) < 0.003
    assert abs(errors[2, -1]) < 0.06

    result.save(tmp_path / "run.ix")
    new = make_answers(seed=1)[0][:100].assign(q0=np.nan, treated=np.nan)
    filled = ix.load(tmp_path / "run.ix")[:1].impute(new)[0]
    assert filled.q0.corr(filled.q1) > 0.98
    assert filled.q2.corr(filled.treated) > 0.3


def test_more_columns_than_rows_are_planned_in_sections():
    chosen = plan_for(make_answers(rows=40, items=700)[1]).resolved._chosen
    assert chosen.equations().allowed.sum(0).max() < 300
    with pytest.raises(ix.DataError, match="MixedMixture cannot model over 500 numeric columns"):
        plan_for(make_answers(rows=40, items=501)[1], ix.MixedMixture())


def test_the_heaps_of_a_count_are_no_clumps():
    counts = np.random.default_rng(0).negative_binomial(0.7, 0.15, 20_000).astype(float)
    assert find_valley(power_margin(counts, (0, np.inf)), counts) is None

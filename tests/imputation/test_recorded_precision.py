"""Imputed amounts are rounded as their columns were recorded, under every model and rule."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._completed.tables import CompletedTables
from imputax._engine.chain_history import Draw
from tests.plans import plan_for

pytestmark = pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")


def make_accounts(rows=150):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(3, 1, (rows, 3)).round(2), columns=[*"abc"])
    data["total"] = data.sum(axis=1).round(2)
    return data.mask(rng.random(data.shape) < 0.3)


def is_in_cents(table):
    return (table.to_numpy() == table.to_numpy().round(2)).all()


@pytest.mark.parametrize("dtype", ["float64", "Float64", "float32"])
def test_any_draw_comes_back_in_the_columns_steps_and_within_its_bounds(dtype):
    rng, data = np.random.default_rng(0), make_accounts()
    data = data.assign(b=data.b * 25 // 1 / 4, c=data.c // 1 * 50 + 50).astype(dtype)
    plan = plan_for(data, ix.MixedMixture())
    cells = plan.cells(plan.table.codes, rng.normal(0, 5, data.shape), rng)
    (table,) = CompletedTables.checked(plan, [Draw(cells, {})])
    assert table.dtypes.equals(data.dtypes)
    assert is_in_cents(table[["a", "total"]].astype(str).astype(float))
    assert (table.b % 0.25 == 0).all()
    assert (table.c % 50 == 0).all()
    assert (table > 0).all(axis=None)


@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize("rules", [[], ["hours <= 90"]])
def test_a_heap_among_unrounded_amounts_comes_back_exactly(rules):
    rng = np.random.default_rng(0)
    hours = np.where(rng.random(150) < 0.4, 37.3, rng.lognormal(3.5, 0.3, 150))
    data = pd.DataFrame({"x": rng.normal(size=150), "hours": np.r_[[np.nan] * 50, hours[50:]]})
    length = {"m": 2, "chains": 1, "warmup": 10, "thin": 5, "seed": 1, "progress": False}
    drawn = pd.concat(table.hours[:50] for table in ix.impute(data, rules=rules, **length))
    assert 0.2 < (drawn == 37.3).mean() == np.isclose(drawn, 37.3).mean()


@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize(
    "model", [ix.SequentialRegression(), ix.NormalMixture(4), ix.MixedMixture((1, 1, 4))]
)
def test_parts_in_cents_add_up_to_their_total(model):
    rules = ix.Rules(["total == a + b + c", "a <= 0.98 * total"])
    length = {"m": 2, "chains": 1, "warmup": 20, "thin": 5, "seed": 1, "progress": False}
    for table in ix.impute(make_accounts(), model, rules=rules, **length):
        assert rules.check(table).empty
        assert is_in_cents(table)

"""Rules and skips on mixed tables, as users meet them."""

import itertools

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._regions.mixed.region import MixedRegion
from imputax._table.encoder import encode
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

RULES = [
    'if work == "none" then commute is missing',
    'if smoked == "No" then smokes is missing',
    'if smokes == "No" then cigarettes is missing',
    'if age < 20 then work != "boss"',
    'if work == "none" then wage == 0',
    "1 <= commute <= 60",
    "income == wage + interest",
    "interest >= 0",
    "interest / income <= 1",
]
FOLLOW_UPS = ["commute", "smokes", "cigarettes"]
SHORT = {"chains": 2, "warmup": 150, "thin": 15, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")


def make_people(rows, seed=0):
    rng = np.random.default_rng(seed)
    age, work = rng.integers(14, 70, rows), rng.choice(["none", "staff", "boss"], rows)
    work[(age < 20) & (work == "boss")] = "staff"
    smoked, smokes = rng.choice(["No", "Yes"], (2, rows))
    wage = (work != "none") * np.ceil(np.exp(rng.normal(6 + age / 50, 0.6)))
    interest = (rng.random(rows) < 0.6) * np.ceil(np.exp(rng.normal(5, 1, rows)))
    return pd.DataFrame(
        {
            "age": age * 1.0,
            "work": work,
            "commute": np.where(work != "none", rng.uniform(1, 60, rows), np.nan),
            "smoked": smoked,
            "smokes": pd.Series(smokes).where(smoked == "Yes"),
            "cigarettes": pd.Series(rng.integers(1, 40, rows), dtype="Int64").where(
                (smoked == "Yes") & (smokes == "Yes")
            ),
            "wage": wage,
            "interest": interest,
            "income": wage + interest,
        }
    )


@pytest.fixture(scope="module")
def people():
    full = make_people(500)
    gaps = pd.DataFrame(np.random.default_rng(1).random(full.shape) < 0.25, columns=full.columns)
    gaps.loc[:9, ["work", "wage", "income", "commute"]] = True
    return full, full.mask(gaps)


@pytest.fixture(scope="module")
def ruled(people):
    return ix.impute(people[1], ix.MixedMixture((4, 20, 20)), rules=RULES, **SHORT)


def assert_obeys(table):
    assert ix.Rules(RULES).check(table).empty
    assert (table.commute.isna() == (table.work == "none")).all()
    assert (table.smokes.isna() == (table.smoked == "No")).all()
    assert (table.cigarettes.notna() == (table.smokes == "Yes")).all()
    assert (table.income == table.wage + table.interest).all()
    assert (table[["age", "wage", "interest"]] % 1 == 0).all(axis=None)


@pytest.mark.system
def test_every_table_obeys_and_is_blank_exactly_where_it_is_skipped(people, ruled):
    data = people[1]
    assert_keeps_promises(
        data.drop(columns=FOLLOW_UPS), [t.drop(columns=FOLLOW_UPS) for t in ruled]
    )
    for table in ruled:
        assert_obeys(table)
        pd.testing.assert_frame_equal(table.where(data.notna()), data)


@pytest.mark.system
def test_rows_cross_between_regions_that_no_one_cell_connects(people, ruled):
    lost = people[1][["work", "wage", "income", "commute"]].isna().all(axis=1)
    idle = np.array([table.work[lost] == "none" for table in ruled[::2]])  # those of one chain
    assert (idle.any(0) & ~idle.all(0)).mean() > 0.5


@pytest.mark.system
def test_an_observed_total_is_shared_out_in_more_than_one_way(people, ruled):
    data = people[1]
    tied = data.wage.isna() & data.interest.isna() & (data.income > 0) & (data.work != "none")
    assert (
        pd.concat([table.wage[tied] for table in ruled], axis=1).nunique(axis=1) > 1
    ).mean() > 0.8


@pytest.mark.parametrize(
    "event", ["smoked == 'Yes'", "smokes == 'Yes'", "work == 'none'", "interest == 0"]
)
@pytest.mark.system
def test_filters_and_spikes_keep_their_shares(people, ruled, event):
    """A follow-up settles most smokers' blank filters, and the rest must allow for that."""
    full, data = people
    gaps = data[event.split()[0]].isna()
    shares = [table[gaps].eval(event).mean() for table in ruled]
    assert abs(np.mean(shares) - full[gaps].eval(event).mean()) < 3 * 0.4 / gaps.sum() ** 0.5


@pytest.mark.system
def test_analyses_of_a_follow_up_use_the_rows_to_which_it_applies(ruled):
    by_hand = ix.pool([[t.commute.mean()] for t in ruled], [[t.commute.sem() ** 2] for t in ruled])
    for result in (ruled, ix.Imputations.from_long(ruled.long())):
        for found in (result.pool("commute ~ 1"), result.means("commute")):
            np.testing.assert_allclose(found.iloc[:, :2], by_hand.iloc[:, :2])
    assert ruled.shares("smokes").estimate.sum() == pytest.approx(1)
    assert ruled.test("age ~ commute + wage", "age ~ wage", method="D3").df1 == 1


@pytest.mark.system
def test_new_rows_replicates_and_saved_runs_keep_the_rules(ruled, tmp_path, brief):
    ruled.save(tmp_path / "run")
    loaded, new = ix.load(tmp_path / "run"), make_people(500, seed=5)
    pd.testing.assert_frame_equal(loaded.long(), ruled.long())
    new[:250] = np.nan
    for table in loaded[:2].impute(new):
        assert_obeys(table)
        assert 0.35 < (table.smoked[:250] == "Yes").mean() < 0.65
    assert len(ruled.plot.imputed().axes) == 9


def test_skips_work_among_categories_alone(people):
    data = people[1][["work", "smoked", "smokes"]]
    result = ix.impute(data, ix.LatentClass(), m=200, rules=RULES[1:2], seed=1, progress=False)
    assert result.converged
    for table in result:
        assert (table.smokes.isna() == (table.smoked == "No")).all()
    # The exact posterior of P(Yes) and of the rate at which a follow-up is blank with its filter.
    open_rows = data.smoked.isna() & data.smokes.isna()
    settled = (data.smoked.isna() & data.smokes.notna()).sum()
    yes, rate = np.meshgrid(*[np.linspace(0, 1, 401)[1:-1]] * 2)
    blank = 1 - yes + yes * rate
    density = (
        ((data.smoked == "Yes").sum() + settled) * np.log(yes)
        + (data.smoked == "No").sum() * np.log1p(-yes)
        + settled * np.log1p(-rate)
        + open_rows.sum() * np.log(blank)
    )
    expected = np.average(yes * rate / blank, weights=np.exp(density - density.max()))
    shares = pd.Series([(table.smoked[open_rows] == "Yes").mean() for table in result])
    assert abs(shares.mean() - expected) < 3 * shares.sem()


def plan_of(data, rules, **settings):
    return plan_for(data, ix.MixedMixture(), rules=rules, **settings)


def test_check_follows_a_chain_of_skips():
    data = pd.DataFrame(
        {"smoked": ["No", "No", "Yes", None], "smokes": [None, "No", None, None], "cigarettes": 5}
    )
    found = ix.Rules(RULES[1:3]).check(data)
    assert found[["row", "line"]].to_numpy().tolist() == [[0, 2], [1, 1], [1, 2]]
    unchained = [RULES[1], 'if smokes is not missing and smokes == "No" then cigarettes is missing']
    assert ix.Rules(unchained).check(data).row.tolist() == [1, 1]


def test_the_fewest_cells_are_blanked_across_kinds():
    data = make_people(120)
    data.loc[0, ["age", "work", "commute", "wage", "income"]] = [
        15,
        "boss",
        9,
        50,
        50 + data.interest[0],
    ]
    data.loc[1, ["smoked", "smokes", "cigarettes"]] = ["No", "Yes", 7]
    data.loc[2, ["smoked", "smokes", "cigarettes"]] = ["No", None, 7]
    data.loc[3, ["work", "commute", "wage", "interest", "income"]] = ["none", None, None, 5, 90]
    with pytest.raises(
        ix.ViolationError, match=r"4 of the rows.*row 3 cannot be completed"
    ) as error:
        plan_of(data, RULES)
    assert set(error.value.violations.query("row == 3").line) == {5, 7}
    costs = {"work": 3, "cigarettes": 1.5, "income": 2}
    changes = plan_of(data, RULES, on_violation="blank", reliability=costs).changes
    assert changes.column.tolist() == ["age", "smoked", "smoked", "interest"]


def test_a_constant_follow_up_is_blank_where_it_is_skipped():
    data = pd.DataFrame(
        {"x": np.linspace(0, 1, 40), "a": [*"ny"] * 20, "b": [None, "y"] * 19 + [None] * 2}
    )
    table = ix.impute(data, rules='if a == "n" then b is missing', m=1, progress=False)[0]
    assert (table.b.isna() == (table.a == "n")).all()


@pytest.mark.parametrize("model", [ix.MixedMixture(), ix.NormalMixture()])
def test_single_precision_amounts_add_up(model):
    rng = np.random.default_rng(0)
    parts = rng.lognormal(1, 1, (150, 3)).round(2) * (rng.random((150, 3)) > [0, 0, 0.4])
    data = (
        pd.DataFrame(parts, columns=[*"abc"], dtype="float32").eval("s = a + b").eval("t = s + c")
    )
    data = data.astype("float32").mask(rng.random(data.shape) < 0.25)
    plan = plan_for(data, model, None, ["s == a + b", "t == s + c"])
    assert not len(plan.region.stuck_rows())


def test_an_inferred_cap_gives_way_to_a_rule():
    data = pd.DataFrame({"hours": np.linspace(5, 60, 90).clip(max=45), "job": [*"ab"] * 45})
    data["main"] = data.hours * 0.8
    assert plan_of(data, ["main <= hours"]).table.numeric[0].support[1] == 45
    data.loc[0, ["hours", "main"]] = [np.nan, 50]
    assert plan_of(data, ["main <= hours"]).table.numeric[0].support[1] == np.inf


def test_a_guard_is_no_skip_and_a_lost_spike_is_named():
    data = make_people(120)[["work", "interest", "wage"]]
    data = data.assign(wage=data.interest.max() - data.interest).mask(np.eye(120, 3, dtype=bool))
    data.loc[50:90, ["interest", "wage"]] = [data.interest.max(), 0]
    rules = [f"interest + wage == {data.interest.max()}", "wage is missing or wage >= 0"]
    region = plan_of(data, rules).region
    assert not region.follow_ups.sets
    assert "its share of zeros may fall" in region.cautions()[0]


def test_numbers_alone_get_the_model_that_can_enforce_their_rules():
    data = make_people(120).query("work != 'none'")[["age", "commute"]]
    data = data.assign(later=data.age + 1.5)
    thin = ["1 <= later - age <= 2"]
    assert plan_for(data, rules=["age + commute >= 1"]).model == ix.SequentialRegression()
    assert plan_for(data, rules=thin).model == ix.NormalMixture()
    assert plan_for(data, rules=[*thin, "if age < 5 then commute < 9"]).model == ix.MixedMixture()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (['if work == "none" then commute == 30'], "'commute' is continuous"),
        ([RULES[0], "income == wage + commute"], "blanks only some"),
        (["if age is missing then commute is missing"], "no skip blanks 'age'"),
        ([RULES[1], 'if smokes == "No" then smoked is missing'], "in a circle"),
        (['if age == "old" then work == "none"'], "'old' is not one"),
        ([RULES[2], 'if smoked == "Nay" then smokes is missing'], "line 2.*no level 'Nay'"),
        (['work != "none"', "age < 9 or age > 99", "10 <= age <= 90"], r"contradict.*\[age < 9 or"),
    ],
)
def test_what_cannot_be_exact_is_refused(rules, message):
    with pytest.raises(ix.RuleError, match=message):
        plan_of(make_people(120), rules)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_and_the_circuit_agree_with_brute_force(seed, x64):
    rng, amounts = np.random.default_rng(seed), range(-2, 4)
    grid = pd.DataFrame(itertools.product("uvw", [1, 2], amounts, amounts), columns=[*"abxy"])
    atoms = [
        'a == "u"',
        'a != "v"',
        "b == 2",
        "x < y",
        "x + y >= 2 * b",
        "x in (0, 3)",
        "y / x <= 0.5",
    ]
    lines = [
        "if {} then {} or not {}".format(*rng.choice(atoms, 3, replace=False)) for _ in range(7)
    ]
    rules = ix.Rules([*lines, "-2 <= x <= 3", "-2 <= y <= 3"])
    allowed = ~grid.index.isin(rules.check(grid).row)
    gappy = grid.sample(60, random_state=seed).mask(rng.random((60, 4)) < 0.5)
    kinds = {"x": "continuous", "y": "continuous"}
    region = MixedRegion(encode(pd.concat([grid, gappy]), kinds), rules._rules)

    cells = grid[allowed].to_numpy()
    matches = (gappy.to_numpy()[:, None] == cells) | gappy.isna().to_numpy()[:, None]
    np.testing.assert_array_equal(region.start.done, [*allowed, *matches.all(2).any(1)])
    table, circuit = region.table, region.layout.compiled_rules().circuit
    found = circuit.evaluate(table.codes[: len(grid)].T, table.amounts[: len(grid)].T)
    np.testing.assert_array_equal(found[0], allowed)

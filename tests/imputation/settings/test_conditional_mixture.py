import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import imputax as ix
from imputax._settings.conditional_mixture.conditioning import MOST_PARTICLES, Particles
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

AGES = ["young", "middle", "old"]
MODEL = ix.ConditionalMixture(["age", "region", "size"])


def chance_of_owning(age, region):
    return special.expit(-1.2 + 1.2 * age + 0.8 * (region == "north"))


def make_quota(rows=900, seed=0):
    """No old person lives in the west, and every young one gives the lowest rating."""
    rng = np.random.default_rng(seed)
    age, region = rng.integers(0, 3, rows), rng.choice(["north", "south", "west"], rows)
    region[(age == 2) & (region == "west")] = "south"
    size, owner = rng.normal(size=rows), rng.random(rows) < chance_of_owning(age, region)
    rating = np.digitize(owner + rng.normal(size=rows), [0, 1]) * (age > 0)
    full = pd.DataFrame(
        {
            "age": pd.Categorical.from_codes(age, AGES, ordered=True),
            "region": region,
            "size": size,
            "owner": np.where(owner, "yes", "no"),
            "rating": pd.Categorical.from_codes(rating, ["low", "mid", "high"], ordered=True),
            "income": np.exp(3 + 0.3 * age + 0.5 * owner + 0.3 * size + rng.normal(0, 0.4, rows)),
        }
    )
    return full, full.mask(rng.random(full.shape) < [0, 0, 0, 0.2, 0.2, 0.2])


FULL, DATA = make_quota()


@pytest.fixture(scope="module")
def result():
    return ix.impute(DATA, MODEL, seed=1, progress=False)


def settled(data, model):
    plan = plan_for(data, model)
    return plan.resolved


def test_every_kind_is_imputed_and_an_end_category_does_not_diverge(result):
    assert result.converged
    assert_keeps_promises(DATA, result)
    young = DATA.rating.isna() & (DATA.age == "young")
    assert np.mean([table.rating[young] == "low" for table in result]) > 0.9
    pooled = result.pool("np.log(income) ~ age + owner + size").loc[["owner[T.yes]", "size"]]
    assert (abs(pooled.estimate - [0.5, 0.3]) < 3 * pooled.std_error).all()


def test_the_summary_gives_the_distance_and_the_neighbourhood(result):
    assert "The distance uses 'age', 'region', 'size'" in result.summary()
    assert f"neighbourhood size is {result.model.radius:.3g}" in result.summary()
    age, size = DATA.age.cat.codes.to_numpy(), DATA["size"].to_numpy()
    region = DATA.region.to_numpy(str)
    gower = abs(age - age[:, None]) / 2 + (region != region[:, None])
    gower = (gower + abs(size - size[:, None]) / np.ptp(size)) / 3
    assert (gower <= result.model.radius).mean() == pytest.approx(0.2, abs=0.005)


def test_a_nominal_columns_probabilities_follow_the_fixed_ones(result):
    for age, region in ((0, "south"), (2, "north")):
        found = result.distribution("owner", {"age": AGES[age], "region": region, "size": 0})
        assert found.probability.sum() == pytest.approx(1)
        assert found.probability["yes"] == pytest.approx(chance_of_owning(age, region), abs=0.12)
        assert (found.conf_low < found.probability).all()


def test_densities_also_for_a_combination_that_no_row_has(result):
    points, widths = np.geomspace(5, 1000, 200), []
    truth = stats.lognorm.pdf(points, 0.4, scale=np.exp(3 + 0.6 + 0.5 + 0.15))
    for region in ("south", "west"):
        given = {"age": "old", "region": region, "size": 0.5, "owner": "yes"}
        found = result.distribution("income", given, at=points)
        assert np.trapezoid(found.density, points) == pytest.approx(1, abs=0.03)
        assert ((found.conf_low <= truth) & (truth <= found.conf_high))[truth > 1e-3].all()
        widths.append(np.trapezoid(found.conf_high - found.conf_low, points))
    assert widths[0] < min(1, widths[1])


def test_averaging_over_the_samples_own_shares_gives_its_conditional_shares(result):
    shares = DATA.assign(size=DATA["size"].round()).value_counts(["age", "region", "size"])
    for given in ({}, {"owner": "yes"}, {"age": "old"}):
        found = result.distribution("rating", given, shares=shares)
        rows = FULL[(FULL[list(given)] == pd.Series(given)).all(axis=1)]
        expected = rows.rating.value_counts(normalize=True)[found.index]
        np.testing.assert_allclose(found.probability, expected, atol=0.05)


@pytest.mark.parametrize(
    ("column", "given", "message"),
    [
        ("owner", {"age": "old"}, "'region', 'size' need a value"),
        ("age", {}, "fixed, given or not modelled"),
        ("owner", {"age": "olde", "region": "west", "size": 0}, "did you mean 'old'"),
        ("owner", {"age": "old", "region": "west", "size": "big"}, "is numeric"),
        ("owner", {"age": "old", "region": "west", "size": 0, "rating": "top"}, "has the level"),
        ("owner", {"age": "old", "region": "west", "size": 0, "income": -5}, "cannot be -5"),
    ],
)
def test_a_question_that_has_no_answer_is_named(result, column, given, message):
    with pytest.raises(ix.DataError, match=message):
        result.distribution(column, given)


def test_only_fixed_columns_index_the_shares(result):
    with pytest.raises(ix.DataError, match="only fixed columns can index shares, and 'owner'"):
        result.distribution(
            "rating", {"size": 0}, shares=FULL.value_counts(["age", "region", "owner"])
        )


def test_conditioning_on_an_ordinal_or_a_number_follows_bayes_rule(result):
    """The means over draws of products differ a little from the products of means."""
    cell = {"age": "middle", "region": "south", "size": 0.0}

    def chances(column, **given):
        return result.distribution(column, cell | given).probability

    owning, levels = chances("owner"), ["low", "mid", "high"]
    joint = pd.DataFrame(
        {owner: owning[owner] * chances("rating", owner=owner) for owner in owning.index}
    )
    found = [chances("owner", rating=level)["yes"] for level in levels]
    np.testing.assert_allclose(found, (joint.yes / joint.sum(axis=1))[levels], atol=0.015)
    assert found[2] > found[0] + 0.3

    incomes = [25, 35, 50]
    densities = {
        owner: owning[owner]
        * result.distribution("income", cell | {"owner": owner}, at=incomes).density
        for owner in owning.index
    }
    found = [chances("owner", income=income)["yes"] for income in incomes]
    np.testing.assert_allclose(found, densities["yes"] / sum(densities.values()), atol=0.015)

    # Income says something of the rating, and the rating of income, only through owning.
    truth = stats.norm.pdf(np.log(50), [3.3, 3.8], 0.4) @ stats.norm.sf([1, 0])
    truth /= stats.norm.pdf(np.log(50), [3.3, 3.8], 0.4).sum()
    high = result.distribution("rating", cell | {"income": 50}).loc["high"]
    assert high.conf_low < truth < high.conf_high
    by_rating = [
        result.distribution("income", cell | {"rating": k}, at=incomes).density for k in levels
    ]
    whole = result.distribution("income", cell, at=incomes).density
    np.testing.assert_allclose(chances("rating")[levels] @ np.array(by_rating), whole, rtol=0.02)


@pytest.mark.parametrize(
    ("term", "message"),
    [(("age", "size"), "'size' is not one"), (("age", "rating"), "'rating', which is modelled as")],
)
def test_an_interaction_that_no_regression_can_hold_is_named(term, message):
    with pytest.raises(ix.DataError, match=message):
        settled(DATA, ix.ConditionalMixture(MODEL.fixed, interactions=[term]))


def test_resampling_loses_no_cell_and_keeps_its_weight():
    rng, cells = np.random.default_rng(0), np.repeat(np.arange(500), 40)
    logs = rng.normal(size=len(cells)) - cells / 10
    found, _ = Particles(logs, cells, cells, cells[None], cells[None]).split(3, 1, rng)
    assert len(found.logs) <= MOST_PARTICLES
    np.testing.assert_allclose(
        np.bincount(found.cells, np.exp(found.logs)), 3 * np.bincount(cells, np.exp(logs))
    )


def test_an_interaction_with_a_constant_column_is_left_out():
    model = ix.ConditionalMixture(["age", "region"], interactions=[("age", "region")])
    data = DATA[DATA.region == "north"]
    table = plan_for(data, model).table
    assert not settled(data, model)._structure(table).interactions


def test_a_gap_in_a_fixed_column_is_named():
    with pytest.raises(ix.DataError, match=r"'owner' has gaps.*modelled and imputed instead"):
        ix.impute(DATA, ix.ConditionalMixture(["age", "owner"]))


def test_selection_stops_on_relevance_and_on_redundancy():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (2000, 5)), columns=list("abcde"))
    data["x"] = (2 * data.a + data.b).astype(str).mask(rng.random(2000) < 0.1)
    data["copy"] = data.a

    def chosen(fixed, **settings):
        return list(settled(data[[*fixed, "x"]], ix.ConditionalMixture(fixed, **settings)).weights)

    assert chosen(list("abcde")) == ["a", "b"]
    assert chosen(list("abcde"), relevance=0) == list("abcde")
    assert chosen(list("abcd")) == chosen(list("abcde"), select=False)[:4] == list("abcd")
    assert chosen(["a", "b", "copy"], select=True) == ["a", "b"]
    assert chosen(["a", "b", "copy"], select=True, redundancy=1) == ["a", "b", "copy"]


def test_given_weights_and_radius_are_kept():
    model = settled(DATA, ix.ConditionalMixture(["age", "region"], weights={"age": 2}, radius=0.5))
    assert (model.weights, model.radius) == ({"age": 2}, 0.5)


@pytest.mark.parametrize(
    "settings",
    [{"radius": 2}, {"weights": {"b": 1}}, {"weights": {"a": -1}}, {"cutoffs": "odd"}],
    ids=str,
)
def test_settings_that_make_no_sense_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ix.ConditionalMixture(["a"], **settings)

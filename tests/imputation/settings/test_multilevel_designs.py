"""Ordinary clustered designs, whose estimates must come back as they were before blanking.

Each design's samples have the same numbers of gaps, so that they share one compiled sweep.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputax as ix
from benchmarks import dropout_design
from imputax._settings.multilevel.layers import TableLayers
from tests.conftest import assert_keeps_promises
from tests.plans import plan_for

pytestmark = pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning")
RUN = {"chains": 1, "warmup": 300, "thin": 20, "seed": 1, "progress": False}


def shifts(make, model, statistic, samples):
    """Return the mean shift of the imputed tables' statistic, and its Monte Carlo error."""
    found = []
    for seed in range(samples):
        full, data = make(np.random.default_rng(seed))
        tables = ix.impute(data, model, **RUN | {"seed": seed})
        found.append(np.mean([*map(statistic, tables)], 0) - statistic(full))
    return np.mean(found, 0), stats.sem(found)


def assert_kept(found, precision, expected=0):
    shift, error = found
    assert np.all(error < precision)
    assert np.all(abs(shift - expected) < 3.5 * error)


def lowest(values, share):
    return stats.rankdata(values) <= share * len(values)


def test_a_random_slope_keeps_the_curve_and_the_treatments_effect_over_time():
    def make(rng):
        full = dropout_design.draw(None, rng)
        scores = full.score.to_numpy().reshape(-1, 5)
        leaves = lowest(scores[:, 1] + rng.normal(0, 2, len(scores)), 0.45)
        return full, full.assign(score=full.score.mask(leaves[full.id] & (full.wave > 1)))

    def statistic(table):
        means = table.groupby(["wave", "arm"]).score.mean().unstack()
        return np.append(means.mean(axis=1)[2:], means[1][4] - means[0][4])

    assert_kept(shifts(make, dropout_design.settings()["model"], statistic, 16), 0.06)


@pytest.mark.system
def test_a_curve_a_contextual_effect_and_a_named_interaction_survive():
    def make(rng):
        school = np.arange(1200) // 12
        x = rng.normal(size=100)[school] + rng.normal(size=1200)
        a, b, c = rng.choice([-1, 1], (3, 1200))
        context = pd.Series(x).groupby(school).transform("mean")
        y = x + 0.3 * x**2 + context + 0.5 * a * b * c + rng.normal(0, 0.5, 100)[school]
        full = pd.DataFrame({"school": school, "x": x, "a": a, "b": b, "c": c})
        full["y"] = y + rng.normal(size=1200)
        return full, full.assign(y=full.y.mask(school % 2 == 0))

    def statistic(table):
        context = table.groupby("school").x.transform("mean")
        terms = [table.x**2, context, table.a * table.b * table.c, table.x, 1 + 0 * table.x]
        return np.linalg.lstsq(np.transpose(terms), table.y)[0][:3]

    model = ix.Multilevel("school", ["x", "a", "b", "c"], interactions=[("a", "b", "c")])
    # A natural spline is straight in the tails, and so loses 2% of a parabola.
    assert_kept(shifts(make, model, statistic, 40), [0.01, 0.03, 0.01], [-0.006, 0, 0])


@pytest.mark.system
@pytest.mark.parametrize("clusters", [15, 30])
def test_few_clusters_give_predictive_intervals_that_cover(clusters):
    """Each of twelve columns is wholly blank in a fifth of the clusters."""
    cluster, correlations, covered = np.repeat(np.arange(clusters), 10), 0.3 + 0.7 * np.eye(12), []
    gaps = ((np.arange(clusters)[:, None] + np.arange(12)) % 5 == 0)[cluster]
    for seed in range(10):
        rng = np.random.default_rng(seed)
        effects, errors = (
            rng.multivariate_normal(np.zeros(12), correlations, n) for n in (clusters, len(cluster))
        )
        full = pd.DataFrame(0.8 * effects[cluster] + errors)
        result = ix.impute(full.mask(gaps).assign(id=cluster), ix.Multilevel("id"), m=40, **RUN)
        draws = np.array([table[full.columns].to_numpy()[gaps] for table in result])
        margins = stats.t.ppf(0.975, 39) * draws.std(0, ddof=1) * (1 + 1 / 40) ** 0.5
        covered.append(np.mean(abs(draws.mean(0) - full.to_numpy()[gaps]) < margins))
    assert stats.sem(covered) < 0.01
    assert np.mean(covered) > 0.93


@pytest.mark.system
def test_a_pupils_sex_follows_the_school():
    def make(rng):
        pupil = np.arange(1200) // 2
        school = pupil // 20
        girl = rng.random(600) < np.resize([0.05, 0.5, 0.95], 30)[school[::2]]
        full = pd.DataFrame({"pupil": pupil, "school": school, "girl": 1.0 * girl[pupil]})
        full["score"] = rng.normal(size=600)[pupil] + rng.normal(size=1200)
        return full, full.assign(girl=full.girl.mask(pupil % 5 < 2))

    def statistic(table):
        return table.groupby("school").girl.mean().std()

    shift, error = shifts(make, ix.Multilevel(["pupil", "school"]), statistic, 4)
    # It is 0.38 before blanking, and would fall to 0.24 if the school were ignored.
    assert abs(shift) < 0.02
    assert error < 0.007


@pytest.mark.system
def test_clusters_keep_their_own_spreads_and_correlations_on_request(tmp_path):
    rng, site = np.random.default_rng(0), np.arange(2400) // 60
    sign, spread = np.resize([-1, 1], 40)[site], np.resize([0.5, 0.5, 2, 2], 40)[site]
    x = rng.normal(size=2400)
    full = pd.DataFrame(
        {"site": site, "x": x, "y": spread * (sign * x + 0.5 * rng.normal(size=2400))}
    )
    full["grade"] = pd.cut(x + rng.normal(size=2400), [-9, -0.5, 0.5, 9], labels=[*"abc"])
    data = full.mask(rng.random(full.shape) < [0, 0.1, 0.3, 0.1])
    result = ix.impute(data, ix.Multilevel("site", random_covariances=True), seed=1, progress=False)
    assert result.converged
    assert_keeps_promises(data, result)
    result.save(tmp_path / "run")
    new = full.assign(y=np.nan, site=site + 100 * (site < 4))
    for tables, rows in (
        (result, data.y.isna()),
        (ix.load(tmp_path / "run").impute(new), site >= 4),
    ):
        imputed = pd.concat(table.assign(sign=sign, spread=spread)[rows] for table in tables)
        cells = imputed.groupby(["sign", "spread"])
        np.testing.assert_allclose(cells.y.std(), full.y.groupby([sign, spread]).std(), rtol=0.2)
        assert (cells[["x", "y"]].corr().xs("x", level=2).y * [-1, -1, 1, 1] > 0.75).all()


def terms_of(data, model, new=None):
    table = plan_for(data, model).table
    rows = table if new is None else table.like(new, {})
    terms, left_out = TableLayers(model.resolve(table, None), rows).terms()
    return {term.name: term.values for term in terms}, left_out


def test_new_rows_get_the_fitted_terms_and_a_new_cluster_its_own_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "y"])
    data = data.assign(
        id=np.arange(200) // 10, kind=rng.choice([*"abc"], 200), arm=np.arange(200) // 10 % 2
    )
    model = ix.Multilevel("id", ["x", "kind", "arm"])
    fitted, _ = terms_of(data, model)
    assert "mean(x | id)" in fitted
    assert not any(name.startswith("mean(arm") for name in fitted)
    again, _ = terms_of(data, model, data[5:30].assign(id=[0] * 5 + [1] * 10 + [99] * 10))
    for name, values in fitted.items():
        np.testing.assert_allclose(again[name], values[5:30], atol=1e-6)


def test_a_new_cluster_of_one_row_gets_no_wilder_a_mean_than_the_fitted_ones():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["x", "y"]).assign(
        id=np.arange(1000) // 50
    )
    model = ix.Multilevel("id", ["x"])
    fitted = terms_of(data, model)[0]["mean(x | id)"]
    new = terms_of(data, model, data.assign(id=100 + np.arange(1000)))[0]["mean(x | id)"]
    assert np.corrcoef(new[:, 0], data.x)[0, 1] > 0.999
    assert new.std() < fitted.std()


@pytest.mark.system
def test_a_new_cluster_seen_at_one_wave_gets_a_cluster_level_column_like_the_fitted_ones():
    """In a balanced panel, nothing is known of how the mix of waves bears on a person's trait."""
    rng, person = np.random.default_rng(0), np.arange(800) // 4
    trait = rng.normal(size=200)
    data = pd.DataFrame({"id": person, "wave": np.tile([*"abcd"], 200), "trait": trait[person]})
    data["y"] = (data.trait + rng.normal(size=800)).mask(rng.random(800) < 0.1)
    result = ix.impute(data, ix.Multilevel("id", ["wave"]), **RUN)
    rows = pd.DataFrame({"id": np.arange(200, 400), "wave": "b", "trait": np.nan, "y": np.nan})
    drawn = np.array([table.trait for table in result.impute(rows, seed=1)])
    # A table's mean has two errors, each of 200 people: the fitted mean's, and its own draws'.
    z_scores = (drawn.mean(1) - trait.mean()) / (2 * trait.var() / 200) ** 0.5
    assert (z_scores**2).sum() < stats.chi2.ppf(0.9999, len(z_scores))
    assert drawn.var() == pytest.approx(trait.var(), rel=0.15)  # 4.5 errors


def test_of_too_many_products_the_best_supported_are_kept_and_the_rest_are_counted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (600, 16))).add_prefix("x")
    fixed = list(data)
    data = data.assign(id=np.arange(600) // 10, y=2 * (data.x13 == data.x15) + rng.normal(size=600))
    terms, left_out = terms_of(data, ix.Multilevel("id", fixed, cluster_means=False))
    assert "x13:x15" in terms
    assert (len(terms), left_out) == (80, 40)
    wide = data.join(pd.DataFrame(rng.normal(size=(600, 60))))
    terms, left_out = terms_of(wide, ix.Multilevel("id", fixed, nonlinear=False))
    assert (len(terms), left_out) == (12, 4)

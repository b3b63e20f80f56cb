"""Resampled variances, against the formulas that a mean has."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import imputax as ix

from .tables import DATA, TABLES

SAMPLE = ix.Imputations.from_long(
    pd.read_csv(DATA / "survey_long.csv.gz").filter(regex="^(?!fay|brr|paired|boot)")
)
CLUSTERS = ix.Design("wt", "stratum", "psu")
RESAMPLES = 200
TOLERANCE = 3.5 / (2 * 3 * RESAMPLES) ** 0.5  # a standard error's, from three tables' resamples


def mean(table):
    return table.y.mean()


def weighted(table):
    total = table.y.to_numpy() @ table.wt.to_numpy()
    return {"mean": total / table.wt.sum(), "total": total}


@pytest.mark.parametrize("clusters", [None, "site"])
def test_rows_or_clusters_give_a_means_error_and_degrees_of_freedom(clusters):
    pooled = TABLES.pool(mean, clusters=clusters, bootstrap=RESAMPLES, seed=1)
    expected = TABLES.pool("y ~ 1", clusters=clusters)
    np.testing.assert_allclose(pooled[["estimate", "df"]], expected[["estimate", "df"]])
    np.testing.assert_allclose(pooled.std_error, expected.std_error, rtol=TOLERANCE)


@pytest.mark.parametrize(
    ("design", "tolerance"),
    [(CLUSTERS, TOLERANCE), (ix.Design("wt", replicates="jk*", method="jackknife"), 1e-9)],
)
def test_a_domain_under_a_design_has_the_designs_errors(design, tolerance):
    given = {"design": design, "rows": "x > -0.5"}
    pooled = SAMPLE.pool(weighted, bootstrap=RESAMPLES, seed=1, **given)
    expected = pd.concat([SAMPLE.means("y", **given), SAMPLE.totals("y", **given)])
    np.testing.assert_allclose(pooled.estimate, expected.estimate)
    np.testing.assert_allclose(pooled.std_error, expected.std_error, rtol=tolerance)


def test_a_results_groups_are_resampled_whole_and_under_distinct_labels():
    seen = []

    def statistic(table):
        seen.append(table.groupby("site").size().tolist())
        return table.y.mean()

    tables = TABLES[:2]
    tables._analysis = ix.Analysis("y ~ a", groups="site")
    assert tables.pool(statistic, bootstrap=3, seed=1).df.item() < 14
    assert seen == [[10] * 15] * 8
    assert tables.pool(mean, bootstrap=3, seed=1, clusters=False).df.item() > 100


class Pickling(ThreadPoolExecutor):
    """An executor that gets its tasks as another process would."""

    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))


@pytest.mark.parametrize("analysis", [mean, "y ~ b", ix.Analysis("died ~ scale(b)", "logistic")])
def test_a_seed_gives_the_same_result_on_an_executor(analysis):
    here = TABLES.pool(analysis, bootstrap=2, seed=1)
    with Pickling(1) as executor:
        assert TABLES.pool(analysis, bootstrap=2, seed=1, executor=executor).equals(here)
    assert not TABLES.pool(analysis, bootstrap=2, seed=2).equals(here)


def test_a_few_failed_resamples_are_reported_and_many_are_an_error():
    def of_least(count):
        limit = np.sort(TABLES[0].a)[count]
        return lambda table: table.y[table.a < limit].mean()

    with pytest.warns(ix.ImputaxWarning, match="no value in .* of the 300 resamples"):
        TABLES.pool(of_least(4), bootstrap=100, seed=1)
    with pytest.raises(ix.DataError, match="no value in"):
        TABLES.pool(of_least(1), bootstrap=50, seed=1)


def test_a_statistic_that_ignores_the_weights_is_told_so():
    with pytest.warns(ix.ImputaxWarning, match="does not use the weights 'wt'"):
        SAMPLE.pool(mean, bootstrap=2, seed=1, design=CLUSTERS)
    with pytest.raises(ix.DataError, match="no variance"):
        SAMPLE.pool(mean, bootstrap=2, design=ix.Design("wt", replicates="jk*", scales=1))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bootstrap": 1}, "at least 2"),
        ({"bootstrap": 10**9}, "at most"),
        ({"seed": 1}, "only with bootstrap"),
        ({"bootstrap": 9, "robust": True}, "choose one"),
    ],
)
def test_bad_settings_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        TABLES.pool(mean, **given)

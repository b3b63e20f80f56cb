"""The verdict watches how a table varies within its units."""

import numpy as np
import pytest

from imputax._convergence.statistics import Statistics
from imputax._convergence.traces import Traces
from imputax._convergence.verdict import judge
from tests.plans import plan_for

from .cohorts import NAMED, cohort


def statistics_of(data):
    table = plan_for(data, **NAMED).table
    statistics = Statistics(table, [table.by_name[name] for name in ("hours", "score")])
    return statistics(table.codes, table.values), statistics.sampling_variances(
        table.codes, table.values
    )


def test_the_statistics_are_those_of_the_table_in_any_order_of_rows():
    data = cohort(missing=0)
    found, _ = statistics_of(data.sample(frac=1, random_state=0))
    within = data[["hours", "score"]] - data.groupby("pupil")[["hours", "score"]].transform("mean")
    lagged = within.score.corr(within.groupby(data.pupil).score.shift())
    share = 1 - data.groupby("pupil").score.var().mean() / data.score.var()
    assert found["intraclass correlation"]["score | pupil"] == pytest.approx(share, abs=0.01)
    assert found["within correlation"]["hours ~ score"] == pytest.approx(
        within.corr().iloc[0, 1], abs=0.001
    )
    assert found["lag-one correlation"]["score"] == pytest.approx(lagged, abs=0.35)


def test_their_variances_are_those_of_repeated_samples():
    found, variances = zip(
        *(statistics_of(cohort(missing=0, seed=k)) for k in range(40)), strict=True
    )
    for quantity, label in [
        ("intraclass correlation", "hours | pupil"),
        ("lag-one correlation", "hours"),
    ]:
        stated = np.mean([each[quantity][label] for each in variances])
        assert 0.5 < stated / np.var([each[quantity][label] for each in found]) < 2


@pytest.mark.parametrize(
    ("few", "many"), [("lag-one correlation", "mean"), ("mean", "lag-one correlation")]
)
def test_neither_family_of_statistics_outvotes_the_other(few, many):
    labels = [(few, "y"), *((many, str(k)) for k in range(30))]
    values = np.random.default_rng(0).normal(size=(4, 100, 31))
    variances = {few: {"y": 1e3}, many: {label: 10.0 for _, label in labels[1:]}}
    assert not judge(Traces(labels, np.arange(100), values), variances, None).problems
    values[..., 0] = values[..., 0].cumsum(1)
    assert f"{few}[y]" in judge(Traces(labels, np.arange(100), values), variances, None).problems[0]

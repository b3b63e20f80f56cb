"""The default model says when rows lie in clusters, and only then."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from tests.plans import job_for


def make_table(between=1.0, clusters=100):
    rng, cluster = np.random.default_rng(0), np.arange(600) % clusters
    age = rng.integers(20, 70, 600)
    score = age / 10 + between * rng.normal(size=clusters)[cluster] + rng.normal(size=600)
    return cluster, pd.DataFrame(
        {"v1": age, "score": np.where(rng.random(600) < 0.2, np.nan, score)}
    )


def has_advice(job):
    return "of clusters or persons" in job.choices


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("pupil_id", int),
        ("childid", lambda k: 1000 + k**2),
        ("school", lambda k: 7 * k),
        ("v2", int),
        ("v2", "unit {}".format),
    ],
)
def test_an_id_whose_rows_are_alike_gets_the_call_to_use(name, form):
    cluster, data = make_table()
    job = job_for(data.assign(**{name: [*map(form, cluster)]}))
    assert f"ix.impute(data, ix.Multilevel([{name!r}], fixed=['v1']))" in job.choices
    assert "intraclass correlation of 'score'" in job.choices
    assert bool(job.cautions) == (job.plan.table.kinds[name] != "nominal")


def test_years_of_school_and_a_clusters_size_are_no_ids():
    cluster, data = make_table()
    assert not has_advice(job_for(data.rename(columns={"v1": "school"})))
    assert (
        "Multilevel(['class'],"
        in job_for(data.assign(n=cluster % 25, **{"class": cluster})).choices
    )


def test_it_is_a_warning_too_if_the_model_loses_the_clusters():
    cluster, data = make_table()
    (caution,) = job_for(data.assign(id=cluster)).cautions
    assert "'id' looks like an id of clusters" in caution


def test_nothing_is_said_of_a_trend_of_unlike_rows_of_strata_or_of_a_chosen_model():
    cluster, data = make_table(between=0)
    assert not has_advice(job_for(data.assign(id=cluster)))
    cluster, data = make_table(clusters=10)
    assert has_advice(job_for(data.assign(site=cluster)))
    assert not has_advice(job_for(data.assign(site=cluster), by=("site",)))
    assert not has_advice(job_for(data.assign(site=cluster), ix.MixedMixture()))

"""What the default chooses for rows in units, before any chain runs."""

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._settings.sequential_regression.repeats import Wave
from tests.plans import plan_for

from .cohorts import NAMED, cohort, unsampled, without_units


def latent_table(data, **request):
    plan = plan_for(data, **request)
    return plan.resolved._latent_table(plan.table, None, None)


def test_constants_come_first_from_the_coarsest_and_the_time_has_no_regression():
    latent = latent_table(cohort(), **NAMED)
    places = {name: latent.places_of([name])[0] for name in ("funds", "sex", "year", "score")}
    assert [*places.values()] == sorted(places.values())
    has_regression = latent.equations.allowed[0]
    assert not has_regression[np.r_[latent.equations_of("year"), latent.equations_of(Wave)]].any()
    assert has_regression[latent.equations_of("sex")].all()


def test_each_wave_has_a_free_product_with_each_constant_even_without_curves():
    latent = latent_table(cohort(), model=ix.SequentialRegression(nonlinear=False), **NAMED)
    equations = latent.equations
    free = equations.pairs[:, np.flatnonzero(np.isfinite(equations.main_sds))]
    constants = np.r_[latent.equations_of("sex"), latent.equations_of("funds")]
    assert {*map(tuple, free.T)} == {(a, b) for a in constants for b in latent.equations_of(Wave)}


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_series_comes_after_one_that_it_follows_whichever_has_more_gaps(missing):
    data, rng = cohort(years=range(2001, 2013), missing=0), np.random.default_rng(1)
    data["score"] = data.groupby("pupil").hours.shift(fill_value=10) + rng.normal(size=len(data))
    data["hours"] = data.hours.mask(rng.random(len(data)) < 0.3)
    data["score"] = data.score.mask(rng.random(len(data)) < missing)
    latent = latent_table(data, **NAMED)
    assert latent.places_of(["hours"]) < latent.places_of(["score"])


def test_a_constants_repeats_are_no_heaps():
    latent = latent_table(cohort(pupils=120, years=range(2001, 2013)), **NAMED)
    assert not len(latent.margin_of("funds").ties())


def test_constants_that_share_an_observed_total_are_refused():
    data = cohort(missing=0)
    data["gifts"] = (data.funds % 7).round(2) + 1
    data["income"] = data.funds + data.gifts
    data = without_units(without_units(data, "funds"), "gifts")
    with pytest.raises(ix.DataError, match="another part of the observed total 'income'"):
        plan_for(data, rules=["income == funds + gifts"], **NAMED)


def test_a_column_with_one_value_a_period_takes_that_value():
    data = cohort()
    rate = data.year.map({2001: 3.1, 2002: 4.7, 2004: 2.2, 2008: 5.9})
    table = unsampled(data.assign(rate=rate.mask(data.index % 3 == 0)), **NAMED)[0]
    assert table.rate.tolist() == rate.tolist()


def test_gaps_start_at_their_units_nearest_values_and_its_level_is_no_clump():
    data = cohort()
    data["score"] += 100 * (data.pupil % 2)
    plan = plan_for(data, **NAMED)
    assert not plan.resolved._chosen.valleys
    sampler = plan.resolved.sampler(plan.table, None)
    values = sampler.cells(sampler.start(jax.random.key(0)))[1]
    started = pd.Series(values[:, plan.table.numeric.index(plan.table.by_name["score"])])
    has_value = data.score.notna().groupby(data.pupil).transform("any")
    assert ((started > started.mean()) == (data.pupil % 2 == 1))[has_value].all()

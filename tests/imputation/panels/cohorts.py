"""Pupils in schools, seen in several years, and results for them that need no chain."""

import numpy as np
import pandas as pd

import imputax as ix
from imputax._engine.chain_history import Draw
from imputax._engine.fitted_model import Fit
from imputax._engine.run_chains import RunRequest
from imputax._results.single_run import SingleRun
from imputax._table.panel import unit_codes
from tests.plans import job_for

NAMED = {"groups": ["school", "pupil"], "time": "year"}


def cohort(pupils=60, years=(2001, 2002, 2004, 2008), seed=0, missing=0.2):
    rng = np.random.default_rng(seed)
    pupil = np.repeat(np.arange(pupils), len(years))
    school, rows = pupil // 4, len(pupil)
    year = np.tile(years, pupils)
    level = rng.normal(size=pupils)[pupil] + 1.5 * rng.normal(size=pupils)[school]
    data = pd.DataFrame(
        {
            "school": [f"s{each}" for each in school],
            "pupil": pupil + 101,
            "year": year,
            "sex": rng.choice(["f", "m"], pupils)[pupil],
            "funds": rng.normal(50, 10, pupils).round(2)[school],
            "hours": (10 + rng.normal(size=pupils)[pupil] + rng.normal(size=rows)).round(2),
            "score": (20 + level + 0.2 * (year - 2001) + 0.5 * rng.normal(size=rows)).round(2),
        }
    )
    for name in ("sex", "funds", "score"):
        data[name] = data[name].mask(rng.random(rows) < missing)
    return data


def noise(plan, rng):
    """Cells for a plan's gaps that know nothing but which rows share a value."""
    table = plan.table

    def spread(column, draws):
        group = table.constants.get(column.name)
        return draws if group is None else draws[unit_codes(table.data, [group])]

    codes, values = table.codes.copy(), table.values.copy()
    for index, column in enumerate(table.categorical):
        codes[:, index] = spread(column, rng.integers(len(column.labels), size=len(codes)))
    for index, column in enumerate(table.numeric):
        values[:, index] = spread(column, rng.normal(size=len(values)))
    return Draw(table.decode(codes, values), {})


def unsampled(data, m=3, **request):
    """A result whose gaps hold noise, for all that happens before and after the chains."""
    job, rng = job_for(data, **request), np.random.default_rng(0)
    fit = Fit(
        job.plan, RunRequest(m=m, seed=0, chains=1, warmup=None, thin=None), job.choices, None
    )
    return ix.Imputations._of(SingleRun.of(fit, [noise(job.plan, rng) for _ in range(m)]))


def without_units(data, column, pupils=range(101, 121)):
    return data.assign(**{column: data[column].mask(data.pupil.isin(pupils))})

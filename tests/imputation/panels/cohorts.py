"""A small cohort of pupils in schools, seen in several years."""

import numpy as np
import pandas as pd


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

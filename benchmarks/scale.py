"""Each model's table at any number of rows, with truncation levels that do not grow."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import star
from benchmarks.common import NHANES_FIXED, data_file, nhanes

MODELS = ("mixed", "latent", "normal", "conditional", "multilevel")
ROWS = (10_000, 100_000, 1_000_000)


def resampled(data: pd.DataFrame, rows: int) -> pd.DataFrame:
    return data.sample(rows, replace=True, random_state=0, ignore_index=True)


def job(name: str, rows: int) -> tuple[pd.DataFrame, Any, Any, Any]:
    """The table, the model, the rules and the kinds."""
    import imputax as ix

    if name == "mixed":
        data = resampled(ix.read_table(data_file("sipp_mar.csv")), rows)
        return data, ix.MixedMixture((20, 100, 60)), None, None
    if name == "latent":
        rules = ix.Rules.forbidding(data_file("ny_census_zeros.csv"))
        data = resampled(ix.read_table(data_file("ny_census.csv")).astype("category"), rows)
        return data, ix.LatentClass(50), rules, None
    if name == "normal":
        data = resampled(pd.read_csv(data_file("colombia_plants.csv")).iloc[:, 2:], rows)
        data = data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
        return data, ix.NormalMixture(50), ix.Rules.read(data_file("colombia_plants.rules")), None
    if name == "conditional":
        return (
            resampled(nhanes(), rows),
            ix.ConditionalMixture(NHANES_FIXED, components=50),
            None,
            None,
        )
    data, model, kinds = star.pans_model()
    copies, places = np.divmod(np.arange(rows), len(data))
    data = data.iloc[places].reset_index(drop=True)
    return data.assign(id=pd.factorize(data.id)[0] + copies * len(data)), model, None, kinds

"""The CDPMMN paper's appendix D. Materials stand in for its two wage bills, and are complete."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.plants_design import (
    LOGGED,
    correction,
    draw,
    estimates,
    population,
    settings,
    truths,
)

__all__ = ["LOGGED", "blank", "correction", "draw", "estimates", "population", "settings", "truths"]

# The paper's summed slopes, with intercepts that give about its rates of 13, 13 and 28 per cent.
LOGITS = {"output": (-2.0, 0.3), "capital": (-2.2, -0.4), "labour": (-1.0, 0.3)}


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    size = np.log(sample.materials) - np.log(sample.materials).mean()
    blanked = {
        name: sample[name].mask(rng.random(len(sample)) < expit(intercept + slope * size))
        for name, (intercept, slope) in LOGITS.items()
    }
    return sample.assign(**blanked)

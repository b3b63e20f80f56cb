"""The HCMM-LD paper's appendix C: any cell is blanked with probability 0.35, but in 500 rows."""

import numpy as np
import pandas as pd

from benchmarks.sipp_design import LOGGED, correction, draw, estimates, population, settings, truths

__all__ = ["LOGGED", "blank", "correction", "draw", "estimates", "population", "settings", "truths"]


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    gaps = rng.random(sample.shape) < 0.35
    gaps[:500] = False
    return sample.mask(gaps)

"""The HCMM-LD paper's appendix C: any cell is blanked with probability 0.35, but in 500 rows."""

import numpy as np
import pandas as pd

import imputax as ix
from benchmarks.sipp_design import LOGGED, correction, draw, estimates, population, settings, truths

__all__ = ["LOGGED", "blank", "correction", "draw", "estimates", "population", "settings", "truths"]

# The design's regression, in the file's own columns.
ANALYSIS = """np.log(total_earnings) ~ age + I(age**2)
    + I(hrs in ["(0,10]", "(10,20]", "(20,30]"]) + I(hrs in ["(30,40]", "(40,50]", "(50,60]"])
    + I(sex == "Male") * I(own_kid != "0")
    * I(marital_status in ["Married, spouse absent", "Married, spouse present"])"""


def named_analysis(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
    return ix.impute(blanked, analysis=ANALYSIS, seed=seed, progress=False)


RIVALS = {"named_analysis": named_analysis}


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    gaps = rng.random(sample.shape) < 0.35
    gaps[:500] = False
    return sample.mask(gaps)

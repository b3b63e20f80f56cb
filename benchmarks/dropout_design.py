"""A two-arm trial of 200 people over five waves, whom a low score makes likelier to drop out.

The mean rises and then levels off, the treatment's effect grows with time, and each person has an
intercept and a slope. About 45% have left by the last wave.
"""

import numpy as np
import pandas as pd
from scipy import special

import imputax as ix
from benchmarks.peers import through_r

PEOPLE = 200
WAVES = np.arange(5)
MEANS = np.array([0, 1.5, 2.0, 2.05, 2.0])  # of the control arm
EFFECTS = np.array([0, 0.5, 0.9, 1.15, 1.33])
INTERCEPT_SD, SLOPE_SD, RESIDUAL_SD = 1.0, 0.25, 0.7
LOGIT = (-2.0, -0.7)  # of leaving, on the last score less that wave's mean in the control arm
IDS = ["id"]  # which the one-level peers do not get
# jomo is told the true model: each wave's mean in each arm, and a random intercept and slope.
JOMO = """
given <- commandArgs(TRUE)
d <- read.csv(given[1])
d$visit <- factor(d$wave)
set.seed(as.integer(given[3]))
fit <- mitml::jomoImpute(d, formula = score ~ visit * arm + (1 + wave | id), n.burn = 1000,
                         n.iter = 100, m = as.integer(given[2]), silent = TRUE)
write.csv(do.call(rbind, mitml::mitmlComplete(fit, "all")), given[1], row.names = FALSE)
"""


def population() -> pd.DataFrame:
    """There is none: samples come from the model."""
    return pd.DataFrame()


def settings() -> dict:
    return {"model": ix.Multilevel(ix.Group("id", slopes="wave"), ["arm"])}


def main_effects(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
    model = ix.Multilevel(ix.Group("id", slopes="wave"), ["arm"], nonlinear=False)
    return ix.impute(blanked, model, seed=seed, progress=False)


def jomo(blanked: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
    return through_r(JOMO, "mitml", blanked, 20, seed)


RIVALS = {"main_effects": main_effects, "jomo": jomo}


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    person, wave = np.divmod(np.arange(PEOPLE * len(WAVES)), len(WAVES))
    intercepts, slopes = rng.normal(0, [INTERCEPT_SD, SLOPE_SD], (PEOPLE, 2))[person].T
    arm, noise = person % 2, rng.normal(0, RESIDUAL_SD, len(wave))
    score = MEANS[wave] + arm * EFFECTS[wave] + intercepts + slopes * wave + noise
    return pd.DataFrame({"id": person, "wave": wave, "arm": arm, "score": score})


def correction(population: pd.DataFrame) -> float:
    return 1.0


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    scores = sample.score.to_numpy().reshape(PEOPLE, -1) - MEANS
    leaves = rng.random(scores.shape) < special.expit(LOGIT[0] + LOGIT[1] * scores)
    is_gone = np.pad(leaves[:, :-1].cumsum(1) > 0, ((0, 0), (1, 0)))
    return sample.assign(score=sample.score.mask(is_gone.ravel()))


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    """After the first wave, the control arm's mean and the effect; and the last log variance."""
    cells = table.groupby(["wave", "arm"]).score.agg(["mean", "var", "size"])
    means, errors = cells["mean"].unstack(), (cells["var"] / cells["size"]).unstack()
    found = {}
    for wave in WAVES[1:]:
        found[f"mean: wave {wave}"] = means[0][wave], errors[0][wave]
        found[f"effect: wave {wave}"] = means[1][wave] - means[0][wave], errors.loc[wave].sum()
    last = cells.loc[WAVES[-1]]
    found["log variance: last wave"] = np.log(last["var"].mean()), 2 / (last["size"].sum() - 2)
    return pd.DataFrame(found, ["estimate", "variance"]).T.loc[wanted]


def truths(population: pd.DataFrame) -> pd.Series:
    variance = INTERCEPT_SD**2 + (SLOPE_SD * WAVES[-1]) ** 2 + RESIDUAL_SD**2
    found = {f"mean: wave {wave}": MEANS[wave] for wave in WAVES[1:]}
    found |= {f"effect: wave {wave}": EFFECTS[wave] for wave in WAVES[1:]}
    return pd.Series(found | {"log variance: last wave": np.log(variance)})

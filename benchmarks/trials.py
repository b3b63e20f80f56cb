"""A randomised treatment's effect on three kinds of outcome, beside mice and the complete cases."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import imputax as ix
from benchmarks.peers import mice, run_peer
from benchmarks.repeated import main, unblanked

ROWS, COVARIATES, M = 200, 6, 20
FAMILIES = {"continuous": "gaussian", "ordinal": "gaussian", "binary": "logistic"}


def trial(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Only the first covariate matters. The outcomes are independent, given it and the arm."""
    data = pd.DataFrame(rng.normal(size=(rows, COVARIATES))).add_prefix("x")
    data["arm"] = np.arange(rows) % 2
    scores = [
        0.6 * data.x0 + effect * data.arm + 0.8 * rng.normal(size=rows)
        for effect in (0.4, 0.4, 0.5)
    ]
    ordinal = np.digitize(scores[1], [-1, -0.3, 0.4, 1.1]) + 1.0
    return data.assign(continuous=scores[0], ordinal=ordinal, binary=1.0 * (scores[2] > 0.25))


def effect(result: ix.Imputations, outcome: str) -> pd.Series:
    formula = f"{outcome} ~ arm + " + " + ".join(f"x{k}" for k in range(COVARIATES))
    return result.pool(formula, family=FAMILIES[outcome]).loc["arm"]


@cache
def truth(outcome: str) -> float:
    return effect(unblanked(trial(400_000, np.random.default_rng(0))), outcome).estimate


def trial_study(number: int) -> pd.DataFrame:
    """About 30% of each outcome is missing, more often where the first covariate is high."""
    rng = np.random.default_rng([1, number])
    full = trial(ROWS, rng)
    data = full.assign(
        **{
            name: full[name].mask(rng.random(ROWS) < expit(0.5 * full.x0 - 0.9))
            for name in FAMILIES
        }
    )
    tables = run_peer(mice, data, (), M, number)
    long = pd.concat([data, *tables], keys=range(M + 1), names=[".imp", ".id"]).reset_index()
    ours, theirs = ix.impute(data, m=M, seed=number, progress=False), ix.Imputations.from_long(long)
    rows = {}
    for outcome in FAMILIES:
        seen = unblanked(full[data[outcome].notna()].reset_index(drop=True))
        results = {"imputax": ours, "mice": theirs, "complete cases": seen}
        for method, result in results.items():
            pooled = effect(result, outcome)
            rows[f"{outcome}, {method}", "arm"] = {
                **pooled[["estimate", "conf_low", "conf_high"]],
                "truth": truth(outcome),
                "power": float(pooled.conf_low > 0),
                "less the complete cases": (pooled.estimate - effect(seen, outcome).estimate)
                / truth(outcome),
            }
    return pd.DataFrame(rows).T.rename_axis(["method", "term"])


if __name__ == "__main__":
    main(__doc__, {"trials": trial_study})

"""A trial with serial correlation, a growing spread and dropout, beside its MMRM."""

import numpy as np
import pandas as pd
from scipy.special import expit

import imputax as ix
from benchmarks.repeated import main

PATIENTS, VISITS, EFFECT, CORRELATION, M = 200, 5, 1.0, 0.75, 20


def trial(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the patients' intercepts, arms and baselines, and their outcomes by visit.

    A high outcome makes dropout before the next visit likelier. About 35% have left by the last.
    """
    design = np.column_stack(
        [np.ones(PATIENTS), np.arange(PATIENTS) % 2, rng.normal(size=PATIENTS)]
    )
    errors, shares = rng.normal(size=(VISITS, PATIENTS)), np.arange(1, VISITS + 1)[:, None] / VISITS
    for visit in range(1, VISITS):
        errors[visit] = (
            CORRELATION * errors[visit - 1] + (1 - CORRELATION**2) ** 0.5 * errors[visit]
        )
    outcomes = EFFECT * shares**2 * design[:, 1] + 0.5 * design[:, 2] + (1 + shares) * errors
    leaves = np.cumsum(rng.random(outcomes.shape) < expit(0.6 * outcomes - 2.5), 0) > 0
    outcomes[1:][leaves[:-1]] = np.nan
    return design, outcomes


def mmrm(design: np.ndarray, outcomes: np.ndarray) -> float:
    """Return the maximum likelihood estimate of the last visit's effect, for any covariance.

    Under dropout it follows from each visit's regression on the earlier ones (Anderson, 1957).
    """
    effects = [0.0, 1.0, 0.0]
    for visit, own in enumerate(outcomes):
        terms, seen = np.column_stack([design, outcomes[:visit].T]), ~np.isnan(own)
        effects.append(np.linalg.lstsq(terms[seen], own[seen])[0] @ effects)
    return effects[-1]


def trial_study(number: int) -> pd.DataFrame:
    design, outcomes = trial(np.random.default_rng([2, number]))
    data = pd.DataFrame(np.repeat(design[:, 1:], VISITS, 0), columns=["arm", "baseline"])
    patients, visits = np.divmod(data.index, VISITS)
    data = data.assign(patient=patients, visit=visits + 1, outcome=outcomes.T.ravel())
    result = ix.impute(data, m=M, seed=number, progress=False)
    pooled = result.pool("outcome ~ arm + baseline", rows=f"visit == {VISITS}").loc["arm"]
    row = {
        **pooled[["estimate", "conf_low", "conf_high"]],
        "truth": EFFECT,
        "less the MMRM": (pooled.estimate - mmrm(design, outcomes)) / EFFECT,
        "converged": float(result.converged),
    }
    return pd.DataFrame({("imputax", "arm"): row}).T.rename_axis(["method", "term"])


if __name__ == "__main__":
    main(__doc__, {"dropout_trial": trial_study})

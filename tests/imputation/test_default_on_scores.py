"""The default on a small trial with 0–10 scores: effects, ceilings, and chains that disagree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine import run_chains

ROWS, TRIALS = 200, 12


def trial(seed):
    """Scores fall in the treated arm, and those who scored high drop out of the last visit."""
    rng = np.random.default_rng(seed)
    arm, level = np.arange(ROWS) % 2, rng.normal(7.5, 2, ROWS)
    scores = level[:, None] - 0.6 * np.outer(arm, range(3)) + rng.normal(size=(ROWS, 3))
    full = pd.DataFrame(np.clip(scores.round(), 0, 10), columns=["first", "second", "last"])
    full["arm"] = arm
    return full, full.assign(last=full["last"].mask(rng.random(ROWS) < 0.05 * full.second))


def estimates(table):
    design = np.c_[table.arm, table["first"], np.ones(ROWS)]
    return np.linalg.lstsq(design, table["last"])[0][0], (table["last"] == 10).mean()


def test_the_treatment_effect_and_the_share_at_the_ceiling_are_kept():
    shifts = []
    for seed in range(TRIALS):
        full, data = trial(seed)
        result = ix.impute(data, seed=seed, progress=False)
        assert result.converged
        shifts.append(np.mean([*map(estimates, result)], 0) - estimates(full))
    errors = np.std(shifts, 0, ddof=1) / TRIALS**0.5
    assert (errors < [0.05, 0.006]).all()  # of an effect of −1.1, and a share of 0.11
    assert (abs(np.mean(shifts, 0)) < 3.5 * errors).all()


def test_chains_that_cannot_agree_keep_their_curves_and_say_so(monkeypatch):
    judge = run_chains._judge

    def stuck(*arguments):
        run = judge(*arguments)
        return replace(run, verdict=replace(run.verdict, disagreements=("apart",)))

    monkeypatch.setattr(run_chains, "_judge", stuck)
    monkeypatch.setattr(run_chains, "_has_stalled", lambda *_: True)
    with pytest.warns(ix.ConvergenceWarning, match="apart"):
        result = ix.impute(trial(0)[1], seed=0, progress=False)
    assert not result.converged
    assert result.diagnostics().filter(like="terms", axis=0)["mean"].any()

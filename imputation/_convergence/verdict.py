"""Whether the chains have converged. docs/convergence.md gives the reasons for the thresholds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from imputax.samplers._core.kernel import Quantities

from .traces import Traces

MOST_R_HAT = 1.1
LEAST_ESS = 50
SHARE_THAT_MUST_PASS = 0.9
NEGLIGIBLE = 0.01  # the share of a statistic's variance that is due to its gaps


@dataclass(frozen=True)
class Verdict:
    """`disagreements` is mended by a longer run; `crowding` by a wider spacing of the draws."""

    pooled_r_hat: pd.Series
    autocorrelation_time: float  # in sweeps
    disagreements: tuple[str, ...] = ()
    crowding: tuple[str, ...] = ()

    @property
    def problems(self) -> tuple[str, ...]:
        return self.disagreements + self.crowding


def judge(traces: Traces, variances: Quantities, thin: int | None) -> Verdict:
    """Judge the quantities that have a sampling variance: the completed-data statistics.

    `thin` is the number of sweeps between two draws of one chain, if any chain gives two.
    """
    judged = np.array([quantity in variances for quantity, _ in traces.labels])
    mixing = traces.only(judged).mixing()
    if len(traces.sweeps) * len(traces.values) < LEAST_ESS:
        return Verdict(mixing.r_hat * np.nan, np.nan, ("the run is too short to be judged",))

    sampling = np.array([variances[q][label] for q, label in traces.labels if q in variances])
    between = traces.values[..., judged].var((0, 1))
    missing = between / np.where(between > 0, between + sampling, 1)
    # R-hat again, with the sampling variance added to its numerator and its denominator.
    pooled = (1 - missing * (1 - mixing.r_hat**-2)) ** -0.5
    mixing.loc[missing < min(NEGLIGIBLE, np.median(missing))] = 1.0, traces.values[..., 0].size

    ess = mixing.ess_bulk.quantile(1 - SHARE_THAT_MUST_PASS, interpolation="lower")
    time = len(traces.values) * len(traces.sweeps) * (traces.sweeps[1] - traces.sweeps[0]) / ess
    disagreements = []
    if not (pooled <= MOST_R_HAT).all():
        disagreements.append(f"r_hat_pooled is over {MOST_R_HAT} for {_worst(pooled, MOST_R_HAT)}")
    if (mixing.r_hat <= MOST_R_HAT).mean() < SHARE_THAT_MUST_PASS:
        disagreements.append(f"r_hat is over {MOST_R_HAT} for {_worst(mixing.r_hat, MOST_R_HAT)}")
    if not ess >= LEAST_ESS:
        worst = _worst(-mixing.ess_bulk, -LEAST_ESS)
        disagreements.append(f"ess_bulk is under {LEAST_ESS} for {worst}")
    crowding = []
    if thin is not None and thin < time and mixing.ess_bulk.min() < traces.values[..., 0].size / 2:
        crowding.append(f"draws are {thin} sweeps apart, but stay correlated for {time:.0f}")
    return Verdict(pooled, time, tuple(disagreements), tuple(crowding))


def _worst(badness: pd.Series, limit: float) -> str:
    failing = badness[~(badness <= limit)].sort_values(ascending=False, na_position="first")
    named = ", ".join(f"{name} ({abs(value):.3g})" for name, value in failing.head(3).items())
    return named + (f" and {len(failing) - 3} more" if len(failing) > 3 else "")

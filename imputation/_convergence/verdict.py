"""Whether the chains have converged. docs/convergence.md gives the reasons for the thresholds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from imputax.samplers._core.sampler import Quantities

from .traces import Traces
from .within_units import QUANTITIES

MOST_R_HAT = 1.1
LEAST_ESS = 50
SHARE_THAT_MUST_PASS = 0.9
NEGLIGIBLE = 0.01  # a fraction of missing information under which a statistic need not mix
FAR_SHORT = 2.5  # the least shortfall of a run that has stalled
LITTLE_PROGRESS = 0.8  # the least share of its earlier shortfall that such a run still has


@dataclass(frozen=True)
class Verdict:
    """The judgement on a run. It has converged if there are no `problems`.

    Attributes:
        pooled_r_hat: each statistic's R-hat, with its complete-data variance added to both the
            total and the within-chain variance. It is near one if the chains differ by little
            beside the statistic's standard error.
        autocorrelation_time: the 90th percentile, over the statistics, of sweeps per effective
            draw.
        disagreements: a message for each failed criterion on R-hat or ESS. A longer run mends them.
        crowding: a message if one chain's imputations are correlated. More thinning mends that.
        shortfall: the factor by which the worst of the criteria on R-hat and ESS is missed.
        stalled: whether the run was ended because it had stopped improving.
    """

    pooled_r_hat: pd.Series
    autocorrelation_time: float  # in sweeps
    disagreements: tuple[str, ...] = ()
    crowding: tuple[str, ...] = ()
    shortfall: float = 0.0
    stalled: bool = False

    @property
    def problems(self) -> tuple[str, ...]:
        return self.disagreements + self.crowding


def judge(traces: Traces, variances: Quantities, thin: int | None) -> Verdict:
    """Return the verdict on the completed-data statistics among the traces.

    Args:
        traces: the monitored quantities. The model's parameters among them are not judged.
        variances: the complete-data sampling variance of each statistic that is judged.
        thin: the sweeps between two draws of one chain, or `None` if no chain gives two.
    """
    # Judged together, the many statistics of one family could outvote the few of the other.
    within = {quantity: each for quantity, each in variances.items() if quantity in QUANTITIES}
    overall = {quantity: each for quantity, each in variances.items() if quantity not in within}
    verdicts = [_judge_family(traces, family, thin) for family in (overall, within) if family]
    slowest = max(verdicts, key=lambda each: (bool(each.crowding), each.autocorrelation_time))
    return Verdict(
        pd.concat([each.pooled_r_hat for each in verdicts]),
        float(np.max([each.autocorrelation_time for each in verdicts])),
        tuple(dict.fromkeys(text for each in verdicts for text in each.disagreements)),
        slowest.crowding,
        max(each.shortfall for each in verdicts),
    )


def _judge_family(traces: Traces, variances: Quantities, thin: int | None) -> Verdict:
    judged = np.array([quantity in variances for quantity, _ in traces.labels])
    mixing = traces.only(judged).mixing()
    if len(traces.sweeps) * len(traces.values) < LEAST_ESS:
        return Verdict(mixing.r_hat * np.nan, np.nan, ("the run is too short to be judged",))

    sampling = np.array(
        [variances[quantity][label] for quantity, label in traces.labels if quantity in variances]
    )
    between = traces.values[..., judged].var((0, 1))
    missing_information = between / np.where(between > 0, between + sampling, 1)
    # R-hat again, with the sampling variance added to its numerator and its denominator.
    pooled = (1 - missing_information * (1 - mixing.r_hat**-2)) ** -0.5
    mixing.loc[missing_information < min(NEGLIGIBLE, np.median(missing_information))] = (
        1.0,
        traces.values[..., 0].size,
    )

    ess = mixing.ess_bulk.quantile(1 - SHARE_THAT_MUST_PASS, interpolation="lower")
    autocorrelation_time = (
        len(traces.values) * len(traces.sweeps) * (traces.sweeps[1] - traces.sweeps[0]) / ess
    )
    disagreements = []
    if not (pooled <= MOST_R_HAT).all():
        disagreements.append(f"r_hat_pooled is over {MOST_R_HAT} for {_worst(pooled, MOST_R_HAT)}")
    if (mixing.r_hat <= MOST_R_HAT).mean() < SHARE_THAT_MUST_PASS:
        disagreements.append(f"r_hat is over {MOST_R_HAT} for {_worst(mixing.r_hat, MOST_R_HAT)}")
    if not ess >= LEAST_ESS:
        worst = _worst(-mixing.ess_bulk, -LEAST_ESS)
        disagreements.append(f"ess_bulk is under {LEAST_ESS} for {worst}")
    crowding = []
    if (
        thin is not None
        and thin < autocorrelation_time
        and mixing.ess_bulk.min() < traces.values[..., 0].size / 2
    ):
        crowding.append(
            f"draws are {thin} sweeps apart, but stay correlated for {autocorrelation_time:.0f}"
        )
    r_hat = max(pooled.max(), mixing.r_hat.quantile(SHARE_THAT_MUST_PASS))
    shortfall = float(max(LEAST_ESS / ess, (r_hat - 1) / (MOST_R_HAT - 1)))
    return Verdict(pooled, autocorrelation_time, tuple(disagreements), tuple(crowding), shortfall)


def has_stalled(verdict: Verdict, earlier: Verdict, room: float) -> bool:
    """Return whether a run is far from converging, and hardly nearer than at a third of its length.

    Chains that are merely slow would have cut their shortfall to about a third in that time. A
    short run overstates its ESS and so hides such progress. The shortfall must therefore also be
    more than could be made up in `room`, the factor by which the run may yet grow.
    """
    return verdict.shortfall > max(FAR_SHORT, room, LITTLE_PROGRESS * earlier.shortfall)


def _worst(badness: pd.Series, limit: float) -> str:
    """Name the three quantities that are furthest over a limit, and count the others over it."""
    failing = badness[~(badness <= limit)].sort_values(ascending=False, na_position="first")
    named = ", ".join(f"{name} ({abs(value):.3g})" for name, value in failing.head(3).items())
    return named + (f" and {len(failing) - 3} more" if len(failing) > 3 else "")

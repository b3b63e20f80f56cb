"""How a run went, in words and in warnings."""

from typing import NamedTuple

from .._core.errors import ConvergenceWarning, warn
from .._plan.advice.summary import describe_model
from .run_chains import Run, RunRequest

MOST_OVERFLOW = 0.25  # of the draws of rejected rows, that may lack room


class RunOutcome(NamedTuple):
    """How a run went, in parts that the summary and the report each lay out in their way."""

    settings: list[str]  # a line on the model, and one on the length of the run
    verdict: list[str]  # a line on convergence, and one on truncation levels that filled up
    converged: bool

    @property
    def lines(self) -> list[str]:
        return self.settings + self.verdict

    def __str__(self) -> str:
        return "\n".join(self.lines)


def describe_run(run: Run | None, request: RunRequest) -> RunOutcome:
    """Return the settings and the verdict of a run, which is `None` if nothing was sampled."""
    if run is None:
        return RunOutcome([], ["No modelled column has a gap, so nothing was sampled."], True)
    schedule, verdict = run.schedule, run.verdict
    settings = [
        f"Model: {describe_model(run.model._as_given())}",
        f"Run: m={request.m}, seed={request.seed}, chains={request.chains}, "
        f"warmup={schedule.warmup}, thin={schedule.thin}",
    ]
    lines = []
    if verdict.problems:
        lines.append(f"Not converged: {'; '.join(verdict.problems)}.")
        lines += [f"{describe_remedy(run)}."] * verdict.stalled
    else:
        lines.append(
            f"Converged: the largest r_hat_pooled is {verdict.pooled_r_hat.max():.3f}, and the "
            f"autocorrelation time is {verdict.autocorrelation_time:.0f} sweeps."
        )
    if run.filled_levels:
        lines.append(describe_pressure(run))
    return RunOutcome(settings, lines, converged=not verdict.problems)


def describe_remedy(run: Run) -> str:
    """Return what to do about chains that have not converged."""
    if not run.verdict.stalled:
        return "Raise warmup and thin"
    return (
        "The run was ended because it had stopped improving. Look at the columns named: drop one "
        "that others determine or state its rule, merge rare levels, correct wild values, or try "
        "another model. Giving both warmup and thin forces a longer run"
    )


def describe_pressure(run: Run) -> str:
    """Return the caution that nearly all of a truncated mixture's components are occupied."""
    levels = run.model.truncation
    full = [f"{mean:.1f} of {levels[name]} {name}" for name, mean in run.filled_levels.items()]
    return (
        f"The chains occupy {' and '.join(full)} on average, so the truncation may limit the fit; "
        "raise the model's components."
    )


def warn_about_run(run: Run) -> None:
    """Warn if the mixture's truncation level is too low, or the chains have not converged."""
    if run.filled_levels:
        warn(describe_pressure(run))
    if run.traces.means().get("overflow", {}).get("rules", 0) > MOST_OVERFLOW:
        warn(
            "the rules cut off more of the model than it has room to allow for, so imputations "
            "may lie too far from their limits. MixedMixture and NormalMixture have no such bound"
        )
    if run.verdict.problems:
        warn(
            f"the chains have not converged after {run.schedule.sweeps:,} sweeps each: "
            f"{'; '.join(run.verdict.problems)}. {describe_remedy(run)}",
            ConvergenceWarning,
        )

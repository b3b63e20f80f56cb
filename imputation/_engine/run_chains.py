"""Running the chains until they pass, raising truncation levels that they fill."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imputax.samplers._core.devices import cores
from imputax.samplers._core.kernel import Arrays
from imputax.samplers._core.padded_sizes import Sizes

from .._convergence.schedule import Schedule, schedules
from .._convergence.traces import Traces
from .._convergence.verdict import Verdict, judge
from .._settings.base import Model
from .._table.limits import check_memory
from .chain_history import ChainHistory, Draw, SweepTarget, traces_of
from .executor import Batch
from .padding import PaddedTable
from .plan import Plan
from .tasks import Job

FULL = 0.85  # the mean share of occupied slots at which a bound is pressed
MOST_RAISES = 3


@dataclass(frozen=True)
class Request:
    m: int
    seed: int
    chains: int
    warmup: int | None
    thin: int | None


@dataclass(frozen=True)
class Run:
    model: Model
    schedule: Schedule
    traces: Traces
    verdict: Verdict
    pressed: dict[str, float]  # the mean occupancy of each bound that is too low
    attempt: int  # how many times the bounds were raised, which selects the chains' seed
    states: list[Arrays]  # where the chains stand
    posterior: list[Arrays]  # many draws of the parameters, if the kernel keeps them
    sizes: Sizes | None = None  # the lengths that a stratum shared with others


def sample(
    plan: Plan, request: Request, batch: Batch, sizes: Sizes | None = None
) -> tuple[Run, list[Draw]]:
    table, logs = PaddedTable(plan, sizes), [ChainHistory() for _ in range(request.chains)]
    settled, raises = table.settled(), 0 if plan.model._truncation_levels() else MOST_RAISES
    ladder = schedules(math.ceil(request.m / request.chains), request.warmup, request.thin)
    for attempt in range(raises + 1):
        job = _job(table, settled, request, attempt, batch)
        logs = batch.recalled(attempt, [ChainHistory(state=log.state) for log in logs])
        for step, schedule in enumerate(ladder):
            if schedule.sweeps < max(log.sweeps for log in logs):
                continue  # the run that is being resumed went past this length
            draws = frozenset(at for later in ladder[step:] for at in later.draw_at)
            batch.drive(job, attempt, logs, SweepTarget(schedule.sweeps, draws, request.chains))
            run = _judge(job, logs, schedule, attempt)
            mendable = run.verdict.disagreements if request.thin else run.verdict.problems
            if not mendable or (run.pressed and attempt < raises):
                break
        if not run.pressed or attempt == raises:
            break
        settled = settled._with_doubled_levels(run.pressed)
        filled, levels = " and ".join(run.pressed), settled._truncation_levels()
        batch.progress.say(f"The {filled} filled up; going on with {levels}.")
    rng = np.random.default_rng(request.seed)
    return run, _tables(job, logs, run.schedule.draw_at, request.m, rng)


def run_on(plan: Plan, request: Request, run: Run, m: int, batch: Batch) -> tuple[Run, list[Draw]]:
    """The longer run and m more tables, at the same spacing."""
    old, sweeps = run.schedule, run.traces.sweeps.tolist()
    schedule = old._replace(draws=old.draws + math.ceil(m / request.chains))
    job = _job(PaddedTable(plan, run.sizes), run.model, request, run.attempt, batch)
    logs = [
        ChainHistory(old.sweeps, state, run.traces.labels, dict(zip(sweeps, records, strict=True)))
        for state, records in zip(run.states, run.traces.values, strict=True)
    ]
    later = schedule.draw_at[old.draws :]
    batch.drive(
        job, run.attempt, logs, SweepTarget(schedule.sweeps, frozenset(later), request.chains)
    )
    longer = _judge(job, logs, schedule, run.attempt)
    draws = _tables(job, logs, later, m, np.random.default_rng([request.seed, old.sweeps]))
    return replace(longer, posterior=run.posterior + longer.posterior), draws


def _job(table: PaddedTable, model: Model, request: Request, attempt: int, batch: Batch) -> Job:
    if batch.local:
        own, region = table.plan.table, table.plan.region
        check_memory(own, model._memory(own, region), min(request.chains, cores()), request.m)
    batch.progress.say("Compiling ...")
    seed = np.random.SeedSequence(request.seed, spawn_key=[attempt])
    return Job(table, model, seed, batch.device)


def _judge(job: Job, logs: Sequence[ChainHistory], schedule: Schedule, attempt: int) -> Run:
    traces, model = traces_of(logs, schedule.judged_after), job.model
    means, thin = traces.means(), schedule.thin if schedule.draws > 1 else None
    verdict = judge(traces, job.statistics.sampling_variances(means), thin)
    pressed = {
        name: mean
        for name, mean in means.get("occupied", {}).items()
        if mean >= FULL * model._truncation_levels()[name] > 1
    }
    kept = [at for at in logs[0].posterior if at > schedule.warmup]
    posterior, states = (
        [log.posterior[at] for at in kept for log in logs],
        [log.state for log in logs],
    )
    return Run(
        model, schedule, traces, verdict, pressed, attempt, states, posterior, job.table.sizes
    )


def _tables(
    job: Job, logs: Sequence[ChainHistory], sweeps: Sequence[int], m: int, rng: np.random.Generator
) -> list[Draw]:
    """Latest first, so that if the chains do not divide m it is the earliest that go unused."""
    kept = [log.draws[at] for at in reversed(sweeps) for log in logs]
    finish = job.model._postprocessor(job.table.real.table)
    return [
        Draw(finish(job.table.cells_of(codes, values, rng)), parameters)
        for codes, values, parameters in kept[:m]
    ]

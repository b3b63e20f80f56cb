"""Running the chains until they pass, raising truncation levels that they fill."""

import math
from dataclasses import dataclass, replace

import numpy as np

from imputax._limits import check_memory
from imputax._model import Model
from imputax._plan import Plan
from imputax._progress import Progress
from imputax._recorder import Draw, Recorder
from imputax._schedule import Schedule, schedules
from imputax._traces import Traces
from imputax._verdict import Verdict, judge
from imputax.samplers._chains import Chains, cores, double_precision
from imputax.samplers._kernel import Arrays, named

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


def sample(plan: Plan, request: Request, progress: Progress) -> tuple[Run, list[Draw]]:
    settled, previous = plan.model._settled(plan.table.origin), None
    raises = 0 if plan.model._bounds() else MOST_RAISES
    ladder = schedules(math.ceil(request.m / request.chains), request.warmup, request.thin)
    for attempt in range(raises + 1):
        recorder = Recorder(plan, _chains(plan, settled, request, attempt, progress), progress)
        if previous:
            recorder.chains.adopt(previous)
        for step, schedule in enumerate(ladder):
            recorder.run(schedule.sweeps, {at for later in ladder[step:] for at in later.draw_at})
            run = _judge(recorder, settled, schedule, attempt)
            mendable = run.verdict.disagreements if request.thin else run.verdict.problems
            if not mendable or (run.pressed and attempt < raises):
                break
        if not run.pressed or attempt == raises:
            break
        settled, previous = settled._doubled(run.pressed), recorder.chains
        progress.say(
            f"The {' and '.join(run.pressed)} filled up; going on with {settled._bounds()}."
        )
    rng = np.random.default_rng(request.seed)
    return run, recorder.tables(run.schedule.draw_at, request.m, run.model, rng)


def run_on(
    plan: Plan, request: Request, run: Run, m: int, progress: Progress
) -> tuple[Run, list[Draw]]:
    """The longer run and m more tables, at the same spacing."""
    old = run.schedule
    schedule = old._replace(draws=old.draws + math.ceil(m / request.chains))
    recorder = Recorder(plan, _chains(plan, run.model, request, run.attempt, progress), progress)
    recorder.chains.resume(run.states, old.sweeps)
    recorder.recall(run.traces)
    recorder.run(schedule.sweeps, set(later := schedule.draw_at[old.draws :]))
    longer = _judge(recorder, run.model, schedule, run.attempt)
    draws = recorder.tables(later, m, run.model, np.random.default_rng([request.seed, old.sweeps]))
    return replace(longer, posterior=run.posterior + longer.posterior), draws


def _chains(plan: Plan, model: Model, request: Request, attempt: int, progress: Progress) -> Chains:
    check_memory(
        plan.table, model._memory(plan.table, plan.region), min(request.chains, cores()), request.m
    )
    progress.stage("compiling")
    seed = np.random.SeedSequence(request.seed, spawn_key=[attempt])
    with double_precision():
        return Chains(model._kernel(plan.table, plan.region), seed, request.chains)


def _judge(recorder: Recorder, model: Model, schedule: Schedule, attempt: int) -> Run:
    traces = recorder.traces(schedule.judged_after)
    means, thin = traces.means(), schedule.thin if schedule.draws > 1 else None
    verdict = judge(traces, recorder.statistics.sampling_variances(means), thin)
    pressed = {
        name: mean
        for name, mean in means.get("occupied", {}).items()
        if mean >= FULL * model._bounds()[name] > 1
    }
    states, posterior = [*map(named, recorder.chains.states)], recorder.posterior(schedule.warmup)
    return Run(model, schedule, traces, verdict, pressed, attempt, states, posterior)

"""Running the chains until they converge, and raising a mixture's truncation level if it fills.

A Dirichlet process mixture is sampled with a finite number of components, its truncation level
(Ishwaran and James 2001). That is harmless only while some of the components stay empty.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from imputax.samplers._core.devices import cores
from imputax.samplers._core.sampler import Arrays, Quantities

from .._convergence.schedule import GROWTH, RECORD_EVERY, Schedule, likely_sweeps, schedules
from .._convergence.traces import Traces
from .._convergence.verdict import Verdict, has_stalled, judge
from .._plan.plan import Plan
from .._settings.base import Model
from .._settings.classifications import with_observed_constants
from .._table.limits import check_memory
from .chain_history import ChainHistory, Draw, SweepTarget, traces_of
from .executor import Runner
from .padding import PaddedTable
from .tasks import ChainJob

FULL = 0.85  # the mean share of occupied components at which a truncation level is too low
MOST_RAISES = 3
MOST_GROWTHS = 5  # of a run that is extended
PARAMETER_ROWS = 1000  # that cost about as much as a sweep's steps for the parameters
PANEL_COST = 8  # of a panel's cell, over that of an independent row's
PATIENCE = 6  # times a model's shortest run, before which no run is given up


@dataclass(frozen=True)
class RunRequest:
    """What the user asked of the run. A `warmup` (burn-in) or `thin` of `None` is to be adapted."""

    m: int
    seed: int
    chains: int
    warmup: int | None
    thin: int | None


@dataclass(frozen=True)
class Run:
    """A finished run: the model with every setting fixed, its chains, and their verdict."""

    model: Model
    schedule: Schedule
    traces: Traces
    verdict: Verdict
    filled_levels: dict[str, float]  # the mean occupancy of each truncation level that is too low
    attempt: int  # how many times the settings were changed, which selects the chains' seed
    states: list[Arrays]  # each chain's last state
    posterior: list[Arrays]  # many draws of the parameters, if the sampler keeps them


def sample(plan: Plan, request: RunRequest, runner: Runner) -> tuple[Run, list[Draw]]:
    """Run the chains until they converge or reach the longest schedule; return the run and m draws.

    If a default truncation level fills up, it is doubled, and another attempt begins from the
    chains' current states.
    """
    table = PaddedTable(plan)
    histories = [ChainHistory() for _ in range(request.chains)]
    model = plan.resolved
    raises = 0 if plan.model.truncation else MOST_RAISES  # a user's level is kept
    candidates = schedules(
        math.ceil(request.m / request.chains),
        request.warmup,
        request.thin,
        model.first_sweeps,
        cells=_sweep_cells(plan),
    )
    for attempt in itertools.count():
        job = _job(table, model, request, attempt, runner)
        histories = runner.resumed(attempt, histories)
        run = _lengthen(job, histories, candidates, request, runner, attempt, attempt < raises)
        if run.filled_levels and attempt < raises:
            model = model.with_truncation(
                {name: 2 * model.truncation[name] for name in run.filled_levels}
            )
            filled, levels = " and ".join(run.filled_levels), model.truncation
            runner.progress.say(f"The {filled} filled up; going on with {levels}.")
            histories = [ChainHistory(state=history.state) for history in histories]
        else:
            break
    rng = np.random.default_rng(request.seed)
    return run, _tables(job, histories, run.schedule.draw_at, request.m, rng)


def _sweep_cells(plan: Plan) -> int:
    """Return roughly what a sweep costs, in cells of a long table of independent rows."""
    cells = max(len(plan.table.data), PARAMETER_ROWS) * max(len(plan.table.modelled), 1)
    return cells * (PANEL_COST if plan.table.time is not None else 1)


def _lengthen(
    job: ChainJob,
    histories: list[ChainHistory],
    candidates: list[Schedule],
    request: RunRequest,
    runner: Runner,
    attempt: int,
    may_raise: bool,
) -> Run:
    """Run to each schedule in turn, until the chains converge, stall or need a higher level."""
    needed = 0.0  # sweeps, by the last verdict
    for step, schedule in enumerate(candidates):
        if schedule.sweeps < max(history.sweeps for history in histories):
            continue  # the run that is being resumed went past this length
        draws = frozenset(sweep for later in candidates[step:] for sweep in later.draw_at)
        runner.progress.expect(likely_sweeps(candidates[step:], needed))
        runner.advance(job, attempt, histories, SweepTarget(schedule.sweeps, draws, request.chains))
        run = _judge(job, histories, schedule, attempt)
        needed = schedule.sweeps * run.verdict.shortfall
        mendable = run.verdict.disagreements if request.thin else run.verdict.problems
        if not mendable or (run.filled_levels and may_raise):
            break
        if _has_stalled(job, histories, run, candidates[-1].sweeps):
            return replace(run, verdict=replace(run.verdict, stalled=True))
    return run


def continue_run(
    plan: Plan, request: RunRequest, run: Run, m: int, runner: Runner
) -> tuple[Run, list[Draw]]:
    """Continue a run's chains at the same thinning; return the longer run and m more draws."""
    old, more = run.schedule, math.ceil(m / request.chains)
    job = _job(PaddedTable(plan), run.model, request, run.attempt, runner)
    histories, count = _histories(run), old.draws + more
    # A run that only just passed can fail by chance when it is judged again, and then goes on.
    may_grow = request.thin is None and not run.verdict.problems
    for _ in range(1 + MOST_GROWTHS * may_grow):
        schedule = old._replace(draws=count)
        later = schedule.draw_at[-more:]
        target = SweepTarget(schedule.sweeps, frozenset(later), request.chains)
        runner.advance(job, run.attempt, histories, target)
        if not (longer := _judge(job, histories, schedule, run.attempt)).verdict.problems:
            break
        count = max(count + more, math.ceil(GROWTH * count))
    draws = _tables(job, histories, later, m, np.random.default_rng([request.seed, old.sweeps]))
    posterior = run.posterior + longer.posterior
    return replace(longer, posterior=posterior), draws


def further_draws(
    plan: Plan, request: RunRequest, run: Run, count: int, runner: Runner
) -> tuple[Traces, list[list[Arrays]]]:
    """Continue the chains for about as long as they were judged, and draw each one's parameters."""
    stride = RECORD_EVERY * math.ceil(len(run.traces.sweeps) / count)
    sweeps = [stride * (run.schedule.sweeps // stride + 1 + draw) for draw in range(count)]
    job = _job(PaddedTable(plan), run.model, request, run.attempt, runner)
    histories, target = (
        _histories(run),
        SweepTarget(sweeps[-1], frozenset(sweeps), request.chains),
    )
    runner.advance(job, run.attempt, histories, target)
    values = np.array([[each.records[sweep] for sweep in sweeps] for each in histories])
    parameters = [[each.draws[sweep][2] for sweep in sweeps] for each in histories]
    return Traces(histories[0].labels, np.array(sweeps), values), parameters


def first_sweeps(plan: Plan, request: RunRequest, count: int, runner: Runner) -> list[ChainHistory]:
    """Return the histories of the chains over the first sweeps that `sample` would make."""
    table, histories = PaddedTable(plan), [ChainHistory() for _ in range(request.chains)]
    job = _job(table, plan.resolved, request, 0, runner)
    runner.advance(job, 0, histories, SweepTarget(count, frozenset(), request.chains))
    return histories


def _histories(run: Run) -> list[ChainHistory]:
    sweeps, labels = run.traces.sweeps.tolist(), run.traces.labels
    return [
        ChainHistory(run.schedule.sweeps, state, labels, dict(zip(sweeps, records, strict=True)))
        for state, records in zip(run.states, run.traces.values, strict=True)
    ]


def _job(
    table: PaddedTable, model: Model, request: RunRequest, attempt: int, runner: Runner
) -> ChainJob:
    """Return the work of one attempt, after checking that a local run would fit in memory."""
    if runner.local:
        encoded = table.plan.table
        check_memory(
            encoded,
            model.memory(encoded, table.plan.region),
            min(request.chains, cores()),
            request.m,
        )
    runner.progress.say("Compiling ...")
    seed = np.random.SeedSequence(request.seed, spawn_key=[attempt])
    return ChainJob(table, model, seed, runner.device)


def _judge(
    job: ChainJob, histories: Sequence[ChainHistory], schedule: Schedule, attempt: int
) -> Run:
    """Return the run so far, with its verdict and the truncation levels that are too low."""
    model = job.model
    traces = traces_of(histories, schedule.judged_after)
    means = traces.means()
    thin = schedule.thin if schedule.draws > 1 else None
    verdict = judge(traces, _sampling_variances(job, histories), thin)
    filled_levels = {
        name: mean
        for name, mean in means.get("occupied", {}).items()
        if mean >= FULL * model.truncation[name] > 1
    }
    kept = [sweep for sweep in histories[0].posterior if sweep > schedule.warmup]
    posterior = [history.posterior[sweep] for sweep in kept for history in histories]
    states = [history.state for history in histories]
    return Run(model, schedule, traces, verdict, filled_levels, attempt, states, posterior)


def _sampling_variances(job: ChainJob, histories: Sequence[ChainHistory]) -> Quantities:
    """Return the statistics' complete-data variances: the mean over the chains' latest tables."""
    tables = (job.table.unpack(*history.draws[history.sweeps][:2]) for history in histories)
    by_chain = [job.statistics.sampling_variances(*job.table.completed(*each)) for each in tables]
    return {
        quantity: {label: fmean(each[quantity][label] for each in by_chain) for label in labels}
        for quantity, labels in by_chain[0].items()
    }


def _has_stalled(job: ChainJob, histories: Sequence[ChainHistory], run: Run, most: int) -> bool:
    """Return whether a run that is already long has stopped getting nearer to convergence."""
    sweeps = run.schedule.sweeps
    if not PATIENCE * job.model.first_sweeps <= sweeps < most:
        return False
    traces = traces_of(histories, sweeps // 9, until=sweeps // 3)
    earlier = judge(traces, _sampling_variances(job, histories), None)
    return has_stalled(run.verdict, earlier, most / sweeps)


def _tables(
    job: ChainJob,
    histories: Sequence[ChainHistory],
    sweeps: Sequence[int],
    m: int,
    rng: np.random.Generator,
) -> list[Draw]:
    """Return m draws from these sweeps of the chains.

    The latest come first, so if m is no multiple of the chains it is the earliest that go unused.
    """
    kept = [history.draws[sweep] for sweep in reversed(sweeps) for history in histories]
    postprocess = with_observed_constants(job.model, job.table.real.table)
    return [
        Draw(postprocess(job.table.cells_of(codes, values, rng)), parameters)
        for codes, values, parameters in kept[:m]
    ]

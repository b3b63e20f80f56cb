"""Running a job's chains, for its whole table or for each stratum, to its result."""

import time

from .._engine.chain_history import Draw
from .._engine.executor import Runner
from .._engine.fitted_model import Fit
from .._engine.progress import time_left
from .._engine.run_chains import RunRequest, sample
from .._engine.strata import for_each_stratum, run_requests
from .._plan.advice.summary import describe_plan
from .._plan.job import Job
from .._plan.plan import Plan
from .single_run import SingleRun
from .stratified import Split, Stratified, describe_stratum


def run_job(job: Job, request: RunRequest, runner: Runner) -> SingleRun | Stratified:
    """Return the completed tables and their fitted models. Strata run side by side."""
    if not job.strata:
        return run_plan(job.plan, job.choices, request, runner)
    labels, plans, requests = list(job.strata), job.sampled, run_requests(job, request)
    runner.progress.say(f"Sampling {len(plans):,} strata ...")
    began, rows, finished = time.monotonic(), len(job.plan.table.data), []

    def run_stratum(number: int, stratum_runner: Runner) -> SingleRun:
        plan = plans[number]
        result = run_plan(plan, describe_plan(plan), requests[number], stratum_runner)
        runner.progress.say(describe_stratum(labels[number], result.fit))
        finished.append(len(plan.table.data))
        if (share := sum(finished) / rows) < 1:
            left = time_left((time.monotonic() - began) * (1 / share - 1))
            runner.progress.say(f"{len(finished):,} of {len(plans):,} strata done{left}")
        return result

    table = job.plan.table
    shared = Split(job.by, request.seed, table.kinds, job.choices)
    return Stratified(table.input, shared, for_each_stratum(labels, run_stratum, runner))


def run_plan(plan: Plan, choices: str, request: RunRequest, runner: Runner) -> SingleRun:
    if plan.has_gaps:
        run, draws = sample(plan, request, runner)
    else:
        run, draws = None, [Draw(plan.unsampled(), {})] * request.m
    device = runner.device if runner.local else None
    return SingleRun.of(Fit(plan, request, choices, run, device), draws)

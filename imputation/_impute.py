"""The main job: from a table with gaps to m completed tables."""

import os
import secrets
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from ._core.errors import check_count
from ._core.files import check_output
from ._core.frames import as_frame
from ._engine.cautions import warn_about_kinds, warn_about_size
from ._engine.checkpoint import Checkpoint
from ._engine.executor import Batch, Clock, exiting_on_sigterm
from ._engine.messages import describe_model, describe_plan
from ._engine.plan import FaultBlanking, make_plan
from ._engine.progress import Progress
from ._engine.run_chains import Request
from ._engine.strata import plan_strata, plan_whole
from ._results.audit_record import write_record
from ._results.fitting import fit_plan, fit_strata
from ._results.imputations import Imputations
from ._results.stratified import Split, Stratified
from ._rules.ruleset import Rules
from ._settings.base import Model
from ._settings.fixed_columns import as_names

CHAINS = 4


def impute(
    data: Any,
    model: Model | None = None,
    *,
    m: int = 20,
    kinds: Mapping[Hashable, str] | None = None,
    rules: Rules | str | Iterable[str] | None = None,
    on_violation: str = "error",
    reliability: Mapping[Hashable, float] | None = None,
    by: Any = None,
    seed: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    device: str | None = None,
    record: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Imputations:
    """Fill a table's gaps m times over, with draws from a Bayesian model of the whole table.

    Args:
        data: a pandas or Polars DataFrame, an Arrow table or a NumPy array. It is not modified.
        model: a model's settings, such as `MixedMixture()`. By default it suits the columns.
        m: the number of completed tables.
        kinds: for any column, "continuous", "positive", "semicontinuous", "ordinal", "nominal" or
            "ignore". The other columns' kinds are inferred.
        rules: conditions that every completed row must meet, as `Rules` or a list of strings.
        on_violation: what to do with rows that cannot meet them. "error" stops. "blank" blanks
            the fewest cells that let each row pass, imputes them, and lists them in `changes`.
        reliability: for "blank", the cost of blanking a cell of each column; 1 by default.
        by: one or more columns, each of whose strata is imputed by itself.
        seed: the same seed gives the same tables. By default one is drawn, and reported.
        chains: the number of chains; four by default.
        warmup: the sweeps of each chain before its draws. By default, until the chains agree.
        thin: the sweeps between a chain's draws. By default, no fewer than they stay correlated.
        checkpoint: a folder in which the run is kept as it goes, and from which it resumes.
        executor: where the chains run, such as Dask's `client.get_executor()`; here by default.
        device: "cpu", "gpu", or some of those, as in "gpu:0,1". By default it is JAX's choice.
        record: a JSON file for the settings, seed, versions, devices, timings and verdict.
        progress: whether to report the choices and the progress on standard error.

    Raises:
        DataError: if the table cannot be modelled.
        RuleError: if a rule does not fit the table, or the model cannot enforce it.
        ViolationError: if rows cannot meet the rules. It is both of the above.
        CheckpointError: if the folder is another job's, damaged, in use or cannot be written.
        SamplingError: if a chain reaches a value that is not finite.

    Warns:
        ConvergenceWarning: if the chains have not converged.
    """
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be settings such as imputax.MixedMixture(), not {model!r}")
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}; for Dask, pass "
            "client.get_executor()"
        )
    request = Request(
        m=check_count("m", m),
        seed=secrets.randbits(32) if seed is None else check_count("seed", seed, 0),
        chains=CHAINS if chains is None else check_count("chains", chains),
        warmup=None if warmup is None else check_count("warmup", warmup, 0),
        thin=None if thin is None else check_count("thin", thin),
    )
    rules = rules if isinstance(rules, Rules) else Rules(() if rules is None else rules)
    data, by, clock = as_frame(data).copy(), as_names(() if by is None else by, "by"), Clock()
    if record is not None:
        check_output(Path(record), [])

    with ExitStack() as stack:
        folder = None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint))
        if folder:
            stack.enter_context(exiting_on_sigterm())
            if seed is None and (earlier := folder.seed()) is not None:
                request = replace(request, seed=earlier)
        batch = stack.enter_context(Batch(Progress(progress), executor, device, folder))
        editing = FaultBlanking.of(on_violation, reliability, request.seed)
        planner = partial(plan_whole, by) if by else make_plan
        plan = planner(data, model, kinds, rules._rules, editing)
        settings = asdict(request) | {
            "model": model and describe_model(model),
            "kinds": {str(name): kind for name, kind in (kinds or {}).items()},
            "rules": list(rules),
            "on_violation": on_violation,
            "reliability": {str(name): float(own) for name, own in (reliability or {}).items()},
            "by": list(map(str, by)),
        }
        strata = plan_strata(plan, by) if by else {}
        if folder:
            folder.begin(data, settings, batch.devices[0].split(":")[0])
        batch.progress.say(choices := describe_plan(plan))
        warn_about_kinds(plan)
        if not by:
            warn_about_size(plan.table)
        clock.lap("planning")
        if by:
            own_kinds = {column.name: column.choice.kind for column in plan.table.columns}
            shared = Split(tuple(by), request.seed, own_kinds, choices)
            result: Imputations = Stratified(data, shared, fit_strata(strata, request, batch))
        else:
            result = fit_plan(plan, choices, request, batch)
        clock.lap("running")
        batch.progress.say(result._outcome())
    if record is not None:
        seconds = clock.seconds | {"compiling": sum(batch.compiling)}
        write_record(Path(record), result, settings, batch.devices, seconds)
    result._warn()
    return result

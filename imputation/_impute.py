"""The main job: from a table with gaps to m completed tables."""

import secrets
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from imputax._encoding import Encoding
from imputax._errors import check_count, listing, warn
from imputax._fit import Fit
from imputax._frames import as_frame
from imputax._kinds import LOST_SPIKE
from imputax._model import Model
from imputax._plan import Editing, make_plan
from imputax._progress import Progress
from imputax._recorder import Draw
from imputax._result import Imputations
from imputax._rules import Rules
from imputax._run import Request, sample
from imputax._summary import describe_plan, warn_about_run

CHAINS = 4
FEW_ROWS = 30


def impute(
    data: Any,
    model: Model | None = None,
    *,
    m: int = 20,
    kinds: Mapping[Hashable, str] | None = None,
    rules: Rules | str | Iterable[str] | None = None,
    on_violation: str = "error",
    reliability: Mapping[Hashable, float] | None = None,
    seed: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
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
        seed: the same seed gives the same tables. By default one is drawn, and reported.
        chains: the number of chains; four by default.
        warmup: the sweeps of each chain before its draws. By default, until the chains agree.
        thin: the sweeps between a chain's draws. By default, no fewer than they stay correlated.
        progress: whether to report the choices and the progress on standard error.

    Raises:
        DataError: if the table cannot be modelled.
        RuleError: if a rule does not fit the table, or the model cannot enforce it.
        ViolationError: if rows cannot meet the rules. It is both of the above.
        SamplingError: if a chain reaches a value that is not finite.

    Warns:
        ConvergenceWarning: if the chains have not converged.
    """
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be settings such as imputax.MixedMixture(), not {model!r}")
    request = Request(
        m=check_count("m", m),
        seed=secrets.randbits(32) if seed is None else check_count("seed", seed, 0),
        chains=CHAINS if chains is None else check_count("chains", chains),
        warmup=None if warmup is None else check_count("warmup", warmup, 0),
        thin=None if thin is None else check_count("thin", thin),
    )
    editing = Editing.of(on_violation, reliability, request.seed)
    parsed = (rules if isinstance(rules, Rules) else Rules(() if rules is None else rules))._rules
    plan = make_plan(as_frame(data).copy(), model, kinds, parsed, editing)
    table = plan.table

    with Progress(progress) as report:
        report.say(choices := describe_plan(plan))
        _warn_about(table)
        if any(len(column.gaps) for column in table.modelled):
            run, draws = sample(plan, request, report)
        else:
            run, draws = None, [Draw(plan.unsampled(), {})] * request.m
        fit = Fit(plan, request, choices, run)
        report.say(fit.outcome)
    if run:
        warn_about_run(run)
    return Imputations._checked(plan, draws, fit)


def _warn_about(table: Encoding) -> None:
    choices = [(column.name, column.choice) for column in table.columns if len(column.gaps)]
    for name, choice in choices:
        if choice.kind == "ignore" and not choice.declared:
            warn(
                f"column {name!r} is passed through as {choice.reason}, so its gaps stay; "
                "declare its kind to impute it, or declare it 'ignore'"
            )
        if choice.reason == LOST_SPIKE:
            warn(
                f"NormalMixture has no spike at zero, so {name!r} is imputed as continuous and its "
                "share of zeros may fall; declare it 'continuous' to accept that"
            )
    rows, columns = len(table.data), len(table.modelled)
    gappy = [column for column in table.modelled if len(column.gaps)]
    if gappy and rows < max(FEW_ROWS, columns):
        warn(f"with {rows} rows for {columns} modelled columns, the prior dominates the data")
    elif scant := [column.name for column in gappy if rows - len(column.gaps) < FEW_ROWS / 3]:
        warn(f"hardly any value of {listing(scant)} is observed, so the prior dominates the data")

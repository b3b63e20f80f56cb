"""Drawing some columns of a fitted table afresh, given its other columns."""

from collections.abc import Hashable, Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from imputax.samplers._core.chains import Chains, SamplingError, double_precision, settled
from imputax.samplers._core.kernel import named

from .._core.errors import DataError, listing
from .._core.series import as_amounts, holds_numbers, is_missing
from .._plan.new_rows import plan_blanked, plan_completed
from .._plan.plan import Plan, leaving_blank
from .._regions.mixed.circuit import MixedRules
from .._rules.skips import Routing
from .._rules.tree import names
from .chain_history import Draw
from .fitted_model import Fit
from .padding import kernel_for_new_rows

LEAST_SHARING = 5  # rows, with which a column's extreme value discloses no one's
MOST_REDRAWS = 20


def synthesizable(plan: Plan) -> dict[Hashable, str]:
    """Return each column of the input with why it cannot be drawn afresh; nothing if it can."""
    table, model = plan.table, plan.resolved._as_given()
    fixed = {*plan.model.given, *(table.design._columns if table.design else ())}
    shared, reasons = model.shared(table), {}
    for column in (each for each in table.columns if not each.choice.helper):
        variable = table.variable_of(column.name)
        if column.choice.derived:
            reason = "it is derived, and follows the columns from which it is computed"
        elif column.name in fixed:
            reason = "the model conditions on it"
        elif variable.name in shared:
            reason = "it has one value for each cluster"
        else:
            reason = "" if variable in table.modelled else f"it is {column.describe()}"
        reasons[column.name] = reason
    return reasons


def with_dependents(plan: Plan, columns: Sequence[Hashable]) -> list[Hashable]:
    """Add a set's other dummies, and the derived columns. Refuse what the rest would reveal."""
    table, routing = plan.table, Routing(plan.rules)
    drawn = [part.name for name in columns for part in table.variable_of(name).parts]
    tied = (table.by_name[name].choice.tied_set for name in list(drawn))
    drawn += [name for each in tied if each for name in each.columns]
    texts, derivations = {*map(str, drawn)}, table.derivations
    if plan.left_blank and (revealed := sorted(texts.intersection(plan.blanked_by))):
        raise DataError(
            f"the cells that are left blank would reveal {listing(revealed)}; state a skip in "
            "place of leave_blank, and synthesize its follow-up too"
        )
    for follow_up, conditions in routing.conditions.items():
        filters = texts.intersection(name for tree in conditions for name in names(tree))
        if filters and follow_up not in texts:
            raise DataError(
                f"the blanks of {follow_up!r} would reveal {listing(filters)}, which decides "
                "whether it is asked; synthesize it too"
            )
    compiled = MixedRules(table, plan.rules, routing) if table.numeric else None
    lines = [line[:-3] for each in compiled.balances.values() for line in each] if compiled else []
    is_drawn = np.array([each.name in drawn for each in table.numeric], bool)
    if lines and is_drawn.any():
        balances = np.array(lines)[:, is_drawn]
        is_fixed = np.diag(np.linalg.pinv(balances) @ balances) > 1 - 1e-9
        amounts = np.array([each.name for each in table.numeric], object)[is_drawn]
        if revealed := amounts[is_fixed].tolist():
            raise DataError(
                f"the balances give {listing(revealed)} from columns that are kept, so it would "
                "come back as it is; synthesize its total or another part too"
            )
    derived = [name for name in derivations.by_name if {*derivations.inputs(name)} & {*drawn}]
    return list(dict.fromkeys([*drawn, *derived]))


def parameters_given(
    fit: Fit, completed: pd.DataFrame, draw: Draw, count: int, seed: Sequence[int]
) -> Iterator[Draw]:
    """Yield draws of the parameters given one completed table, from a chain on that table.

    The parameters behind the table are the first, and need no burn-in.
    """
    run, _ = fit.posterior()
    yield draw
    plan, seeds = (
        plan_completed(fit.plan, completed),
        np.random.SeedSequence(seed).spawn(2),
    )
    settling, kernel = (kernel_for_new_rows(plan, run.model, fit.plan.sizes) for _ in seeds)
    with double_precision():
        state = named(settled(settling, draw.parameters, seeds[0].generate_state(4)))
        chains = Chains(kernel, seeds[1], {0: state}, jax.local_devices()[0])
    for number in range(1, count):
        with double_precision():
            chains.advance((number - 1) * run.schedule.thin, number * run.schedule.thin)
            parameters = kernel._parameters(chains.states[0])
        yield Draw({}, parameters)


def plan_synthesis(fit: Fit, completed: pd.DataFrame, columns: Sequence[Hashable]) -> Plan:
    """Return the plan in which these columns of a completed table are all gaps."""
    plan = plan_blanked(fit.plan, completed, np.arange(len(completed)), {}, columns)
    return leaving_blank(plan, fit.plan.left_blank)


def refuse_copies(
    real: pd.DataFrame, tables: Sequence[pd.DataFrame], columns: Sequence[Hashable]
) -> None:
    """Refuse a column that every table gives back as it is, since rules fix it from kept ones."""
    for name in columns:
        seen = ~is_missing(real[name])
        cells = real[name].to_numpy()[seen]
        is_copied = all(each[name][seen].astype(object).tolist() == [*cells] for each in tables)
        if (
            is_copied
            and len(cells) - max(pd.Series(cells).value_counts(), default=0) >= LEAST_SHARING
        ):
            raise DataError(
                f"the columns that are kept give {name!r} back as it is; synthesize those too"
            )


def refuse_lone_constants(plan: Plan, columns: Sequence[Hashable]) -> None:
    """Refuse a column that a stratum cannot model, and whose one value there few rows hold."""
    reasons = synthesizable(plan)
    for name in filter(reasons.__getitem__, columns):
        if (
            name not in plan.table.derivations.by_name
            and 0 < plan.table.data[name].count() < LEAST_SHARING
        ):
            raise DataError(
                f"a stratum has too few values of {name!r} to draw others; merge it with another"
            )


def rare_extremes(data: pd.DataFrame, columns: Sequence[Hashable]) -> dict[Hashable, list[float]]:
    """Return each numeric column's least and greatest values, where few rows share them."""
    extremes = {}
    for name in filter(lambda name: holds_numbers(data[name]), columns):
        values, counts = np.unique(as_amounts(data[name].dropna()), return_counts=True)
        if len(values) > 2:
            extremes[name] = [values[end] for end in (0, -1) if counts[end] < LEAST_SHARING]
    return extremes


def without_extremes(
    tables: Iterator[pd.DataFrame], extremes: dict[Hashable, list[float]]
) -> pd.DataFrame:
    """Return the first table, in which a row with an extreme value is that of a later one."""
    table = next(tables)
    for _ in range(MOST_REDRAWS):
        hits = {name: np.isin(as_amounts(table[name]), ends) for name, ends in extremes.items()}
        if not (is_hit := np.any([*hits.values()], 0)).any():
            return table
        rows = np.arange(len(table))
        table = pd.concat([table, next(tables)]).iloc[rows + len(rows) * is_hit]
    raise SamplingError(
        f"the kept columns force {listing(name for name in hits if hits[name].any())} to a real "
        "extreme value in some row; synthesize more columns"
    )

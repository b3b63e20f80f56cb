"""Which columns can be drawn afresh, which must be drawn with them, and what would reveal them."""

from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._core.series import blank
from ..._plan.plan import Plan
from ..._regions.mixed.circuit import MixedRules
from ..._rules.skips import Routing
from ..._rules.tree import names
from ..._settings.classifications import shared_variables
from ..._settings.multilevel.groups import Group, memberships
from .extremes import LEAST_SHARING


def synthesizable(plan: Plan, real: Collection[Hashable]) -> dict[Hashable, str]:
    """Return each column of the input with why it cannot be drawn afresh; nothing if it can.

    The `real` columns are those that are to be released in any case.
    """
    table, lasting = plan.table, lasting_groups(plan, real)
    design = table.design._columns if table.design else {}
    may_be_shared, reasons = {*plan.model.given, *shared_columns(plan)}, {}
    for column in (each for each in table.columns if not each.choice.helper):
        name = column.name
        if column.choice.derived or column.choice.lagged:
            reason = "it is derived, and follows the columns from which it is computed"
        elif name in design:
            reason = f"it holds {design[name]}"
        elif name in table.structure:
            reason = "it is a group or the time, by which the rows are laid out"
        elif table.variable_of(name) not in table.modelled:
            reason = f"it is {column.describe()}"
        elif name in may_be_shared and (groups := constant_within(plan, name, lasting)):
            reason = f"it has one value for each real cluster of {listing(groups[0].columns)}"
        else:
            reason = ""
        reasons[name] = reason
    return reasons


def groups_of(plan: Plan) -> list[Group]:
    """Return the classifications of the rows: the model's own, and the table's groups."""
    return [*plan.model.classifications, *(Group([name]) for name in plan.table.groups)]


def computed_from(plan: Plan) -> dict[Hashable, set[Hashable]]:
    """Return each derived column, lagged or not, with the underived ones that it rests on."""
    derivations, lags = plan.table.derivations, plan.table.lags
    inputs = {name: {*derivations.inputs(name)} for name in derivations.by_name}
    return inputs | {
        name: {each for source in lags.sources(name) for each in inputs.get(source, [source])}
        for name in lags.by_name
    }


def shared_columns(plan: Plan) -> list[Hashable]:
    """Return the columns that the model draws once for each cluster, and not for each row."""
    table = plan.table
    variables = shared_variables(plan.resolved, table)
    return [part.name for name in variables for part in table.by_name[name].parts]


def lasting_groups(plan: Plan, real: Collection[Hashable]) -> list[Group]:
    """Return the groups whose real ids are needed: by the release, a rule or a derived column."""
    table = plan.table
    in_rules = (table.by_text[name].name for rule in plan.rules for name in names(rule.tree))
    needed = {*real, *table.helpers, *in_rules, *table.derivations.inputs()}
    return [group for group in groups_of(plan) if needed.intersection(group.columns)]


def constant_within(plan: Plan, name: Hashable, groups: Sequence[Group]) -> list[Group]:
    """Return the groups in each of whose clusters a column has just one observed value."""
    column, data = plan.table.by_name[name], plan.table.data
    cells = pd.Series(blank(column.source, column.gaps).array)
    return [
        group
        for group in groups
        if len(group.columns) == 1
        and cells.groupby(memberships(group, data)[0][:, 0]).nunique().max() == 1
    ]


def with_dependents(plan: Plan, columns: Sequence[Hashable]) -> list[Hashable]:
    """Add the other dummies of a one-hot set, and the columns that are derived from any of these.

    Refuse an amount that the balances give from the columns that are not drawn.
    """
    table, routing = plan.table, Routing(plan.rules)
    drawn = [part.name for name in columns for part in table.variable_of(name).parts]
    tied = [table.by_name[name].choice.tied_set for name in drawn]
    drawn += [name for each in tied if each for name in each.columns]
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
    derived = [name for name, inputs in computed_from(plan).items() if inputs & {*drawn}]
    return list(dict.fromkeys([*drawn, *derived]))


def refuse_telling_blanks(
    plan: Plan, drawn: Collection[Hashable], real: Collection[Hashable]
) -> None:
    """Refuse a release whose blank cells would show the values of a column that is not real."""
    table, shown, synthetic = plan.table, {*map(str, real)}, {*map(str, drawn)}

    def withheld(texts: Iterable[str]) -> set[str]:
        """Return those of these columns that vary, and whose real values are not released."""
        varying = (t for t in texts if table.by_text[t].source.nunique(dropna=False) > 1)
        return {*varying} - shown

    is_released = any(name in (*drawn, *real) for name in plan.left_blank)
    if is_released and (revealed := sorted(withheld(plan.blanked_by))):
        raise DataError(
            f"the cells that are left blank would reveal {listing(revealed)}; keep it, or state a "
            "skip in place of leave_blank and synthesize its follow-up too"
        )
    for follow_up, conditions in Routing(plan.rules).conditions.items():
        filters = withheld(name for tree in conditions for name in names(tree))
        # A synthetic follow-up is blank where a synthetic filter says, which shows nothing.
        revealed = sorted(filters - synthetic if follow_up in synthetic else filters)
        if revealed and follow_up in shown | synthetic:
            raise DataError(
                f"the blanks of {follow_up!r} would reveal {listing(revealed)}, which decides "
                "whether it is asked; synthesize both, or keep both"
            )


def refuse_lone_constants(plan: Plan, columns: Sequence[Hashable]) -> None:
    """Refuse columns that a stratum does not model, if their real cells would then stand out.

    They do not if there are none, or if enough rows hold one value that fills all the gaps.
    """
    table = plan.table
    for name in columns:
        column = table.by_name[name]
        observed = len(table.data) - len(column.gaps)
        keeps_gaps = name in plan.left_blank or (len(column.gaps) and column not in table.filled)
        if observed and (observed < LEAST_SHARING or keeps_gaps):
            raise DataError(
                f"a stratum has too few values of {name!r} to draw others; merge it with another"
            )

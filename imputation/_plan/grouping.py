"""Settling a table's groups, time and constants, and recording them in its columns' choices."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from .._core.errors import DataError, listing, warn
from .._core.series import holds_numbers, is_missing
from .._facts.facts import Facts
from .._facts.panel import Panel, previous_in, required_order, unit_last
from .._rules.skips import Routing
from .._settings.base import Model
from .._settings.features import Feature
from .._settings.support import require
from .._table.encoding import Encoding
from .._table.inference.constants import codes_of, find_constants
from .._table.kinds import GROUP, NUMERIC, UNBOUNDED, Choice, Kinds, choose_kinds, kind_of
from .._table.panel import unit_codes
from .correcting.lagged_values import LaggedValues, read_lags
from .finding_groups import find_panel, variables_in
from .plan import Plan
from .request import Request


def with_declared_groups(request: Request) -> Request:
    """Return the request with the columns of the kind "group" among its groups."""
    kinds = request.kinds if isinstance(request.kinds, Mapping) else {}
    declared = [name for name, kind in kinds.items() if isinstance(kind, str) and kind == GROUP]
    if not declared:
        return request
    return request._replace(
        groups=tuple(dict.fromkeys([*(request.groups or ()), *declared])),
        kinds={name: kind for name, kind in kinds.items() if name not in declared},
    )


def settle_panel(data: pd.DataFrame, request: Request, facts: Facts, kinds: Kinds) -> Panel:
    """Return the groups and the time of a table whose dates are in days, with its constants."""
    _check_roles(data, request, facts, kinds)
    panel = find_panel(data, request, facts, kinds)
    panel = panel._replace(groups=unit_last(data, panel.groups, panel.time))
    if (time := panel.time) is not None:
        order = required_order(data[time], unit_codes(data, panel.groups), kinds)
        panel = panel._replace(order=order)
    return _with_constants(data, panel, facts, kinds)


def _check_roles(data: pd.DataFrame, request: Request, facts: Facts, kinds: Kinds) -> None:
    """Refuse named groups or a time that the model cannot take, or that have another role."""
    groups, times = request.groups or (), request.time or ()
    if not (named := (*groups, *times)):
        return
    if request.model:
        require(request.model, Feature.GROUPS, listing(named), "leave out groups and time")
    own = request.analysis.groups if request.analysis else None
    if own is not None:
        raise DataError(
            f"the analysis has groups of its own, by {own!r}, so it takes no others and no time; "
            "name the groups either in the analysis or in impute"
        )
    if read := [name for name in groups if name in variables_in(data, request, facts)]:
        raise DataError(
            f"{read[0]!r} is a group, so no rule or analysis can read it; take it out of one, or "
            "let them read a copy of it"
        )
    for name in named:
        role, kind = "a group" if name in groups else "the time", kind_of(kinds.get(name))
        if name in request.by or name in facts.derivations.by_name or name in facts.lagged:
            other = "in by" if name in request.by else "derived"
            raise DataError(f"{name!r} is {role}, so it cannot be {other} too")
        if kind and (kind == "ignore") != (name in groups):
            raise DataError(f"{name!r} is {role}, so it cannot be {kind!r}; take it out of kinds")
        if (count := codes_of(data[name]).max() + 1) == 1:
            raise DataError(f"{name!r} cannot be {role}, since all the rows have one value of it")
        if name in groups and count == len(data):
            raise DataError(f"{name!r} cannot be a group, since no two rows share a value of it")


def _with_constants(data: pd.DataFrame, panel: Panel, facts: Facts, kinds: Kinds) -> Panel:
    """Find the constants. The gaps of a follow-up or a censored column differ by row."""
    if not panel.groups:
        return panel
    follow_ups = Routing(facts.rules).conditions
    others = {
        *panel.columns,
        *facts.derivations.by_name,
        *facts.lagged,
        *(e.column for e in facts.interval_ends),
    }
    others |= {written.name for written in facts.dates.values()}
    columns = {
        name: codes_of(column)
        for name, column in data.items()
        if name not in others and str(name) not in follow_ups and kinds.get(name) != "ignore"
    }
    constants = find_constants(columns, {name: codes_of(data[name]) for name in panel.groups})
    varying = {name: codes for name, codes in columns.items() if name not in constants}
    times = {name: codes_of(data[name]) for name in panel.columns[len(panel.groups) :]}
    return panel._replace(constants=constants, by_period=find_constants(varying, times))


def panel_kinds(rows: pd.DataFrame, panel: Panel, kinds: Kinds) -> dict[Hashable, Choice]:
    """Return the kinds of the groups, and of a time or constants that would be mistaken."""
    found = {
        name: Choice(
            "ignore", panel.reasons.get(name, ""), name not in panel.reasons, group_rank=rank
        )
        for rank, name in enumerate(panel.groups, 1)
    }
    for name, group in panel.constants.items():
        if name not in kinds and holds_numbers(rows[name]):
            # Its repeats would look like a few levels, or like heaps at its ends.
            once = rows[[name, group]].dropna().drop_duplicates(group)[name]
            if (choice := _inferred(once)).kind in NUMERIC:
                found[name] = choice._replace(is_repeated=True)
    if panel.time is None:
        return found
    declared = kinds.get(panel.time)
    if panel.order and not isinstance(declared, Choice):
        found[panel.time] = Choice(declared or "ordinal", "", bool(declared), order=panel.order)
    elif not declared and _inferred(rows[panel.time]).kind == "ignore":  # as a row number is
        found[panel.time] = Choice("continuous", bounds=UNBOUNDED)
    return found


def _inferred(column: pd.Series) -> Choice:
    return choose_kinds(column.to_frame(), [is_missing(column)], {}, {}, ())[0]


def with_panel(table: Encoding, panel: Panel) -> Encoding:
    """Return the table with its time and its constants marked."""
    if not panel.columns:
        return table
    columns = []
    for column in table.columns:
        constants = tuple(n for n, group in panel.constants.items() if group == column.name)
        choice = column.choice._replace(is_time=column.name == panel.time, constants=constants)
        if choice.is_time:
            choice = choice._replace(reason=panel.reasons.get(column.name, ""))
        columns.append(replace(column, choice=choice))
    return Encoding(table.data, columns)


def forgo_groups(panel: Panel, model: Model, reason: str) -> None:
    """Refuse named groups, and warn of found ones, where the default must be a model without."""
    chosen = (
        f"{type(model).__name__} is chosen, since {reason}, but it takes rows to be independent"
    )
    if named := [name for name in panel.columns if name not in panel.reasons]:
        raise DataError(f"{chosen} and cannot model {listing(named)}; leave out groups and time")
    warn(
        f"{chosen}, though those of one {panel.groups[-1]!r} are alike. Differences between "
        "such groups may shrink; pass groups=[] to accept that"
    )


def check_structure_unchanged(plan: Plan) -> None:
    """Refuse to blank a group's label or a time."""
    if len(changes := plan.changes[plan.changes.column.isin(plan.table.structure)]):
        raise DataError(
            f"the rules would blank {listing(changes.column.unique())} in rows "
            f"{listing(changes.row)}, but groups and times are never imputed; correct those rows"
        )


def lags_of(
    data: pd.DataFrame, request: Request, facts: Facts
) -> tuple[Facts, LaggedValues | None]:
    """Return the facts with their lagged columns, and what the recorded ones say of the table."""
    if not facts.lagged:
        return facts, None
    previous = previous_in(data, facts.panel)
    for name in (name for name in request.by if name in data):
        if ((codes := codes_of(data[name]))[previous] != codes)[previous >= 0].any():
            raise DataError(f"a lag cannot reach from one stratum of {name!r} into another")
    lags = read_lags(facts.lagged, data, facts.derivations, previous)
    values = LaggedValues(data, lags, facts.derivations, previous, bool(request.blanking))
    return facts._replace(lags=lags), values

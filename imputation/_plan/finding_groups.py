"""Finding the groups and the time that a request leaves open."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.errors import listing
from .._facts.facts import Facts
from .._facts.panel import Panel, time_order, unit_last
from .._rules.tree import names
from .._settings.features import Feature
from .._table.inference.constants import codes_of
from .._table.inference.groups import GroupSearch
from .._table.kinds import Kinds
from .._table.limits import MOST_COLUMNS
from .._table.panel import unit_codes
from .request import Request


def find_panel(data: pd.DataFrame, request: Request, facts: Facts, kinds: Kinds) -> Panel:
    """Return the named groups and time, with any that the values show where none was named."""
    groups, times = request.groups or (), request.time or ()
    reasons: dict[Hashable, str] = {}
    is_open = request.groups is None or (groups and request.time is None)
    if not (is_open and _may_have_groups(data, request)):
        return Panel(groups, times[0] if times else None)
    design = facts.design._columns if facts.design else {}
    clusters = facts.design.clusters if facts.design else None
    by = [name for name in request.by if name in data]
    unused = {*by, *facts.derivations.by_name, *facts.lagged, *design} - {clusters}
    unused |= {name for end in facts.interval_ends for name in end.limit_columns}
    unused |= {written.name for written in facts.dates.values()}
    strata = np.zeros(len(data), int)
    for name in by:
        strata = pd.factorize(strata * (len(data) + 1) + codes_of(data[name]))[0]
    search = GroupSearch(data, kinds, facts.dates, unused, strata)

    if request.groups is None:
        taken = {*unused, *kinds, *times, *facts.derivations.inputs()}
        taken |= variables_in(data, request, facts)
        found = search.groups([name for name in data if name not in taken], request.time)
        groups = tuple(found)
        for name, (alike, correlation) in found.items():
            reasons[name] = f"the intraclass correlation of {alike!r} is about {correlation:.2f}"
    if request.time is None:
        for unit in reversed(unit_last(data, groups, None)):
            units = unit_codes(data, [unit])
            ordering = [
                name
                for name in search.times_of(unit, units)
                if name not in groups and time_order(data[name], units, kinds) is not None
            ]
            if times := tuple(ordering[:1]):
                reasons[times[0]] = f"{listing(ordering[1:])} could be too" * bool(ordering[1:])
                break
    # A design's clusters have their effects already, and are needed here only as the units.
    if request.groups is None and not (
        times and clusters in unit_last(data, groups, times[0])[-1:]
    ):
        groups = tuple(name for name in groups if name != clusters)
    return Panel(groups, times[0] if times else None, reasons=reasons)


def _may_have_groups(data: pd.DataFrame, request: Request) -> bool:
    """Return whether the model could take groups, and the analysis has none of its own."""
    is_able = request.model is None or Feature.GROUPS in request.model.supports
    has_own = request.analysis and request.analysis.groups is not None
    return is_able and not has_own and len(data.columns) <= MOST_COLUMNS


def variables_in(data: pd.DataFrame, request: Request, facts: Facts) -> set[Hashable]:
    """Return the columns that a rule or the analysis reads, and that must so be modelled."""
    in_rules = {name for rule in facts.rules for name in names(rule.tree)}
    read = {name for name in data if str(name) in in_rules}
    if analysis := request.analysis:
        read.update(
            analysis._parsed([*dict.fromkeys([*data, *facts.derivations.by_name])]).columns.values()
        )
    return read

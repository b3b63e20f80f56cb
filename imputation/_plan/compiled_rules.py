"""Compiling a table's rules and limits for its model, which must support all that they need."""

from collections.abc import Sequence

from .._core.errors import RuleError, listing
from .._regions.base import Region
from .._regions.linear.system import is_linear
from .._regions.ruled_columns import RuledColumns
from .._rules.tree import Rule, naming
from .._settings.base import Model
from .._settings.features import Feature
from .._settings.support import require
from .._table.encoding import Encoding


def region_of(model: Model, table: Encoding, rules: Sequence[Rule]) -> Region | None:
    """Compile the rules, and any limits that intervals and derived columns put on the gaps."""
    for limit in table.limits:
        if limit.name in table.intervals:
            require(model, Feature.INTERVALS, repr(limit.name))
        else:
            rows = listing(table.data.index[limit.rows])
            case = f"{listing(limit.unknowns)} in rows {rows}"
            require(model, Feature.DERIVED, case, f"leave {limit.name!r} out of derived")
    for rule in rules:
        with naming(rule):
            require(model, Feature.RULES, error=RuleError)
            if Feature.CONDITIONS not in model.supports and not is_linear(rule):
                require(model, Feature.CONDITIONS, error=RuleError)
    if not table.limits:
        region = model.region(table, rules) if rules else None
    elif Feature.DERIVED in model.supports:
        region = RuledColumns(table.origin, rules).like(table)
    else:
        region = model.region(table.origin, rules).like(table)
    for rule in region.balance_rules if region else ():
        with naming(rule):
            way_out = "leave the total out and derive it from its parts"
            require(model, Feature.BALANCES, way_out=way_out, error=RuleError)
    return region


def with_room_for_rules(
    model: Model, table: Encoding, rules: Sequence[Rule]
) -> tuple[Encoding, Region | None]:
    """Return the table with inferred bounds widened where the rules force it, and its region."""
    region = region_of(model, table, rules)
    if region and (ends := region.wider_ends()):
        table = table.with_ends(ends)
        region = region_of(model, table, rules)
    return table, region

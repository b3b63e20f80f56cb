"""A table's groups and time in words."""

from ..._core.errors import counted, listing
from ..._table.columns import Column
from ..._table.encoding import Encoding
from ..._table.inference.constants import codes_of
from ..._table.inference.nests import fixes
from ..._table.inference.times import tied_rows
from ..._table.panel import unit_codes


def describe_role(table: Encoding, column: Column, remark: str) -> str:
    """Return a column's remark in the summary, with what it is to the groups."""
    if column.name in table.groups:
        labels = counted(codes_of(column.source).max() + 1, "label")
        return "; ".join(filter(None, [labels, column.choice.reason]))
    if column.name == table.time:
        return ", ".join(filter(None, ["the time", remark]))
    variable = table.variable_of(column.name).name
    if variable in table.constants:
        return ", ".join(
            filter(None, [remark, f"one value for each {table.constants[variable]!r}"])
        )
    return remark


def describe_panel(table: Encoding) -> list[str]:
    """Return sentences on how the rows are grouped and ordered."""
    groups, time, sentences = table.groups, table.time, []
    if groups:
        order = f"ordered within each {groups[-1]!r} by {time!r}"
        order = "have no time" if time is None else order
        sentences.append(f"The rows are grouped by {listing(groups)}, and {order}.")
    elif time is not None:
        sentences.append(f"The rows are one series, ordered by {time!r}.")
    if not all(table.by_name[name].choice.declared for name in groups):
        sentences.append("The values show that; to overrule it, pass groups and time.")
    if table.times is not None:
        tied = tied_rows(unit_codes(table.data, groups), table.times).sum()
        within = f" of the same {groups[-1]!r}" if groups else ""
        rows = counted(tied, "row repeats", "rows repeat")
        sentences += [f"{rows} the time of another{within}."] if tied else []
    return [" ".join(sentences)] if sentences else []


def cautions_about_units(table: Encoding) -> list[str]:
    """Warn if the units' labels seem to start again within another group."""
    if table.times is None or not table.groups[1:]:
        return []
    *others, unit = table.groups
    units = codes_of(table.data[unit])
    if tied_rows(units, table.times).any():
        for name in others:
            outer = codes_of(table.data[name])
            pairs = units * (outer.max() + 1) + outer
            if not fixes(units, outer) and not tied_rows(pairs, table.times).any():
                return [
                    f"one {unit!r} is seen with several {name!r} at one time, so the two are taken "
                    "to be crossed. If the labels of one start again in each of the other, make "
                    "them unique"
                ]
    return []

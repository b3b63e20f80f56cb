"""A plan in words."""

import dataclasses
from typing import Any, cast

from ..._core.attrs import NOTES
from ..._core.errors import counted, listing
from ..._core.series import as_amounts
from ..._settings.base import Model
from ..._settings.features import Feature
from ..._table.columns import Column, Constant
from ..._table.encoding import Encoding
from ..._table.helpers import IntervalEnd, Season, Written
from ..._table.inference.wild_values import minute_values
from ..._table.kinds import GROUP
from ..plan import Plan
from .panel_summary import describe_panel, describe_role


def describe_plan(plan: Plan, reason: str = "") -> str:
    """Return each column's kind, and what is to be said of the rules, model and blanked cells.

    `reason` is why the model was chosen, if the user named none.
    """
    lines = [_describe_table(plan, Feature.MARGINS not in plan.model.supports)]
    lines += describe_panel(plan.table)
    lines += [variable.remark() for variable in plan.table.one_hot]
    lines += _describe_nests(plan.table)
    lines += [f"{sentence}." for sentence in describe_wild_values(plan)]
    if solved := sum(map(len, plan.solved.values())):
        where = listing(plan.solved)
        gaps = counted(solved, f"more gap in {where} follows", f"more gaps in {where} follow")
        lines.append(f"{gaps} from other {'cells' if plan.table.groups else 'columns'}.")
    if staying := sum(map(len, plan.left_blank.values())):
        gaps = counted(staying, "gap is", "gaps are")
        lines.append(f"{gaps} left blank, in {listing(plan.left_blank)}.")
    lines += filter(None, [plan.region.describe()] if plan.region else [])
    if reason and plan.has_gaps:
        lines.append(f"{type(plan.model).__name__} is chosen, since {reason}.")
    lines += plan.resolved.remarks(plan.table)
    if len(plan.changes):
        cells = counted(len(plan.changes), "observed cell")
        rows = counted(plan.changes.position.nunique(), "faulty row")
        fate = "blanked" if plan.editing is None else "suspect, and the chain finds the wrong ones"
        lines.append(f"{cells} in {rows} {'is' if len(plan.changes) == 1 else 'are'} {fate}.")
    return "\n".join(lines)


def _describe_nests(table: Encoding) -> list[str]:
    """Return a sentence on each column whose levels fix another's."""
    return [
        f"{column.name!r} fixes {listing(fixed, 12)}, and {keeper} keeps that."
        for column in table.categorical
        for fixed, keeper in (
            (column.choice.fixes, "every table"),
            (column.choice.fixes_by_rule, "a rule"),
        )
        if fixed
    ]


def describe_wild_values(plan: Plan) -> list[str]:
    """Return a sentence on each column with values that the model does not take as they stand."""
    table, sentences = plan.table, []
    for column in table.numeric:
        if (is_minute := minute_values(amounts := as_amounts(column.source))).any():
            sentences.append(
                f"{column.name!r} is {amounts[is_minute][0]:.2g} in "
                f"{counted(is_minute.sum(), 'row')}, which the model takes as zero"
            )
    for name, rows in plan.set_aside.items():
        if name not in table.derivations.by_name:
            values = listing(dict.fromkeys(table.input[name].iloc[rows].tolist()))
            sentences.append(
                f"{name!r} is {values} in rows {listing(table.data.index[rows])}, far from all its "
                "other values. Those cells stay as they are, and the model does not see them. "
                "Blank them if they are codes or errors; if they are right, state a range that "
                "holds them as a rule"
            )
    return sentences


def _describe_table(plan: Plan, logs: bool) -> str:
    table, aside = plan.table, plan.set_aside
    rows = [("column", "kind", "gaps", "")]
    for column in table.columns:
        kind, is_declared, remark = (
            column.choice.kind,
            column.choice.declared,
            column.describe(logs),
        )
        if (written := table.written.get(column.name)) and kind != "ignore":
            kind, is_declared, remark = "date", written.declared, _describe_dates(table, column)
        kind = GROUP if column.name in table.groups else kind
        remark = describe_role(table, column, remark)
        if not isinstance(column.choice.helper, IntervalEnd | Written | Season):
            gaps = len(column.gaps) - len(aside.get(column.name, ()))
            rows.append((str(column.name), kind + " (declared)" * is_declared, f"{gaps:,}", remark))
    name_width, kind_width, gaps_width, _ = (
        max(map(len, part)) for part in zip(*rows, strict=True)
    )
    lines = [
        f"  {name:{name_width}}  {kind:{kind_width}}  {gaps:>{gaps_width}}  {remark}".rstrip()
        for name, kind, gaps, remark in rows
    ]
    filled = (column for column in table.filled if not isinstance(column.choice.helper, Season))
    cells = sum(len(column.gaps) - len(aside.get(column.name, ())) for column in filled)
    reading_notes = table.data.attrs.get(NOTES)
    notes = [f"Read: {'; '.join(reading_notes)}."] if reading_notes else []
    return "\n".join([*notes, f"{len(table.data):,} rows, {counted(cells, 'gap')}", *lines])


def _describe_dates(table: Encoding, column: Column) -> str:
    """Return the remark on a column of dates: its format, and how it is modelled."""
    if isinstance(column, Constant):
        return column.describe()
    seasons = (each for each in table.helpers.values() if isinstance(each, Season))
    cycles = dict.fromkeys(each.cycle for each in seasons if each.column == column.name)
    how = (
        f"as {len(column.labels)} levels"
        if column.labels
        else f"by {' and '.join(['trend', *cycles])}"
    )
    return ", ".join(filter(None, [table.dates[column.name].describe(), how, column.choice.reason]))


def describe_model(model: Model) -> str:
    """Return the model as a user would write it, without the settings that are at their default."""
    changed, settings = [], cast(Any, model)  # a user's model need be no dataclass
    for field in dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ():
        factory = field.default_factory
        default = field.default if factory is dataclasses.MISSING else factory()
        if field.repr and (value := getattr(model, field.name)) != default:
            changed.append(f"{field.name}={value!r}")
    return f"{type(model).__name__}({', '.join(changed)})"

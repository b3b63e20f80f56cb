"""A plan in words."""

import dataclasses
from typing import Any, cast

from .._core.attrs import NOTES
from .._core.errors import counted, listing
from .._settings.base import Model
from .._settings.features import Feature
from .._table.encoding import Encoding
from .._table.helpers import IntervalEnd
from .plan import Plan


def describe_plan(plan: Plan, reason: str = "") -> str:
    """Return each column's kind, and what is to be said of the rules, model and blanked cells.

    `reason` is why the model was chosen, if the user named none.
    """
    lines = [_describe_table(plan.table, Feature.MARGINS not in plan.model.supports)]
    lines += [variable.remark() for variable in plan.table.one_hot]
    if solved := sum(map(len, plan.solved.values())):
        where = listing(plan.solved)
        gaps = counted(solved, f"more gap in {where} follows", f"more gaps in {where} follow")
        lines.append(f"{gaps} from derived columns.")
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


def _describe_table(table: Encoding, logs: bool) -> str:
    rows = [("column", "kind", "gaps", "")] + [
        (
            str(column.name),
            column.choice.kind + " (declared)" * column.choice.declared,
            f"{len(column.gaps):,}",
            column.describe(logs),
        )
        for column in table.columns
        if not isinstance(column.choice.helper, IntervalEnd)
    ]
    name_width, kind_width, gaps_width, _ = (
        max(map(len, part)) for part in zip(*rows, strict=True)
    )
    lines = [
        f"  {name:{name_width}}  {kind:{kind_width}}  {gaps:>{gaps_width}}  {remark}".rstrip()
        for name, kind, gaps, remark in rows
    ]
    cells = sum(len(column.gaps) for column in table.filled)
    reading_notes = table.data.attrs.get(NOTES)
    notes = [f"Read: {'; '.join(reading_notes)}."] if reading_notes else []
    return "\n".join([*notes, f"{len(table.data):,} rows, {counted(cells, 'gap')}", *lines])


def describe_model(model: Model) -> str:
    """Return the model as a user would write it, without the settings that are at their default."""
    changed, settings = [], cast(Any, model)  # a user's model need be no dataclass
    for field in dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ():
        factory = field.default_factory
        default = field.default if factory is dataclasses.MISSING else factory()
        if field.repr and (value := getattr(model, field.name)) != default:
            changed.append(f"{field.name}={value!r}")
    return f"{type(model).__name__}({', '.join(changed)})"

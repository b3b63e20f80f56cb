"""Rules on dates, restated in days, as in `start >= "2020-01-01"` or `billed < 20240101`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.errors import RuleError
from .._table.dates import DURATION, NUMBER, DateFormat
from .._table.inference.date_formats import date_format
from .check import bind
from .tree import Compare, Join, Level, Linear, Member, Node, Not, Rank, Rule, names, naming
from .values import Values

Dates = Mapping[Hashable, DateFormat]


def in_days(rules: Sequence[Rule], dates: Dates) -> tuple[Rule, ...]:
    """Return the rules with each date that is set against one of these columns as its days."""
    by_text, restated = {str(name): each for name, each in dates.items()}, []
    for rule in rules:
        with naming(rule):
            restated.append(rule._replace(tree=_restated(rule.tree, by_text)) if dates else rule)
    return tuple(restated)


def bind_with_dates(
    rules: Sequence[Rule], data: pd.DataFrame, known: Dates | None = None
) -> tuple[tuple[Rule, ...], dict[str, Values]]:
    """Return the rules in days and the columns that they name, for a table as a user has it.

    The formats of its dates are inferred, unless they are `known`.
    """
    read = {name for rule in rules for name in names(rule.tree)}
    named = data[[name for name in data.columns if str(name) in read]]
    found = {n: date_format(cells) if known is None else known.get(n) for n, cells in named.items()}
    if dates := {name: each for name, each in found.items() if each}:
        data = data.copy()
        for name, each in dates.items():
            data[name] = each.days(data[name])
    return in_days(rules, dates), bind(rules, data)


def _restated(node: Node, dates: Mapping[str, DateFormat]) -> Node:
    if isinstance(node, Not):
        return Not(_restated(node.part, dates))
    if isinstance(node, Join):
        return Join(tuple(_restated(part, dates) for part in node.parts), node.every)
    name, *others = names(node)
    if others or name not in dates:
        return node
    if isinstance(node, Member):
        return Member(name, tuple(_days(level, name, dates[name]) for level in node.levels))
    if isinstance(node, Rank):
        form = Linear(((name, 1.0),), -_days(node.level, name, dates[name]))
        return Compare(form.times(1 if node.at_most else -1), equal=False)
    if isinstance(node, Compare) and (weight := dict(node.form.terms).get(name)):
        days = _days(-node.form.constant / weight, name, dates[name])
        return replace(node, form=node.form._replace(constant=-weight * days))
    return node


def _days(level: Level, name: str, dates: DateFormat) -> float:
    is_number = not isinstance(level, str)
    if is_number and dates.form == DURATION:
        return float(level)
    days = np.nan if is_number and dates.form != NUMBER else dates.constant(level)
    if np.isnan(days):
        example = (
            "09:30" if dates.is_clock else "2 days" if dates.form == DURATION else "2023-06-14"
        )
        raise RuleError(
            f'{name!r} holds {dates.describe()}, unlike {level!r}; write one as in "{example}"'
        )
    return float(days)

"""The kinds that a column's values cannot show by themselves: identifiers, codes and one-hot sets.

They depend on the other columns, and on which columns the rules and the model name.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence

import pandas as pd

from .._core.errors import RuleError
from .._core.series import holds_numbers, is_missing
from .._rules.check import FALSE, truth
from .._rules.parser import parse_rule, write_name
from .._rules.tree import IMPLIED, Compare, Missing, Rule, atoms, names
from .._rules.values import Values
from .._settings.base import Model
from .._settings.classifications import reserved_columns
from .._settings.features import Feature
from .._table.columns import Categories
from .._table.encoder import encode
from .._table.encoding import Encoding
from .._table.inference.codes import find_codes
from .._table.inference.identifiers import find_identifiers
from .._table.inference.nests import fixes
from .._table.inference.one_hot_sets import find_one_hot_sets
from .._table.kinds import Choice, Kinds, OneHotSet, kind_of
from .._table.limits import MOST_COLUMNS

MOST_PARTLY_KNOWN = 0.02  # of the rows, for a set still to be modelled as one column
MOST_SUMMED = 8  # dummies in a rule that is a sum, whose truth is tabled for every combination


def infer_roles(
    data: pd.DataFrame,
    model: Model,
    kinds: Kinds,
    rules: Sequence[Rule],
    named: Collection[Hashable],
) -> tuple[dict[Hashable, str | Choice], Sequence[Rule]]:
    """Return the kinds with identifiers and one-hot sets added, and the rules with implied ones.

    A set is normally modelled as one nominal column. If a rule ties one of its dummies to another
    column, or many of its rows are partly blank, only the dummies themselves can hold what is
    known. They then stay apart, under a rule that makes them one-hot. None of the `named`
    columns, which the user has asked the model to read, is taken for an identifier.
    """
    roles, taken = dict(kinds), [*model.given, *reserved_columns(model)]
    free = [name for name in data.columns if name not in roles and name not in taken]
    if len(free) > MOST_COLUMNS:
        return roles, rules  # `encode` refuses so wide a table
    roles |= find_identifiers(data, [name for name in free if name not in named])
    tied = {name for rule in rules if not is_on_one_column(rule) for name in names(rule.tree)}
    implied: list[Rule] = []
    for coding in find_one_hot_sets(data, free if Feature.LEVELS in model.supports else []):
        dummies = data[list(coding.columns)]
        as_one = dict.fromkeys(coding.columns, Choice("nominal", one_hot=coding))
        stated = _one_hot_rules(coding)
        is_tied = not tied.isdisjoint(map(str, coding.columns))
        partly_known = len(encode(dummies, as_one).one_hot[0].partly_known) / len(data)
        # Such a rule forbids most combinations, which only a model of balances fits well.
        if not is_tied and not (
            partly_known > MOST_PARTLY_KNOWN and Feature.BALANCES in model.supports
        ):
            roles |= as_one
        elif any(is_missing(column).any() for _, column in dummies.items()):
            reason = f"one-hot: a rule keeps {coding.ones} 1 in {coding.name}"
            roles |= dict.fromkeys(coding.columns, Choice("nominal", reason, tied_set=coding))
            implied += stated
    return roles, (*rules, *implied)


def code_kinds(
    data: pd.DataFrame,
    model: Model,
    kinds: Kinds,
    rules: Sequence[Rule],
    read: Collection[Hashable],
) -> dict[Hashable, Choice]:
    """Return the kinds of the codes. A column that is compared or `read` as a number holds none."""
    if Feature.LEVELS not in model.supports or len(data.columns) - len(kinds) > MOST_COLUMNS:
        return {}
    tests = (atom for rule in rules for atom in atoms(rule.tree) if isinstance(atom, Compare))
    compared = {name for atom in tests for name in names(atom)}
    used = [
        n for n in data if kind_of(kinds.get(n)) != "ignore" and n not in reserved_columns(model)
    ]
    free = [n for n in used if n not in kinds and n not in read and str(n) not in compared]
    found = find_codes(data[used], free)
    return {name: found[name] for name in varying_in_clusters(data, model, found)}


def varying_in_clusters(
    data: pd.DataFrame, model: Model, among: Iterable[Hashable]
) -> list[Hashable]:
    """Leave out the columns that have one value for each of a model's clusters, and so repeat."""
    ids = [
        g.columns[0] for g in model.classifications if len(g.columns) == 1 and g.columns[0] in data
    ]
    clusters = [pd.factorize(data[name])[0] for name in ids]
    return [n for n in among if not any(fixes(each, pd.factorize(data[n])[0]) for each in clusters)]


def summed_items(table: Encoding, rules: Sequence[Rule]) -> dict[Hashable, Choice]:
    """Return the kinds that make amounts of the ratings and yes-or-no items in any total.

    Each keeps its range and its order, also if it was declared ordinal. Dummies whose sum is a
    constant are left as they are.
    """
    kinds = {}
    for rule in rules:
        if not (isinstance(rule.tree, Compare) and rule.tree.equal):
            continue
        columns = [table.by_text[name] for name in names(rule.tree) if name in table.by_text]
        items = [column for column in columns if isinstance(column, Categories)]
        is_scale = [len(column.labels) > 2 for column in items]
        if (
            len(columns) > 2
            and (any(is_scale) or any(column in table.numeric for column in columns))
            and all(holds_numbers(item.source) and not item.choice.one_hot for item in items)
        ):
            for item in items:
                ends = float(min(item.labels)), float(max(item.labels))
                kinds[item.name] = Choice("continuous", "in a total", bounds=ends)
    return kinds


def limited_items(table: Encoding) -> dict[Hashable, Choice]:
    """Make bounded amounts of the ratings whose gaps must keep a recorded derived value."""
    names = (name for limit in table.limits if limit.is_recorded.any() for name in limit.unknowns)
    return {
        item.name: Choice(
            "continuous",
            "in a derived column",
            bounds=(float(min(item.labels)), float(max(item.labels))),
        )
        for item in map(table.by_name.__getitem__, names)
        if isinstance(item, Categories) and holds_numbers(item.source)
    }


def bounded_above(data: pd.DataFrame, rules: Sequence[Rule]) -> list[Hashable]:
    """Return the columns for which a rule on that column alone states an upper limit."""
    bounded = set()
    for rule in filter(is_on_one_column, rules):
        (name,) = names(rule.tree)
        try:
            if truth(rule.tree, {name: Values(pd.Series([1e100], name=name))}) == FALSE:
                bounded.add(name)
        except RuleError:  # it names labels, so it limits no amount
            continue
    return [name for name in data.columns if str(name) in bounded]


def is_on_one_column(rule: Rule) -> bool:
    is_skip = any(isinstance(atom, Missing) for atom in atoms(rule.tree))
    return len(names(rule.tree)) == 1 and not is_skip


def _one_hot_rules(coding: OneHotSet) -> list[Rule]:
    """Return rules that allow a set exactly one 1, or with a reference level at most one."""
    columns = [write_name(str(name)) for name in coding.columns]
    if len(columns) <= MOST_SUMMED:
        texts = [f"{' + '.join(columns)} {'<=' if coding.has_reference else '=='} 1"]
    else:
        texts = [
            f"if {name} == 1 then {' and '.join(f'{other} == 0' for other in columns[:place])}"
            for place, name in enumerate(columns[1:], 1)
        ]
        texts += [] if coding.has_reference else [" or ".join(f"{name} == 1" for name in columns)]
    return [rule for text in texts if (rule := parse_rule(text, IMPLIED))]

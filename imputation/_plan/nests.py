"""Deciding which columns' levels nest, and whether a look-up or a rule is to keep them so."""

import itertools
from collections.abc import Collection, Hashable, Sequence

import numpy as np

from .._rules.dates import in_days
from .._rules.parser import parse_rule, write_level, write_name
from .._rules.skips import Routing
from .._rules.tree import IMPLIED, Rule, names
from .._table.columns import Categories
from .._table.encoding import Encoding
from .._table.inference.nests import find_nests, parents
from .._table.kinds import Choice
from .column_roles import is_on_one_column

MOST_LISTED = 50  # finer levels in one rule, whose length has a limit


def nested_kinds(
    table: Encoding, rules: Sequence[Rule], free: Collection[Hashable], may_blank: bool
) -> tuple[dict[Hashable, Choice], list[Rule]]:
    """Return the kinds of those `free` columns that fix others, and any rules that this implies.

    A finer level is normally drawn again where it does not fit. That could break a rule or a
    derived value that reads it, so such a column is kept in place by rules of its own. So is one
    whose coarser column may be skipped, or is so read and may be blanked or have to follow it.
    """
    columns = [
        column
        for column in table.categorical
        if isinstance(column, Categories) and column.name in free and not column.choice.helper
    ]
    read = [{*names(rule.tree)} for rule in rules if not is_on_one_column(rule)]
    tied = {*itertools.chain(*read), *map(str, table.derivations.inputs())}
    follow_ups = Routing(rules).conditions
    nests: dict[Categories, list[Categories]] = {}
    for pair in find_nests(table.codes[:, [table.categorical.index(each) for each in columns]]):
        fine, coarse = (columns[index] for index in pair)
        # What a user's rule says of two columns is all that is said.
        if not any({str(fine.name), str(coarse.name)} <= each for each in read):
            nests.setdefault(fine, []).append(coarse)

    kinds, implied = {}, []
    for fine, coarser in nests.items():
        pairs = itertools.combinations(coarser, 2)
        cross = any(a not in nests.get(b, ()) and b not in nests.get(a, ()) for a, b in pairs)
        fixed = tuple(column.name for column in coarser)
        guarded = tied if cross or may_blank else follow_ups
        if str(fine.name) not in tied and not any(str(name) in guarded for name in fixed):
            kinds[fine.name] = fine.choice._replace(fixes=fixed)
        elif ruled := [column for column in coarser if len(fine.gaps) or len(column.gaps)]:
            kinds[fine.name] = fine.choice._replace(fixes_by_rule=tuple(c.name for c in ruled))
            implied += [rule for column in ruled for rule in _nest_rules(table, fine, column)]
    for column in {each for coarser in nests.values() for each in coarser}:
        if str(column.name) in tied:
            kinds[column.name] = kinds.get(column.name, column.choice)._replace(is_held=True)
    return kinds, implied


def _nest_rules(table: Encoding, fine: Categories, coarse: Categories) -> list[Rule]:
    """Return a rule for each coarser level: that its finer levels occur with it alone.

    They may also occur with a coarser level that has none of its own, whose rows need some.
    """
    fixed = parents(fine.codes(), coarse.codes(), len(fine.labels))
    childless = np.setdiff1d(np.arange(len(coarse.labels)), fixed)

    def among(column: Categories, codes: np.ndarray) -> str:
        labels = column.levels.take(codes)
        labels = table.as_written({column.name: labels})[column.name].tolist()
        return f"{write_name(str(column.name))} in ({', '.join(map(write_level, labels))})"

    texts = (
        f"if {among(fine, part)} then {among(coarse, np.r_[code, childless])}"
        for code in np.unique(fixed[fixed >= 0])
        for levels in [np.flatnonzero(fixed == code)]
        for part in np.split(levels, range(MOST_LISTED, len(levels), MOST_LISTED))
    )
    return [*in_days([rule for text in texts if (rule := parse_rule(text, IMPLIED))], table.dates)]

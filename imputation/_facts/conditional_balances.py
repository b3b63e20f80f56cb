"""Balances that hold only under a condition, as in `if form == "long" then total == a + b`.

The balance is made to hold in every row, by helper columns for how far its sides differ each way.
Those are semicontinuous, and the rule then says that under its condition they are zero.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._core.series import as_amounts, holds_numbers, is_missing, is_whole
from .._regions.mixed.conditions import conditional_equalities, discrepancies
from .._rules.check import FALSE, bind, truth
from .._rules.skips import Routing
from .._rules.tree import Compare, Join, Rule, names
from .._table.columns import Numbers
from .._table.encoder import encode
from .._table.kinds import Choice, Kinds
from .._table.transforms.scale import Scale


def discrepancy_kinds(
    data: pd.DataFrame, rules: Sequence[Rule], kinds: Kinds | None
) -> dict[Hashable, Choice]:
    """Return the helper columns for each way in which some row's sides may rightly differ."""
    labels, found, routing = {str(name): name for name in data.columns}, {}, Routing(rules)
    for clause in (clause for rule in rules for clause in routing.clauses[rule]):
        for excuses, equality in conditional_equalities(clause)[0]:
            values = bind(rules, data)
            columns = [labels[name] for name in names(equality)]
            if not _has_amounts(data[columns], kinds):
                continue
            is_free = truth(Join(excuses, False), values) != FALSE
            for helper in discrepancies(equality, labels):
                sizes = helper.least(data)[is_free]
                if (sizes > 0).any() and helper.name not in data:
                    inherited = _spiked(sizes[sizes > 0], equality, data[columns])
                    reason = "zero where the balance must hold"
                    found[helper.name] = Choice(
                        "semicontinuous", reason, True, inherited, helper=helper
                    )
    return found  # type: ignore[return-value]


def _spiked(sizes: np.ndarray, equality: Compare, columns: pd.DataFrame) -> dict:
    """Return the encoding of a helper, which the few sizes that are seen must not confine."""
    numbers = np.r_[[*dict(equality.form.terms).values()], equality.form.constant]
    numbers = np.concatenate([numbers, *(as_amounts(each) for _, each in columns.items())])
    scale = Scale.fit(np.r_[sizes, sizes.min() / 2, 2 * sizes.max()], log=True, never_negative=True)
    return {"scale": scale, "whole": is_whole(numbers[~np.isnan(numbers)]), "spiked": True}


def _has_amounts(columns: pd.DataFrame, kinds: Kinds | None) -> bool:
    if not all(holds_numbers(each) and not is_missing(each).all() for _, each in columns.items()):
        return False
    declared = {name: kind for name, kind in (kinds or {}).items() if name in columns}
    return any(isinstance(each, Numbers) for each in encode(columns, declared).columns)

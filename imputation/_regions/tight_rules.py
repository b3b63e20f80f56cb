"""Warning of rules that cut off much of a model's distribution.

A model that keeps its draws within the rules, but is fitted as if there were none, is biased when
many rows lie near a rule's limit.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from .._core.errors import listing
from .._rules.check import FALSE, UNKNOWN, bind, truth
from .._rules.tree import Rule, names
from .mixed.region import MixedRegion

NOISE = 0.5  # in standard deviations
MOST_BROKEN = 0.03  # by that noise; a floor that cuts off 7% of a normal column gives this share


def clause_truths(
    region: MixedRegion, rules: Sequence[Rule], data: pd.DataFrame
) -> Iterator[tuple[Rule, np.ndarray]]:
    """Yield each clause of the rules, other than totals and skips, as its truth in each row."""
    values = bind(rules, region.table.with_known_levels(data))
    for rule in rules:
        for clause in () if region.compiled.balances[rule] else region.routing.clauses[rule]:
            yield rule, truth(clause, values)


def often_broken(
    region: MixedRegion, rules: Sequence[Rule], data: pd.DataFrame, share: float
) -> list[Rule]:
    """Return the rules with a clause that fails in over this share of the rows that decide it."""
    broken = (
        rule
        for rule, truths in clause_truths(region, rules, data)
        if (truths == FALSE).sum() > share * (truths != UNKNOWN).sum()
    )
    return list(dict.fromkeys(broken))


def tightness_cautions(region: MixedRegion, rules: Sequence[Rule]) -> list[str]:
    """Warn of rules that many rows would break if the incomplete amounts were slightly jittered."""
    table, rng = region.table, np.random.default_rng(0)
    noisy, gappy = table.data.copy(), [column for column in table.numeric if len(column.gaps)]
    for column, values, amounts in zip(table.numeric, table.values.T, table.amounts.T, strict=True):
        if len(column.gaps):
            moved = column.scale.restore(values + rng.normal(0, NOISE, len(values)))
            moved = np.clip(np.rint(moved) if column.whole else moved, *column.support)
            noisy[column.name] = np.where(np.isnan(values), amounts, moved)
    texts = {str(column.name) for column in gappy}
    exposed = [rule for rule in rules if texts.intersection(names(rule.tree))]
    if not (tight := often_broken(region, exposed, noisy, MOST_BROKEN)):
        return []
    return [
        f"many rows lie near the limit of {listing(tight)}. This model is not renormalised to such "
        "a rule, so estimates may be off by a standard error. MixedMixture is truncated exactly"
    ]

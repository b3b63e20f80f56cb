"""How hard some rules bind, which sets the room that a sampler keeps for rejected rows."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from imputax.models._constraints.circuit import ALWAYS

from .._rules.check import FALSE, UNKNOWN, bind, truth
from .._rules.tree import Rule
from .._table.encoding import Encoding
from .mixed.region import MixedRegion

NOISE = 0.5  # in an amount, in standard deviations on the model's scale
SWAPPED = 0.15  # the share of levels that are swapped for another row's
FEW_ROWS = 20  # that decide a rule, below which its columns are taken as unrelated
# Of rejected rows for each row. A floor that cuts off half of a normal column needs one, and noise
# makes a tenth of the rows break it.
ROOM_A_BREAK, LEAST_ROOM, MOST_ROOM = 16, 1 / 8, 4


def clause_truths(
    region: MixedRegion, rules: Sequence[Rule], data: pd.DataFrame
) -> Iterator[np.ndarray]:
    """Yield each clause of the rules, other than totals and skips, as its truth in each row."""
    values = bind(rules, region.table.origin.with_known_levels(data))
    for rule in rules:
        for clause in () if region.compiled.balances[rule] else region.routing.clauses[rule]:
            yield truth(clause, values)


def unrelated(table: Encoding, share: float = 1.0) -> pd.DataFrame:
    """Return the table with some share of each column's cells taken from random observed rows."""
    data, rng = table.data.copy(), np.random.default_rng(0)
    every = np.arange(len(data))
    for variable in table.modelled:
        seen = np.delete(every, variable.gaps)  # none, if the column is known only by its limits
        rows = rng.choice(seen if len(seen) else every, len(data))
        rows = np.where(rng.random(len(data)) < share, rows, every)
        for part in variable.parts:
            data[part.name] = part.source.array.take(rows)
    return data


def _shaken(region: MixedRegion) -> pd.DataFrame:
    """Return the fitted table with noise in its amounts, and some of its levels swapped."""
    table, rng = region.table.origin, np.random.default_rng(1)
    data = unrelated(table, SWAPPED)
    for column, support in zip(table.numeric, region.layout.supports, strict=True):
        amounts, scale = table.pilots.get(column.name, column.amounts), column.scale
        noise = rng.normal(0, NOISE * scale.spread, len(amounts))
        moved = amounts * np.exp(noise) if scale.log else amounts + noise
        moved = np.clip(np.rint(moved) if column.whole else moved, *support)
        data[column.name] = np.where((amounts == 0) & bool(column.labels), 0, moved)
    return data


def room_for(region: MixedRegion, allowed: int, rules: Sequence[Rule]) -> float:
    """Return the most rejected rows for each row, or zero if the wire `allowed` forbids none.

    It grows with the share of the fitted rows that would break one of the rules if they were
    shaken. It is a power of two, so that similar tables share compiled code.
    """
    if allowed == ALWAYS:
        return 0.0
    table, broken = region.table.origin, 0.0
    both = (clause_truths(region, rules, data) for data in (_shaken(region), unrelated(table)))
    for shaken, apart in zip(*both, strict=True):
        truths = shaken if (shaken != UNKNOWN).sum() >= FEW_ROWS else apart
        broken += (truths == FALSE).sum() / max((truths != UNKNOWN).sum(), 1)
    wanted = np.clip(ROOM_A_BREAK * broken, LEAST_ROOM, MOST_ROOM)
    return 2.0 ** math.ceil(math.log2(wanted))

"""Fellegi and Holt's error localisation: the fewest cells to blank so that a row can pass.

Each row is a set-covering integer program. A set holds cells of which at least one must go. The
broken rules give the first sets, and each answer that leaves the row stuck gives another.
"""

import numpy as np

from .._rules.tree import Rule, names
from .base import Region

TIE_BREAK = 1e-4  # of the smallest weight


def localise(
    region: Region, faults: dict[int, list[Rule]], weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Which of the editable columns to blank in each faulty row; none where nothing would do.

    `faults` has the rules that each row is known to break.
    """
    columns, rows = region.editable, np.array(list(faults))
    labels = [str(column.name) for column in columns]
    named = np.isin(labels, [name for rule in region.rules for name in names(rule.tree)])
    observed = np.column_stack([~np.isin(rows, column.gaps) for column in columns]) & named
    sets = [
        [np.isin(labels, region.routing.involved(rule)) & seen for rule in rules] or [seen]
        for rules, seen in zip(faults.values(), observed, strict=True)
    ]
    costs = weights / weights.min() + TIE_BREAK * rng.random(observed.shape) / len(columns)
    blanks, pending = np.zeros_like(observed), np.arange(len(rows))
    while len(pending):
        for row in pending:
            blanks[row] = _cover(np.array(sets[row]), costs[row])
        pending = pending[blanks[pending].any(1)]
        pending = pending[region.stuck_without(rows[pending], blanks[pending], roughly=False)]
        # Blank all that can be while the row stays stuck: one of the cells left over must go.
        widest = blanks[pending]
        for column in np.flatnonzero(named):
            trying = np.flatnonzero(observed[pending, column] & ~widest[:, column])
            widest[trying, column] = True
            widest[trying, column] = region.stuck_without(
                rows[pending[trying]], widest[trying], roughly=True
            )
        for row, wide in zip(pending, widest, strict=True):
            sets[row].append(observed[row] & ~wide)
    return blanks


def _cover(sets: np.ndarray, costs: np.ndarray) -> np.ndarray:
    from scipy import optimize  # slow to import

    if not sets.any(1).all():
        return np.zeros(len(costs), bool)
    solved = optimize.milp(
        costs * 1e4,  # so that the tie-break stands clear of the solver's tolerance
        integrality=np.ones(len(costs)),
        bounds=(0, 1),
        constraints=(sets, 1, np.inf),
        options={"mip_rel_gap": 0},
    )
    return solved.x > 0.5

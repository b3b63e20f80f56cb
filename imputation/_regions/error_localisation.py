"""Error localisation (Fellegi and Holt 1976): the fewest cells to blank so that a row can pass.

For each row this is a weighted set-covering problem, in which a set holds cells of which at least
one must be blanked. The broken rules give the first sets. Whenever a solution still leaves the row
without a completion, it yields another set, and the problem is solved again.
"""

import numpy as np

from .._rules.tree import Rule, names
from .base import Region
from .surprises import surprises

TIE_BREAK = 1e-4  # of the smallest weight
FEW_CELLS = 11  # up to which trying every choice is quicker than starting the solver


def localise(
    region: Region, faults: dict[int, list[Rule]], weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a mask of faulty rows × editable columns: the cells to blank.

    A row that no blanking can mend has none.

    Args:
        region: the compiled rules.
        faults: by the position of each faulty row, the rules that it is known to break.
        weights: the cost of blanking a cell of each editable column.
        rng: chooses among solutions of equal cost, in proportion to their implausibility.
    """
    columns = region.editable
    rows = np.array(list(faults))
    labels = [str(column.name) for column in columns]
    named = np.isin(labels, [name for rule in region.rules for name in names(rule.tree)])
    observed = np.column_stack([~np.isin(rows, column.gaps) for column in columns]) & named
    sets = [
        [np.isin(labels, region.routing.involved(rule)) & seen for rule in rules] or [seen]
        for rules, seen in zip(faults.values(), observed, strict=True)
    ]
    # Gumbel noise makes the likeliest error the likeliest choice, and not the only one.
    scores = surprises(region.table, columns, rows) + rng.gumbel(size=observed.shape)
    ranks = np.argsort(np.argsort(np.where(observed, -scores, np.inf), 1), 1)
    shares = ranks / np.maximum(observed.sum(1, keepdims=True), 1)
    costs = weights / weights.min() + TIE_BREAK * shares / len(columns)
    blanks = np.zeros_like(observed)
    pending = np.arange(len(rows))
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
    """Return the cheapest choice of cells with one in every set, or none if a set is empty."""
    from scipy import optimize  # slow to import

    if not sets.any(1).all():
        return np.zeros(len(costs), bool)
    if (count := len(cells := np.flatnonzero(sets.any(0)))) <= FEW_CELLS:
        choices = np.zeros((2**count, len(costs)))
        choices[:, cells] = np.arange(2**count)[:, None] >> np.arange(count) & 1
        covers = choices[(choices @ sets.T).all(1)]
        return covers[(covers @ costs).argmin()] > 0
    solved = optimize.milp(
        costs * 1e4,  # so that the tie-break stands clear of the solver's tolerance
        integrality=np.ones(len(costs)),
        bounds=(0, 1),
        constraints=(sets, 1, np.inf),
        options={"mip_rel_gap": 0},
    )
    return solved.x > 0.5

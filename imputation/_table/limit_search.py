"""A random search for values of the gaps that meet their intervals and derived columns.

The values start the chains, and a row for which none are found is reported as impossible.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from imputax.models._blocks.expressions import Expression
from imputax.models._blocks.transforms import on_grid

from .columns import Numbers
from .derivations import Operands
from .derived_limits import Limit, donors
from .encoding import Encoding

TRIES = 600
FRESH_EVERY = 12  # tries, after which all of a row's gaps are drawn anew
MOST_POINTS = 20  # of a rating scale, whose imputed values then keep its spacing


def grid_of(column: Numbers) -> tuple[float, float]:
    """Return the origin and step of a column's whole values: (10, 5) for ratings 10, 15, 20."""
    distinct = np.unique(column.amounts[~np.isnan(column.amounts)])
    if not column.whole or column.labels or not 1 < len(distinct) <= MOST_POINTS:
        return 0.0, 1.0
    return float(distinct[0]), float(np.gcd.reduce(np.diff(distinct).astype(np.int64)))


def meet_limits(
    table: Encoding, ranges: Mapping[Hashable, tuple[float, float]]
) -> tuple[Operands, dict[Hashable, np.ndarray]]:
    """Search for values of the limited gaps, within the columns' supports and these `ranges`.

    Each try redraws a gap from the observed values, and then solves for another.

    Returns:
        The operands with those gaps filled, and for each limit the rows that do not meet it.
    """
    limits, rng = table.limits, np.random.default_rng(0)
    found = {name: cells.copy() for name, cells in table.operands.items()}
    gaps: dict[Hashable, np.ndarray] = {}
    for limit in limits:
        gaps |= {name: gaps.get(name, False) | rows for name, rows in limit.unknowns.items()}
    rows = np.flatnonzero(np.any([limit.rows for limit in limits], 0))

    def within_support(name: Hashable, amounts: np.ndarray) -> np.ndarray:
        column = table.origin.by_name[name]
        assert isinstance(column, Numbers)
        (least, most), (origin, step) = column.support, grid_of(column)
        allowed = ranges.get(name, (-np.inf, np.inf))
        least, most = max(0 if column.labels else least, allowed[0]), min(most, allowed[1])
        if column.whole:
            amounts = on_grid(amounts, origin, step)
            least, most = np.ceil(least), np.floor(most)
        return np.clip(amounts, least, most)

    pilots = {name: within_support(name, each) for name, each in table.origin.pilots.items()}
    fitted = table.origin.operands | pilots
    for attempt in range(TRIES):
        trial = {name: cells[rows] for name, cells in found.items()}
        picked = _one_at_random({name: mask[rows] for name, mask in gaps.items()}, rng)
        for name, mask in gaps.items():
            redrawn = picked[name] & (attempt % 3 == 0) if attempt % FRESH_EVERY else mask[rows]
            trial[name] = np.where(redrawn, donors(fitted[name], len(rows), rng), trial[name])
        for limit in limits:
            expression, target = _aim(limit, rows, trial, rng)
            solutions, is_off = expression.solutions(trial, target), ~_meets(limit, rows, trial)
            usable = [
                n
                for n in expression.solvable()
                if n in limit.unknowns and isinstance(table.by_name[n], Numbers)
            ]
            for name, chosen in _one_at_random(
                {n: limit.unknowns[n][rows] for n in usable}, rng
            ).items():
                chosen = chosen & is_off & np.isfinite(solutions[name])
                trial[name] = np.where(chosen, within_support(name, solutions[name]), trial[name])
        for name in gaps:
            found[name][rows] = trial[name]
        rows = rows[~np.all([_meets(limit, rows, trial) for limit in limits], 0)]
        if not len(rows):
            break
    trial = {name: cells[rows] for name, cells in found.items()}
    return found, {limit.name: rows[~_meets(limit, rows, trial)] for limit in limits}


def _aim(
    limit: Limit, rows: np.ndarray, trial: Operands, rng: np.random.Generator
) -> tuple[Expression, np.ndarray]:
    """Return an equation to solve: an expression, and for each row a target within the limit."""
    expression, (low, high) = limit.expression, limit.ends[:, rows]
    if expression.operation.startswith(("less", "greater")):
        expression = Expression("subtract", expression.parts)
        direction = np.where(
            (high > 0.75) == limit.expression.operation.startswith("greater"), 1, -1
        )
        return expression, direction * rng.random(len(rows)) * (
            np.abs(expression.evaluate(trial)) + 1e-9
        )
    values = expression.evaluate(trial)
    with np.errstate(invalid="ignore"):
        nearest = np.clip(values, low, high)
        inside = np.clip(nearest + (nearest - values) * rng.random(len(rows)), low, high)
        return expression, np.where(limit.is_recorded[rows], (low + high) / 2, inside)


def _meets(limit: Limit, rows: np.ndarray, trial: Operands) -> np.ndarray:
    values, (low, high) = limit.expression.evaluate(trial), limit.ends[:, rows]
    return np.isnan(low) | ((values >= low) & (values <= high))


def _one_at_random(
    masks: dict[Hashable, np.ndarray], rng: np.random.Generator
) -> dict[Hashable, np.ndarray]:
    """Return the masks with only one of them left true in each row."""
    ranks = {name: mask * rng.random(len(mask)) for name, mask in masks.items()}
    highest = np.max([*ranks.values()], 0) if ranks else 0
    return {name: (rank > 0) & (rank == highest) for name, rank in ranks.items()}

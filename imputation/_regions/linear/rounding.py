"""Rounding a draw so that it meets the rules exactly: whole where it must be, and adding up."""

import numpy as np

from ..._rules.values import TOLERANCE
from .system import System

TRIES = 12
MOST_MOVE = 10_000  # of a whole cell
SECONDS = 10  # for one row's integer program


def settle(
    system: System,
    rows: np.ndarray,
    gaps: np.ndarray,
    whole: np.ndarray,
    inside: np.ndarray,
    rng: np.random.Generator,
    exact: bool = False,
) -> np.ndarray:
    """Return rows close to the given ones that meet the rules, with NaN where none is found.

    Whole cells are rounded to the nearest integer; failing that, up or down at random; and failing
    that, to the nearest solution of an integer program.

    Args:
        system: the rules.
        rows: the drawn amounts.
        gaps: a mask of the cells that may be moved.
        whole: a mask of the columns that hold integers.
        inside: a point well within each row's region. If it misses an equality within the slack
            that the rule allows, the result misses by as much.
        rng: for the random rounding.
        exact: whether to try the continuous cells as they stand before rebalancing them.
    """
    balances = system.constraints.balances
    totals = np.where(
        _adds_up(system, inside, system.constraints.totals),
        system.constraints.totals,
        inside @ balances.T,
    )
    settled = np.full(rows.shape, np.nan)
    pending = np.arange(len(rows))
    for attempt in range(TRIES):
        trial, open_cells = rows[pending], gaps[pending]
        # Each retry pulls the continuous cells a little further from the region's boundary.
        trial = trial + (inside[pending] - trial) * (~whole & (attempt > 0)) * 10.0 ** (
            attempt / 2 - 12
        )
        shift = rng.random(trial.shape) if attempt else 0.5
        trial = np.where(open_cells & whole, np.floor(trial + shift), trial)
        if attempt or not exact:
            trial = _rebalance(system, trial, open_cells & ~whole, totals[pending])
        imputed = open_cells @ (balances != 0).T
        passed = system.holds(trial) & (_adds_up(system, trial, totals[pending]) | ~imputed).all(1)
        settled[pending[passed]] = trial[passed]
        pending = pending[~passed]
        if not len(pending):
            break
    for row in pending:
        if (gaps[row] & whole).any():
            settled[row] = _nearest_whole(system, rows[row], gaps[row], whole)
    return settled


def censor(
    system: System, rows: np.ndarray, gaps: np.ndarray, ends: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Return the rows with each cell that is beyond its column's `ends` put on them.

    The row's other `gaps` make up its equalities. If that breaks a rule, the row is instead drawn
    towards its point `inside`, which meets the rules and the ends, just as far as it must be.
    """
    is_beyond = (gaps & ((rows < ends[0]) | (rows > ends[1]))).any(1)
    drawn, free, inside = rows[is_beyond], gaps[is_beyond], inside[is_beyond]
    trial, totals = drawn, drawn @ system.constraints.balances.T
    for _ in range(TRIES if len(drawn) else 0):
        clipped = np.where(free, np.clip(trial, *ends), trial)
        free = free & (clipped == trial)
        trial = _rebalance(system, clipped, free, totals, clip=False)
    excess = np.abs(drawn - np.clip(drawn, *ends)) * gaps[is_beyond]
    share = (excess / np.maximum(np.abs(drawn - inside), 1e-300)).max(1, keepdims=True, initial=0)
    passed = system.holds(trial) & _adds_up(system, trial, totals).all(1)
    rows = rows.copy()
    rows[is_beyond] = np.where(passed[:, None], trial, drawn + share.clip(0, 1) * (inside - drawn))
    return rows


def tidy(system: System, rows: np.ndarray, deduced: np.ndarray) -> np.ndarray:
    """Round cells that the rules determine to 14 digits, in the rows that then still pass."""
    size = np.abs(rows).max(1, keepdims=True)
    factor = 10.0 ** np.clip(13 - np.floor(np.log10(np.where(size > 0, size, 1))), 0, 22)
    neat = np.where(deduced, np.rint(rows * factor) / factor + 0.0, rows)
    return np.where(system.holds(neat)[:, None], neat, rows)


def _adds_up(system: System, rows: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return rows × equalities: whether each holds, within floating-point error."""
    balances = system.constraints.balances
    return np.abs(rows @ balances.T - totals) <= TOLERANCE * np.abs(rows) @ np.abs(balances).T


def _rebalance(
    system: System, rows: np.ndarray, free: np.ndarray, totals: np.ndarray, clip: bool = True
) -> np.ndarray:
    """Spread each equality's discrepancy over the free cells, in proportion to their sizes."""
    normals, bounds, balances, *_ = system.constraints
    if len(balances):
        sizes = free * (np.abs(rows) + 1e-6 * np.abs(rows).max(1, keepdims=True))
        scaled = balances * sizes[:, None]
        lengths = np.linalg.norm(scaled, axis=2, keepdims=True)
        lengths[lengths == 0] = np.inf
        misses = (totals - rows @ balances.T)[..., None] / lengths
        rows = rows + sizes * (np.linalg.pinv(scaled / lengths, 1e-11) @ misses)[..., 0]
    # A bound of zero has no tolerance, so a cell that misses one by rounding error is put on it.
    for normal, bound in zip(normals, bounds, strict=True):
        if clip and np.count_nonzero(normal) == 1:
            column = np.argmax(normal != 0)
            beyond = free[:, column] & (rows[:, column] * normal[column] > bound)
            rows[beyond, column] = bound / normal[column] + 0.0
    return rows


def _nearest_whole(
    system: System, row: np.ndarray, gaps: np.ndarray, whole: np.ndarray
) -> np.ndarray:
    """Return the passing row that is nearest in total absolute change, or NaN if there is none.

    It is found by a mixed-integer program, which uses the equalities' slack only if it must.
    """
    from scipy import optimize  # slow to import

    normals, bounds, balances, totals, slacks = system.constraints
    # Moves are counted from the rounded row, so the solver never sees amounts in the billions.
    base = np.where(gaps & whole, np.rint(row), row)
    count = gaps.sum()
    sizes = np.abs(normals) @ np.abs(base) + np.abs(bounds)
    room = bounds - normals @ base - system.strict * (1e-5 + 2 * TOLERANCE * sizes)
    # The unknowns are the moves, the balances' misses, and then the absolute values of both.
    size = count + len(slacks)
    shortfall = totals - balances @ base
    faces = np.pad(normals[:, gaps], ((0, 0), (0, len(slacks) + size)))
    sums = np.pad(np.hstack([balances[:, gaps], np.diag(slacks)]), ((0, 0), (0, size)))
    reach = np.tile(np.hstack([np.where(whole[gaps], MOST_MOVE, np.inf), np.ones(len(slacks))]), 2)
    solved = optimize.milp(
        np.hstack([np.zeros(size), np.ones(count), np.full(len(slacks), 1e3)]),
        integrality=np.pad(whole[gaps], (0, len(slacks) + size)),
        bounds=(-reach, reach),
        constraints=[
            optimize.LinearConstraint(faces, ub=room),
            optimize.LinearConstraint(sums, shortfall, shortfall),
            optimize.LinearConstraint(np.kron([[1, 1], [-1, 1]], np.eye(size)), lb=0),
        ],
        options={"time_limit": SECONDS, "presolve": False},
    )
    if solved.x is None:
        return np.full(len(row), np.nan)
    moved = base.copy()
    moved[gaps] += solved.x[:count]
    moved = np.where(gaps & whole, np.rint(moved), moved)[None]
    targets = totals - slacks * solved.x[count:size]
    moved = _rebalance(system, moved, (gaps & ~whole)[None], targets[None])
    return moved[0] if system.holds(moved)[0] else np.full(len(row), np.nan)

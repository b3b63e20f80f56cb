"""Finding an interior point of each row's feasible region, and directions in which to leave it.

A *face* is one inequality. This runs once, on the host, and gives the linear programs to HiGHS many
rows at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

FLAT = 1e-9  # a region thinner than this, in the row's units, has no interior
ROWS_AT_ONCE = 100
NEWTON_STEPS = 40
_PRECISE = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Constraints(NamedTuple):
    """Linear edits: `normals · x <= bounds`, and `balances · x == totals` within `slacks`."""

    normals: Float[np.ndarray, "faces columns"]
    bounds: Float[np.ndarray, " faces"]
    balances: Float[np.ndarray, "equations columns"]
    totals: Float[np.ndarray, " equations"]
    slacks: Float[np.ndarray, " equations"]

    def as_inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (A, b) for A x <= b, with each balance written as two inequalities."""
        normals = np.vstack([self.normals, self.balances, -self.balances])
        return normals, np.hstack(
            [self.bounds, self.slacks + self.totals, self.slacks - self.totals]
        )


class Interiors(NamedTuple):
    """Each row's starting point for hit-and-run, and the directions in which it can move."""

    points: Float[np.ndarray, "rows columns"]  # NaN in a row that has no completion
    # Two bases of each row's directions: one shaped like its region, one of few cells each.
    axes: Float[np.ndarray, "rows 2 most columns"]
    dimensions: Int[np.ndarray, " rows"]
    limiting: Bool[np.ndarray, "rows faces"]  # the faces that a move can reach


def widest_balls(systems: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[tuple]:
    """Find the largest ball (Chebyshev's) inside each region A t <= b, where A has unit rows.

    Return for each its centre t, its radius r <= 1, and a mask of the faces that limit r. A
    negative radius means that the region is empty.
    """
    from scipy import optimize, sparse  # slow to import

    balls = []
    for begin in range(0, len(systems), ROWS_AT_ONCE):
        batch = systems[begin : begin + ROWS_AT_ONCE]
        blocks = [np.column_stack([normals, np.ones(len(normals))]) for normals, _ in batch]
        faces, unknowns = np.cumsum([block.shape for block in blocks], 0).T
        radii = np.isin(np.arange(unknowns[-1]), unknowns - 1)
        matrix = sparse.block_diag([sparse.coo_array(block) for block in blocks], "csr")
        problem = (-1.0 * radii, matrix, np.hstack([bounds for _, bounds in batch]))
        limits = np.column_stack([np.full(len(radii), -np.inf), np.where(radii, 1, np.inf)])
        solved = optimize.linprog(*problem, bounds=limits, options=_PRECISE)
        if not solved.success:  # values of very different sizes cannot be held to that precision
            solved = optimize.linprog(*problem, bounds=limits)
        if not solved.success:
            raise ValueError(f"the rules' linear program could not be solved: {solved.message}")
        tight = np.split(solved.ineqlin.marginals < -FLAT, faces[:-1])
        parts = zip(np.split(solved.x, unknowns[:-1]), tight, strict=True)
        balls += [(solution[:-1], solution[-1], limiting) for solution, limiting in parts]
    return balls


def clearly_empty(constraints: Constraints, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Mark the rows whose gaps (NaN) plainly have no feasible values, but no close cases."""
    normals, bounds = constraints.as_inequalities()
    loose = Constraints(normals, bounds, normals[:0], bounds[:0], bounds[:0])
    slices = [
        _Slice(loose, row, np.zeros_like(row), unit) for row, unit in zip(rows, units, strict=True)
    ]
    balls = widest_balls([region.faces() for region in slices])
    return np.array(
        [region.empty or ball[1] < -1e-6 for region, ball in zip(slices, balls, strict=True)], bool
    )


def find_interiors(
    constraints: Constraints, rows: np.ndarray, typical: np.ndarray, units: np.ndarray
) -> Interiors:
    """Find an interior point for each row's gaps (NaN), and bases of its feasible directions.

    `typical` and `units` give each cell's likely value and scale, which anchor an unbounded region.
    """
    slices = [_Slice(constraints, *row) for row in zip(rows, typical, units, strict=True)]
    pending = slices
    while pending:
        balls = widest_balls([region.faces() for region in pending])
        pending = [
            region for region, ball in zip(pending, balls, strict=True) if region.narrow(*ball)
        ]
    most = max((region.basis.shape[1] for region in slices if not region.empty), default=0)
    interiors = Interiors(
        np.full(rows.shape, np.nan),
        np.zeros((len(rows), 2, most, rows.shape[1])),
        np.zeros(len(rows), int),
        np.zeros((len(rows), len(constraints.bounds)), bool),
    )
    for index, region in enumerate(slices):
        if not region.empty:
            size = interiors.dimensions[index] = region.basis.shape[1]
            interiors.points[index], interiors.axes[index, :, :size] = region.centre()
            interiors.limiting[index] = region.live
    return interiors


class _Slice:
    """One row's feasible completions, written as `origin + units · basis · t` for free t."""

    empty: bool

    def __init__(
        self, constraints: Constraints, row: np.ndarray, typical: np.ndarray, units: np.ndarray
    ) -> None:
        self.constraints, self.gaps = constraints, np.flatnonzero(np.isnan(row))
        self.guess, self.units = np.where(np.isnan(row), typical, row), units[self.gaps]
        self.totals, self.stretched = constraints.totals, not constraints.slacks.any()
        self.tight = np.zeros(len(constraints.bounds), bool)
        self._solve()

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (A, b) for the inequalities A t <= b."""
        return self.normals, self.room

    def narrow(self, inside: np.ndarray, radius: float, tight: np.ndarray) -> bool:
        """Take in a result of `widest_balls`. Return whether the region changed as a result."""
        self.inside, self.empty = inside, self.empty or radius < -FLAT
        if self.empty and not self.stretched:
            self.stretched, self.tight = True, np.zeros_like(self.tight)
            if not self._stretch():
                return False
        elif self.empty or radius > FLAT:
            return False
        else:  # faces that leave no room between them are equalities
            self.tight[np.flatnonzero(self.live)[tight if tight.any() else slice(None)]] = True
        self._solve()
        return True

    def centre(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the analytic centre, pulled towards typical values, and its Hessian's axes."""
        from scipy.linalg import qr

        size = self.basis.shape[1]
        t = self.inside
        point, axes = self.origin.copy(), np.zeros((2, size, len(self.origin)))
        if not size:
            return point, axes
        for _ in range(NEWTON_STEPS):
            scaled = self.normals / np.maximum(self.room - self.normals @ t, FLAT / 10)[:, None]
            root = np.linalg.inv(np.linalg.qr(np.vstack([scaled, np.eye(size)]), "r"))
            descent = -root.T @ (scaled.sum(0) + t)
            if descent @ descent < 0.1:
                break
            step = root @ descent
            t = t + step / max(1, (scaled @ step).max(initial=0) / 0.9)
        point[self.gaps] += self.units * (self.basis @ t)
        sparse = np.linalg.inv(self.basis[qr(self.basis.T, pivoting=True, mode="r")[1][:size]])
        axes[..., self.gaps] = (self.basis @ np.stack([root, sparse])).mT * self.units
        return point, axes

    def _solve(self) -> None:
        """Solve the equalities for `origin` and `basis`, and restate the inequalities in t."""
        edits = self.constraints
        matrix = np.vstack([edits.balances, edits.normals[self.tight]])
        wanted = np.hstack([self.totals, edits.bounds[self.tight]])
        active = matrix[:, self.gaps].any(1)
        matrix, wanted = matrix[active], wanted[active]
        scaled = matrix[:, self.gaps] * self.units
        lengths = np.linalg.norm(scaled, axis=1)
        left, singular, right = np.linalg.svd(scaled / lengths[:, None])
        rank = np.count_nonzero(singular > 1e-11)
        inverse = right[:rank].T / singular[:rank] @ left[:, :rank].T
        self.origin = self.guess.copy()
        for _ in range(2):  # the second pass removes the first one's rounding error
            self.origin[self.gaps] += self.units * (
                inverse @ ((wanted - matrix @ self.origin) / lengths)
            )
        self.basis = right[rank:].T
        self.basis[np.abs(self.basis).max(1, initial=0) < 1e-12] = 0

        scaled = edits.normals[:, self.gaps] * self.units
        normals, room = scaled @ self.basis, edits.bounds - edits.normals @ self.origin
        lengths, sizes = np.linalg.norm(normals, axis=1), np.linalg.norm(scaled, axis=1)
        self.live = lengths > 1e-10 * sizes
        self.normals = normals[self.live] / lengths[self.live, None]
        self.room = room[self.live] / lengths[self.live]
        magnitudes = np.abs(self.origin)
        beyond = -room > FLAT * sizes + 1e-6 * np.abs(edits.normals) @ magnitudes
        unmet = np.abs(wanted - matrix @ self.origin) > 1e-13 * np.abs(matrix) @ (
            magnitudes + np.abs(self.guess)
        )
        self.empty = bool(unmet.any() or (beyond & ~self.live).any())

    def _stretch(self) -> bool:
        """Let the balances miss by as little of their slack as needed. Return if they can."""
        from scipy.optimize import linprog

        edits = self.constraints
        count = len(self.totals)
        active = edits.balances[:, self.gaps].any(1)
        misses = np.diag(edits.slacks)[active]
        faces = edits.normals[:, self.gaps].any(1)
        if not active.any():
            return False
        solved = linprog(
            np.hstack([np.zeros(len(self.gaps)), np.ones(2 * count)]),
            np.pad(edits.normals[faces][:, self.gaps], ((0, 0), (0, 2 * count))),
            (edits.bounds - edits.normals @ self.guess)[faces],
            np.hstack([edits.balances[active][:, self.gaps], -misses, misses]),
            (edits.totals - edits.balances @ self.guess)[active],
            [(None, None)] * len(self.gaps) + [(0, 1)] * (2 * count),
        )
        if not solved.success:
            return False
        point = self.guess.copy()
        point[self.gaps] += solved.x[: len(self.gaps)]
        self.totals = edits.balances @ point
        return True

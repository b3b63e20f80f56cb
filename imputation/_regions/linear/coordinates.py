"""The coordinates in which a table's rules are linear, and which of them the model draws."""

import numpy as np

from imputax.samplers._constraints.interior import Constraints

from ..._core.either_array import exp_where, namespace
from ..._table.encoding import Encoding
from .system import System


class RowCoordinates:
    """Three sets of coordinates for a row, and the maps between them.

    *Amounts* are in the columns' units. *Values* are standardised, on the scale of the model.
    *Points* are the coordinates in which the rules are linear: logarithms if the rules are ranges
    and ratios of log-scale columns, as in Kim et al. (2014), and otherwise amounts. A column that
    no rule names has its value in all three.

    Attributes:
        system: the rules, on amounts.
        constraints: the rules, on points.
        ruled: a mask of the columns that some rule names.
        on_log_scale: the ruled columns that the model takes on the log scale.
        point_is_log: the log-scale columns whose points are logarithms.
        logged: the log-scale columns whose points are amounts.
    """

    def __init__(
        self, table: Encoding, ruled: np.ndarray, system: System, logs: bool = True
    ) -> None:
        self._scales = scales = [column.scale for column in table.numeric]
        self.ruled = ruled
        self.system = system
        self.on_log_scale = ruled & [scale.log for scale in scales]
        self.centre = np.where(ruled, [scale.centre for scale in scales], 0)
        self.spread = np.where(ruled, [scale.spread for scale in scales], 1)
        self.floor = np.array([scale.low / 2 for scale in scales])
        linear = _after_logs(system.constraints, self.on_log_scale) if logs else None
        self.constraints = linear or system.constraints
        self.point_is_log = self.on_log_scale & (linear is not None)
        self.logged = self.on_log_scale & (linear is None)

    def point_of(self, amounts: np.ndarray) -> np.ndarray:
        return np.log(amounts, out=amounts.copy(), where=self.point_is_log)

    def amounts_of(self, points: np.ndarray) -> np.ndarray:
        return exp_where(self.point_is_log, points)

    def values_of(self, amounts: np.ndarray) -> np.ndarray:
        """Return the model's values. A zero on a log scale counts as half the least observed."""
        columns = [
            scale.standardise_any(amounts[..., j], self.floor[j])
            if self.ruled[j]
            else amounts[..., j]
            for j, scale in enumerate(self._scales)
        ]
        return namespace(amounts).stack(columns, -1)

    def anchors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a typical point and a unit of length for each cell, to scale the linear programs.

        For a skewed amount both grow with the row's other amounts, as they do with the size of a
        firm.
        """
        gaps = np.isnan(points[:, self.logged]) | (points[:, self.logged] <= 0)
        logs = np.log(np.where(gaps, 1, points[:, self.logged])) - self.centre[self.logged]
        size = (logs * ~gaps).sum(1) / np.maximum((~gaps).sum(1), 1)
        typical = np.tile(self.centre, (len(points), 1))
        typical[:, self.logged] = np.exp(typical[:, self.logged] + size[:, None])
        return typical, np.where(self.logged, typical, self.spread)

    def expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the free columns, and M and c such that a point is its free part · M + c.

        The model draws the free columns, and the equalities determine the others.
        """
        balances, totals = self.constraints.balances, self.constraints.totals
        size = np.where(self.logged, self.centre, np.log(np.abs(self.centre) + self.spread))
        derived = derive(balances, size, ~self.logged & (self.floor < 0), 0 * size)
        free = np.delete(np.arange(len(size)), derived)
        solver = np.linalg.pinv(balances[:, derived])
        matrix = np.eye(len(size))[free]
        matrix[:, derived] = -(solver @ balances[:, free]).T
        offset = np.zeros(len(size))
        offset[derived] = solver @ totals
        return free, matrix, offset


def derive(
    balances: np.ndarray, sizes: np.ndarray, signed: np.ndarray, costs: np.ndarray
) -> list[int]:
    """Choose the columns that the equalities determine, one for each independent equality.

    The model draws the rest. Preferred are the columns of least `costs`, then the `signed` ones
    (that can be negative), then totals, then those of largest `sizes`, so that the model keeps the
    parts.
    """
    signs = np.sign(balances)
    alone = [(signs == sign) & ((signs == sign).sum(1, keepdims=True) == 1) for sign in (1, -1)]
    derived: list[int] = []
    for column in np.lexsort((-sizes, ~np.any(alone, (0, 1)), ~signed, costs)):
        if len(balances) and np.linalg.matrix_rank(balances[:, [*derived, column]]) > len(derived):
            derived.append(column)
    return derived


def _after_logs(constraints: Constraints, logged: np.ndarray) -> Constraints | None:
    """Return the constraints on the logarithms of these columns, or `None` if not linear there."""
    if constraints.balances[:, logged].any():
        return None
    normals, bounds = constraints.normals.copy(), constraints.bounds.copy()
    for face in np.flatnonzero(constraints.normals[:, logged].any(1)):
        used, bound = np.flatnonzero(constraints.normals[face]), constraints.bounds[face]
        weights = constraints.normals[face, used]
        if (weights < 0).all() and logged[used].all() and bound >= 0:  # true of any amounts
            normals[face], bounds[face] = 0, 1
        elif len(used) == 1 and bound * weights[0] > 0:
            normals[face] = np.sign(normals[face])  # a range
            bounds[face] = np.sign(bound) * np.log(bound / weights[0])
        elif len(used) == 2 and logged[used].all() and bound == 0 and weights.prod() < 0:
            normals[face] = np.sign(normals[face])  # a ratio
            bounds[face] = np.log(-weights.min() / weights.max())
        else:
            return None
    return constraints._replace(normals=normals, bounds=bounds)

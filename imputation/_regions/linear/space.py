"""The coordinates in which a table's rules are linear, and which of them the model draws."""

import numpy as np

from imputax.samplers._constraints.interior import Constraints

from ..._table.encoding import Encoding
from .system import System


class Space:
    """A row as *amounts*, as a *point* on which the rules are linear, and as the model's *values*.

    A column that no rule names has its value in all three. If the rules are ranges and ratios of
    log-scale columns, a point holds logarithms, as in the paper; otherwise it holds amounts.
    """

    def __init__(
        self, table: Encoding, ruled: np.ndarray, system: System, logs: bool = True
    ) -> None:
        scales = [column.scale for column in table.numeric]
        self.ruled, self.system = ruled, system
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
        return np.exp(points, out=points.copy(), where=self.point_is_log)

    def values_of(self, amounts: np.ndarray) -> np.ndarray:
        """An amount that the rules force to zero has no logarithm, and counts as very small."""
        positive = np.where(amounts <= 0, self.floor, amounts)
        return (
            np.log(positive, out=amounts.copy(), where=self.on_log_scale) - self.centre
        ) / self.spread

    def anchors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's likely place and size. Amounts follow the size of the row's other amounts."""
        gaps = np.isnan(points[:, self.logged]) | (points[:, self.logged] <= 0)
        logs = np.log(np.where(gaps, 1, points[:, self.logged])) - self.centre[self.logged]
        size = (logs * ~gaps).sum(1) / np.maximum((~gaps).sum(1), 1)
        typical = np.tile(self.centre, (len(points), 1))
        typical[:, self.logged] = np.exp(typical[:, self.logged] + size[:, None])
        return typical, np.where(self.logged, typical, self.spread)

    def expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The free columns, and M and c such that points = free points · M + c on the balances."""
        balances, totals = self.constraints.balances, self.constraints.totals
        size = np.where(self.logged, self.centre, np.log(np.abs(self.centre) + self.spread))
        derived = derive(balances, size, ~self.logged & (self.floor < 0), 0 * size)
        free = np.delete(np.arange(len(size)), derived)
        solver = np.linalg.pinv(balances[:, derived])
        matrix, offset = np.eye(len(size))[free], np.zeros(len(size))
        matrix[:, derived], offset[derived] = -(solver @ balances[:, free]).T, solver @ totals
        return free, matrix, offset


def derive(
    balances: np.ndarray, sizes: np.ndarray, signed: np.ndarray, costs: np.ndarray
) -> list[int]:
    """The columns that the balances are to decide. The first to be given up are the least costly,
    then those that can be negative, totals, and the largest, so that the model keeps the parts.
    """
    signs = np.sign(balances)
    alone = [(signs == sign) & ((signs == sign).sum(1, keepdims=True) == 1) for sign in (1, -1)]
    derived: list[int] = []
    for column in np.lexsort((-sizes, ~np.any(alone, (0, 1)), ~signed, costs)):
        if len(balances) and np.linalg.matrix_rank(balances[:, [*derived, column]]) > len(derived):
            derived.append(column)
    return derived


def _after_logs(given: Constraints, logged: np.ndarray) -> Constraints | None:
    """The same constraints with logarithms in place of these columns, if they stay linear."""
    if given.balances[:, logged].any():
        return None
    normals, bounds = given.normals.copy(), given.bounds.copy()
    for face in np.flatnonzero(given.normals[:, logged].any(1)):
        used, bound = np.flatnonzero(given.normals[face]), given.bounds[face]
        weights = given.normals[face, used]
        if (weights < 0).all() and logged[used].all() and bound >= 0:  # true of any amounts
            normals[face], bounds[face] = 0, 1
        elif len(used) == 1 and bound * weights[0] > 0:
            normals[face], bounds[face] = (
                np.sign(normals[face]),
                np.sign(bound) * np.log(bound / weights[0]),
            )
        elif len(used) == 2 and logged[used].all() and bound == 0 and weights.prod() < 0:
            normals[face], bounds[face] = (
                np.sign(normals[face]),
                np.log(-weights.min() / weights.max()),
            )
        else:
            return None
    return given._replace(normals=normals, bounds=bounds)

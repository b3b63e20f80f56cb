"""Linear rules under editing, where a faulty row's kept cells must come back exactly."""

import jax
import jax.numpy as jnp
import numpy as np

from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import Circuit
from imputax.models._constraints.recorded_amounts import RecordedAmounts

from ..._core.series import numbers_like
from ..._table.encoding import Cells, Encoding
from ..base import Region
from ..mixed.circuit import MixedRules
from .region import LinearRegion

FAR = 1e6  # times a column's largest amount, up to which its scale is a plain logarithm


class EditedLinearRegion(LinearRegion):
    """A linear region that reads the draws of an editing kernel.

    That kernel's one column of codes flags the edited rows. Its values are those of the free
    columns, followed by every column's amount in its own units, which the edited rows take.
    """

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().completed(codes[:, :0], values[:, : len(self._expansion[0])])

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        (space, _, starts), free = self._start, self._expansion[0]
        values, amounts = np.hsplit(values.copy(), [len(free)])
        is_edited = codes[:, 0] > 0
        # Those rows need no rounding into the rules, so a point well inside stands in for them.
        inside = space.values_of(starts)[is_edited[self.incomplete]][:, free]
        values[is_edited] = np.where(self.ruled[free], inside, values[is_edited])
        cells = super().cells(codes[:, :0], values, rng)
        for index, column in enumerate(self.table.numeric):
            if self.ruled[index] and (places := is_edited[column.gaps]).any():
                drawn = amounts[column.gaps[places], index]
                cells[column.name][places] = numbers_like(column.source, drawn, False)
        return cells

    def like(self, table: Encoding) -> Region:
        return LinearRegion(table, self.rules)

    def compiled_rules(self) -> tuple[RecordedAmounts, Circuit, np.ndarray]:
        space, free, size = self._start[0], self._expansion[0], len(self.ruled)
        normals, bounds, balances, totals, _ = space.system.constraints
        derived = np.delete(np.arange(size), free)
        solved = np.linalg.pinv(balances[:, derived]) @ np.column_stack([balances, totals])
        solved = np.where(
            np.isclose(solved, np.rint(solved), 1e-13, 1e-13), np.rint(solved), solved
        )
        sources = np.full(size, -1, np.int32)
        sources[free] = np.arange(len(free))
        knees = (
            space.on_log_scale * FAR * np.array([each.scale.high for each in self.table.numeric])
        )
        ends = np.where(balances.any(0), np.array([[-np.inf], [np.inf]]), self._ends)
        is_count = self.whole & space.on_log_scale  # which must not be rounded to zero
        ends[0] = np.where(is_count & ~balances.any(0), np.maximum(ends[0], 1), ends[0])
        low, high = np.where(self.whole, np.rint(ends), ends)
        lines = Transform.stacked([*map(Transform.line, space.centre, space.spread, knees)])
        transform = lines._replace(step=1.0 * self.whole, low=low, high=high)
        parts = sources, np.full(size, -1, np.int32), transform, derived.astype(np.int32)
        recording = RecordedAmounts._make((*parts, solved[:, :-1], solved[:, -1]))
        compiled = MixedRules(self.table.origin, self.rules, self.routing)
        wires = [*compiled.wires.values(), *map(compiled.logic.line, normals, bounds)]
        wires += [compiled.logic.line(-unit, -1) for unit in np.eye(size)[is_count]]
        circuit = compiled.logic.circuit([compiled.every(wires)], [])
        return jax.tree.map(jnp.asarray, recording), circuit, np.empty(0, int)

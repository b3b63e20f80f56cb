"""One column's distribution given other columns: CMM-Mix's equations (5) to (7)."""

import math

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

from imputax.models._conditional_mixture.neighbourhoods import (
    Space,
    all_claims,
    local_log_weights,
    locate,
)
from imputax.samplers._core.chains import double_precision

from ..._core.errors import DataError, listing
from ..._core.names import check_present
from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from ..distribution_query import DistributionQuery
from ..fixed_columns import fixed_columns
from .arrays import as_fixed
from .conditioning import ConditionedPart
from .kernel import Structure

GRID = 101
WEIGHING = 24  # particles a cell, by which the cells' shares are reweighted


@jax.jit
def _log_weights(
    space: Space, cells: jax.Array, locations: jax.Array, sticks: jax.Array
) -> jax.Array:
    return local_log_weights(all_claims(space, space.place(cells), locations), sticks)


class Posterior:
    """A checked query for one column's distribution, which can be evaluated at each draw.

    A *cell* is one combination of the fixed columns' values.
    """

    def __init__(self, table: Encoding, structure: Structure, query: DistributionQuery) -> None:
        self.table, self.query, self.fixed = table, query, structure.fitted
        parts, fixed = structure.parts, fixed_columns(table, structure.fixed_names)
        cells, self.shares = query.cells()
        check_present([query.column, *cells.columns], table.data, "the question")
        self.target = table.variable_of(query.column)
        holding = [number for number, part in enumerate(parts) if self.target.name in part.names]
        if not holding or query.column in cells:
            raise DataError(
                f"{query.column!r} is fixed, given or not modelled, so it has no distribution"
            )
        self._check_given(cells, fixed)

        if (gaps := cells.isna().any()).any():
            raise DataError(f"the question has a gap in {listing(cells.columns[gaps])}")
        unknown = {column.name: np.nan for column in table.columns if column.name not in cells}
        asked = table.like(cells.join(pd.DataFrame(unknown, cells.index)), {})
        asked.refuse_unseen(numbers_too=True)
        for column in asked.numeric:
            is_given = column.name in query.given and table.by_name[column.name] not in fixed
            if is_given and (column.scale.log or column.labels):
                value = query.given[column.name]
                if value < 0 or (value == 0 and not column.labels):
                    raise DataError(
                        f"{column.name!r} is {column.choice.kind}, so it cannot be {value}"
                    )
        for variable in asked.one_hot:
            given = [part.name for part in variable.parts if part.name in cells]
            if given and (
                len(variable.gaps)
                or variable.name == self.target.name
                or set(given) - set(query.given)
            ):
                raise DataError(
                    f"{listing(given)} is of the one-hot set {variable.name}, which is modelled "
                    "as one column; give the dummy that is 1, and ask about another column"
                )
        self.cells = as_fixed(asked, structure.fixed_names, {}, 0)
        given_names = {table.variable_of(name).name for name in query.given}

        def conditioned(number: int, names: set, least: int = WEIGHING) -> ConditionedPart:
            return ConditionedPart(asked, self.cells, structure, number, names, least)

        number = max(holding, key=lambda p: len(given_names & {*parts[p].exclusive}))
        self.part = conditioned(number, given_names, 1)
        # Another part's given columns bear on the target only through the cells' shares.
        self.others = [
            (conditioned(other, given_names), conditioned(other, given_names & {*part.shared}))
            for other, part in enumerate(parts)
            if other != number and len(cells) > 1 and given_names & {*part.exclusive}
        ]
        j = table.categorical.index(self.target) if self.target.labels else None
        if isinstance(self.target, Numbers) and j is not None:  # the positive part of a spike
            self.part.levels[self.part.positions.nominal.index(j)] = 1

    def _check_given(self, cells: pd.DataFrame, fixed: list[Column]) -> None:
        if absent := [column.name for column in fixed if column.name not in cells]:
            raise DataError(
                f"the fixed columns {listing(absent, 20)} need a value in given, or population "
                "shares to be averaged over"
            )
        for column in self.table.modelled:
            if column.name in cells and column not in fixed and column.name not in self.query.given:
                raise DataError(f"only fixed columns can index shares, and {column.name!r} is not")

    def summarise(self, draws: list) -> pd.DataFrame:
        """Return the posterior mean and credible interval of each density or probability."""
        if isinstance(self.target, Numbers):
            scale = self.target.scale
            asked = self.query.at
            grid = (np.geomspace if scale.log else np.linspace)(scale.low, scale.high, GRID)
            points = grid if asked is None else np.ravel(np.asarray(asked, float))
            name, index = "density", pd.Index(points, name=self.target.name)
        elif self.query.at is not None:
            raise DataError(f"{self.target.name!r} has levels, so it takes no points in at")
        else:
            name, index = "probability", pd.Index(self.target.labels, name=self.target.name)
        with double_precision():
            space = locate(self.fixed, self.cells)
            curves = [self._of_draw(draw, *space, index) for draw in draws]
        if self.target.name != self.query.column:  # a dummy, of whose set these are the levels
            ones = np.array(curves)[:, index == str(self.query.column)].sum(1)
            curves, index = list(np.c_[1 - ones, ones]), pd.Index([0, 1], name=self.query.column)
        tail = (1 - self.query.confidence) / 2
        low, high = np.quantile(curves, [tail, 1 - tail], axis=0)
        return pd.DataFrame({name: np.mean(curves, 0), "conf_low": low, "conf_high": high}, index)

    def _of_draw(self, draw: dict, space: Space, cells: np.ndarray, index: pd.Index) -> np.ndarray:
        """Return the density or probability at each entry of `index`, for one posterior draw."""

        def of_part(part: ConditionedPart) -> tuple[dict, np.ndarray]:
            """Return a part's parameters, and the log weights p_h(f) as components × cells."""
            prefix = f"{part.number}."
            found = {
                name.removeprefix(prefix): array.astype(float)
                for name, array in draw.items()
                if name.startswith(prefix)
            }
            weights = _log_weights(space, cells, found["locations"], found["component_sticks"])
            return found, np.asarray(weights)

        def log_evidence(part: ConditionedPart) -> np.ndarray:
            found, _ = part.particles(*of_part(part))
            return np.log(np.bincount(found.cells, found.shares, len(cells)) + 1e-300)

        parameters, logs = of_part(self.part)
        logs = logs + np.log(self.shares)
        for with_exclusive, shared_alone in self.others:
            logs += log_evidence(with_exclusive) - log_evidence(shared_alone)
        table, positions = self.table, self.part.positions
        if isinstance(self.target, Numbers):
            coordinate = positions.numeric.index(table.numeric.index(self.target))
            found, sds = self.part.particles(parameters, logs, normal=coordinate)
            return self._density(index.to_numpy(), found.shares, found.means[-1], sds)
        j = table.categorical.index(self.target)
        if j in positions.nominal:
            found, _ = self.part.particles(parameters, logs, nominal=positions.nominal.index(j))
            return np.bincount(found.codes[positions.nominal.index(j)], found.shares, len(index))
        rank = positions.ordinal.index(j)
        found, sds = self.part.particles(parameters, logs, normal=len(positions.numeric) + rank)
        below = ndtr((self.part.cutoffs[rank][:, None] - found.means[-1]) / sds) @ found.shares
        return np.diff([0, *below, 1])

    def _density(self, points: np.ndarray, *normals: np.ndarray) -> np.ndarray:
        """Return a normal mixture's density at points in the target column's own units."""
        assert isinstance(self.target, Numbers)
        weights, means, sds = normals
        scale = self.target.scale
        possible = points > 0 if scale.log else np.ones(len(points), bool)
        points = np.where(possible, points, 1)
        heights = [
            weights / sds @ np.exp(-(((point - means) / sds) ** 2) / 2)
            for point in scale.standardise(points)
        ]
        return possible * np.array(heights) / scale.unit(points) / math.sqrt(math.tau)

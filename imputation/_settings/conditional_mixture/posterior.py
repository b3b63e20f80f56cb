"""One column's distribution given fixed and nominal values: CMM-Mix's equations (5) to (7)."""

import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr

from imputax.models import Fixed
from imputax.models._conditional_mixture.model import design_of
from imputax.models._conditional_mixture.neighbourhoods import (
    Space,
    all_claims,
    local_log_weights,
    locate,
)
from imputax.samplers._core.chains import double_precision

from ..._core.errors import DataError, listing
from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from ..distribution_query import DistributionQuery
from ..fixed_columns import check_present
from .arrays import ColumnPositions, as_fixed, cutoffs_of
from .parts import Part

GRID = 101
# The nominal columns that are not given are summed over; past this many combinations, sampled.
MOST_COMBINATIONS = 256
NEGLIGIBLE_WEIGHT = 1e-7


@jax.jit
def _log_weights(
    space: Space, cells: jax.Array, locations: jax.Array, sticks: jax.Array
) -> jax.Array:
    return local_log_weights(all_claims(space, space.place(cells), locations), sticks)


class Posterior:
    """A checked query for one column's distribution, which can be evaluated at each draw.

    A *cell* is one combination of the fixed columns' values. The nominal columns whose level the
    query gives are in `given`, and the rest, which are summed over, are in `open`.
    """

    def __init__(
        self,
        table: Encoding,
        fixed_columns: Sequence[Column],
        fixed: Fixed,
        parts: Sequence[Part],
        spacing: str,
        query: DistributionQuery,
    ) -> None:
        self.table, self.query, self.fixed = table, query, fixed
        cells, self.shares = query.cells()
        check_present([query.column, *cells.columns], table.data, "the question")
        self.target = table.variable_of(query.column)
        holding = [number for number, part in enumerate(parts) if self.target.name in part.names]
        if not holding or query.column in cells:
            raise DataError(
                f"{query.column!r} is fixed, given or not modelled, so it has no distribution"
            )
        self.part = max(holding, key=lambda p: sum(name in cells for name in parts[p].exclusive))
        self.positions = ColumnPositions.of(table, parts[self.part].names)
        self._check_given(cells, fixed_columns)

        if (gaps := cells.isna().any()).any():
            raise DataError(f"the question has a gap in {listing(cells.columns[gaps])}")
        unknown = {column.name: np.nan for column in table.columns if column.name not in cells}
        asked = table.like(cells.join(pd.DataFrame(unknown, cells.index)), {})
        asked.refuse_unseen(numbers_too=True)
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
        self.cells = as_fixed(asked, [column.name for column in fixed_columns], {}, 0)
        nominal = [table.categorical[j] for j in self.positions.nominal]
        self.design, self.multipliers = design_of([len(c.labels) for c in nominal], self.cells)
        known = asked.codes[0, self.positions.nominal]
        self.given = {j: int(level) for j, level in enumerate(known) if level >= 0}
        if isinstance(self.target, Numbers) and self.target in nominal:
            self.given[nominal.index(self.target)] = 1
        self.open = [j for j in range(len(nominal)) if j not in self.given]
        self.cutoffs = cutoffs_of(table, self.positions, spacing)

    def _check_given(self, cells: pd.DataFrame, fixed_columns: Sequence[Column]) -> None:
        if absent := [column.name for column in fixed_columns if column.name not in cells]:
            raise DataError(
                f"the fixed columns {listing(absent, 20)} need a value in given, or population "
                "shares to be averaged over"
            )
        for column in self.table.modelled:
            allowed = column.choice.kind == "nominal" and column.name in self.query.given
            if column.name in cells and column not in fixed_columns and not allowed:
                raise DataError(
                    "only fixed and nominal columns can be given, and only fixed ones can index "
                    f"shares; {column.name!r} is {column.choice.kind} and not fixed"
                )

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
            prefix = f"{self.part}."
            part_draws = (
                {name.removeprefix(prefix): draw[name] for name in draw} for draw in draws
            )
            curves = [self._of_draw(draw, *space, index) for draw in part_draws]
        if self.target.name != self.query.column:  # a dummy, of whose set these are the levels
            ones = np.array(curves)[:, index == str(self.query.column)].sum(1)
            curves, index = list(np.c_[1 - ones, ones]), pd.Index([0, 1], name=self.query.column)
        tail = (1 - self.query.confidence) / 2
        low, high = np.quantile(curves, [tail, 1 - tail], axis=0)
        return pd.DataFrame({name: np.mean(curves, 0), "conf_low": low, "conf_high": high}, index)

    def _of_draw(self, draw: dict, space: Space, cells: np.ndarray, index: pd.Index) -> np.ndarray:
        """Return the density or probability at each entry of `index`, for one posterior draw."""
        starts = self.design.columns.starts
        table = self.table
        log_probs = draw["level_log_probs"].astype(float)
        # A component's weight in a cell: the cell's share · p_h(f) · Π ψ_h of the given levels.
        logs = np.asarray(
            _log_weights(space, cells, draw["locations"].astype(float), draw["component_sticks"])
        )
        logs = logs + np.log(self.shares)
        logs += log_probs[[starts[j] + level for j, level in self.given.items()]].sum(0)[:, None]
        weights = np.exp(logs - logsumexp(logs))
        if isinstance(self.target, Numbers):
            coordinate = self.positions.numeric.index(table.numeric.index(self.target))
            return self._density(index.to_numpy(), *self._normals(draw, weights, coordinate))
        j = table.categorical.index(self.target)
        if j in self.positions.nominal:
            start = starts[self.positions.nominal.index(j)]
            return np.exp(log_probs[start : start + len(index)]) @ weights.sum(1)
        rank = self.positions.ordinal.index(j)
        weights, means, sds = self._normals(draw, weights, len(self.positions.numeric) + rank)
        below = [weights @ ndtr((cutoff - means) / sds) for cutoff in self.cutoffs[rank]]
        return np.diff([0, *below, weights.sum()])

    def _normals(self, draw: dict, weights: np.ndarray, coordinate: int) -> list[np.ndarray]:
        """Return one coordinate's normal mixture: its weights, means and standard deviations."""
        coefficients = draw["coefficients"][..., coordinate].astype(float)
        design = self.design
        known = np.zeros((len(design.levels), len(self.shares)), int)
        known[len(self.positions.nominal) :] = np.transpose(self.cells.codes)
        for j, level in self.given.items():
            known[j] = level
        multipliers = self.multipliers.copy()
        multipliers[1 + np.array(self.open, int)] = 0
        ones = np.asarray(design.ones_of(jax.numpy.asarray(known)))
        means = (coefficients[:, ones] * multipliers).sum(1)

        levels, chances = self._combinations(np.exp(draw["level_log_probs"].astype(float)))
        shifts = np.take_along_axis(coefficients.T[:, None], 1 + levels, 0).sum(0)
        component, cell = np.nonzero(weights > NEGLIGIBLE_WEIGHT * weights.max())
        parts = (
            weights[component, cell] * chances[:, component],
            means[component, cell] + shifts[:, component],
        )
        sds = np.linalg.norm(np.linalg.inv(draw["precision_trils"])[..., coordinate], axis=1)
        return [part.ravel() for part in np.broadcast_arrays(*parts, sds[component])]

    def _combinations(self, probs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the combinations of the open columns' levels, and their probabilities.

        The levels are columns × combinations × components. Too many to list are sampled.
        """
        starts, sizes = self.design.columns.starts, self.design.levels
        ranges = [range(starts[j], starts[j] + sizes[j]) for j in self.open]
        if math.prod(map(len, ranges)) <= MOST_COMBINATIONS:
            every = np.array(list(itertools.product(*ranges)), int).T
            return np.repeat(every[..., None], probs.shape[1], 2), probs[every].prod(0)
        rng = np.random.default_rng(0)
        levels = []
        for span in ranges:  # a Latin hypercube, the same for every draw
            quantiles = (
                rng.permutation(MOST_COMBINATIONS)[:, None, None] + 0.5
            ) / MOST_COMBINATIONS
            levels.append(span.start + (probs[span].cumsum(0)[:-1] < quantiles).sum(1))
        return np.array(levels), np.full(levels[0].shape, 1 / MOST_COMBINATIONS)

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
        slope = scale.spread * (points if scale.log else 1)
        return possible * np.array(heights) / slope / math.sqrt(math.tau)

"""A table on the sequential model's latent scales, and its sampler."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from imputax.models import SequentialRegressionPrior
from imputax.models._sequential_regression.equations import PADDING, Equations
from imputax.models._sequential_regression.unit_effects import with_context
from imputax.samplers._core.padded_sizes import LEVELS, ROWS_IN_BLOCKS, Sizes, padded_length
from imputax.samplers._sequential_regression.sampler import RegressionSampler, regression_sampler

from ..._core.either_array import assigned, namespace
from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from ..._table.transforms.margins import Margin
from .groups import grouping_of, is_within
from .repeats import Wave
from .specification import Specification, main_count, recorded, split_columns

DITHER = 2e-3  # keeps a residual variance positive when columns are exactly collinear


class LatentTable:
    """The way from an encoded table to a sampler's arrays, and back.

    Args:
        table: the table.
        specification: the choices made for it, or for the table that was fitted.
        limits: for any numeric column, the least and the most that its rules allow.
        sizes: the lengths to which the arrays are padded.

    Attributes:
        held: the columns whose gaps another sampler moves, and the regressions take as known.
    """

    def __init__(
        self,
        table: Encoding,
        specification: Specification,
        limits: Mapping[Hashable, tuple[float, float]],
        sizes: Sizes | None,
    ) -> None:
        self.table, self.levels = table, specification.levels
        self.nominal, self.ordered = split_columns(
            table,
            specification.totals,
            specification.two_part,
            specification.valleys,
            specification.repeats,
            specification.many,
        )
        self.many = (
            [table.by_name[n] for n in specification.many.names] if specification.many else []
        )
        self.margins = [
            margin.within(*limits[column.name]) if column.name in limits else margin
            for column, margin in zip(self.ordered, specification.margins, strict=True)
        ]
        self.equations = specification.equations(self._with_lacking_levels(specification, sizes))
        self._specification, self._sizes, self.repeats = specification, sizes, specification.repeats
        if self.repeats:
            self.equations = self._in_units(self.repeats.scales, self.repeats.main_sds)
        self.memberships = specification.memberships(self.equations)
        self.slopes = specification.first_slopes(self.equations)
        self.least_rows = padded_length(sizes, ROWS_IN_BLOCKS, 0)
        self.held: Collection[Hashable] = ()

    @property
    def within(self) -> list[Hashable]:
        """For each equation, the group within which its column is constant, or `None`."""
        by_column = zip(self._specification.sequence, self.nominal + self.ordered, strict=True)
        groups = {place: self.table.constants.get(column.name) for place, column in by_column}
        return [*map(groups.get, self.equations.columns)]

    def _in_units(self, scales: np.ndarray, main_sds: np.ndarray) -> Equations:
        """Return the equations with the terms that units add, and with none for the time.

        A constant is predicted only by what is constant within its group.
        """
        equations, within, data = self.equations, self.within, self.table.origin.data
        groups = set(within) - {None}
        nests = {(a, b) for a in groups for b in groups if is_within(data[b], data[a])}
        may_predict = np.array([[b is None or (a, b) in nests for b in within] for a in within])
        padded = np.zeros((len(scales), len(within)))
        padded[:, np.flatnonzero(equations.columns != PADDING)[: scales.shape[1]]] = scales
        spare = main_count(len(main_sds)) - len(main_sds)
        main_sds = np.pad(main_sds, (0, spare), constant_values=np.inf).astype(np.float32)
        equations = with_context(equations, may_predict, pd.isna(np.array(within, object)), padded)
        return equations._without(self.places_of([self.table.time, Wave]))._replace(
            main_sds=main_sds
        )

    def alike_in_groups(
        self, name: Hashable, cells: np.ndarray, is_known: np.ndarray
    ) -> np.ndarray:
        """Return a column's cells, with each cluster's first known one in all rows if constant."""
        if name not in self.table.constants:
            return cells
        clusters = pd.factorize(self.table.data[self.table.constants[name]])[0]
        order = np.argsort(~is_known, kind="stable")
        return cells[order[np.unique(clusters[order], True)[1]][clusters]]

    def _with_lacking_levels(self, specification: Specification, sizes: Sizes | None) -> Sizes:
        """Add to the sizes a utility for each nominal level that only other strata have."""
        lacking = sum(
            padded_length(sizes, LEVELS, len(column.labels), number) - len(column.labels)
            for number, column in enumerate(self.table.categorical, 1)
            if column in self.nominal
        )
        widened = replace(specification, shares=np.pad(specification.shares, (0, lacking)))
        return widened.lengths() | (sizes or {})

    def of_fitted_rows(self) -> "LatentTable":
        """Return the same layout for the rows to which the model was fitted."""
        return LatentTable(self.table.origin, self._specification, {}, self._sizes)

    def places_of(self, names: Collection[Hashable]) -> list[int]:
        """Return some columns' places in the sequence."""
        by_column = zip(self.nominal + self.ordered, self._specification.sequence, strict=True)
        return [int(place) for column, place in by_column if column.name in names]

    def equations_of(self, name: Hashable) -> np.ndarray:
        """Return the positions of a column's latent variables."""
        return np.flatnonzero(np.isin(self.equations.columns, self.places_of([name])))

    def levels_of(self, name: Hashable) -> np.ndarray:
        """Return a nominal column's levels in the order of the model's codes."""
        return self.levels[[column.name for column in self.nominal].index(name)]

    def margin_of(self, name: Hashable) -> Margin:
        return self.margins[[column.name for column in self.ordered].index(name)]

    def cap(self, name: Hashable) -> None:
        """Record a column's draws beyond its support at the ends, where rules would refuse them."""
        place = [column.name for column in self.ordered].index(name)
        self.margins[place] = replace(self.margins[place], censored=(True, True))

    def code_weights(self, names: Sequence[Hashable]) -> np.ndarray:
        """Return some nominal columns' codes in the table, as weights on one and the indicators."""
        weights = np.zeros((len(names), 1 + len(self.equations.levels)), np.int32)
        for row, name in zip(weights, names, strict=True):
            first, *others = self.levels_of(name)
            row[0], row[1 + self.equations_of(name)[: len(others)]] = (
                first,
                np.subtract(others, first),
            )
        return weights

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nominal columns' codes and the ordered ones' latent values."""
        rows = len(self.table.data)
        codes = np.empty((rows, len(self.nominal)), np.int32)
        for place, (column, levels) in enumerate(zip(self.nominal, self.levels, strict=True)):
            codes[:, place] = np.append(np.argsort(levels), -1)[column.codes()]
        values = np.random.default_rng(0).uniform(-DITHER, DITHER, (rows, len(self.ordered)))
        for place, margin in enumerate(self._specification.margins):
            # Dither must not carry a value into a neighbour's tie.
            ends = np.unique(margin.ties()[:, :2])
            column = self.ordered[place]
            scores = margin.scores(recorded(column, column in self.nominal))
            dithered = scores + values[:, place]
            stays = np.searchsorted(ends, dithered) == np.searchsorted(ends, scores)
            values[:, place] = np.where(stays, dithered, scores)
        for cells, column in zip([*codes.T, *values.T], self.nominal + self.ordered, strict=True):
            if column.name in self.held:
                cells[np.r_[column.gaps, column.unseen]] = 0
            is_known = cells >= 0 if cells.dtype.kind == "i" else ~np.isnan(cells)
            cells[:] = self.alike_in_groups(column.name, cells, is_known)
        factors = np.full((rows, self._specification.factors), np.nan)
        many = [np.where(column.codes() < 0, np.nan, column.codes()) for column in self.many]
        return codes, np.column_stack([values, factors, *many])

    def decode(
        self, drawn_codes: Any, latents: Any, given: Mapping[Column, Any]
    ) -> tuple[Any, Any]:
        """Return the completed table's codes and amounts.

        `given` holds the amounts or codes of any ordered columns that the sampler records itself.
        The arrays are NumPy's, or JAX's under `jit`.
        """
        table, xp = self.table, namespace(latents)
        codes = dict(zip(table.categorical, table.codes.T, strict=True))
        amounts = dict(zip(table.numeric, table.amounts.T, strict=True))
        for column, levels, drawn in zip(self.nominal, self.levels, drawn_codes.T, strict=True):
            if column in codes:  # as an amount's clump is not
                own = xp.asarray(levels)[drawn[column.gaps]]
                codes[column] = assigned(codes[column], column.gaps, own)
        for column, drawn in zip(self.many[::-1], latents.T[::-1], strict=False):
            codes[column] = assigned(codes[column], column.gaps, drawn[column.gaps])
        imputed = {column: drawn[column.gaps] for column, drawn in given.items()}
        for column, margin, drawn in zip(self.ordered, self.margins, latents.T, strict=False):
            if len(column.gaps) and column not in imputed:
                imputed[column] = margin.rounded(margin.restore(drawn[column.gaps]))
        for column, drawn in imputed.items():
            if column.labels and column not in self.nominal:
                own = drawn > 0 if isinstance(column, Numbers) else drawn
                codes[column] = assigned(codes[column], column.gaps, own)
            if isinstance(column, Numbers):
                amounts[column] = assigned(amounts[column], column.gaps, drawn)

        def stacked(columns: Mapping, like: np.ndarray) -> Any:
            return xp.asarray([*columns.values()], like.dtype).reshape(like.T.shape).T

        return stacked(codes, table.codes), stacked(amounts, table.amounts)


def latent_sampler(
    latent: LatentTable,
    prior: SequentialRegressionPrior,
    start: tuple[np.ndarray, np.ndarray] | None = None,
) -> RegressionSampler:
    """Return the sampler of the latent table. `start` is its arrays with some gaps filled."""
    observed = latent.arrays()
    return regression_sampler(
        *(start or observed),
        latent.equations,
        prior,
        least_rows=latent.least_rows,
        grouping=grouping_of(
            latent.table, latent.repeats, latent.equations, latent.within, latent.memberships
        ),
        observed=observed,
        slopes=latent.slopes,
        level_moves=latent._specification.level_moves,
    )


def table_sampler(latent: LatentTable, prior: SequentialRegressionPrior) -> RegressionSampler:
    """Return the sampler whose cells are the encoded table's codes and amounts."""
    sampler = latent_sampler(latent, prior)

    def cells(state: Any) -> tuple[Any, Any]:
        codes, latents = sampler.device_cells(state, None)
        return latent.decode(codes, latents, {})

    return sampler.with_cells(cells)

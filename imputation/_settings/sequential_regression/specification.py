"""What is chosen from a table before sampling: its margins, its sequence and its products.

A saved run stores these choices, so that it goes on under the model that it was made with.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from imputax.models._sequential_regression.curves import Curves
from imputax.models._sequential_regression.equations import PADDING, Equations
from imputax.models._sequential_regression.memberships import Memberships
from imputax.models._sequential_regression.sections import SHARED, Sections
from imputax.samplers._core.padded_sizes import LATENT_COUNTS, Sizes, padded_lengths, round_up
from imputax.samplers._sequential_regression.rows.turns import LEVEL_MOVES

from ..._table.columns import Categories, Column, Numbers
from ..._table.encoding import Encoding
from ..._table.transforms.margins import MOST_TIES, Margin
from .clumps import clump_of
from .many_levels import ManyLevels
from .repeats import Repeats, wave_columns
from .sections import Sectioning

MOST_PRODUCTS = 48


def split_columns(
    table: Encoding,
    totals: Collection[Hashable] = (),
    two_part: Collection[Hashable] = (),
    valleys: Mapping[Hashable, float] = MappingProxyType({}),
    repeats: Repeats | None = None,
    many: ManyLevels | None = None,
) -> tuple[list[Column], list[Column]]:
    """Return the modelled columns that are nominal or binary, and those that have an order.

    The `totals` are sums of other columns, and so have no equation. A `two_part` column is in
    both lists: as whether it is zero, and as its amount where it is not. An amount with a valley
    adds its clump to the nominal columns, and a few waves add themselves. The columns of `many`
    levels are in neither list.
    """
    nominal: list[Column] = [
        column
        for column in table.modelled
        if isinstance(column, Categories)
        and (column.choice.kind == "nominal" or len(column.labels) == 2)
    ]
    ordered = [column for column in table.modelled if column not in nominal]
    nominal = [column for column in nominal if not (many and column.name in many.names)]
    nominal += [column for column in ordered if column.name in two_part]
    nominal += [clump_of(table.by_name[name], valley) for name, valley in valleys.items()]
    nominal += wave_columns(table, repeats)
    return nominal, [column for column in ordered if column.name not in totals]


def count_equations(table: Encoding, by_effects: Collection[Column] = ()) -> int:
    """Return the number of latent variables: one an ordered column, L − 1 for L nominal levels.

    A column that enters `by_effects` has one too.
    """
    nominal, ordered = split_columns(table)
    return sum(1 if c in by_effects else len(c.labels) - 1 for c in nominal) + len(ordered)


def recorded(column: Column, is_two_part: bool) -> np.ndarray:
    """Return an ordered column's amounts or codes, with NaN for gaps and for two-part zeros."""
    if not isinstance(column, Numbers):
        numbers = column.codes() * 1.0
    else:
        numbers = column.amounts.copy() if is_two_part else np.nan_to_num(column.amounts)
    numbers[column.gaps] = numbers[column.unseen] = np.nan
    return numbers


@dataclass(frozen=True, eq=False)
class Specification:
    """The choices for one table. Columns are counted as `split_columns` lists them.

    Attributes:
        levels: for each nominal column, its levels in the order of the model's codes.
        shares: the share of rows at each of those codes but zero.
        margins: for each ordered column, its map to the latent scale.
        curves: how many curves each ordered column has.
        sequence: each column's place in the sequence.
        spreads: each ordered column's residual standard deviation under a linear model.
        pairs: the products, as `Equations.of` takes them.
        screened: how many coefficients of other products were screened out.
        totals: the names of the columns that rules give as sums of others.
        two_part: the names of the columns whose zeros have a regression of their own.
        floors: how wide each equation's priors of linear terms must be, as in `Equations`.
        pieces: for each ordered column, the knots and the stiffness of its sampled bends.
        uneven: whether errors may be skewed, and vary in their spread.
        coarse: the ordered columns whose many ties or intervals would hide outliers.
        shapes: the curves.
        slopes: the intercepts and linear coefficients of a rough fit, as in `Guide`.
        valleys: for each amount that falls in two clumps, the amount that parts them.
        repeats: if the rows lie in units, the choices for those.
        many: any columns of many levels. Their latent variables follow any factors, which follow
            the ordered columns. Both come first in the sequence.
        sectioning: if the table is wide, the choices for that.
        level_moves: how many moves a missing nominal cell takes in a sweep.
    """

    levels: list[np.ndarray]
    shares: np.ndarray
    margins: list[Margin]
    curves: np.ndarray
    sequence: np.ndarray
    spreads: np.ndarray
    pairs: np.ndarray
    screened: int
    totals: tuple[Hashable, ...]
    two_part: tuple[Hashable, ...]
    floors: np.ndarray
    pieces: list[tuple[np.ndarray, np.ndarray]]
    uneven: bool
    coarse: list[int]
    shapes: Curves
    slopes: np.ndarray
    valleys: dict[Hashable, float]
    repeats: Repeats | None = None
    many: ManyLevels | None = None
    sectioning: Sectioning | None = None
    level_moves: int = LEVEL_MOVES

    def linear(self) -> "Specification":
        """Return the same choices with linear terms alone."""
        return replace(self, curves=0 * self.curves, pairs=self.pairs[: self._main], screened=0)

    @property
    def _main(self) -> int:
        """The number of products that are main effects, of a constant at each time."""
        return len(self.repeats.main_sds) if self.repeats else 0

    @property
    def factors(self) -> int:
        return self.sectioning.factors if self.sectioning else 0

    @property
    def _leading(self) -> int:
        """The number of latent variables that have no equation, and belong to no ordered column."""
        return self.factors + len(self.many.names if self.many else ())

    def lengths(self) -> Sizes:
        """Return the numbers of utilities, ordered columns and products, each rounded up."""
        counts = len(self.shares), len(self.margins) + self._leading
        products = product_count(*counts) + main_count(self._main)
        return dict(zip(LATENT_COUNTS, (*map(_rounded, counts), products), strict=True))

    def equations(self, sizes: Sizes | None = None) -> Equations:
        """Return the model's equations, padded to at least `sizes`."""
        utilities, numeric, products = padded_lengths(sizes, self.lengths()).values()
        leading = self._leading
        equations = Equations.of(
            [*map(len, self.levels)],
            [margin.ties().tolist() for margin in self.margins] + [[]] * leading,
            sequence=[*self.sequence, *range(leading)],
            shares=self.shares.tolist(),
            spreads=[*self.spreads, *[1] * leading],
            floors=[*self.floors, *[0] * leading],
            pairs=self.pairs.tolist(),
            screened=self.screened,
            curves=[*self.curves, *[0] * leading],
            padded=(utilities, numeric, MOST_TIES, products),
            pieces=[(knots.tolist(), stiffness.tolist()) for knots, stiffness in self.pieces],
            uneven=self.uneven,
            coarse=self.coarse,
            shapes=self.shapes,
            curved=self.sectioning.curved.tolist() if self.sectioning else None,
        )
        return (
            self._with_leading(equations._without(range(leading)))
            if leading or self.sectioning
            else equations
        )

    def _with_leading(self, equations: Equations) -> Equations:
        """Keep the numbers of levels out of the terms, and each section's terms within it."""
        real, count = np.flatnonzero(equations.columns != PADDING), len(self.floors)
        may_predict = np.zeros((len(equations.columns),) * 2, bool)
        terms = np.ix_(real[: count + self.factors], real[:count])
        may_predict[terms] = self.sectioning.may_predict if self.sectioning else True
        if self.sectioning:
            numbers = np.full(len(may_predict), SHARED)
            numbers[real[:count]] = self.sectioning.numbers
            equations = equations._replace(
                sections=Sections.of(numbers, real[count:][: self.factors])
            )
        return equations._restricted(may_predict)

    def memberships(self, equations: Equations) -> Memberships | None:
        real = np.flatnonzero(equations.columns != PADDING)
        return self.many.memberships(real[-len(self.many.names) :]) if self.many else None

    def first_slopes(self, equations: Equations) -> np.ndarray:
        """Return `slopes` in the places of these equations, which may be padded."""
        real, count = np.flatnonzero(equations.columns != PADDING), len(equations.columns)
        slopes = np.zeros((1 + count, count))
        terms, fitted = self.slopes.shape
        slopes[np.ix_(np.r_[0, 1 + real][:terms], real[:fitted])] = self.slopes
        return slopes


def product_count(utilities: int, ordered: int) -> int:
    """Return how many products are considered: twice the latent variables, within limits."""
    count = _rounded(utilities) + _rounded(ordered)
    return min(count * (count - 1) // 2, 2 * count, MOST_PRODUCTS)


def main_count(count: int) -> int:
    """Round up a number of main products, so that more tables share compiled code."""
    return count + -count % 8


def _rounded(count: int) -> int:
    """Round up a number of latent variables, so that more tables share compiled code."""
    return round_up(max(2, count + count % 2), 8)

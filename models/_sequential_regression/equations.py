"""The regressions that make up the sequential model: their responses and their terms.

Every column is a function of latent normal variables, and each latent variable has an equation.

- A numeric or ordinal column has one latent variable. Its value is that variable, except within
  a *tie*: an interval whose points all give one value, such as a rating's level or a cap.
- A nominal column of L levels has L − 1 utilities, as in a sequential probit. Its code is the
  number of the first positive utility, counting from one, or zero if none is positive.

An equation's terms are functions of the values of the columns that come before its own: an
intercept, each value or indicator, some curves in each numeric value, and products of pairs.
Arrays hold the utilities first, and have the rows along their last axis.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .bends import Pieces
from .curves import Curves
from .sections import Sections

FACTOR_LIMIT = 2.5  # a factor is held within this, so that no product explodes outside the data
# The most by which the earlier columns raise or lower a log spread. Without it a spread would
# explode outside the data, and collapse on repeated rows.
SPREAD_LIMIT = math.log(2.5)
# The families of terms. Each learns for itself how many of its coefficients are large.
FAMILIES = ("intercept", "slope", "level", "bend", "wiggle", "product", "between", "lag")
TIES_AT_ONCE = 6  # in one pass over the rows
PADDING = -1  # the column of an equation that only rounds up the arrays' shapes


class Equations(NamedTuple):
    """The structure of the sequential regressions. Make it with `Equations.of`.

    Attributes:
        columns: for each equation, its column's place in the sequence.
        levels: for each utility, the code that it stands for.
        ties: the lower end, the upper end and the value of each numeric column's ties.
        centres: what is taken off each value or indicator before it enters a term.
        spreads: each equation's residual standard deviation under its linear terms, roughly. It
            is the unit of the priors of its curves and products, which can explain no more.
        floors: for each equation, the least prior standard deviation of the coefficient of a linear
            term that has unit variance, in units of `spreads`.
        curves: each numeric column's curves.
        pairs: the two values or indicators that each product multiplies.
        allowed: whether each term may enter each equation.
        screened: how many coefficients of other products were screened out as negligible. They
            count towards the prior weight on leaving a product out.
        pieces: where each numeric column's margin may bend.
        is_coarse: whether each equation has no outliers, as suits a column with many ties.
        is_uneven: whether each numeric column's errors may be skewed, and vary in their spread.
        in_spreads: whether each indicator or value may be among the terms of the spreads.
        main_sds: the standard deviations of the first few products, which have `floors` too.
        context_scales: if the rows lie in units, the factor on each variable's mean in its unit,
            and over time on its three inputs to a series. They are the last terms, unless zero.
        added: an analysis's design, if its columns are further terms. They are not shrunk.
        sections: in a wide table, the sections of related columns and the factors that link them.
        curved: the numeric columns that have `curves` and may enter spreads, unless all do.

    Examples:
        >>> from imputax.models import Equations
        >>> rating = [(-float("inf"), -0.5, -1.0), (-0.5, 0.5, 0.0), (0.5, float("inf"), 1.0)]
        >>> Equations.of(levels=[3], ties=[[], rating]).columns.tolist()
        [0, 0, 1, 2]
    """

    columns: Int[np.ndarray, " equations"]
    levels: Int[np.ndarray, " utilities"]
    ties: Float[np.ndarray, "3 ties numeric"]
    centres: Float[np.ndarray, " equations"]
    spreads: Float[np.ndarray, " equations"]
    floors: Float[np.ndarray, " equations"]
    curves: Curves
    pairs: Int[np.ndarray, "2 products"]
    allowed: Bool[np.ndarray, "terms equations"]
    screened: Float[np.ndarray, ""]
    pieces: Pieces
    is_coarse: Bool[np.ndarray, " equations"]
    is_uneven: Bool[np.ndarray, " numeric"]
    in_spreads: Bool[np.ndarray, " equations"]
    main_sds: Float[np.ndarray, " main"]
    context_scales: Float[np.ndarray, "kinds equations"]
    added: Any = None
    sections: Sections | None = None
    curved: Any = None

    @classmethod
    def of(
        cls,
        levels: Sequence[int],
        ties: Sequence[Sequence[tuple[float, float, float]]],
        *,
        sequence: Sequence[int] | None = None,
        shares: Sequence[float] | None = None,
        spreads: Sequence[float] | None = None,
        floors: Sequence[float] | None = None,
        pairs: Sequence[tuple[int, int]] = (),
        screened: int = 0,
        curves: Sequence[int] | None = None,
        padded: tuple[int, int, int, int] = (0, 0, 0, 0),
        pieces: Sequence[tuple[Sequence[float], Sequence[float]]] = (),
        uneven: bool = True,
        shapes: Curves | None = None,
        coarse: Sequence[int] = (),
        curved: Sequence[int] | None = None,
    ) -> "Equations":
        """Lay out the equations of some nominal columns and some numeric ones.

        Args:
            levels: the number of levels of each nominal column.
            ties: for each numeric column, its ties as (lower end, upper end, value).
            sequence: each column's place in the sequence, the nominal columns' first. By default
                the columns stay in that order.
            shares: the share of rows at each code but zero, by which indicators are centred.
            spreads: those of the numeric columns' equations; one by default.
            floors: those of all the equations, the utilities' first; zero by default.
            pairs: the products, by position among all the indicators and then the numeric columns.
            screened: the number of coefficients that the products left out would have had.
            curves: how many of its curves each numeric column has. By default it has all.
            padded: the least numbers of utilities, numeric columns, ties and products to hold.
            pieces: for each numeric column, the knots between which its margin's slopes are
                sampled, and the rows' worth of prior weight that holds each slope at one.
            uneven: whether errors may be skewed, and their spread depend on the earlier columns.
            shapes: the curves. By default each column has four that suit a standard normal.
            coarse: the positions among the numeric columns of those that have no outliers.
            curved: likewise those that have curves and may enter spreads. By default all do.

        Returns:
            The equations, with unused entries wherever `padded` asks for more.

        Examples:
            >>> from imputax.models import Equations
            >>> Equations.of(levels=[3], ties=[[]], sequence=[1, 0]).columns.tolist()
            [1, 1, 0]
        """
        nominal, numeric, used = len(levels), len(ties), sum(levels) - len(levels)
        shapes = shapes or Curves.standard(numeric)
        needed = (used, numeric, max(map(len, ties), default=0), len(pairs))
        utilities, width, most_ties, products = np.maximum(needed, padded)
        places = np.arange(nominal + numeric) if sequence is None else np.asarray(sequence)
        real = np.r_[:used, utilities : utilities + numeric]

        columns = np.full(utilities + width, PADDING, np.int32)
        columns[real] = np.repeat(places, [*(count - 1 for count in levels), *[1] * numeric])
        codes = np.zeros(utilities, np.int32)
        codes[:used] = [code for count in levels for code in range(1, count)]
        passes = max(math.ceil(most_ties / TIES_AT_ONCE), 1)
        table = np.full((3, passes * TIES_AT_ONCE, width), np.nan, np.float32)
        for column, intervals in enumerate(ties):
            table[:, : len(intervals), column] = np.reshape(intervals, (-1, 3)).T
        centres = np.zeros(len(columns), np.float32)
        centres[:used] = 0 if shares is None else shares
        units = np.ones(len(columns), np.float32)
        units[real[used:]] = 1 if spreads is None else spreads
        least = np.zeros(len(columns), np.float32)
        least[real] = 0 if floors is None else floors
        factors = np.zeros((2, products), np.int32)
        factors[:, : len(pairs)] = real[np.reshape(pairs, (-1, 2)).astype(int).T]

        earlier = (columns[:, None] < columns) & (columns[:, None] != PADDING)
        counts = np.pad(
            [len(shapes.weights)] * numeric if curves is None else curves, (0, width - numeric)
        )
        kept: Any = slice(None) if curved is None else np.array(curved, np.int32)
        has_curve = np.arange(len(shapes.weights))[:, None] < counts[kept]
        bent = has_curve[..., None] & earlier[utilities:][kept]
        crossed = earlier[factors].all(0) & (np.arange(products) < len(pairs))[:, None]
        allowed = np.vstack([columns != PADDING, earlier, *bent, crossed])
        return cls(
            columns=columns,
            levels=codes,
            ties=table,
            centres=centres,
            spreads=units,
            floors=least,
            curves=Curves(*(each[..., kept] for each in shapes.padded(width))),
            pairs=factors,
            allowed=allowed,
            screened=np.array(screened, np.float32),
            pieces=Pieces.of(pieces, width),
            is_coarse=np.isin(np.arange(len(columns)) - utilities, coarse),
            is_uneven=np.full(width, uneven),
            in_spreads=np.ones(len(columns), bool),
            main_sds=np.zeros(0, np.float32),
            context_scales=np.zeros((0, len(columns)), np.float32),
            curved=None if curved is None else kept,
        )

    @property
    def families(self) -> Int[np.ndarray, " terms"]:
        """Each term's position in `FAMILIES`.

        Returns:
            For each term, 0 if it is the intercept, 1 a slope, 2 a level, 3 a column's smoothest
            curve, 4 another curve, 5 a product, 6 a mean in a unit, and 7 an input to a series.

        Examples:
            >>> from imputax.models import Equations
            >>> Equations.of(levels=[2], ties=[[]]).families.tolist()
            [0, 2, 1, 3, 4, 4, 4]
        """
        utilities, numeric = len(self.levels), self.ties.shape[2]
        curves, _, curved = self.curves.weights.shape
        bends = curves // 3
        names = [
            "intercept",
            *["level"] * utilities,
            *["slope"] * numeric,
            *["bend"] * curved * bends,
        ]
        names += ["wiggle"] * curved * (curves - bends) + ["product"] * self.pairs.shape[1]
        names += ["intercept"] * self._added_count
        names += np.repeat(
            ["between", "lag", "lag", "lag"][: len(self.context_scales)], len(self.columns)
        ).tolist()
        return np.array([*map(FAMILIES.index, names)])

    @property
    def _family_count(self) -> int:
        return FAMILIES.index("between") + min(len(self.context_scales), 2)

    @property
    def _row_terms(self) -> int:
        """The number of terms that read one row alone."""
        return len(self.allowed) - self.context_scales.size

    @property
    def _first_product(self) -> int:
        return 1 + len(self.columns) + math.prod(self.curves.weights.shape[::2])

    @property
    def _added_count(self) -> int:
        return 0 if self.added is None else self.added.fixed.rotation.shape[1]

    def _restricted(self, may_predict: Bool[np.ndarray, "equations equations"]) -> "Equations":
        """Return the equations with only the terms of the variables that may predict each."""
        of_curves = [self._of_curved(may_predict[len(self.levels) :])] * len(self.curves.weights)
        parts = self.allowed[0], may_predict, *of_curves, may_predict[self.pairs].all(0)
        return self._replace(allowed=self.allowed & np.vstack(parts))

    def _of_curved(self, numeric: Any) -> Any:
        """Take the `curved` columns from an array that has the numeric ones last but one."""
        return numeric if self.curved is None else numeric[..., self.curved, :]

    def _in_spreads(self, variables: Any) -> Any:
        if self.curved is None:
            return variables
        xp, utilities = variables.__array_namespace__(), len(self.levels)
        parts = variables[..., :utilities, :], self._of_curved(variables[..., utilities:, :])
        return xp.concatenate(parts, axis=-2)

    def _without(self, places: Sequence[int]) -> "Equations":
        """Return the equations with no regression for the columns at these places in the sequence.

        Their latent variables still predict the later ones.
        """
        is_kept = ~np.isin(self.columns, places)
        pieces = self.pieces._replace(stiffness=self.pieces.stiffness * is_kept[len(self.levels) :])
        return self._replace(allowed=self.allowed & is_kept, pieces=pieces)

    def _with_added(self, design: Any, places: Sequence[int]) -> "Equations":
        """Return the equations with a design's columns as terms of the columns at these places."""
        rows = np.tile(np.isin(self.columns, places), (design.fixed.rotation.shape[1], 1))
        own, context = np.split(self.allowed, [self._row_terms])
        return self._replace(allowed=np.vstack([own, rows, context]), added=design)

    @property
    def has_free_variance(self) -> Bool[Array, " equations"]:
        """Whether each equation is a numeric column's. A utility's variance is fixed at one.

        Returns:
            A mask of the equations.

        Examples:
            >>> from imputax.models import Equations
            >>> Equations.of(levels=[3], ties=[[]]).has_free_variance.tolist()
            [False, False, True]
        """
        return self.allowed[0] & (np.arange(len(self.columns)) >= len(self.levels))

    @property
    def _spread_allowed(self) -> Bool[Array, "spread_terms numeric"]:
        """Whether each of `_spread_terms` may enter each numeric column's log spread."""
        allowed = self.allowed[1 : 1 + len(self.columns), len(self.levels) :]
        return self._in_spreads(allowed & self.is_uneven & self.in_spreads[:, None])

    @property
    def _has_outliers(self) -> Bool[Array, " equations"]:
        return self.has_free_variance & ~self.is_coarse

    def _spread_terms(self, indicators: Array, values: Array) -> Float[Array, "spread_terms rows"]:
        """Return each indicator and value, held within limits."""
        linear = jnp.concatenate([indicators, values], -2) - self.centres[:, None]
        return jnp.clip(self._in_spreads(linear), -FACTOR_LIMIT, FACTOR_LIMIT)

    def is_passed_over(self, latents: Float[Array, "equations rows"]) -> Bool[Array, "_ rows"]:
        """Return whether an earlier utility of each utility's column is positive.

        Args:
            latents: equations × rows, the utilities first.

        Returns:
            A mask of utilities × rows: those that have no say in their column's level.

        Examples:
            >>> import numpy as np
            >>> from imputax.models import Equations
            >>> Equations.of([3], []).is_passed_over(np.array([[0.4], [1.2]])).tolist()
            [[False], [True]]
        """
        columns = self.columns[: len(self.levels)]
        earlier = (columns[:, None] == columns) & (self.levels[:, None] > self.levels)
        positive = latents[: len(self.levels)] > 0
        factors = earlier.astype(latents.dtype), positive.astype(latents.dtype)
        return jnp.matmul(*factors, precision="highest") > 0

    def indicators(self, latents: Float[Array, "equations rows"]) -> Float[Array, "utilities rows"]:
        """Return one for each nominal column's first positive utility, and zero for the rest.

        Args:
            latents: equations × rows, the utilities first.

        Returns:
            Utilities × rows.

        Examples:
            >>> import numpy as np
            >>> from imputax.models import Equations
            >>> Equations.of([3], []).indicators(np.array([[0.4], [1.2]])).tolist()
            [[1.0], [0.0]]
        """
        chosen = (latents[: len(self.levels)] > 0) & ~self.is_passed_over(latents)
        return chosen.astype(latents.dtype)

    def values(self, latents: Float[Array, "equations rows"]) -> Float[Array, "numeric rows"]:
        """Return the numeric columns' values: their latent variables, or the values of ties.

        Args:
            latents: equations × rows, the utilities first.

        Returns:
            Numeric columns × rows.

        Examples:
            >>> import numpy as np
            >>> from imputax.models import Equations
            >>> capped = Equations.of([], [[(1.0, np.inf, 1.5)]])
            >>> capped.values(np.array([[0.5, 2.0]])).tolist()
            [[0.5, 1.5]]
        """
        numeric = latents[len(self.levels) :]

        def apply_ties(turn: Array, values: Array) -> Array:
            ties = jax.lax.dynamic_slice_in_dim(self.ties, turn * TIES_AT_ONCE, TIES_AT_ONCE, 1)
            for low, high, value in zip(*ties[..., None], strict=True):
                values = jnp.where((numeric > low) & (numeric <= high), value, values)
            return values

        passes = (self.ties[0, ::TIES_AT_ONCE] < np.inf).any(1).sum()  # unused ties are NaN
        return jax.lax.fori_loop(0, passes, apply_ties, numeric)

    def terms(
        self, indicators: Float[Array, "utilities rows"], values: Float[Array, "numeric rows"]
    ) -> Float[Array, "terms rows"]:
        """Return the design matrix that all equations share, with a row for each term.

        Args:
            indicators: utilities × rows, as `indicators` gives them.
            values: numeric columns × rows, as `values` gives them.

        Returns:
            Terms × rows: the intercept, the indicators, the values, the curves and the products.

        Examples:
            >>> import numpy as np
            >>> from imputax.models import Equations
            >>> ones = np.ones((1, 9), np.float32)
            >>> Equations.of([2], [[]]).terms(ones, ones).shape
            (7, 9)
        """
        linear, _, products = self._pieces(indicators, values)
        curves = self.curves.at(self._of_curved(values))
        ones = jnp.ones((1, values.shape[1]), values.dtype)
        return jnp.concatenate([ones, linear, curves.reshape(-1, values.shape[1]), products])

    def _pieces(
        self, indicators: Float[Array, "utilities rows"], values: Float[Array, "numeric rows"]
    ) -> tuple[Array, Float[Array, "knots numeric rows"], Float[Array, "products rows"]]:
        """Return what the terms are made of: the linear terms, the hinges and the products."""
        linear = jnp.concatenate([indicators, values]) - self.centres[:, None]
        factors = jnp.clip(linear, -FACTOR_LIMIT, FACTOR_LIMIT)
        first, second = (
            factors.at[side].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for side in self.pairs
        )
        hinges, products = self.curves.hinges(self._of_curved(values)), first * second
        if self.added is None:
            return linear, hinges, products
        added = self.added.matrix(indicators, values).astype(linear.dtype)
        return linear, hinges, jnp.concatenate([products, added])

    def _on_pieces(self, coefficients: Float[Array, "terms equations"]) -> list[Array]:
        """Return the same regressions as intercepts, and coefficients on each of `_pieces`."""
        count, utilities = len(self.columns), len(self.levels)
        ends = [1, 1 + count, self._first_product, self._row_terms]
        intercepts, linear, curves, products, _ = jnp.split(coefficients, ends)
        parts = self.curves.on_hinges(curves.reshape(*self.curves.weights.shape[::2], count))
        curved = slice(utilities, None) if self.curved is None else utilities + self.curved
        hinges = parts[2:].reshape(-1, count)
        return [intercepts + parts[0].sum(0), linear.at[curved].add(parts[1]), hinges, products]

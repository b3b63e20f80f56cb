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
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

KNOTS = np.array([-1.2, -0.4, 0.4, 1.2])  # of the curves, in standard deviations
CURVES = len(KNOTS)
PRODUCT_LIMIT = 2.5  # a factor is held within this, so that no product explodes outside the data
# The families of terms. Each learns for itself how many of its coefficients are large.
FAMILIES = ("intercept", "slope", "level", "bend", "wiggle", "product")
TIES_AT_ONCE = 6  # in one pass over the rows
PADDING = -1  # the column of an equation that only rounds up the arrays' shapes


def _curve_weights() -> np.ndarray:
    """Return the piecewise linear curves as weights on 1, x and the hinges max(x − knot, 0).

    For a standard normal x they are uncorrelated with x and with each other, have unit variance,
    and run from the smoothest to the roughest.
    """
    x = np.linspace(-6, 6, 1201)
    density = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    basis = np.vstack([np.ones_like(x), x, np.maximum(x - KNOTS[:, None], 0)])
    gram = (basis * density) @ basis.T
    residuals = np.hstack([-np.linalg.solve(gram[:2, :2], gram[:2, 2:]).T, np.eye(CURVES)])
    variances, axes = np.linalg.eigh(residuals @ gram @ residuals.T)
    return ((axes * np.sign(axes[-1]) / np.sqrt(variances)).T @ residuals)[::-1].astype(np.float32)


_CURVE_WEIGHTS = _curve_weights()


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
        pairs: the two values or indicators that each product multiplies.
        allowed: whether each term may enter each equation.
        screened: how many coefficients of other products were screened out as negligible. They
            count towards the prior weight on leaving a product out.
        added: an analysis's design, if its columns are further terms. They are not shrunk.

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
    pairs: Int[np.ndarray, "2 products"]
    allowed: Bool[np.ndarray, "terms equations"]
    screened: Float[np.ndarray, ""]
    added: Any = None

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
            curves: how many of the four curves each numeric column has. By default it has all.
            padded: the least numbers of utilities, numeric columns, ties and products to hold.

        Returns:
            The equations, with unused entries wherever `padded` asks for more.

        Examples:
            >>> from imputax.models import Equations
            >>> Equations.of(levels=[3], ties=[[]], sequence=[1, 0]).columns.tolist()
            [1, 1, 0]
        """
        nominal, numeric, used = len(levels), len(ties), sum(levels) - len(levels)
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
        counts = np.pad([CURVES] * numeric if curves is None else curves, (0, width - numeric))
        curved = (np.arange(CURVES)[:, None] < counts)[..., None] & earlier[utilities:]
        crossed = earlier[factors].all(0) & (np.arange(products) < len(pairs))[:, None]
        allowed = np.vstack([columns != PADDING, earlier, *curved, crossed])
        return cls(
            columns=columns,
            levels=codes,
            ties=table,
            centres=centres,
            spreads=units,
            floors=least,
            pairs=factors,
            allowed=allowed,
            screened=np.array(screened, np.float32),
        )

    @property
    def families(self) -> Int[np.ndarray, " terms"]:
        """Each term's position in `FAMILIES`.

        Returns:
            For each term, 0 if it is the intercept, 1 a slope, 2 a level, 3 a column's smoothest
            curve, 4 another curve, and 5 a product.

        Examples:
            >>> from imputax.models import Equations
            >>> Equations.of(levels=[2], ties=[[]]).families.tolist()
            [0, 2, 1, 3, 4, 4, 4]
        """
        utilities, numeric = len(self.levels), self.ties.shape[2]
        names = ["intercept", *["level"] * utilities, *["slope"] * numeric, *["bend"] * numeric]
        names += ["wiggle"] * numeric * (CURVES - 1) + ["product"] * self.pairs.shape[1]
        return np.array([*map(FAMILIES.index, names + ["intercept"] * self._added_count)])

    @property
    def _added_count(self) -> int:
        return 0 if self.added is None else self.added.fixed.rotation.shape[1]

    def _without(self, places: Sequence[int]) -> "Equations":
        """Return the equations with no regression for the columns at these places in the sequence.

        Their latent variables still predict the later ones.
        """
        return self._replace(allowed=self.allowed & ~np.isin(self.columns, places))

    def _with_added(self, design: Any, places: Sequence[int]) -> "Equations":
        """Return the equations with a design's columns as terms of the columns at these places."""
        rows = np.tile(np.isin(self.columns, places), (design.fixed.rotation.shape[1], 1))
        return self._replace(allowed=np.vstack([self.allowed, rows]), added=design)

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
        linear, hinges, products = self._pieces(indicators, values)
        constant, slope, *bends = _CURVE_WEIGHTS.T[..., None, None]
        curves = constant + slope * values + sum(map(jnp.multiply, bends, hinges))
        ones = jnp.ones((1, values.shape[1]), values.dtype)
        return jnp.concatenate([ones, linear, *curves, products])

    def _pieces(
        self, indicators: Float[Array, "utilities rows"], values: Float[Array, "numeric rows"]
    ) -> tuple[Array, Float[Array, "knots numeric rows"], Float[Array, "products rows"]]:
        """Return what the terms are made of: the linear terms, the hinges and the products."""
        linear = jnp.concatenate([indicators, values]) - self.centres[:, None]
        factors = jnp.clip(linear, -PRODUCT_LIMIT, PRODUCT_LIMIT)
        first, second = (
            factors.at[side].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for side in self.pairs
        )
        hinges = jnp.maximum(values - KNOTS.astype(np.float32)[:, None, None], 0)
        if self.added is None:
            return linear, hinges, first * second
        added = self.added.matrix(indicators, values).astype(linear.dtype)
        return linear, hinges, jnp.concatenate([first * second, added])

    def _on_pieces(self, coefficients: Float[Array, "terms equations"]) -> list[Array]:
        """Return the same regressions as intercepts, and coefficients on each of `_pieces`."""
        count, numeric = len(self.columns), self.ties.shape[2]
        ends = np.cumsum([1, count, CURVES * numeric])
        intercepts, linear, curves, products = jnp.split(coefficients, ends)
        curves = curves.reshape(CURVES, numeric, count)
        parts = reduce(jnp.add, map(jnp.multiply, _CURVE_WEIGHTS[..., None, None], curves))
        slopes = jnp.pad(parts[1], ((count - numeric, 0), (0, 0)))
        hinges = parts[2:].reshape(-1, count)
        return [intercepts + parts[0].sum(0), linear + slopes, hinges, products]

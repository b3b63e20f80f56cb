"""An analysis's design matrix, as a function of the latent variables behind its covariates.

The covariates are first *read* off the latent variables: a nominal one as its level's code, and an
ordered one in its own units. The formula's factors are expressions in those readings, and its terms
are products of factors. Only the span of the terms matters to an imputation, so they are rotated to
be uncorrelated with unit variance. Every method takes NumPy's arrays or JAX's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._blocks.expressions import Expression, namespace
from .._blocks.transforms import on_grid


class Interpolants(NamedTuple):
    """Functions that are linear between evenly spaced points, and beyond the outermost."""

    start: Float[Array, "curves 1"]
    spacing: Float[Array, "curves 1"]
    heights: Float[Array, "curves points"]

    @classmethod
    def through(cls, points: np.ndarray, heights: np.ndarray) -> "Interpolants":
        """Return the curves through evenly spaced points, of which they may share one set."""
        points = np.broadcast_to(points, heights.shape)
        return cls._make((points[:, :1], np.diff(points[:, :2]), heights))

    def at(self, points: Float[Array, "#curves rows"]) -> Float[Array, "curves rows"]:
        xp, (count, length) = namespace(points), self.heights.shape
        if not count:
            return points
        position = (points - self.start) / self.spacing
        piece = xp.clip(xp.nan_to_num(position), 0, length - 2).astype(np.int32)
        index = piece + length * np.arange(count, dtype=np.int32)[:, None]
        left, right = (xp.take(self.heights, index + step, mode="clip") for step in (0, 1))
        return left + (position - piece) * (right - left)


class Readings(NamedTuple):
    """The map from latent variables to what a table would record of some columns.

    Attributes:
        codes: each nominal column's code, as weights on one and the indicators.
        ordered: each ordered column's position among the numeric latent variables.
        margins: its amounts or codes, tabulated against that variable so that no sweep searches.
        grids: a value that it can take, and the step to the next; zero if it is not rounded.
    """

    codes: Float[Array, "nominal 1+utilities"]
    ordered: Int[Array, " ordered"]
    margins: Interpolants
    grids: Float[Array, "2 ordered 1"]

    def of(self, indicators: Array, values: Array) -> Float[Array, "nominal+ordered rows"]:
        amounts = on_grid(self.margins.at(values[self.ordered]), *self.grids)
        codes = self.codes[:, :1] + self.codes[:, 1:] @ indicators
        return namespace(values).concatenate([codes, amounts])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Factor:
    """An expression in the readings, which is the code of one of `levels` levels if it has any."""

    expression: Expression
    levels: int = 0


class Terms(NamedTuple):
    """Products of *features*: one, and then each factor's values, indicators or basis functions.

    Attributes:
        features: the features that each product multiplies, padded with zero, which is the one.
        rotation: the weights on the products that give the design's columns.
    """

    features: Int[Array, "order products"]
    rotation: Float[Array, "products columns"]

    def products(self, features: Float[Array, "features rows"]) -> Float[Array, "products rows"]:
        first, *others = (features[each] for each in self.features)
        for other in others:
            first = first * other
        return first


class AnalysisDesign(NamedTuple):
    """The right side of an analysis's formula.

    Attributes:
        readings: the covariates.
        factors: the formula's factors.
        bases: for each factor, the spline or polynomial basis that it is expanded in, if any.
        fixed: the terms that have fixed effects.
        random: those that have random effects too; `None` if the rows are in no groups.
        offset: the formula's offset, in the readings.
        offset_line: the intercept and slope that bring it to the linear predictor's scale.
    """

    readings: Readings
    factors: tuple[Factor, ...]
    bases: tuple[Interpolants | None, ...]
    fixed: Terms
    random: Terms | None
    offset: Expression
    offset_line: Float[Array, " 2"]

    @property
    def is_partial(self) -> bool:
        """Whether some values of the covariates may give a term no value."""
        return self.offset.is_partial or any(each.expression.is_partial for each in self.factors)

    @property
    def may_turn(self) -> bool:
        """Whether the predictor may rise and fall in a covariate, as under a square or a spline."""
        names = [
            name for each in self.factors if not each.levels for name in each.expression.columns
        ]
        operations = {node.operation for each in self.factors for node in each.expression.nodes()}
        has_basis = any(basis is not None for basis in self.bases)
        return has_basis or len(set(names)) < len(names) or bool(operations & {"power", "abs"})

    def features(self, indicators: Array, values: Array) -> tuple[Any, Any, Any]:
        """Return the features, the offset, and whether each row has them all.

        A row that lacks one, as for the logarithm of a negative amount, is given zero in its place.
        """
        xp, readings = namespace(values), self.readings.of(indicators, values)
        ones = xp.ones(values.shape[1:], readings.dtype)
        offset = (
            self.offset_line[0] + self.offset_line[1] * self.offset.evaluate(readings, xp) * ones
        )
        blocks, is_defined = [ones[None]], xp.isfinite(offset)
        for factor, basis in zip(self.factors, self.bases, strict=True):
            value = (factor.expression.evaluate(readings, xp) * ones)[None]
            if factor.expression.is_partial:
                is_defined &= xp.isfinite(value[0])
                value = xp.where(xp.isfinite(value), value, 0)
            if factor.levels:
                value = (xp.rint(value) == np.arange(factor.levels)[:, None]) * ones
            blocks.append(value if basis is None else basis.at(value))
        return xp.concatenate(blocks), xp.where(xp.isfinite(offset), offset, 0), is_defined

    def matrix(self, indicators: Array, values: Array) -> Float[Array, "columns rows"]:
        """Return the design matrix of the fixed effects, with a row for each of its columns."""
        return self.fixed.rotation.T @ self.fixed.products(self.features(indicators, values)[0])

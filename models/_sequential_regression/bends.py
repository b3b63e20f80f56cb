"""The sampled part of each ordered column's margin.

A column's latent scale is fixed before sampling, from a rough fit. Its regression is of h(latent),
where h rises in straight pieces between knots. Knots lie on a rating's cut points, around heaps and
at some quantiles, so the slopes of h move all of those (a transformation model; Box and Cox, 1964).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

PIECES = 12  # the most that `impute` gives a margin; fewer are padded to it


class Polyline(NamedTuple):
    """A rising function for each column, with slope one outside its knots."""

    knots: Float[Array, "knots numeric"]
    heights: Float[Array, "knots numeric"]
    slopes: Float[Array, "knots numeric"]  # from each knot on

    def at(self, points: Float[Array, "numeric rows"]) -> tuple[Array, Array]:
        """Return the heights and the slopes at some points."""
        intercepts = self.heights - self.slopes * self.knots
        slope, intercept = jnp.ones_like(points), (self.heights - self.knots)[0, :, None]
        for knot, its_slope, its_intercept in zip(self.knots, self.slopes, intercepts, strict=True):
            is_past = points > knot[:, None]
            slope = jnp.where(is_past, its_slope[:, None], slope)
            intercept = jnp.where(is_past, its_intercept[:, None], intercept)
        return intercept + slope * points, slope

    def inverse(self) -> "Polyline":
        return Polyline(self.heights, self.knots, 1 / self.slopes)


class Pieces(NamedTuple):
    """Where each margin may bend. No knot may lie inside a tie.

    Attributes:
        knots: the pieces' ends, rising. Unused ones repeat the last.
        stiffness: the rows' worth of prior weight that holds each slope at one; zero if unused.
        shares: each piece's share of a standard normal, of all that lies between the knots.
        centres: the mean of a standard normal that is held within each piece.
    """

    knots: Float[np.ndarray, "pieces+1 numeric"]
    stiffness: Float[np.ndarray, "pieces numeric"]
    shares: Float[np.ndarray, "pieces numeric"]
    centres: Float[np.ndarray, "pieces numeric"]

    @classmethod
    def of(cls, columns: Sequence[tuple[Sequence[float], Sequence[float]]], width: int) -> "Pieces":
        """Pad the knots and the stiffness of some columns, to `width` columns."""
        count = max([1, *(max(len(stiffness), PIECES) for _, stiffness in columns)])
        table = np.zeros((2, count + 1, width), np.float32)
        for column, (knots, stiffness) in enumerate(columns):
            if len(stiffness) > 1:  # the slope of a single piece would be the column's scale
                table[0, :, column] = np.pad(knots, (0, count + 1 - len(knots)), "edge")
                table[1, : len(stiffness), column] = stiffness
        knots, masses = table[0], np.diff(ndtr(table[0]), axis=0)
        excess = np.exp(-(knots**2) / 2) / math.sqrt(2 * math.pi) - knots * ndtr(-knots)
        shares = masses / np.maximum(masses.sum(0), 1e-30)
        return cls(knots, table[1, :-1], shares, knots[:-1] - np.diff(excess, axis=0))

    def slopes(self, bends: Float[Array, "pieces numeric"]) -> Float[Array, "pieces numeric"]:
        """Scale positive numbers to a mean of one, since the regression has the column's scale."""
        is_used = self.stiffness > 0
        return jnp.where(is_used, bends / jnp.where(is_used, (self.shares * bends).sum(0), 1), 1)

    def ramps(self, points: Any) -> Float[Array, "pieces numeric rows"]:
        """Return the change in h at some points, for a unit change in each slope."""
        low, high = self.knots[:-1, :, None], self.knots[1:, :, None]
        return jnp.clip(points, low, high) - self.centres[..., None]

    def line(self, bends: Float[Array, "pieces numeric"]) -> Polyline:
        """Return h, which is the latent value plus each ramp times its slope less one."""
        slopes = self.slopes(bends)
        heights = self.knots + ((slopes - 1)[..., None] * self.ramps(self.knots.T)).sum(0).T
        return Polyline(
            jnp.asarray(self.knots), heights, jnp.pad(slopes, ((0, 1), (0, 0)), constant_values=1)
        )

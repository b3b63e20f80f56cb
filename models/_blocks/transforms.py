"""The one map between an amount and its latent value, for NumPy's arrays or JAX's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .expressions import namespace


def on_grid(amounts: Any, origin: Any, step: Any, offsets: Any = None) -> Any:
    """Return the nearest amounts that are whole steps from `origin`. A step of zero is no grid.

    With `offsets` from 0 to 1 they are rounded up or down at random, and stay the same on average.
    """
    xp = namespace(amounts)
    steps = (amounts - origin) / (step + (step == 0))
    whole = xp.rint(steps) if offsets is None else xp.floor(steps + offsets)
    return xp.where(step > 0, origin + whole * step, amounts)


class Transform(NamedTuple):
    """A rising function from latent values to amounts, and the way that a table records those.

    A latent value gives a height t, along straight pieces of which the outermost have no end.
    Without a knee, t is the amount. With one, the amount is e^t up to the knee, and goes on along
    its tangent. So a line and a logarithm have one piece, and a fitted margin has many.

    `stacked` transforms have the columns along their first axis. With one piece they take arrays
    that have the columns last, and with more they are for `jax.vmap`.

    Attributes:
        latents: for each piece, along the last axis, the latent value at which it starts. The
            first piece has the one at which it ends.
        heights: t at those values.
        slopes: the pieces' slopes.
        knee: the amount up to which t is its logarithm; zero or `None` if t is the amount.
        origin: an amount that can be recorded.
        step: the distance to the next; zero if amounts are not rounded.
        low: the least that is recorded, which stands for all amounts below it.
        high: likewise, the most.
    """

    latents: Any
    heights: Any
    slopes: Any
    knee: Any = None
    origin: Any = 0.0
    step: Any = 0.0
    low: Any = -np.inf
    high: Any = np.inf

    @classmethod
    def line(cls, offset: float, slope: float, knee: float = 0.0) -> "Transform":
        """Return the transform whose t is `offset` + `slope` · latent."""
        return cls(np.zeros(1), np.array([offset], float), np.array([slope], float), knee)

    @classmethod
    def through(cls, latents: np.ndarray, amounts: np.ndarray, tails: Any) -> "Transform":
        """Return the transform that is straight between knots, with the slopes `tails` outside."""
        is_rising = np.diff(latents, prepend=-np.inf) > 0  # rounding error can make two equal
        latents, amounts = latents[is_rising], amounts[is_rising]
        slopes = np.r_[tails[0], np.diff(amounts) / np.diff(latents), tails[1]]
        return cls(np.r_[latents[0], latents], np.r_[amounts[0], amounts], slopes)

    @classmethod
    def stacked(cls, transforms: Sequence["Transform"]) -> "Transform":
        """Return several columns' transforms as one. A shorter one repeats its last piece."""
        listed = transforms or [cls.line(0, 1)]
        pieces = max(len(each.slopes) for each in listed)

        def stack(*fields: Any) -> np.ndarray:
            rows = [np.pad(f, (0, pieces - len(f)), "edge") if np.ndim(f) else f for f in fields]
            return np.array(rows, float)[: len(transforms)]

        return jax.tree.map(stack, *listed)

    def to_amounts(self, latents: Any) -> Any:
        """Return the amounts at some latent values, before they are recorded."""
        return self.amounts_and_slopes(latents)[0]

    def to_latent(self, amounts: Any) -> Any:
        """Invert `to_amounts`. An amount that it never gives has no finite latent value."""
        return self.latents_and_slopes(amounts)[0]

    def recorded(self, amounts: Any) -> Any:
        """Return amounts as the table would hold them: rounded, and within their bounds."""
        rounded = on_grid(amounts, self.origin, self.step)
        return namespace(amounts).clip(rounded, self.low, self.high)

    def amounts_and_slopes(self, latents: Any) -> tuple[Any, Any]:
        """Return `to_amounts`, and its derivative."""
        start, height, slope = self._pieces(self.latents, latents)
        t = height + slope * (latents - start)
        if self.knee is None:
            return t, slope
        xp, bends = namespace(t), self.knee > 0
        curved = xp.minimum(t, xp.log(xp.where(bends, self.knee, 1)))
        rise = xp.where(bends, xp.exp(curved), 1)
        return xp.where(bends, rise * (1 + (t - curved)), t), slope * rise

    def latents_and_slopes(self, amounts: Any) -> tuple[Any, Any]:
        """Return `to_latent`, and its derivative."""
        t, rise = amounts, 1
        if self.knee is not None:
            xp, bends = namespace(amounts), self.knee > 0
            rise = xp.where(bends, xp.minimum(amounts, self.knee), 1)
            beyond = xp.maximum(amounts - self.knee, 0) / xp.where(bends, self.knee, 1)
            t = xp.where(bends, xp.log(rise) + beyond, amounts)
        start, height, slope = self._pieces(self.heights, t)
        with np.errstate(divide="ignore"):
            return start + (t - height) / slope, 1 / (slope * rise)

    def _pieces(self, starts: Any, points: Any) -> list[Any]:
        """Return the latent value, the height and the slope of the piece that holds each point."""
        if starts.shape[-1] == 1:
            return [each[..., 0] for each in self[:3]]
        xp = namespace(points)
        piece = xp.searchsorted(starts[1:], points, side="right")
        return [xp.asarray(each)[piece] for each in self[:3]]

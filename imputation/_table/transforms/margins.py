"""A column as a monotone function of a latent normal variable.

One form serves ratings, counts, skewed and bounded amounts, spikes, caps and heaps. A recorded
value stands for the interval of latent values that round to it. If that interval is wide it is a
*tie*, and the lowest and highest ties may be open-ended, which is censoring. margin_fitting.py
estimates the function.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from imputax.models._blocks.transforms import Transform

from ..._core.either_array import namespace

MOST_TIES = 24
LEAST_TIE_WIDTH = 0.15  # in latent standard deviations; a narrower interval is taken as a point
MOST_OVERSHOOT = 0.22  # beyond the outermost knots, as a share of the range that they span


@dataclass(frozen=True, eq=False)
class Margin:
    """What is fitted of a column's `Transform`, with the values that stand for intervals.

    Attributes:
        amounts: the knots in the column's units, rising.
        latents: the knots on the latent scale, which has about mean zero and variance one.
        origin: a recorded value. All the others lie a whole number of steps from it.
        step: the precision to which the column was recorded, or zero if it shows none.
        half_width: how far either side of it a recorded value reaches.
        support: the least and the most that can be imputed.
        censored: whether the ends of the support each stand for all latent values beyond them.
        tied: the recorded values that are ties.
    """

    amounts: np.ndarray
    latents: np.ndarray
    origin: float
    step: float
    half_width: float
    support: tuple[float, float]
    censored: tuple[bool, bool]
    tied: np.ndarray

    @cached_property
    def transform(self) -> Transform:
        """The map that is straight between the knots, and goes on straight outside them."""
        tails, (low, high) = (self.tail_slope(0), self.tail_slope(-1)), self.support
        through = Transform.through(self.latents, self.amounts, tails)
        return through._replace(origin=self.origin, step=self.step, low=low, high=high)

    def intervals(self, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper latent values that each recorded value stands for."""
        low = self.latent(recorded - self.half_width)
        high = self.latent(recorded + self.half_width)
        return (
            np.where(self.censored[0] & (recorded <= self.support[0]), -np.inf, low),
            np.where(self.censored[1] & (recorded >= self.support[1]), np.inf, high),
        )

    def scores(self, recorded: np.ndarray) -> np.ndarray:
        """Return one latent value for each recorded one: the middle of its interval, or the mean
        of a standard normal within an open-ended one. NaN gives NaN.
        """
        low, high = self.intervals(recorded)
        side = np.isinf(high).astype(int) - np.isinf(low)
        scores = np.where(side > 0, low, high)
        scores[side == 0] = (low[side == 0] + high[side == 0]) / 2
        edges = np.minimum(side * scores, 8)[side != 0]
        excess = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-edges) - edges
        scores[side != 0] += side[side != 0] * excess
        return scores

    def with_ties(self, observed: np.ndarray) -> "Margin":
        """Return the margin with the widest intervals among these recorded values as its ties."""
        distinct = np.unique(observed)
        low, high = self.intervals(distinct)
        widest = np.argsort(low - high, kind="stable")[:MOST_TIES]
        wide = ((high - low)[widest] > LEAST_TIE_WIDTH) | (len(distinct) <= MOST_TIES // 2)
        return replace(self, tied=np.sort(distinct[widest[wide]]))

    def ties(self) -> np.ndarray:
        """Return a row for each tie: its interval's two ends, and its score."""
        return np.column_stack([*self.intervals(self.tied), self.scores(self.tied)])

    def within(self, least: float, most: float) -> "Margin":
        """Return the margin with a narrower support, towards whose ends its tails then bend."""
        least, most = max(least, self.support[0]), min(most, self.support[1])
        if self.step:
            steps = (np.array([least, most]) - self.origin) / self.step
            inside = np.array([np.ceil(steps[0] - 1e-9), np.floor(steps[1] + 1e-9)])
            least, most = self.origin + inside * self.step
        return replace(self, support=(least, most))

    def restore(self, latents: np.ndarray) -> np.ndarray:
        """Return the transform's amounts, with tails that level off within the support."""
        xp, straight = namespace(latents), self.transform.to_amounts(latents)
        amounts = xp.clip(straight, self.amounts[0], self.amounts[-1])
        for end, sign in ((0, -1), (-1, 1)):
            room = min(
                MOST_OVERSHOOT * np.ptp(self.amounts),
                sign * (self.support[end] - self.amounts[end]),
            )
            if room > 0:
                beyond = sign * xp.maximum(sign * (straight - self.amounts[end]), 0)
                amounts += room * xp.tanh(beyond / room)
        return xp.clip(amounts, *self.support)

    def rounded(self, amounts: np.ndarray) -> np.ndarray:
        """Return amounts as recorded. Without a grid, each tie takes those that it stands for."""
        xp = namespace(amounts)
        for tie in () if self.step else self.tied:
            amounts = xp.where(xp.abs(amounts - tie) <= 1.001 * self.half_width, tie, amounts)
        return self.transform.recorded(amounts)

    def latent(self, amounts: np.ndarray) -> np.ndarray:
        return self.transform.to_latent(amounts)

    def tail_slope(self, end: int) -> float:
        """Return the amount that the outermost latent standard deviation spans."""
        inner = np.interp(self.latents[end] + (-1 if end else 1), self.latents, self.amounts)
        return float(abs(self.amounts[end] - inner) / min(1, np.ptp(self.latents)))

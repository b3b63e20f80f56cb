"""The map between a standardised latent value and an amount, for NumPy's arrays or JAX's."""

from typing import Any, NamedTuple

from .expressions import namespace


class Transform(NamedTuple):
    """A straight line, or one that bends towards zero so that amounts stay positive.

    With t = offset + slope · latent, an amount is t if the knee is zero. Otherwise it is
    knee · e^t for t < 0, and knee · (1 + t) above. So a logarithm has its knee at the largest
    observed amount, and a linear scale that is never negative at the smallest. Each field is a
    number, or an array with one for each column.
    """

    offset: Any
    slope: Any
    knee: Any

    def to_amounts(self, latents: Any) -> Any:
        t = self.offset + self.slope * latents
        xp = namespace(t)
        curved = self.knee * (xp.exp(xp.minimum(t, 0)) + xp.maximum(t, 0))
        return xp.where(self.knee > 0, curved, t)

    def to_latent(self, amounts: Any) -> Any:
        """Invert `to_amounts`. An amount that it never gives has no finite latent value."""
        xp, bends = namespace(amounts), self.knee > 0
        share = amounts / xp.where(bends, self.knee, 1)
        is_below = bends & (share < 1)
        t = xp.where(is_below, xp.log(xp.where(is_below, share, 1)), share - bends)
        return (t - self.offset) / self.slope

    def rise(self, amounts: Any) -> Any:
        """Return the derivative of the amount by the latent value."""
        xp = namespace(amounts)
        return self.slope * xp.where(self.knee > 0, xp.minimum(amounts, self.knee), 1)

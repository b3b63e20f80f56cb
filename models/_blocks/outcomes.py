"""Numeric and categorical columns as the coordinates of one multivariate normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .layout import Segments


class Outcomes(NamedTuple):
    """The columns that the multilevel model treats as random, for rows or for clusters.

    Attributes:
        values: units × numeric columns, standardised, with NaN for a gap.
        codes: units × categorical columns, counted from zero, with −1 for a gap.
        levels: the number of levels of each categorical column.
        ordinal: which of those columns are ordered, by position.

    Examples:
        >>> import numpy as np
        >>> from imputax.models import Outcomes
        >>> outcomes = Outcomes(values=[[0.3], [np.nan]], codes=[[2], [-1]], levels=[3])
        >>> outcomes.levels
        [3]
    """

    values: ArrayLike
    codes: ArrayLike | None = None
    levels: Sequence[int] = ()
    ordinal: Sequence[int] = ()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Coordinates:
    """The layout of a unit's normal vector: random effects, numeric columns, then latent normals.

    Categorical columns follow a probit model. An ordinal column has one latent normal, with
    cut-offs at zero and then at the cumulative sums of its levels' widths. A nominal column has one
    for each level but the first: that level's utility less the first level's.
    """

    numeric: int = 0
    levels: tuple[int, ...] = ()
    ordinal: tuple[int, ...] = ()  # the ordered columns with three levels or more
    effects: int = 0
    blocks: tuple[int, ...] | None = None  # coordinates of different blocks are independent

    @classmethod
    def of(cls, outcomes: Outcomes | None) -> "Coordinates":
        """Return the layout of these outcomes, without random effects."""
        if outcomes is None:
            return cls()
        levels = tuple(map(int, outcomes.levels))
        if min(levels, default=2) < 2 or not set(outcomes.ordinal) <= set(range(len(levels))):
            raise ValueError("each column needs two levels or more, and ordinal lists positions")
        ordinal = tuple(j for j in sorted(set(outcomes.ordinal)) if levels[j] > 2)
        return cls(np.shape(outcomes.values)[1], levels, ordinal)

    @cached_property
    def latents(self) -> Segments:
        """The layout of the latent normals, with a segment for each categorical column."""
        return Segments(tuple(1 if j in self.ordinal else k - 1 for j, k in enumerate(self.levels)))

    @cached_property
    def widths(self) -> Segments:
        """The layout of the distances between cut-offs, with a segment for each ordinal column."""
        return Segments(tuple(self.levels[j] - 2 for j in self.ordinal))

    @property
    def first_latent(self) -> int:
        return self.effects + self.numeric

    @property
    def outcomes(self) -> int:
        """The number of coordinates that are not random effects."""
        return self.numeric + self.latents.total

    @property
    def size(self) -> int:
        return self.effects + self.outcomes

    @cached_property
    def linked(self) -> Bool[np.ndarray, "size size"]:
        """The pairs of coordinates that may be dependent."""
        blocks = np.array(self.blocks or (0,) * self.size)
        return blocks[:, None] == blocks

    @cached_property
    def pinned(self) -> tuple[Bool[np.ndarray, "size size"], Float[np.ndarray, "size size"]]:
        """A mask of the precision factor's entries that identify the probit, and their values.

        Given the later coordinates, a column's utilities are independent with variance one half.
        """
        owner = np.pad(self.latents.owner, (self.first_latent, 0), constant_values=-1)
        same = (owner[:, None] == owner) & (owner >= 0)
        tril = np.linalg.cholesky(np.linalg.inv((same + np.eye(self.size)) / 2))
        return np.tril(same), tril * same

    def cutoffs(self, widths: Float[Array, " widths"]) -> Float[Array, "columns widest+1"]:
        """Return the cut-offs: level l of an ordinal column lies between entries l and l + 1."""
        indices = np.arange(max(self.levels, default=0) + 1)
        levels = np.array(self.levels)[:, None]
        ends = np.where(indices == 0, -np.inf, np.where(indices >= levels, np.inf, 0))
        in_column = (
            np.arange(len(levels))[:, None] == np.array(self.ordinal, int)[self.widths.owner]
        )
        below = self.widths.position < indices[:, None] - 1
        return jnp.matmul(in_column * widths, below.T, precision="highest") + ends

    def codes_of(
        self, values: Float[Array, "size units"], widths: Float[Array, " widths"]
    ) -> Int[Array, "columns units"]:
        """Return the level that each unit's latent normals imply, for each categorical column."""
        positions, real = self.latents.padded
        latents = jnp.where(real[..., None], values[self.first_latent + positions], -jnp.inf)
        best = jnp.where(latents.max(1) > 0, latents.argmax(1) + 1, 0)
        passed = (latents[:, :1] > self.cutoffs(widths)[:, 1:, None]).sum(1)
        ordered = np.isin(np.arange(len(self.levels)), self.ordinal)
        return jnp.where(ordered[:, None], passed, best).astype(jnp.int32)

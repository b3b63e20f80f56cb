"""The structure of a wide table: sections of related columns, which a few factors link.

A column is regressed on the earlier ones of its section, on the factors, and on some *shared*
columns, which come first. Given the factors and the shared columns the sections are independent, so
the gaps of all sections can move at once. A factor is a standard normal latent variable that is
never observed. It has no equation, and enters the others by a linear term alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

SHARED = -1  # the section of a column that is in none


class Sections(NamedTuple):
    """Which latent variables belong together.

    Attributes:
        members: whether each latent variable is in each section. The last holds all that are left.
        factors: the factors' positions among the latent variables.
    """

    members: Bool[np.ndarray, "sections+1 equations"]
    factors: Int[np.ndarray, " factors"]

    @classmethod
    def of(cls, numbers: np.ndarray, factors: np.ndarray) -> "Sections":
        """`numbers` has each latent variable's section, counted from zero, or `SHARED`."""
        members = np.r_[: numbers.max() + 1, SHARED][:, None] == numbers
        return cls(members, np.asarray(factors, np.int32))

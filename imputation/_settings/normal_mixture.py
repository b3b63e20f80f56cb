"""The settings of the constrained normal mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from imputax.models import NormalMixturePrior
from imputax.samplers import Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._normal_mixture.kernel import FeasibleStart, normal_mixture_sampler

from .._regions.base import Region
from .._regions.linear.region import LinearRegion
from .._rules.tree import Rule
from .._table.encoding import Encoding
from .._table.transforms.scale import NEGLIGIBLE
from .base import SingleMixture, check_prior, in_steps
from .features import COMMON, Feature

# Tied values are spread over what they were rounded from, so that no variance can fall to zero.
# This many standard deviations at most, which weakens a relation by a third of a per cent.
MOST_DITHER = 0.1


@dataclass(frozen=True)
class NormalMixture(SingleMixture):
    """Kim, Reiter, Wang, Cox and Karr's constrained mixture (CDPMMN), for numeric columns.

    It is a Dirichlet-process mixture of multivariate normals, truncated to the region that range,
    ratio and balance edits allow. Pass it to `impute` as `model`.

    Attributes:
        components: the truncation level K, the most normals that can be used. By default it follows
            the table's size, and is raised if the chains fill it.
        prior: the hyperparameters.

    Examples:
        >>> import imputax as ix
        >>> model = ix.NormalMixture(components=30)
        >>> model.components
        30
    """

    prior: NormalMixturePrior = field(default_factory=NormalMixturePrior, kw_only=True)

    supports = COMMON | {
        Feature.BLANK_ROWS,
        Feature.AMOUNTS,
        Feature.BALANCES,
        Feature.EDITING,
        Feature.ANALYSIS,
        Feature.LIKELIHOOD,
    }
    _slots = "components"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_prior(self.prior, NormalMixturePrior)

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        default = in_steps(math.sqrt(len(table.data)), 20, 50)
        return replace(self, components=self.components or default)

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return LinearRegion(table, rules)

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        assert self.components
        values, walks, modelled = _sampler_inputs(table, region)
        names = [str(table.numeric[j].name) for j in modelled]
        return normal_mixture_sampler(values, walks, names, self.components, self.prior, sizes)


def _sampler_inputs(
    table: Encoding, region: Region | None
) -> tuple[np.ndarray, FeasibleStart | None, np.ndarray]:
    """Return the dithered values, their feasible region, and the positions of their columns.

    A column that the balance edits determine from the others is left out.
    """
    rng = np.random.default_rng(0)
    widths = np.clip(table.rounding, NEGLIGIBLE, MOST_DITHER)

    def dither() -> np.ndarray:
        return rng.uniform(-widths, widths)

    if isinstance(region, LinearRegion):
        return region.model_inputs(dither)
    return table.smoothed() + dither(), None, np.arange(len(table.numeric))

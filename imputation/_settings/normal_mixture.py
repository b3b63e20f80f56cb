"""The settings of the constrained normal mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from imputax.models import NormalMixturePrior
from imputax.samplers import NormalMixtureGibbs

from .._core.errors import DataError, listing
from .._regions.base import Region
from .._regions.linear.region import LinearRegion
from .._rules.tree import Rule
from .._table.encoding import Encoding
from .._table.scale import NEGLIGIBLE
from .base import SingleMixture, check_prior, in_steps

# Tied values are spread over what they were rounded from, so that no variance can fall to zero.
# This many standard deviations at most, which weakens a relation by a third of a per cent.
MOST_DITHER = 0.1


@dataclass(frozen=True)
class NormalMixture(SingleMixture):
    """Kim, Reiter, Wang, Cox and Karr's CDPMMN, for numeric columns under linear rules.

    Attributes:
        components: the truncation level K. By default it follows the table's size, and is raised
            if the chains fill it.
        prior: the hyperparameters.
    """

    prior: NormalMixturePrior = field(default_factory=NormalMixturePrior, kw_only=True)

    _numbers_only = True
    _slots = "components"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_prior(self.prior, NormalMixturePrior)

    def _resolved(self, table: Encoding) -> Self:
        if table.categorical:
            raise DataError(
                f"NormalMixture takes continuous and positive columns only, and "
                f"{listing(column.name for column in table.categorical)} is neither; declare such "
                "columns 'continuous' or 'ignore', or use MixedMixture"
            )
        default = in_steps(math.sqrt(len(table.data)), 20, 50)
        return replace(self, components=self.components or default)

    def _region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return LinearRegion(table, rules)

    def _kernel(self, table: Encoding, region: Region | None) -> NormalMixtureGibbs:
        assert self.components
        rng, widths = np.random.default_rng(0), np.clip(table.rounding, NEGLIGIBLE, MOST_DITHER)

        def dither() -> np.ndarray:
            return rng.uniform(-widths, widths)

        if isinstance(region, LinearRegion):
            values, walks, modelled = region.model_inputs(dither)
        else:
            values, walks, modelled = (
                table.smoothed() + dither(),
                None,
                np.arange(len(table.numeric)),
            )
        kernel = NormalMixtureGibbs(values, self.components, inequalities=walks, prior=self.prior)
        kernel._names = [str(table.numeric[place].name) for place in modelled]
        return kernel

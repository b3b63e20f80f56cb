"""The settings of the truncated latent class model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from imputax.models import LatentClassPrior
from imputax.samplers import LatentClassGibbs, Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._latent_class.skips_kernel import skipping_class_sampler

from .._regions.base import Region
from .._regions.categorical import LevelRegion
from .._rules.tree import Rule
from .._table.encoding import Encoding
from .base import SingleMixture, check_prior, in_steps
from .features import COMMON, Feature


@dataclass(frozen=True)
class LatentClass(SingleMixture):
    """Manrique-Vallier and Reiter's latent class model, for categorical columns.

    It is a Dirichlet-process mixture of product-multinomials. Rules become structural zeros, which
    no imputation falls on. Pass it to `impute` as `model`.

    Attributes:
        components: the truncation level K, the most classes that can be used. By default it follows
            the table's size, and is raised if the chains fill it.
        prior: the hyperparameters.

    Examples:
        >>> import imputax as ix
        >>> model = ix.LatentClass(40, prior=ix.LatentClassPrior(level_shape=1))
        >>> model.components
        40
    """

    prior: LatentClassPrior = field(default_factory=LatentClassPrior, kw_only=True)

    _slots = "classes"
    supports = COMMON | {
        Feature.BLANK_ROWS,
        Feature.LEVELS,
        Feature.CONDITIONS,
        Feature.BALANCES,
        Feature.EDITING,
        Feature.ANALYSIS,
        Feature.LIKELIHOOD,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        check_prior(self.prior, LatentClassPrior)

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        return replace(
            self, components=self.components or in_steps(math.sqrt(len(table.data)), 30, 50)
        )

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return LevelRegion(table, rules)

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        assert self.components
        if isinstance(region, LevelRegion) and region.follow_ups.sets:
            skips = (region.follow_ups.conditions, region.follow_ups.answers(table, region.rules))
            allowed = (region.diagram, region.completions())
            return skipping_class_sampler(
                table.codes, self.components, *allowed, *skips, self.prior, sizes=sizes
            )
        forbidden = region.diagram if isinstance(region, LevelRegion) else None
        return LatentClassGibbs(
            table.codes,
            table.levels,
            self.components,
            forbidden=forbidden,
            prior=self.prior,
            sizes=sizes,
        ).sampler

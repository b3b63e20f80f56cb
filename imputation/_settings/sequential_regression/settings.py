"""The settings of the sequential regression model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from imputax.models import SequentialRegressionPrior
from imputax.samplers import Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._sequential_regression.rejected_rows import rejection_steps
from imputax.samplers._sequential_regression.sampler import RegressionSampler

from ..._core.errors import DataError
from ..._regions.base import Region
from ..._regions.ranges import Ranges, is_range, range_limits
from ..._regions.ruled_columns import RuledColumns
from ..._rules.tree import Rule
from ..._table.encoding import Encoding
from ..base import Model, check_prior
from ..features import COMMON, Feature
from .choices import columns_by_effects, specify
from .kernel import LatentTable, table_sampler
from .ruled_kernel import refuse_tied_constants, ruled_sampler, truncated
from .sections import MOST_TOGETHER
from .sequence import Stages
from .specification import Specification, count_equations

MOST_EQUATIONS, MOST_IN_SECTIONS = 600, 3000


def too_large(table: Encoding, stages: Stages) -> str:
    """Return in words by how much a table is too large for the regressions, or nothing."""
    count = count_equations(table, columns_by_effects(table, stages))
    is_wide = len(table.modelled) > MOST_TOGETHER and not table.structure
    if count <= (most := MOST_IN_SECTIONS if is_wide else MOST_EQUATIONS):
        return ""
    return (
        f"{count:,} equations, one for each ordered column and each further level of a nominal "
        f"one, over its limit of {most:,}"
    )


@dataclass(frozen=True)
class SequentialRegression(Model):
    """A chain of regressions, one for each column given those before it, that form a joint model.

    Ratings, counts, skewed amounts, caps and heaps are each a monotone function of a normal
    variable. Each regression has curves and products, which are shrunk away unless the data
    support them, and a spread that may depend on the earlier columns. It enforces ranges, totals,
    skips and rules that link columns.

    Attributes:
        nonlinear: whether the regressions have curves and products. By default they do.
        prior: the hyperparameters.

    Examples:
        >>> import imputax as ix
        >>> wider = ix.SequentialRegressionPrior(slope_scale=2.0)
        >>> ix.SequentialRegression(prior=wider).prior.slope_scale
        2.0
    """

    nonlinear: bool | None = None
    prior: SequentialRegressionPrior = field(
        default_factory=SequentialRegressionPrior, kw_only=True
    )
    _specification: Specification | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )

    # The columns that rules give as sums of others; `None` unless some rule links columns.
    _totals: tuple[Hashable, ...] | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )

    first_sweeps = 150
    supports = COMMON | {
        Feature.LEVELS,
        Feature.AMOUNTS,
        Feature.MARGINS,
        Feature.CONDITIONS,
        Feature.BALANCES,
        Feature.INTERVALS,
        Feature.DERIVED,
        Feature.ANALYSIS,
        Feature.OUTCOME,
        Feature.CLUSTERS,
        Feature.GROUPS,
        Feature.WIDE,
    }

    def __post_init__(self) -> None:
        check_prior(self.prior, SequentialRegressionPrior)
        if not isinstance(self.nonlinear, bool | None):
            raise TypeError(f"nonlinear must be True, False or None, not {self.nonlinear!r}")

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        ruled = region.ruled if isinstance(region, RuledColumns) else ()
        return self._within(region)._specified(table, Stages(ruled=ruled))

    def _specified(self, table: Encoding, stages: Stages) -> Self:
        """Return these settings with the choices for a table, whose columns come in some stages."""
        if excess := too_large(table, stages):
            raise DataError(
                f"SequentialRegression would need {excess}; merge rare levels, or use MixedMixture"
            )
        # Rules that link columns read each amount as one variable, zeros and all.
        two_part = None if self._totals is None else ()
        return replace(self, _specification=specify(table, self._totals or (), two_part, stages))

    @property
    def _chosen(self) -> Specification:
        assert self._specification, "the settings must be resolved first"
        return self._specification.linear() if self.nonlinear is False else self._specification

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        are_ranges = all(is_range(rule, table.origin) for rule in rules)
        return (Ranges if are_ranges else RuledColumns)(table, rules)

    def _within(self, region: Region | None) -> Self:
        """Return these settings with the totals that the rules give."""
        if isinstance(region, RuledColumns):
            refuse_tied_constants(region)
        return replace(self, _totals=region.totals if isinstance(region, RuledColumns) else None)

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        sampler = self._sampler_of(self._latent_table(table, region, sizes), region)
        return truncated(sampler, rejection_steps, sampler.rows, region)

    def _latent_table(
        self, table: Encoding, region: Region | None, sizes: Sizes | None
    ) -> LatentTable:
        ranges = (
            region.ranges if isinstance(region, RuledColumns) else region.rules if region else ()
        )
        return LatentTable(table, self._chosen, range_limits(table.origin, ranges), sizes)

    def _sampler_of(self, latent: LatentTable, region: Region | None) -> RegressionSampler:
        if isinstance(region, RuledColumns):
            return ruled_sampler(latent, region, self.prior)
        return table_sampler(latent, self.prior)

    def memory(self, table: Encoding, region: Region | None) -> float:
        terms, count = self._chosen.equations().allowed.shape
        return 60.0 * len(table.data) * count + 200.0 * terms * count

"""The settings of the HCMM-LD."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from imputax.models import MixedMixturePrior
from imputax.models._blocks.layout import LevelDesign
from imputax.models._constraints.circuit import ALWAYS
from imputax.samplers import MixedMixtureGibbs, Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._mixed_mixture.constrained_sampler import constrained_mixture_sampler

from .._core.errors import DataError, check_count
from .._regions.base import Region
from .._regions.mixed.region import MixedRegion
from .._rules.tree import Rule
from .._table.encoding import Encoding
from .base import Model, check_prior, in_steps
from .features import COMMON, Feature
from .interactions import as_interactions, interaction_positions

_LEVELS = ("clusters", "classes", "components")


@dataclass(frozen=True)
class MixedMixture(Model):
    """Murray and Reiter's mixture (HCMM-LD), for any mix of categorical and numeric columns.

    It couples a latent class model for the categorical columns with a mixture of normal regressions
    of the numeric columns on them. Pass it to `impute` as `model`.

    Attributes:
        components: the truncation levels (kz, kx, ky): top-level clusters, classes for the
            categorical columns, and regression components for the numeric ones. By default they
            follow the table's size, and are raised if the chains fill them.
        interactions: sets of categorical columns to cross in the regressions, beside the main
            effects, such as `[("sex", "married")]`.
        prior: the hyperparameters.

    Examples:
        >>> import imputax as ix
        >>> model = ix.MixedMixture((10, 40, 30), interactions=[("sex", "married")])
        >>> model.interactions
        (('sex', 'married'),)
    """

    components: tuple[int, int, int] | None = None
    interactions: Sequence[Sequence[Hashable]] = field(default=(), kw_only=True)
    prior: MixedMixturePrior = field(default_factory=MixedMixturePrior, kw_only=True)

    supports = COMMON | {
        Feature.BLANK_ROWS,
        Feature.LEVELS,
        Feature.AMOUNTS,
        Feature.CONDITIONS,
        Feature.BALANCES,
        Feature.EDITING,
        Feature.ANALYSIS,
        Feature.LIKELIHOOD,
    }

    def __post_init__(self) -> None:
        if self.components is not None:
            if not isinstance(self.components, tuple | list) or len(self.components) != 3:
                raise ValueError(f"components must be (kz, kx, ky), not {self.components!r}")
            counts = tuple(check_count("each of components", k) for k in self.components)
            object.__setattr__(self, "components", counts)
        object.__setattr__(self, "interactions", as_interactions(self.interactions))
        check_prior(self.prior, MixedMixturePrior)

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        interaction_positions(table, self.interactions)
        if self.components:
            return self
        root = math.sqrt(len(table.data))
        classes = in_steps(root, 20, 100) if table.categorical else 1
        components = in_steps(root / 2, 20, 60) if table.numeric else 1
        clusters = 20 if table.categorical and table.numeric else 1
        return replace(self, components=(clusters, classes, components))

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return MixedRegion(table, rules)

    def memory(self, table: Encoding, region: Region | None) -> float:
        # If the rules truncate the model, each component holds D′D for the augmented rows.
        cells = LevelDesign(
            table.levels, tuple(map(tuple, interaction_positions(table, self.interactions)))
        ).cells.total
        truncates = isinstance(region, MixedRegion) and region.layout.outputs[0] != ALWAYS
        components = self.truncation["components"]
        products = 16 * components * cells**2 if table.numeric and truncates else 0
        return super().memory(table, region) + products

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        assert self.components
        if isinstance(region, MixedRegion):
            layout = region.layout
            free = layout.free_codes
            start, rounding = layout.narrow(table, region.start)
            if any(
                j not in free
                for term in interaction_positions(table, self.interactions)
                for j in term
            ):
                raise DataError("an interaction holds a total that the balances give; drop it")
            return constrained_mixture_sampler(
                start,
                layout.compiled_rules(),
                region.follow_ups.answers(table, region.rules),
                [table.levels[j] for j in free],
                self.components,
                interactions=[
                    [*map(free.index, term)]
                    for term in interaction_positions(table, self.interactions)
                ],
                prior=self.prior,
                rounding=rounding,
                sizes=sizes,
            )
        return MixedMixtureGibbs(
            table.codes,
            table.smoothed(),
            table.levels,
            self.components,
            interactions=interaction_positions(table, self.interactions),
            prior=self.prior,
            rounding=table.rounding,
            sizes=sizes,
        ).sampler

    @property
    def truncation(self) -> dict[str, int]:
        return dict(zip(_LEVELS, self.components or (), strict=False))

    def with_truncation(self, levels: Mapping[str, int]) -> Self:
        clusters, classes, components = {**self.truncation, **levels}.values()
        return replace(self, components=(clusters, classes, components))

"""The settings of the conditional mixture."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from imputax.models import ConditionalMixturePrior, Fixed
from imputax.models._blocks.layout import LevelDesign
from imputax.models._conditional_mixture.neighbourhoods import MOST_COMPONENTS
from imputax.samplers import Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._wrappers.rules import constrain

from ..._core.errors import DataError, listing
from ..._core.names import as_names
from ..._regions.base import Region
from ..._regions.guarded import GuardedRegion
from ..._rules.tree import Rule
from ..._table.columns import Column, Constant
from ..._table.encoding import Encoding
from ..._table.kinds import Choice
from ..base import SingleMixture, check_prior, check_switches, in_steps
from ..distribution_query import DistributionQuery
from ..features import COMMON, Feature
from ..fixed_columns import fixed_columns
from ..interactions import as_interactions, interaction_positions
from .arrays import as_fixed
from .distance import neighbour_shares, select_columns
from .kernel import Structure, table_sampler
from .parts import Part, split_parts
from .posterior import Posterior

MANY_FIXED = 5  # from which the distance's columns are selected
LOCAL_COMPONENTS = 10  # that a row's neighbourhood holds on average, by default


@dataclass(frozen=True)
class ConditionalMixture(SingleMixture):
    """The conditional mixture (CMM-Mix), which models some columns given complete, fixed ones.

    The fixed columns, such as design variables, are not modelled as random. Rows that are close in
    them, by Gower's distance, share mixture components. Pass it to `impute` as `model`.

    Attributes:
        fixed: the complete columns to condition on.
        components: the truncation level N. By default it follows the neighbourhoods' size, and is
            raised if the chains fill it.
        interactions: sets of categorical columns, fixed or nominal, to cross in the regressions,
            such as `[("sex", "married")]`.
        nominal_regression: whether a nominal column has a regression on the fixed columns. In the
            paper it depends on them through the distance alone.
        weights: the weight in Gower's distance of some fixed columns; the rest get none. By
            default the columns have equal weights.
        select: whether to choose the distance's columns by mutual information. By default they are
            chosen if there are five or more.
        relevance: the paper's t1. Selection stops when no remaining fixed column explains this
            share of the entropy of a column that is modelled.
        redundancy: the paper's t2. Selection also stops when a chosen column explains over this
            share of the entropy of each remaining one.
        radius: d*, the size of a neighbourhood. By default it is found from `neighbours`.
        neighbours: the share of the rows that are a row's neighbours, on average.
        cutoffs: an ordinal column's fixed cut-offs: "quantiles" of the standard normal at its
            observed shares, or "even" from −3 to 3 as in the paper.
        prior: the hyperparameters.

    Examples:
        >>> import imputax as ix
        >>> model = ix.ConditionalMixture(["age", "region"], neighbours=0.3)
        >>> model.fixed
        ('age', 'region')
    """

    fixed: Sequence[Hashable]
    components: int | None = field(default=None, kw_only=True)
    interactions: Sequence[Sequence[Hashable]] = field(default=(), kw_only=True)
    nominal_regression: bool = field(default=True, kw_only=True)
    weights: Mapping[Hashable, float] | None = field(default=None, kw_only=True)
    select: bool | None = field(default=None, kw_only=True)
    relevance: float = field(default=0.05, kw_only=True)
    redundancy: float = field(default=0.8, kw_only=True)
    radius: float | None = field(default=None, kw_only=True)
    neighbours: float = field(default=0.2, kw_only=True)
    cutoffs: str = field(default="quantiles", kw_only=True)
    prior: ConditionalMixturePrior = field(default_factory=ConditionalMixturePrior, kw_only=True)

    _slots = "components"
    supports = COMMON | {
        Feature.BLANK_ROWS,
        Feature.LEVELS,
        Feature.AMOUNTS,
        Feature.CONDITIONS,
        Feature.INTERVALS,
        Feature.DISTRIBUTION,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fixed", as_names(self.fixed, "fixed"))
        object.__setattr__(self, "interactions", as_interactions(self.interactions))
        check_switches(self, "nominal_regression")
        check_prior(self.prior, ConditionalMixturePrior)
        for name in ("relevance", "redundancy", "radius", "neighbours"):
            share = 0 if name == "radius" and self.radius is None else getattr(self, name)
            if not isinstance(share, Real) or not 0 <= float(share) <= 1:
                raise ValueError(f"{name} must be a number from 0 to 1, not {share!r}")
        if self.cutoffs not in ("quantiles", "even"):
            raise ValueError(f"cutoffs must be 'quantiles' or 'even', not {self.cutoffs!r}")
        if (self.components or 0) > MOST_COMPONENTS:
            raise ValueError(f"components can be at most {MOST_COMPONENTS:,}")
        if self.weights is not None:
            self._check_weights(self.weights)

    def _check_weights(self, weights: Any) -> None:
        if not isinstance(weights, Mapping):
            raise TypeError(f"weights must map fixed columns to numbers, not be {weights!r}")
        if self.select:
            raise ValueError("give weights or select=True, not both")
        if others := [name for name in weights if name not in self.fixed]:
            raise ValueError(f"weights names {listing(others)}, which is not in fixed")
        if not all(isinstance(w, Real) and 0 <= float(w) < math.inf for w in weights.values()):
            raise ValueError(f"weights must be finite and not negative: {weights}")
        object.__setattr__(self, "weights", dict(weights))

    @property
    def given(self) -> list[Hashable]:
        return list(self.fixed)

    def _given_design(self, kinds: Mapping[Hashable, Choice], data: pd.DataFrame) -> Self:
        helpers = [name for name, each in kinds.items() if each.helper and each.kind != "ignore"]
        return replace(self, fixed=[*dict.fromkeys([*self.fixed, *helpers])])

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        fixed, random = self._roles(table)
        self._check_interactions(table)
        weights = self.weights
        if weights is None:
            chosen = fixed
            if random and (len(fixed) >= MANY_FIXED if self.select is None else self.select):
                # The paper ties nominal columns to fixed ones by the distance alone.
                nominal = [
                    column for column in random if column.labels and column.choice.kind != "ordinal"
                ]
                chosen = select_columns(fixed, nominal or random, self.relevance, self.redundancy)
            weights = {column.name: 1 for column in chosen}
        if not any(weights.get(column.name) for column in fixed):
            raise DataError(
                "ConditionalMixture needs a fixed column that varies and has a positive weight; "
                "name one, or use MixedMixture"
            )
        radii, shares = neighbour_shares(as_fixed(table, self.fixed, weights, 0))
        radius = self.radius
        if radius is None:
            radius = float(radii[np.abs(shares - self.neighbours).argmin()])
        share = shares[radii <= radius + 1e-5].max(initial=0.01)
        components = self.components or in_steps(LOCAL_COMPONENTS / share, 30, 60)
        return replace(self, components=components, weights=weights, select=None, radius=radius)

    def _varying_interactions(self, table: Encoding) -> list[Sequence[Hashable]]:
        """Leave out the interactions with a column that is constant, as it may be in a stratum."""
        constant = {column.name for column in table.columns if isinstance(column, Constant)}
        return [term for term in self.interactions if constant.isdisjoint(term)]

    def _check_interactions(self, table: Encoding) -> None:
        """Refuse an interaction that no regression can hold."""
        every = interaction_positions(table, self._varying_interactions(table))
        for term, positions in zip(self._varying_interactions(table), every, strict=True):
            random = [table.categorical[j] for j in positions]
            random = [column for column in random if column.name not in self.fixed]
            if ordinal := [column.name for column in random if column.choice.kind == "ordinal"]:
                raise DataError(
                    f"the interaction {term} holds {listing(ordinal)}, which is modelled as an "
                    "outcome of the regressions; fix it if it is complete, or declare it 'nominal'"
                )
            names = {column.name for column in random}
            if not any(names <= set(part.names) for part in self._parts(table)):
                raise DataError(
                    f"the interaction {term} crosses columns that are never seen together; drop it"
                )

    def memory(self, table: Encoding, region: Region | None) -> float:
        crossed = interaction_positions(table, self._varying_interactions(table))
        cells = LevelDesign(table.levels, tuple(map(tuple, crossed))).cells.total
        by_row = 32 * (self.components or 0) + 12 * cells * self.nominal_regression
        return super().memory(table, region) + len(table.data) * by_row

    def remarks(self, table: Encoding) -> list[str]:
        fixed = self._fixed(table)
        parts, apart = split_parts(self._roles(table)[1], len(table.data))
        radii, shares = neighbour_shares(fixed)
        share = shares[radii <= fixed.radius + 1e-5].max(initial=0)
        used = [name for name, weight in (self.weights or {}).items() if weight]
        remarks = [
            f"The distance uses {listing(used, 50)}. The neighbourhood size is {fixed.radius:.3g}, "
            f"within which a row has {share:.0%} of the others on average."
        ]
        if parts[1:]:
            sets = "; ".join(listing(part.exclusive) for part in parts)
            remarks.append(f"Never seen together, so independent given the rest: {sets}.")
        if apart:
            remarks.append(f"Never seen together, so related by the prior alone: {listing(apart)}.")
        return remarks

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return GuardedRegion(table, rules)

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        assert self.components
        fixed_columns(table, self.fixed)
        layout = (self._structure(table.origin), self._fixed(table))
        sampler = table_sampler(table, *layout, self.components, self.prior, sizes)
        if not isinstance(region, GuardedRegion):
            return sampler
        return constrain(sampler, region.guard(), region.room)

    def _structure(self, table: Encoding) -> Structure:
        terms = (
            interaction_positions(table, self._varying_interactions(table)),
            self.nominal_regression,
        )
        return Structure(self._parts(table), self.fixed, self._fixed(table), *terms, self.cutoffs)

    def _distribution(
        self, table: Encoding, draws: list, question: DistributionQuery
    ) -> pd.DataFrame:
        """Summarise a column's distribution over draws of the parameters."""
        return Posterior(table, self._structure(table), question).summarise(draws)

    def _roles(self, table: Encoding) -> tuple[list[Column], list[Column]]:
        """Return the fixed columns that vary, and the columns that are modelled as random."""
        fixed = fixed_columns(table, self.fixed)
        return fixed, [column for column in table.modelled if column not in fixed]

    def _fixed(self, table: Encoding) -> Fixed:
        """Return the fixed columns as the model's arrays. The settings must be resolved."""
        assert self.weights is not None
        return as_fixed(table, self.fixed, self.weights, self.radius or 0)

    def _parts(self, table: Encoding) -> list[Part]:
        """Return the sets of random columns that are modelled separately."""
        return split_parts(self._roles(table)[1], len(table.data))[0]

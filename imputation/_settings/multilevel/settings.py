"""The settings of the multilevel model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from imputax.models import MultilevelPrior
from imputax.samplers import Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._wrappers.rules import constrain

from ..._core.errors import listing
from ..._core.names import as_names
from ..._regions.base import Region
from ..._regions.guarded import GuardedRegion
from ..._rules.tree import Rule
from ..._table.encoding import Encoding
from ..._table.helpers import CLUSTER, STRATUM, DesignPart
from ..._table.kinds import Choice
from ..base import Model, check_prior, check_switches
from ..classifications import reserved_columns
from ..features import COMMON, Feature
from ..interactions import as_interactions
from .groups import Group
from .kernel import table_sampler
from .layers import TableLayers, coordinates


@dataclass(frozen=True)
class Multilevel(Model):
    """Yucel, Ding, Uludag and Tomaskovic-Devey's model (4MC), for rows that lie in clusters.

    It is a multivariate linear mixed model, with probit latents for the categorical columns. The
    clusters may be nested or crossed, and a row may belong to several. Pass it to `impute` as
    `model`.

    Attributes:
        groups: the classifications, nested or crossed. Each is a column's name or a `Group`.
        fixed: the complete columns to condition on. All other columns are outcomes.
        interactions: sets of fixed columns to cross, beyond the pairs that `nonlinear` brings, such
            as `[("arm", "wave", "sex")]`.
        nonlinear: whether the fixed part has each pair of fixed columns' product, and a curve in
            each numeric one. Those that the data do not support are shrunk to nearly nothing.
        cluster_means: whether the fixed columns' means in a row's clusters are predictors too.
        coarser_effects: whether a cluster-level column has random effects of the coarser groups.
        random_covariances: a group's column, if each of its clusters is to have a residual
            covariance matrix of its own. `True` names the only group.
        block_diagonal: whether the random effects on different columns are independent.
        prior: the hyperparameters.

    Examples:
        >>> import imputax as ix
        >>> model = ix.Multilevel(["school", ix.Group("district", slopes="age")], fixed=["sex"])
        >>> model.groups
        (Group('school'), Group('district', slopes=['age']))
    """

    groups: Sequence[Any]
    fixed: Sequence[Hashable] = ()
    interactions: Sequence[Sequence[Hashable]] = field(default=(), kw_only=True)
    nonlinear: bool = field(default=True, kw_only=True)
    cluster_means: bool = field(default=True, kw_only=True)
    coarser_effects: bool = field(default=True, kw_only=True)
    random_covariances: Hashable = field(default=False, kw_only=True)
    block_diagonal: bool = field(default=False, kw_only=True)
    prior: MultilevelPrior = field(default_factory=MultilevelPrior, kw_only=True)

    supports = COMMON | {
        Feature.BLANK_ROWS,
        Feature.LEVELS,
        Feature.AMOUNTS,
        Feature.CONDITIONS,
        Feature.INTERVALS,
        Feature.ANALYSIS,
        Feature.CLUSTERS,
    }

    def __post_init__(self) -> None:
        listed = self.groups if isinstance(self.groups, list | tuple) else [self.groups]
        groups = tuple(map(_as_group, listed))
        if not groups:
            raise ValueError("Multilevel needs at least one group")
        as_names([name for group in groups for name in group.columns], "groups")
        as_names([name for group in groups for name in group.constant or ()], "constant")
        object.__setattr__(self, "groups", groups)
        object.__setattr__(self, "fixed", as_names(self.fixed, "fixed"))
        object.__setattr__(self, "interactions", as_interactions(self.interactions))
        check_prior(self.prior, MultilevelPrior)
        check_switches(self, "nonlinear", "cluster_means", "coarser_effects")
        self._covariance_group()
        for term in self.interactions:
            if others := [name for name in term if name not in self.given]:
                raise ValueError(
                    f"the interaction {term} holds {listing(others)}, which is not fixed; only "
                    "complete columns can be crossed, so add it to fixed if it is one"
                )
        if both := [name for name in self.given if name in reserved_columns(self)]:
            raise ValueError(f"{listing(both)} is in a group, so it cannot be fixed or a slope too")

    def _covariance_group(self) -> int | None:
        """Return the index of the group that `random_covariances` names, if it names one."""
        name = self.random_covariances
        if name is False or name is None:
            return None
        single = {
            group.columns[0]: k for k, group in enumerate(self.groups) if not group.columns[1:]
        }
        if name is True and len(self.groups) == len(single) == 1:
            return 0
        if name is True or not isinstance(name, Hashable) or name not in single:
            raise ValueError(
                "random_covariances must name a group in which each row has one cluster, not "
                f"{name!r}; there is {listing(single) or 'none'}"
            )
        return single[name]

    @property
    def given(self) -> list[Hashable]:
        slopes = (name for group in self.groups for name in group.slopes or ())
        return list(dict.fromkeys([*self.fixed, *slopes]))

    @property
    def classifications(self) -> Sequence[Group]:
        return self.groups

    def _given_design(self, kinds: Mapping[Hashable, Choice], data: pd.DataFrame) -> Self:
        """Make a design's weights fixed columns, and its strata and clusters groups if new."""
        groups, fixed = list(self.groups), list(self.fixed)
        for name, choice in kinds.items():
            if isinstance(choice.helper, DesignPart) and choice.kind != "ignore":
                fixed += [name] * (name not in fixed)
            elif isinstance(choice.helper, DesignPart) and choice.helper.role in (STRATUM, CLUSTER):
                members = pd.factorize(data[name])[0]
                known = (data[each] for group in groups for each in group.columns if each in data)
                if not any((pd.factorize(ids)[0] == members).all() for ids in known):
                    groups.append(Group(name))
        return replace(self, groups=groups, fixed=fixed)

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        layers = TableLayers(self, table)
        layers.check()
        resolved = (
            replace(
                group, constant=[part.name for each in clusters.constant for part in each.parts]
            )
            if clusters.constant
            else group
            for group, clusters in zip(self.groups, layers.groups, strict=True)
        )
        return replace(self, groups=tuple(resolved))

    def memory(self, table: Encoding, region: Region | None) -> float:
        layers = TableLayers(self, table)
        groups, size, rows = layers.groups, coordinates(layers.varying), len(table.data)
        p = len(layers.design) + sum(term.values.shape[1] for term in layers.terms()[0])
        needed = rows * (5 * size + (1 + len(groups)) * p) + 3 * (size * p) ** 2
        if (index := self._covariance_group()) is not None:
            widest = size * (1 + max(len(group.slopes) for group in groups))
            needed += 2 * rows * widest**2 + (1 + len(groups)) * len(groups[index].fitted) * p**2
        return 8.0 * needed

    def remarks(self, table: Encoding) -> list[str]:
        layers = TableLayers(self, table)
        remarks, groups, nesting = [], layers.groups, layers.nesting()
        for index, clusters in enumerate(groups):
            remark = f"{clusters.name} has {clusters.members.max() + 1:,} clusters"
            if constant := [column.name for column in clusters.constant]:
                remark += f", with one value each of {listing(constant, 20)}"
                coarser = [groups[outer].name for inner, outer in nesting if inner == index]
                remark += f", which vary by {listing(coarser)} too" if coarser else ""
            remarks.append(remark + ".")
        terms, left_out = layers.terms()
        if terms:
            names = listing(dict.fromkeys(term.name for term in terms), 12)
            remarks.append(f"Beside the main effects, the fixed part has {names}.")
        if left_out:
            remarks.append(
                f"There was no room for {left_out:,} more products, curves or cluster means. Name "
                "your analysis's products in interactions, and make any other term a column."
            )
        return remarks

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return GuardedRegion(table, rules)

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        layers = TableLayers(self, table)
        terms = layers.terms()[0]
        sampler = table_sampler(
            table,
            layers.design,
            layers.varying,
            layers.groups,
            terms,
            {} if table is table.origin else layers.cluster_designs(terms),
            sizes,
            nesting=layers.nesting(),
            random_covariances=self._covariance_group(),
            block_diagonal=self.block_diagonal,
            prior=self.prior,
        )
        if not isinstance(region, GuardedRegion):
            return sampler
        # If every column is a cluster's, a row has nothing of its own to draw afresh.
        has_own_cells = bool(sampler.data.layers[0].layout.size)
        return constrain(sampler, region.guard(), region.room * has_own_cells)


def _as_group(entry: Any) -> Group:
    """Accept a `Group`, a settings file's table of its arguments, or a column's name."""
    if isinstance(entry, Group):
        return entry
    return Group(**entry) if isinstance(entry, dict) else Group(entry)

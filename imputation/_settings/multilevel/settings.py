"""The settings of the multilevel model."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from imputax.models import MultilevelPrior
from imputax.samplers import Sampler
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._wrappers.rules import constrain

from ..._core.errors import DataError, listing
from ..._core.names import as_names, check_present
from ..._regions.base import Region
from ..._regions.guarded import GuardedRegion
from ..._rules.tree import Rule
from ..._table.columns import Column, Numbers
from ..._table.encoding import Cells, Encoding
from ..._table.helpers import CLUSTER, STRATUM, DesignPart
from ..._table.kinds import Choice
from ..base import Model, check_prior, check_switches
from ..features import COMMON, Feature
from ..fixed_columns import fixed_columns
from ..interactions import as_interactions
from .added_terms import Term, curves_and_products
from .cluster_level import cluster_level_of, nested_pairs, observed_rows
from .cluster_means import Placement, affordable_means, cluster_means, means_as_fitted
from .covariates import Covariate, covariates, design_matrix
from .groups import Group, memberships
from .kernel import Clusters, table_sampler

MOST_COORDINATES = 1000  # of a row's or a cluster's normal vector
MOST_COEFFICIENTS = 5000  # which are drawn together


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
        if both := [name for name in self.given if name in self.reserved]:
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
    def reserved(self) -> dict[Hashable, str]:
        weights = {
            name: "membership weights" for group in self.groups for name in group.weights or ()
        }
        return weights | {name: "cluster ids" for group in self.groups for name in group.columns}

    def _given_design(self, kinds: Mapping[Hashable, Choice], data: pd.DataFrame) -> Self:
        """Fix the weights, and add the strata and clusters to the groups unless those have them."""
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

    def _groups(self) -> Sequence[Group]:
        return self.groups

    def shared(self, table: Encoding) -> list[Hashable]:
        return [column.name for group in self._layers(table)[2] for column in group.constant]

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        design, varying, groups = self._layers(table)
        sizes = [_coordinates(varying)] + [
            _coordinates(varying) * (1 + len(clusters.slopes)) + _coordinates(clusters.constant)
            for clusters in groups
        ]
        widest = max(map(_coordinates, [varying, *(group.constant for group in groups)]))
        if max(sizes) > MOST_COORDINATES or widest * (1 + len(design)) > MOST_COEFFICIENTS:
            largest = max(table.modelled, key=lambda column: len(column.labels))
            raise DataError(
                f"this model has {max(sizes):,} normals a row or cluster and "
                f"{widest * (1 + len(design)):,} fixed effects, and the limits are "
                f"{MOST_COORDINATES:,} and {MOST_COEFFICIENTS:,}. Each level counts: merge levels, "
                f"or make a column such as {largest.name!r} a group, or declare it 'ignore'"
            )
        for term in self.interactions:
            cells = math.prod(max(len(table.variable_of(name).labels) - 1, 1) for name in term)
            if cells * widest > MOST_COEFFICIENTS:
                raise DataError(
                    f"the interaction {term} has {cells * widest:,} fixed effects, and the limit "
                    f"is {MOST_COEFFICIENTS:,}; cross fewer columns, or merge levels"
                )
        if lone := [clusters.name for clusters in groups if len(clusters.fitted) < 2]:
            raise DataError(f"{listing(lone)} has only one cluster; take it out of groups")
        if math.isinf(self.prior.coefficient_variance):
            _check_estimable(design, varying)
        resolved = (
            replace(
                group, constant=[part.name for each in clusters.constant for part in each.parts]
            )
            if clusters.constant
            else group
            for group, clusters in zip(self.groups, groups, strict=True)
        )
        return replace(self, groups=tuple(resolved))

    def memory(self, table: Encoding, region: Region | None) -> float:
        design, varying, groups = self._layers(table)
        size, rows = _coordinates(varying), len(table.data)
        p = len(design) + (sum(term.values.shape[1] for term in self._terms(table)[0]))
        needed = rows * (5 * size + (1 + len(groups)) * p) + 3 * (size * p) ** 2
        if (index := self._covariance_group()) is not None:
            widest = size * (1 + max(len(group.slopes) for group in groups))
            needed += 2 * rows * widest**2 + (1 + len(groups)) * len(groups[index].fitted) * p**2
        return 8.0 * needed

    def remarks(self, table: Encoding) -> list[str]:
        remarks, groups, nesting = [], self._layers(table)[2], self._nesting(table)
        for index, clusters in enumerate(groups):
            remark = f"{clusters.name} has {clusters.members.max() + 1:,} clusters"
            if constant := [column.name for column in clusters.constant]:
                remark += f", with one value each of {listing(constant, 20)}"
                coarser = [groups[outer].name for inner, outer in nesting if inner == index]
                remark += f", which vary by {listing(coarser)} too" if coarser else ""
            remarks.append(remark + ".")
        terms, left_out = self._terms(table)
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
        terms = self._terms(table)[0]
        sampler = table_sampler(
            table,
            *self._layers(table),
            terms,
            {} if table is table.origin else self._cluster_designs(table, terms),
            sizes,
            nesting=self._nesting(table),
            random_covariances=self._covariance_group(),
            block_diagonal=self.block_diagonal,
            prior=self.prior,
        )
        if not isinstance(region, GuardedRegion):
            return sampler
        # If every column is a cluster's, a row has nothing of its own to draw afresh.
        has_own_cells = bool(sampler.data.layers[0].layout.size)
        return constrain(sampler, region.guard(), region.room * has_own_cells)

    def _cluster_designs(self, table: Encoding, terms: Sequence[Term]) -> dict[int, np.ndarray]:
        """Return the covariates × clusters that predict new rows' cluster-level columns.

        They are keyed by the group's number, from one.
        """
        design, _, groups = self._layers(table)
        fitted = design_matrix(
            table.origin, self._layers(table.origin)[0], [t.fitted for t in terms]
        )
        values = design_matrix(table, design, [term.values for term in terms])
        designs = {}
        for number, (group, now) in enumerate(zip(self.groups, groups, strict=True), 1):
            if now.constant:
                placements = _placements(table, group, now)
                pairs = zip(fitted.T, values.T, strict=True)
                means = [means_as_fitted(*pair, placements, now.fitted) for pair in pairs]
                designs[number] = np.array(means)
        return designs

    def _nesting(self, table: Encoding) -> list[tuple[int, int]]:
        """Return the pairs of a group and a coarser one whose effects act on its columns."""
        if not self.coarser_effects:
            return []
        return nested_pairs([memberships(group, table.origin.data)[0] for group in self.groups])

    def _planned(self, table: Encoding) -> list[Sequence[Hashable]]:
        """Return the products that are not shrunk: those named, and treatments by time.

        A treatment is a binary column with one value a cluster, and time has a random slope there.
        A flat prior could not hold a product with an empty cell, so under it all are shrunk.
        """
        if math.isinf(self.prior.coefficient_variance):
            return []
        origin, planned = table.origin, list(self.interactions)
        for group in filter(lambda group: group.slopes, self.groups):
            clusters = memberships(group, origin.data)[0][:, 0]
            for column in fixed_columns(origin, self.fixed):
                is_binary = len(column.labels) == 2 and not isinstance(column, Numbers)
                if is_binary and pd.Series(column.codes()).groupby(clusters).nunique().max() == 1:
                    planned += [(column.name, slope) for slope in group.slopes]
        return planned

    def _terms(self, table: Encoding) -> tuple[list[Term], int]:
        """Return the terms beyond the main effects, and how many others there was no room for."""
        design, varying, groups = self._layers(table)
        fixed = [column.name for column in fixed_columns(table, self.given)]
        slopes = [name for group in self.groups for name in group.slopes or ()]
        named = [term for term in self.interactions if set(term) <= set(fixed)]  # and not constant
        widest = max(map(_coordinates, [varying, *(group.constant for group in groups)]))
        terms, left_out = curves_and_products(
            table, fixed, slopes, named, self._planned(table), self.nonlinear, widest
        )
        means = []
        if self.cluster_means:
            designs = covariates(table.origin, fixed, slopes), design
            for group, now in zip(self.groups, groups, strict=True):
                means += cluster_means(
                    now.name, designs, _placements(table, group, now), now.fitted
                )
        means, more = affordable_means(means, widest)
        return terms + means, left_out + more

    def _postprocessor(self, table: Encoding) -> Callable[[Cells], Cells]:
        """Fill a cluster-level gap with the cluster's observed value exactly, where it has one."""
        copies = []
        for group, fitted in zip(
            self._layers(table)[2], self._layers(table.origin)[2], strict=True
        ):
            for column, before in zip(group.constant, fitted.constant, strict=True):
                if column not in table.columns or not len(column.gaps):  # a one-hot set is exact
                    continue
                clusters = group.members[column.gaps, 0]
                earlier = np.append(observed_rows(before, fitted.members[:, 0]), -1)[
                    group.fitted[clusters]
                ]
                now = observed_rows(column, group.members[:, 0])[clusters]
                for source, rows in ((before.source, earlier), (column.source, now)):
                    if (known := rows >= 0).any():
                        values = source.iloc[rows[known]].astype(object).astype(column.source.dtype)
                        copies.append((column.name, known, values.array))

        def finish(cells: Cells) -> Cells:
            for name, known, values in copies:
                cells[name][known] = values
            return cells

        return finish

    def _layers(self, table: Encoding) -> tuple[list[Covariate], list[Column], list[Clusters]]:
        """Return the covariates, the row-level outcomes, and each group's clusters and columns."""
        origin = table.origin
        fixed = fixed_columns(table, self.given)
        check_present(
            [name for group in self.groups for name in group.constant or ()],
            origin.data,
            "constant",
        )
        fitted = [memberships(group, origin.data)[0] for group in self.groups]
        levels = {
            table.by_name[column.name]: cluster_level_of(column, self.groups, fitted)
            for column in origin.modelled
            if column.name not in self.given
        }
        groups = [
            Clusters(
                group._name,
                *memberships(group, table.data, origin.data),
                slopes=covariates(table, group.slopes or (), group.slopes or ()),
                constant=[column for column, level in levels.items() if level == index],
            )
            for index, group in enumerate(self.groups)
        ]
        linear = [name for group in self.groups for name in group.slopes or ()]
        varying = [column for column, level in levels.items() if level is None]
        return covariates(table, [column.name for column in fixed], linear), varying, groups


def _as_group(entry: Any) -> Group:
    """Accept a `Group`, a settings file's table of its arguments, or a column's name."""
    if isinstance(entry, Group):
        return entry
    return Group(**entry) if isinstance(entry, dict) else Group(entry)


def _placements(table: Encoding, group: Group, now: Clusters) -> tuple[Placement, Placement]:
    """Return a group's clusters in the fitted rows, and in those that are to be imputed."""
    fitted = Placement.of(*memberships(group, table.origin.data)[:2])
    return fitted, Placement.of(now.members, now.weights)


def _coordinates(columns: Sequence[Column]) -> int:
    """Count the coordinates that these columns take in a unit's normal vector."""
    return sum(
        isinstance(column, Numbers)
        + (1 if column.choice.kind == "ordinal" else len(column.labels[1:]))
        for column in columns
    )


def _check_estimable(design: Sequence[Covariate], varying: Sequence[Column]) -> None:
    """Check that each numeric outcome's observed rows identify every effect under a flat prior."""
    for column in varying:
        if not isinstance(column, Numbers):
            continue
        seen = ~np.isnan(column.amounts)
        matrix = np.column_stack([np.ones(seen.sum()), *(term.values[seen] for term in design)])
        lengths = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))[1:]
        lengths = np.pad(lengths, (0, len(design) - len(lengths)))
        if aliased := [
            term.name for term, size in zip(design, lengths, strict=True) if size < 1e-4
        ]:
            raise DataError(
                f"where {column.name!r} is observed, {listing(aliased)} is collinear with other "
                "fixed columns; take it out of fixed, or give coefficient_variance a finite value"
            )

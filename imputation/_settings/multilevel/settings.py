"""The settings of the multilevel model."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from imputax.models import Gamma, MultilevelPrior
from imputax.samplers._core.padded_sizes import Sizes

from ..._core.errors import DataError, listing
from ..._regions.base import Region
from ..._table.columns import Column, Numbers
from ..._table.encoding import Cells, Encoding
from ..base import Model, check_prior
from ..fixed_columns import as_names, check_present, fixed_columns
from .cluster_level import cluster_level_of, observed_rows
from .covariates import Covariate, covariates
from .groups import Group, memberships
from .kernel import Clusters, TableGibbs, layer_sizes, layer_sizes_for_any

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
    block_diagonal: bool = field(default=False, kw_only=True)
    prior: MultilevelPrior = field(default_factory=MultilevelPrior, kw_only=True)

    def __post_init__(self) -> None:
        listed = self.groups if isinstance(self.groups, list | tuple) else [self.groups]
        groups = tuple(map(_as_group, listed))
        if not groups:
            raise ValueError("Multilevel needs at least one group")
        as_names([name for group in groups for name in group.columns], "groups")
        as_names([name for group in groups for name in group.constant or ()], "constant")
        object.__setattr__(self, "groups", groups)
        object.__setattr__(self, "fixed", as_names(self.fixed, "fixed"))
        check_prior(self.prior, MultilevelPrior)
        if both := [
            name for name in self._conditioning_columns() if name in self._reserved_columns()
        ]:
            raise ValueError(f"{listing(both)} is in a group, so it cannot be fixed or a slope too")

    @classmethod
    def _stored_classes(cls) -> tuple[type, ...]:
        return (MultilevelPrior, Gamma, Group)

    def _conditioning_columns(self) -> list[Hashable]:
        slopes = (name for group in self.groups for name in group.slopes or ())
        return list(dict.fromkeys([*self.fixed, *slopes]))

    def _reserved_columns(self) -> dict[Hashable, str]:
        weights = {
            name: "membership weights" for group in self.groups for name in group.weights or ()
        }
        return weights | {name: "cluster ids" for group in self.groups for name in group.columns}

    def _resolved(self, table: Encoding) -> Self:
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

    def _memory(self, table: Encoding, region: Region | None) -> float:
        design, varying, groups = self._layers(table)
        size = _coordinates(varying)
        rows = len(table.data)
        return 8.0 * (rows * (5 * size + len(groups) * len(design)) + 3 * (size * len(design)) ** 2)

    def _remarks(self, table: Encoding) -> list[str]:
        remarks = []
        for clusters in self._layers(table)[2]:
            remark = f"{clusters.name} has {clusters.members.max() + 1:,} clusters"
            if constant := [column.name for column in clusters.constant]:
                remark += f", with one value each of {listing(constant, 20)}"
            remarks.append(remark + ".")
        return remarks

    def _kernel(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> TableGibbs:
        return TableGibbs(table, *self._layers(table), self.block_diagonal, self.prior, sizes)

    def _needed_sizes(self, table: Encoding, region: Region | None, sizes: Sizes) -> Sizes:
        _, varying, groups = self._layers(table)
        return layer_sizes(table, varying, groups, sizes)

    def _sizes_for_new_rows(self, table: Encoding) -> Sizes:
        return layer_sizes_for_any(*table.values.shape)

    def _postprocessor(self, table: Encoding) -> Callable[[Cells], Cells]:
        """Fill a cluster-level gap with the cluster's observed value exactly, where it has one."""
        copies = []
        for group, fitted in zip(
            self._layers(table)[2], self._layers(table.origin)[2], strict=True
        ):
            for column, before in zip(group.constant, fitted.constant, strict=True):
                if column not in table.columns:  # a one-hot set, whose codes are drawn exactly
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
        fixed = fixed_columns(table, self._conditioning_columns())
        check_present(
            [name for group in self.groups for name in group.constant or ()],
            origin.data,
            "constant",
        )
        fitted = [memberships(group, origin.data)[0] for group in self.groups]
        levels = {
            table.by_name[column.name]: cluster_level_of(column, self.groups, fitted)
            for column in origin.modelled
            if column.name not in self._conditioning_columns()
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

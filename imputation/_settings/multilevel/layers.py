"""A table as the multilevel model lays it out: its covariates, outcomes and clusters."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._core.names import check_present
from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from ..fixed_columns import fixed_columns
from .added_terms import Term, curves_and_products
from .cluster_level import cluster_levels, nested_pairs
from .cluster_means import Placement, affordable_means, cluster_means, means_as_fitted
from .covariates import Covariate, covariates, design_matrix
from .groups import Group, memberships
from .kernel import Clusters

if TYPE_CHECKING:
    from .settings import Multilevel

MOST_COORDINATES = 1000  # of a row's or a cluster's normal vector
MOST_COEFFICIENTS = 5000  # which are drawn together


class TableLayers:
    """The parts of a fitted table, or of new rows, under a model's settings.

    Attributes:
        design: the covariates.
        varying: the outcomes that belong to the rows.
        groups: each group's clusters, with the outcomes that belong to those.
        widest: the most coordinates that a row's or a cluster's outcomes take.
    """

    def __init__(self, model: "Multilevel", table: Encoding) -> None:
        self.model, self.table, origin = model, table, table.origin
        self._fixed = [column.name for column in fixed_columns(table, model.given)]
        self._slopes = [name for group in model.groups for name in group.slopes or ()]
        declared = [name for group in model.groups for name in group.constant or ()]
        check_present(declared, origin.data, "constant")
        levels = cluster_levels(origin, model.groups, model.given).items()
        self.groups = [
            Clusters(
                group._name,
                *memberships(group, table.data, origin.data),
                slopes=covariates(table, group.slopes or (), group.slopes or ()),
                constant=[table.by_name[name] for name, level in levels if level == index],
            )
            for index, group in enumerate(model.groups)
        ]
        self.design = covariates(table, self._fixed, self._slopes)
        self.varying = [table.by_name[name] for name, level in levels if level is None]
        self.widest = max(map(coordinates, [self.varying, *(g.constant for g in self.groups)]))

    def check(self) -> None:
        """Refuse a model that is too large for the table, or that it cannot identify."""
        design, varying, groups = self.design, self.varying, self.groups
        sizes = [coordinates(varying)] + [
            coordinates(varying) * (1 + len(clusters.slopes)) + coordinates(clusters.constant)
            for clusters in groups
        ]
        widest = self.widest
        if max(sizes) > MOST_COORDINATES or widest * (1 + len(design)) > MOST_COEFFICIENTS:
            largest = max(self.table.modelled, key=lambda column: len(column.labels))
            raise DataError(
                f"this model has {max(sizes):,} normals a row or cluster and "
                f"{widest * (1 + len(design)):,} fixed effects, and the limits are "
                f"{MOST_COORDINATES:,} and {MOST_COEFFICIENTS:,}. Each level counts: merge levels, "
                f"or make a column such as {largest.name!r} a group, or declare it 'ignore'"
            )
        for term in self.model.interactions:
            cells = math.prod(max(len(self.table.variable_of(name).labels) - 1, 1) for name in term)
            if cells * widest > MOST_COEFFICIENTS:
                raise DataError(
                    f"the interaction {term} has {cells * widest:,} fixed effects, and the limit "
                    f"is {MOST_COEFFICIENTS:,}; cross fewer columns, or merge levels"
                )
        if lone := [clusters.name for clusters in groups if len(clusters.fitted) < 2]:
            raise DataError(f"{listing(lone)} has only one cluster; take it out of groups")
        if math.isinf(self.model.prior.coefficient_variance):
            _check_estimable(design, varying)

    def nesting(self) -> list[tuple[int, int]]:
        """Return the pairs of a group and a coarser one whose effects act on its columns."""
        if not self.model.coarser_effects:
            return []
        fitted = self.table.origin.data
        return nested_pairs([memberships(group, fitted)[0] for group in self.model.groups])

    def terms(self) -> tuple[list[Term], int]:
        """Return the terms beyond the main effects, and how many others there was no room for."""
        model, table, fixed, slopes = self.model, self.table, self._fixed, self._slopes
        named = [term for term in model.interactions if set(term) <= set(fixed)]  # and not constant
        terms, left_out = curves_and_products(
            table, fixed, slopes, named, self._unshrunk(), model.nonlinear, self.widest
        )
        means = []
        if model.cluster_means:
            designs = covariates(table.origin, fixed, slopes), self.design
            for group, now in zip(model.groups, self.groups, strict=True):
                placements = _placements(table, group, now)
                means += cluster_means(now.name, designs, placements, now.fitted)
        means, more = affordable_means(means, self.widest)
        return terms + means, left_out + more

    def _unshrunk(self) -> list[Sequence[Hashable]]:
        """Return the products that are not shrunk: those named, and treatments by time.

        A treatment is a binary column with one value a cluster, and time has a random slope there.
        A flat prior could not hold a product with an empty cell, so under it all are shrunk.
        """
        if math.isinf(self.model.prior.coefficient_variance):
            return []
        origin, products = self.table.origin, list(self.model.interactions)
        for group in filter(lambda group: group.slopes, self.model.groups):
            clusters = memberships(group, origin.data)[0][:, 0]
            for column in fixed_columns(origin, self.model.fixed):
                is_binary = len(column.labels) == 2 and not isinstance(column, Numbers)
                if is_binary and pd.Series(column.codes()).groupby(clusters).nunique().max() == 1:
                    products += [(column.name, slope) for slope in group.slopes]
        return products

    def cluster_designs(self, terms: Sequence[Term]) -> dict[int, np.ndarray]:
        """Return the covariates × clusters that predict new rows' cluster-level columns.

        They are keyed by the group's number, from one.
        """
        table, before = self.table, TableLayers(self.model, self.table.origin)
        fitted = design_matrix(table.origin, before.design, [term.fitted for term in terms])
        values = design_matrix(table, self.design, [term.values for term in terms])
        designs = {}
        for number, (group, now) in enumerate(zip(self.model.groups, self.groups, strict=True), 1):
            if now.constant:
                placements = _placements(table, group, now)
                pairs = zip(fitted.T, values.T, strict=True)
                means = [means_as_fitted(*pair, placements, now.fitted) for pair in pairs]
                designs[number] = np.array(means)
        return designs


def _placements(table: Encoding, group: Group, now: Clusters) -> tuple[Placement, Placement]:
    """Return a group's clusters in the fitted rows, and in those that are to be imputed."""
    fitted = Placement.of(*memberships(group, table.origin.data)[:2])
    return fitted, Placement.of(now.members, now.weights)


def coordinates(columns: Sequence[Column]) -> int:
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

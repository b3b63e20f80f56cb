"""The helper columns through which a model conditions on a survey's design.

Every model sees the weights. A model with random effects gives them to the strata and clusters,
and a mixture takes the clusters as one more nominal column (Reiter, Raghunathan and Kinney, 2006).
"""

from collections.abc import Collection, Hashable

import pandas as pd

from .._core.errors import DataError, listing
from .._settings.base import Model
from .._settings.features import Feature
from .._settings.support import require
from .._survey.design import Design
from .._table.helpers import CLUSTER, STRATUM, WEIGHT, WEIGHT_CLASS, DesignPart
from .._table.kinds import Choice

FEW = 12  # strata or distinct weights, up to which they are levels
MOST_LEVELS = 300  # of strata or clusters, in a mixture
LEAST_ROWS = 2  # in a cluster on average, below which there is nothing to learn of it


def design_roles(design: Design, named: Collection[Hashable]) -> dict[Hashable, Choice]:
    """Return the kinds that pass the design's own columns through, but for the `named` ones."""
    roles = design._columns.items()
    return {n: Choice("ignore", role, declared=True) for n, role in roles if n not in named}


def design_helpers(
    design: Design, data: pd.DataFrame, model: Model, named: Collection[Hashable]
) -> dict[Hashable, Choice]:
    """Return the kinds of the helper columns in the form that a model takes."""
    kinds: dict[Hashable, Choice] = {}

    def add(role: str, kind: str, reason: str = "") -> None:
        part = DesignPart(design, role)
        kinds[part.name] = Choice(kind, reason, declared=True, helper=part)

    counts = _group_counts(design, data)
    if Feature.CLUSTERS in model.supports:
        for role, count in counts.items():
            if role == STRATUM and count <= FEW and design.strata not in named:
                add(role, "nominal")
            else:
                add(role, "ignore", f"{count:,} of them, which have random effects")
    elif counts:
        role, count = [*counts.items()][-1]
        if Feature.LEVELS not in model.supports or count > MOST_LEVELS:
            case = f"the design of {count:,} {'strata' if role == STRATUM else 'clusters'}"
            way_out = "leave them out of the design that impute is given"
            require(model, Feature.CLUSTERS, case, way_out)
        add(role, "nominal")

    weights = design._weights(data)
    if design.weights in named:
        add(WEIGHT, "ignore", f"as {design.weights!r}")
    elif Feature.LEVELS not in model.supports:
        add(WEIGHT, "positive" if weights.all() else "continuous")
    elif len(set(weights.tolist())) <= FEW:
        add(WEIGHT, "ordinal")
    elif Feature.AMOUNTS not in model.supports:
        add(WEIGHT_CLASS, "ordinal")
    else:
        add(WEIGHT, "positive" if weights.all() else "semicontinuous")
    return kinds


def _group_counts(design: Design, data: pd.DataFrame) -> dict[str, int]:
    """Count the strata and then the clusters, leaving out either if they tell the model nothing."""
    has = {
        STRATUM: design.strata is not None,
        CLUSTER: design.clusters is not None or bool(design.replicates),
    }
    counts = {role: len(set(DesignPart(design, role).cells(data))) for role in has if has[role]}
    return {role: count for role, count in counts.items() if 1 < count <= len(data) / LEAST_ROWS}


def check_design_unchanged(design: Design, changes: pd.DataFrame) -> None:
    """Refuse to blank a weight, a stratum or a cluster."""
    if len(changes := changes[changes.column.isin(list(design._columns))]):
        raise DataError(
            f"the rules would blank the design's {listing(changes.column.unique())} in rows "
            f"{listing(changes.row)}; correct those rows"
        )

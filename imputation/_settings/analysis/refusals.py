"""The rules and the models with which an analysis cannot be imputed for."""

import numpy as np

from ..._core.errors import DataError, RuleError, listing
from ..._regions.base import Region
from ..base import Model
from .roles import Roles


def check_conditioning(roles: Roles, model: Model) -> None:
    """Refuse a model that conditions on a column which is no covariate."""
    variables = map(roles.table.variable_of, model.given)
    others = [each for each in variables if each in roles.table.modelled]
    if names := [each.name for each in others if each not in roles.covariates]:
        raise DataError(
            f"with an analysis, {type(model).__name__} describes its covariates alone, and "
            f"{listing(names)} is none; take it out of the model, and it will still help"
        )


def check_rules(roles: Roles, region: Region, model: Model | None) -> None:
    """Refuse a covariate that rows may skip, or one that the covariates' model could not move."""
    table = region.table
    covariates = [part.name for each in roles.covariates for part in each.parts]
    if skipped := [name for name in covariates if str(name) in region.routing.conditions]:
        raise RuleError(
            f"the analysis's covariate {listing(skipped)} is a follow-up that some rows skip; "
            "impute the rows to which it applies by themselves, or code a skip as a value"
        )
    tied = [
        (total, name)
        for total, (_, weights) in roles.sums.items()
        for name in weights
        if len(np.setdiff1d(table.by_name[name].gaps, table.by_name[total].gaps))
    ]
    for limit in table.limits:
        unknowns = limit.unknowns.items()
        tied += [(limit.name, name) for name, gaps in unknowns if (gaps & limit.is_recorded).any()]
    for total, name in tied if model else ():
        if name in covariates:
            raise RuleError(
                f"with an analysis, {type(model).__name__} cannot draw the covariate {name!r} so "
                f"as to keep {total!r} as recorded; use SequentialRegression"
            )

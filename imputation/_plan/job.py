"""A job: the plan of a table, those of its strata, and what the user is told of them."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from .advice.cautions import cautions_about_columns, cautions_about_nests, cautions_about_size
from .advice.derived_advice import advise_on_derived
from .advice.panel_summary import cautions_about_units
from .advice.summary import describe_plan
from .pipeline import make_plan
from .plan import Plan
from .request import Request
from .strata import plan_strata


class Job(NamedTuple):
    """All that is decided before any chain runs.

    Attributes:
        plan: that of the whole table. It fixes the kinds, the model and the faulty cells.
        by: the columns whose values make the strata.
        strata: each stratum's plan by its label, in order of appearance; none without `by`.
        choices: the plan, in words.
        cautions: the warnings that it calls for.
    """

    plan: Plan
    by: tuple[Hashable, ...]
    strata: dict[Hashable, Plan]
    choices: str
    cautions: list[str]

    @property
    def sampled(self) -> list[Plan]:
        """The plans that each get their own chains."""
        return [*self.strata.values()] or [self.plan]


def plan_job(data: pd.DataFrame, request: Request) -> Job:
    """Make every choice that precedes sampling, for the whole table and for any strata."""
    plan, reason = make_plan(data, request)
    strata = plan_strata(plan, request.by) if request.by else {}
    lines = [describe_plan(plan, reason), advise_on_derived(plan)]
    cautions = cautions_about_columns(plan) + cautions_about_units(plan.table)
    for label, each in strata.items() or [(None, plan)]:
        texts = cautions_about_size(each.table) + cautions_about_nests(each.table)
        cautions += [f"in stratum {label!r}, {text}" if strata else text for text in texts]
    return Job(plan, request.by, strata, "\n".join(filter(None, lines)), cautions)

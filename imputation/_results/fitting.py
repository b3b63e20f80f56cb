"""From a plan to its result, for a whole table or for each stratum."""

from collections.abc import Hashable
from dataclasses import replace

from imputax.samplers._core.padded_sizes import Sizes

from .._engine.chain_history import Draw
from .._engine.executor import Batch
from .._engine.fitted_model import Fit
from .._engine.messages import describe_plan
from .._engine.plan import Plan
from .._engine.run_chains import Request, sample
from .._engine.strata import for_each, shared_sizes
from .imputations import Imputations
from .stratified import describe_stratum, stratum_seed


def fit_plan(
    plan: Plan, choices: str, request: Request, batch: Batch, sizes: Sizes | None = None
) -> Imputations:
    if plan.has_gaps:
        run, draws = sample(plan, request, batch, sizes)
    else:
        run, draws = None, [Draw(plan.unsampled(), {})] * request.m
    return Imputations._checked(plan, draws, Fit(plan, request, choices, run))


def fit_strata(strata: dict[Hashable, Plan], request: Request, batch: Batch) -> list[Imputations]:
    labels, plans = list(strata), list(strata.values())
    batch.progress.say(f"Sampling {len(plans):,} strata ...")
    sizes = shared_sizes(plans, batch)

    def one(number: int, own: Batch) -> Imputations:
        plan, asked = plans[number], replace(request, seed=stratum_seed(request.seed, number))
        result = fit_plan(plan, describe_plan(plan), asked, own, sizes[number])
        batch.progress.say(describe_stratum(labels[number], result._fitted()))
        return result

    return for_each(labels, one, batch)

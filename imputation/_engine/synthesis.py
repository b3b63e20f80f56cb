"""Drawing some columns of a fitted table afresh, given its other columns."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import Chains, double_precision, settled
from imputax.samplers._core.devices import find_devices
from imputax.samplers._core.sampler import named

from .._plan.new_rows import plan_blanked, plan_completed
from .._plan.plan import Plan, leaving_blank
from .chain_history import Draw
from .fitted_model import Fit
from .padding import sampler_for_new_rows

# The most sweeps between two draws. Any correlation that is left only widens a release's intervals.
MOST_APART = 8


def parameters_given(
    fit: Fit, completed: pd.DataFrame, draw: Draw, count: int, seed: Sequence[int]
) -> Iterator[Draw]:
    """Yield draws of the parameters given one completed table, from a chain on that table.

    The first is `draw`, which gave that table. The chain starts there, so it needs no burn-in.
    """
    run, _ = fit.posterior()
    yield draw
    plan, seeds = (
        plan_completed(fit.plan, completed),
        np.random.SeedSequence(seed).spawn(2),
    )
    sampler = sampler_for_new_rows(plan, run.model, fit.plan.sizes)
    device = find_devices(fit.device)[0]
    with double_precision():
        state = named(settled(sampler, draw.parameters, seeds[0].generate_state(4), device))
        chains = Chains(sampler, seeds[1], {0: state}, device)
    apart = min(run.schedule.thin, MOST_APART)
    for number in range(1, count):
        with double_precision():
            chains.advance((number - 1) * apart, number * apart)
            parameters = sampler.parameters(chains.states[0])
        yield Draw({}, parameters)


def plan_synthesis(fit: Fit, completed: pd.DataFrame, columns: Sequence[Hashable]) -> Plan:
    """Return the plan in which these columns of a completed table are all gaps."""
    plan = plan_blanked(fit.plan, completed, np.arange(len(completed)), {}, columns)
    return leaving_blank(plan, fit.plan.left_blank)

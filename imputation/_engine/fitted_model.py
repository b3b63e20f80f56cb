"""A fitted model, and the rows that can be drawn from it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import fill_rows

from .._convergence.traces import Traces
from .._plan.new_rows import plan_blanked
from .._plan.plan import Plan
from .._settings.classifications import with_observed_constants
from .._settings.features import Feature
from .._settings.support import require
from .chain_history import Draw
from .executor import Runner
from .messages import RunOutcome, describe_run, warn_about_run
from .padding import sampler_for_new_rows
from .progress import Progress
from .run_chains import Run, RunRequest, sample


@dataclass(frozen=True)
class Fit:
    """A model that was fitted to one table or stratum: its plan, and the run of its chains."""

    plan: Plan
    request: RunRequest
    choices: str  # the plan, in words
    run: Run | None  # none if no modelled column had a gap
    device: str | None = None  # the user's choice, if the chains ran in this process

    def runner(self, progress: bool = False, executor: Executor | None = None) -> Runner:
        """Return a runner for further chains. An executor's workers choose their own devices."""
        return Runner(Progress(progress), executor, None if executor else self.device)

    @property
    def outcome(self) -> RunOutcome:
        return describe_run(self.run, self.request)

    @property
    def converged(self) -> bool:
        return self.run is None or not self.run.verdict.problems

    @property
    def sampled(self) -> Run:
        if self.run is None:
            raise ValueError("no modelled column had a gap, so there are no chains")
        return self.run

    @property
    def traces(self) -> Traces:
        return self.sampled.traces

    def posterior(self, draws: Sequence[Draw] = ()) -> tuple[Run, list[Draw]]:
        """Return the run, and for each of `draws` a draw that holds the model's parameters.

        A table without gaps was never sampled, so its model is fitted on the first call.
        """
        if self.run:
            return self.run, list(draws)
        run, fitted = self._deferred_run
        return run, [fitted[number % len(fitted)] for number in range(len(draws))]

    @cached_property
    def _deferred_run(self) -> tuple[Run, list[Draw]]:
        """Fit the model to a table that has no gaps, followed by as many blank rows."""
        # Blank rows tell the model nothing, and give the verdict some imputations to judge.
        data, units = self.plan.table.data, self.plan.table.groups[-1:]
        blank = data.copy()
        for name in units:  # they are other units, or they would lie within the real ones' series
            blank[name] = [f"imputax unit {code}" for code in pd.factorize(data[name])[0]]
        both = pd.concat([data, blank])
        doubled = plan_blanked(self.plan, both, len(data) + np.arange(len(data)), {})
        if not doubled.table.filled:
            raise ValueError("no column is modelled as random, so there is nothing to draw from")
        with self.runner() as runner:
            run, draws = sample(doubled, self.request, runner)
        warn_about_run(run)
        return run, draws

    def fill(self, plan: Plan, draws: Sequence[Draw], seed: Sequence[int]) -> list[Draw]:
        """Impute the gaps of other rows, which `plan` holds, once from each draw's parameters."""
        require(plan.model, Feature.NEW_ROWS)
        if not plan.has_gaps:
            return [Draw(plan.unsampled(), {})] * len(draws)
        return self.fill_from(plan, self.posterior(draws)[1], seed)

    def fill_from(self, plan: Plan, draws: Sequence[Draw], seed: Sequence[int]) -> list[Draw]:
        """Impute a plan's gaps once from each draw. The draws must already hold parameters."""
        table, run = plan.table, self.posterior()[0]
        sampler = sampler_for_new_rows(plan, run.model, self.plan.sizes)
        parameters = [draw.parameters for draw in draws]
        postprocess = with_observed_constants(run.model, table)
        rng = np.random.default_rng(seed)
        filled = fill_rows(sampler, parameters, np.random.SeedSequence(seed), self.device)
        return [Draw(postprocess(plan.cells(codes, values, rng)), {}) for codes, values in filled]

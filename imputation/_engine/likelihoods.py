"""Each row's log likelihood along the chains, from which ArviZ compares models."""

import jax
import numpy as np

from imputax.samplers._core.chains import double_precision
from imputax.samplers._core.sampler import replaced

from .._convergence.traces import Traces
from .._settings.features import Feature
from .._settings.support import require
from .._table.encoding import Encoding
from .fitted_model import Fit
from .padding import PaddedTable
from .run_chains import further_draws

DRAWS = 100  # from each chain


def with_log_likelihoods(fit: Fit) -> tuple[Traces, np.ndarray]:
    """Run the chains on. Return their traces, and the log likelihoods as chains × draws × rows.

    A run keeps the parameters of its m tables alone, which are too few for cross-validation.
    """
    run, table = fit.sampled, fit.plan.table
    require(run.model, Feature.LIKELIHOOD)
    sampler = PaddedTable(fit.plan).sampler(run.model)
    if sampler.likelihoods is None:
        raise ValueError(
            "the rows' likelihood is out of reach for this run. It needs LatentClass without "
            "skips, or NormalMixture or MixedMixture without rules; and no analysis or editing"
        )
    with double_precision():
        of_rows, start = sampler.likelihoods(), sampler.start(jax.random.key(0))
    with fit.runner() as runner:
        traces, chains = further_draws(fit.plan, fit.request, run, DRAWS, runner)
    with double_precision():
        logs = np.array([[of_rows(replaced(start, draw)) for draw in chain] for chain in chains])
    return traces, logs[..., : len(table.data)] + _log_jacobians(table)


def _log_jacobians(table: Encoding) -> np.ndarray:
    """Put each row's density in the table's units, so that models on other scales compare."""
    logs = np.zeros(len(table.data))
    for column in table.numeric:
        seen = ~np.isnan(column.amounts)
        logs[seen] -= np.log(column.scale.unit(column.amounts[seen]))
    return logs

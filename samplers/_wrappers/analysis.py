"""A sampler whose imputation model holds an analysis, around any sampler of the covariates."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from numpyro import handlers

from imputax.models._analysis.families import Normal
from imputax.models._analysis.model import AnalysisParameters, AnalysisPrior, analysis

from .._analysis.covariates import CovariateModel, Translation
from .._analysis.outcome import Outcome
from .._core.random import Key
from .._core.sampler import Arrays, Quantities, Sampler, named, replaced
from .._core.sites import Sites, fields_of
from .._sequential_regression.analysis.analysis_kernel import (
    AnalysisData,
    AnalysisState,
    RegressionSteps,
    fill,
    sweep,
)
from .._sequential_regression.ruled_kernel import table_of
from .._sequential_regression.sampler import RegressionSampler
from .._sequential_regression.state import SequentialRegressionData

COVARIATES = "covariates"  # the scope of the covariates' sites and parameters


def analyse(
    regressions: RegressionSampler,
    outcome: Outcome | None,
    covariates: Sampler | None = None,
    translation: Translation | None = None,
    prior: AnalysisPrior | None = None,
) -> Sampler:
    """Return the sampler for p(covariates) f(outcome | covariates) p(other columns | both).

    Args:
        regressions: the sequential sampler, whose equations leave out what the next two model.
        outcome: the analysis, with `members` in the table's order.
        covariates: any sampler that has `moves`, if the regressions do not model the covariates.
        translation: the way from its cells to the regressions' latent variables.
        prior: the analysis's hyperparameters.
    """
    data, prior = _data(regressions, outcome, covariates, translation), prior or AnalysisPrior()

    def start(key: Key) -> AnalysisState:
        means = None
        if data.outcome and isinstance(data.outcome.family, Normal):
            means = np.zeros(data.outcome.members.shape, jax.dtypes.canonicalize_dtype(float))
        return AnalysisState(
            table=regressions.start(key),
            analysis=_first_parameters(outcome) if outcome else None,
            covariates=covariates.start(key) if covariates else None,
            means=means,
        )

    def monitor(state: AnalysisState) -> Quantities:
        theirs = covariates.monitor(state.covariates) if covariates else {}
        return regressions.monitor(state.table) | theirs

    def parameters(state: AnalysisState) -> Arrays:
        parts = {"table": regressions.parameters(state.table), "analysis": named(state.analysis)}
        if covariates:
            parts[COVARIATES] = covariates.parameters(state.covariates)
        return {f"{part}.{path}": array for part in parts for path, array in parts[part].items()}

    def adopt(state: AnalysisState, data: Any, fitted: Arrays) -> tuple[Any, Any]:
        if covariates:
            model = data.covariates
            theirs, own = covariates.adopt(state.covariates, model.data, _under(COVARIATES, fitted))
            state = state._replace(covariates=theirs)
            data = data._replace(covariates=model._replace(data=own))
        table, table_data = regressions.adopt(state.table, data.table, _under("table", fitted))
        analysed = replaced(state.analysis, _under("analysis", fitted))
        return state._replace(table=table, analysis=analysed), data._replace(table=table_data)

    return Sampler(
        data=data,
        prior=(regressions.prior, prior),
        start=start,
        sweep=sweep,
        fill=fill,
        cells=lambda state: regressions.cells(state.table),
        device_cells=Partial(lambda state, data: regressions.device_cells(state.table, data.table)),
        monitor=monitor,
        parameters=parameters,
        adopt=adopt,
        sites=_sites(regressions, outcome, covariates.sites if covariates else None, prior),
        is_set_by_shapes=covariates is None,
    )


def _data(
    regressions: RegressionSampler,
    outcome: Outcome | None,
    covariates: Sampler | None,
    translation: Translation | None,
) -> AnalysisData:
    """Arrange the outcome and the covariates' rows in the regressions' blocks."""
    rows, table, model, needs = regressions.rows, regressions.data, None, RegressionSteps()
    if covariates and translation:
        if covariates.moves is None or covariates.fill is None:
            raise ValueError("an analysis needs a sampler that has `moves` and `fill`")
        slots: Any = rows.slots
        model = CovariateModel(
            steps=covariates.moves,
            fill=Partial(covariates.fill),
            data=covariates.data,
            prior=covariates.prior,
            translation=translation,
            rows=rows.in_blocks(np.arange(len(slots))),
            slots=slots,
        )
    if outcome:
        outcome = outcome.arranged(lambda each: rows.in_blocks(np.asarray(each)))
    if model and outcome and isinstance(table, SequentialRegressionData):
        fits = bool(table.equations.allowed.any())
        needs = RegressionSteps(fits, moves_gaps=fits or bool(table.blocks.is_gap.any()))
    return AnalysisData(table=table, outcome=outcome, covariates=model, needs=needs)


def _first_parameters(outcome: Outcome) -> AnalysisParameters:
    floats, random = jax.dtypes.canonicalize_dtype(float), outcome.design.random
    arrays: list[Any] = [
        np.zeros(outcome.linearised.shape[1]),
        np.ones(outcome.family.nuisance_shape),
    ]
    if random is not None:
        size = random.rotation.shape[1]
        # Slopes start alike. A cluster's slope and imputed covariate could else both take the
        # wrong sign, and hold each other there.
        sds = np.r_[0.5, [0.01] * (size - 1)]
        arrays += [sds**2, np.diag(1 / sds), np.zeros((len(outcome.movable), size))]
    return AnalysisParameters(*(array.astype(floats) for array in arrays))


def _under(part: str, arrays: Arrays) -> Arrays:
    """Return the arrays whose paths begin with this part, keyed by the rest of their paths."""
    paths = (path for path in arrays if path.startswith(f"{part}."))
    return {path.removeprefix(f"{part}."): arrays[path] for path in paths}


def _sites(
    regressions: RegressionSampler,
    outcome: Outcome | None,
    covariates: Sites | None,
    prior: AnalysisPrior,
) -> Sites:
    """Join the three factors' NumPyro models.

    The regressions give a standard normal to each latent variable that has no equation, and a
    factor takes that away again. Under another sampler, the covariates' latent variables are those
    that its cells translate to.
    """
    table, equations = regressions.sites, table_of(regressions.data).equations
    is_numeric = np.arange(len(equations.columns)) >= len(equations.levels)
    has_base = ~equations.allowed[0] & is_numeric
    if outcome:
        has_base[outcome.family.place] = True

    def compatible_model() -> None:
        assert table.model
        if covariates:
            handlers.scope(covariates.model, COVARIATES)()
        latents = table.model().T
        numpyro.factor("without_equations", -dist.Normal().log_prob(latents[has_base]).sum())
        if outcome:
            rows = latents, equations.indicators(latents), equations.values(latents)
            clusters = outcome.members, len(outcome.movable)
            analysis(outcome.design, outcome.family, *rows, *clusters, prior)

    def of_state(state: AnalysisState) -> dict[str, Any]:
        sites = table.of_state(state.table) | (fields_of(state.analysis) if outcome else {})
        if state.means is not None:
            sites["means"] = state.means
        theirs = covariates.of_state(state.covariates) if covariates else {}
        return sites | {f"{COVARIATES}/{name}": value for name, value in theirs.items()}

    def to_state(sites: dict[str, Any]) -> AnalysisState:
        sites = dict(sites)
        analysed = {name: sites.pop(name, None) for name in AnalysisParameters._fields}
        scoped = {name.partition("/")[2]: sites.pop(name) for name in [*sites] if "/" in name}
        means = sites.pop("means", None)
        return AnalysisState(
            table=table.to_state(sites),
            analysis=AnalysisParameters(**analysed) if outcome else None,
            covariates=covariates.to_state(scoped) if covariates else None,
            means=means,
        )

    return Sites(model=compatible_model, to_state=to_state, of_state=of_state)

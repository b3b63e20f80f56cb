"""The analysis as a factor of the imputation model (Bartlett, Seaman, White and Carpenter, 2015).

The joint model is p(covariates) f(outcome | covariates) p(other columns | both). This is f.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .._blocks.priors import Gamma
from .design import AnalysisDesign
from .families import IMPOSSIBLE, Family

EFFECT_DF = 2.0  # Huang and Wand's ν, under which each correlation of the effects is uniform


@jax.tree_util.register_static
@dataclass(frozen=True)
class AnalysisPrior:
    """The weak priors of an analysis. The design's columns and a normal outcome are standardised.

    Attributes:
        coefficient_sd: that of each fixed effect.
        nuisance: the prior of the residual precision, or of each baseline hazard.
        effect_scale: the scale of the half-t prior of each random effect's standard deviation.
    """

    coefficient_sd: float = 2.5
    nuisance: Gamma = Gamma(0.5, 1e-3)  # noqa: RUF009  it is immutable
    effect_scale: float = 1.0


class AnalysisParameters(NamedTuple):
    """The sites of `analysis`. Those of the random effects are `None` if there are no groups."""

    fixed_effects: Float[Array, " columns"]
    nuisance: Array
    effect_rates: Any = None  # one for each random term
    effect_precision_tril: Any = None
    random_effects: Any = None  # clusters × random terms


def sample_parameters(
    design: AnalysisDesign, family: Family, clusters: int, prior: AnalysisPrior
) -> AnalysisParameters:
    """Sample the parameters. The random effects' covariance has Huang and Wand's (2013) prior."""
    normal = dist.Normal(0, prior.coefficient_sd).expand(design.fixed.rotation.shape[1:])
    fixed = numpyro.sample("fixed_effects", normal.to_event())
    gamma = dist.Gamma(*prior.nuisance).expand(family.nuisance_shape)
    nuisance = numpyro.sample("nuisance", gamma.to_event())
    if design.random is None:
        return AnalysisParameters(fixed, nuisance)
    size = design.random.rotation.shape[1]
    gamma = dist.Gamma(0.5, prior.effect_scale**-2).expand((size,))
    rates = numpyro.sample("effect_rates", gamma.to_event())
    scale_tril = jnp.diag((2 * EFFECT_DF * rates) ** -0.5)
    wishart = dist.WishartCholesky(EFFECT_DF + size - 1, scale_tril=scale_tril)
    tril = numpyro.sample("effect_precision_tril", wishart)
    effect = dist.MultivariateNormal(jnp.zeros(size), precision_matrix=tril @ tril.T)
    effects = numpyro.sample("random_effects", effect.expand((clusters,)).to_event(1))
    return AnalysisParameters(fixed, nuisance, rates, tril, effects)


def linear_predictor(
    parameters: AnalysisParameters,
    design: AnalysisDesign,
    indicators: Float[Array, "utilities rows"],
    values: Float[Array, "numeric rows"],
    members: Int[Array, " rows"],
) -> Float[Array, " rows"]:
    """Return η: the offset, the fixed effects, and the random effects of each row's cluster."""
    features, predictor, _ = design.features(indicators, values)
    weights = design.fixed.rotation @ parameters.fixed_effects
    predictor += weights @ design.fixed.products(features)
    if design.random is not None:
        effects = (design.random.rotation @ parameters.random_effects.T)[:, members]
        predictor += (effects * design.random.products(features)).sum(0)
    return predictor


def analysis(
    design: AnalysisDesign,
    family: Family,
    latents: Float[Array, "equations rows"],
    indicators: Float[Array, "utilities rows"],
    values: Float[Array, "numeric rows"],
    members: Int[Array, " rows"],
    clusters: int,
    prior: AnalysisPrior,
) -> None:
    """The NumPyro model of the analysis's parameters, with the outcome's likelihood as a factor.

    Args:
        design: the formula's right side.
        family: the outcome's distribution.
        latents: the latent variables of the covariates and the outcome.
        indicators: the nominal columns' indicators that those give.
        values: the ordered columns' values that they give.
        members: each row's cluster, if the design has random terms.
        clusters: the number of clusters.
        prior: the hyperparameters.
    """
    parameters = sample_parameters(design, family, clusters, prior)
    predictor = linear_predictor(parameters, design, indicators, values, members)
    outcome = family.outcome(latents, indicators)
    residuals = family.residual(outcome, predictor, parameters.nuisance)
    # A utility's normal density holds the event's probability, so only that family needs its r.
    has_utility = family.place < len(indicators)
    logs = family.log_density(outcome, predictor, parameters.nuisance)
    logs = jnp.where(has_utility, dist.Normal().log_prob(residuals), logs)
    is_defined = design.features(indicators, values)[2]
    numpyro.factor("outcome", (logs + jnp.where(is_defined, 0, IMPOSSIBLE)).sum())

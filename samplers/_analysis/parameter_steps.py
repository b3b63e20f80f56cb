"""The steps for an analysis's parameters, given every row's covariates and outcome.

X is the design of the fixed effects β and Z that of the random effects u, whose covariance is Ψ.
τ is a normal outcome's residual precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from imputax.models._analysis.design import AnalysisDesign, Terms
from imputax.models._analysis.families import Family, Normal
from imputax.models._analysis.model import EFFECT_DF, AnalysisParameters, AnalysisPrior

from .._blocks.gaussian import bartlett_factors, draw_normal, gram, wishart_trils
from .._core.random import Key, log_gammas, normal, uniform

LEAPS = 5


class AnalysedRows(NamedTuple):
    """The completed rows as the analysis sees them."""

    fixed: Float[Array, "columns rows"]
    random: Any  # terms × rows
    offset: Float[Array, " rows"]
    outcome: Any
    members: Int[Array, " rows"]
    counts: Float[Array, " rows"]  # one, or zero for a row that only pads the arrays

    @classmethod
    def of(
        cls,
        design: AnalysisDesign,
        family: Family,
        latents: Array,
        indicators: Array,
        values: Array,
        members: Array,
        is_real: Array,
    ) -> "AnalysedRows":
        features, offset, _ = design.features(indicators, values)

        def matrix(terms: Terms) -> Array:
            return terms.rotation.T @ terms.products(features) * is_real

        fixed, random = matrix(design.fixed), design.random and matrix(design.random)
        outcome = family.outcome(latents.astype(float), indicators.astype(float))
        return cls(fixed, random, offset * is_real, outcome, members, is_real.astype(float))

    def predictor(self, parameters: AnalysisParameters) -> Float[Array, " rows"]:
        predictor = self.offset + parameters.fixed_effects @ self.fixed
        if self.random is None:
            return predictor
        return predictor + (parameters.random_effects.T[:, self.members] * self.random).sum(0)


def update_parameters(
    key: Key,
    parameters: AnalysisParameters,
    sample: AnalysedRows,
    family: Family,
    prior: AnalysisPrior,
) -> AnalysisParameters:
    """Update the nuisance parameters, the fixed effects, and then any random effects."""
    keys = jax.random.split(key, 4)
    if parameters.nuisance.size:
        shapes, rates = nuisance_conditional(parameters, sample, family, prior)
        logs = jnp.maximum(log_gammas(keys[0], shapes), -60)
        parameters = parameters._replace(nuisance=jnp.exp(logs) / rates)
    if not isinstance(family, Normal):
        return move_fixed_effects(keys[1], parameters, sample, family, prior)
    precision, shift = fixed_effect_conditional(parameters, sample, prior)
    drawn = draw_normal(precision, shift, normal(keys[1], shift.shape))
    parameters = parameters._replace(fixed_effects=drawn)
    if sample.random is None:
        return parameters
    parameters = parameters._replace(
        random_effects=draw_random_effects(keys[2], parameters, sample)
    )
    return update_effect_covariance(keys[3], parameters, prior)


def nuisance_conditional(
    parameters: AnalysisParameters, sample: AnalysedRows, family: Any, prior: AnalysisPrior
) -> tuple[Array, Array]:
    """Return the shapes and rates of the gamma conditionals of τ, or of the baseline hazards."""
    predictor = sample.predictor(parameters)
    shapes, rates = family.nuisance_statistics(sample.outcome, predictor, sample.counts)
    return prior.nuisance.shape + shapes, prior.nuisance.rate + rates


def fixed_effect_conditional(
    parameters: AnalysisParameters, sample: AnalysedRows, prior: AnalysisPrior
) -> tuple[Array, Array]:
    """Return the precision and shift of β's normal conditional, with u integrated out.

    With A = [X y], that is τA′A − Σ_c (τZ_c′A_c)′ (τZ_c′Z_c + Ψ⁻¹)⁻¹ (τZ_c′A_c), plus the prior.
    """
    both = jnp.vstack([sample.fixed, (sample.outcome - sample.offset) * sample.counts])
    products = parameters.nuisance[0] * both @ both.T
    if sample.random is not None:
        # Eliminated by hand: LAPACK must not be given a batch within a sweep.
        systems = jnp.concatenate(_cluster_products(parameters, sample, both), 2)
        for _ in range(len(sample.random)):
            pivots = systems[:, 0, 1:] * jax.lax.rsqrt(systems[:, 0, :1])
            left = systems.shape[1] - 1
            products -= pivots[:, left:].T @ pivots[:, left:]
            systems = systems[:, 1:, 1:] - pivots[:, :left, None] * pivots[:, None]
    ridge = jnp.eye(len(sample.fixed)) / prior.coefficient_sd**2
    return products[:-1, :-1] + ridge, products[:-1, -1]


def random_effect_conditional(
    parameters: AnalysisParameters, sample: AnalysedRows
) -> tuple[Array, Array]:
    """Return each cluster's precision τZ′Z + Ψ⁻¹ and shift τZ′(y − Xβ)."""
    left = sample.outcome - sample.offset - parameters.fixed_effects @ sample.fixed
    precisions, crossed = _cluster_products(parameters, sample, left[None])
    return precisions, crossed[..., 0]


def draw_random_effects(key: Key, parameters: AnalysisParameters, sample: AnalysedRows) -> Array:
    precisions, shifts = random_effect_conditional(parameters, sample)
    return draw_normal(precisions, shifts, normal(key, shifts.shape))


def _cluster_products(
    parameters: AnalysisParameters, sample: AnalysedRows, others: Float[Array, "some rows"]
) -> tuple[Array, Array]:
    """Return τZ′Z + Ψ⁻¹ and τZ′`others`, for each cluster."""
    (clusters, size), both = parameters.random_effects.shape, jnp.vstack([sample.random, others])
    by_row = sample.random.T[:, :, None] * both.T[:, None]
    sums = parameters.nuisance[0] * jax.ops.segment_sum(by_row, sample.members, clusters)
    return sums[..., :size] + gram(parameters.effect_precision_tril), sums[..., size:]


def update_effect_covariance(
    key: Key, parameters: AnalysisParameters, prior: AnalysisPrior
) -> AnalysisParameters:
    """Draw Ψ⁻¹ ~ Wishart(ν + q − 1 + clusters, (2ν diag(b) + u′u)⁻¹), and then each of its prior's
    rates b ~ Gamma((ν + q)/2, ν Ψ⁻¹_kk + 1/scale²).
    """
    keys, effects = jax.random.split(key), parameters.random_effects
    clusters, size = effects.shape
    factor = bartlett_factors(keys[0], jnp.array([EFFECT_DF + size - 1 + clusters]), size)[0]
    rate = jnp.diag(2 * EFFECT_DF * parameters.effect_rates) + effects.T @ effects
    tril = wishart_trils(factor, rate)
    gammas = jnp.exp(log_gammas(keys[1], jnp.full(size, (EFFECT_DF + size) / 2)))
    rates = gammas / (EFFECT_DF * (tril**2).sum(1) + prior.effect_scale**-2)
    return parameters._replace(effect_precision_tril=tril, effect_rates=rates)


def move_fixed_effects(
    key: Key,
    parameters: AnalysisParameters,
    sample: AnalysedRows,
    family: Any,
    prior: AnalysisPrior,
) -> AnalysisParameters:
    """Update β by Hamiltonian Monte Carlo, with a random step and the information as its metric."""
    keys, size = jax.random.split(key), len(sample.fixed)
    information = (sample.fixed * family.curvature(sample.outcome)) @ sample.fixed.T
    root = jnp.linalg.cholesky(information + jnp.eye(size) / prior.coefficient_sd**2)
    axes = solve_triangular(root, jnp.eye(size), lower=True)

    @jax.value_and_grad
    def log_posterior(effects: Array) -> Array:
        predictor = sample.offset + effects @ sample.fixed
        logs = family.log_density(sample.outcome, predictor, parameters.nuisance)
        return sample.counts @ logs - effects @ effects / (2 * prior.coefficient_sd**2)

    for_step, for_test = uniform(keys[0], (2,))
    step = jnp.exp(-2 * for_step) * size**-0.25

    def leap(turn: Array, point: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first turn stays where it is, and so finds the gradient at the start."""
        effects, momenta, kick, _, first = point
        effects += (turn > 0) * step * (momenta + kick) @ axes
        value, gradient = log_posterior(effects)
        next_kick = step * axes @ gradient / 2
        momenta += (turn > 0) * (kick + next_kick)
        return effects, momenta, next_kick, value, jnp.where(turn > 0, first, value)

    old, momenta = parameters.fixed_effects, normal(keys[1], (size,))
    start = (old, momenta, 0 * old, jnp.zeros(()), jnp.zeros(()))
    trial, last_momenta, _, value, first = jax.lax.fori_loop(0, 1 + LEAPS, leap, start)
    gain = value - first + (momenta @ momenta - last_momenta @ last_momenta) / 2
    return parameters._replace(fixed_effects=jnp.where(jnp.log(for_test) < gain, trial, old))

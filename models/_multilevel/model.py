"""The multivariate multiple membership and multiple classification model (4MC).

Yucel, Ding, Uludag and Tomaskovic-Devey, "Multiple imputation in multiple classification and
multiple-membership structures", section 2.3. The rows are one *layer* of units with a normal vector
each, and every classification's clusters are another.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._blocks.outcomes import Coordinates, Outcomes
from .._blocks.shrinkage import sample_term_scales
from .classifications import Classification, Membership, lay_out
from .prior import (
    MEAN_COVARIANCE_DF,
    MultilevelPrior,
    ShrunkTerms,
    coefficient_variances,
    layer_prior,
)
from .wishart import PinnedWishartCholesky


def site_prefix(layer: int) -> str:
    """Return what the names of a layer's sites start with. Layer zero is the rows."""
    return f"group{layer - 1}_" if layer else ""


def contribution(
    vectors: Float[Array, "size clusters"], group: Membership, responses: int
) -> Float[Array, "responses members"]:
    """Return what the random effects b add to each member's mean: Σ_c w_ic z_i′ b_c."""
    effects = vectors[group.place.start :][: len(group.terms) * responses]
    by_term = effects.reshape(len(group.terms), responses, group.clusters)
    return ((by_term[..., group.members] * group.weights).sum(2) * group.terms[:, None]).sum(0)


def covariance_group(groups: Sequence[Membership], position: int | None) -> Membership | None:
    """Return the classification whose clusters each have a residual covariance, if any."""
    if position is None:
        return None
    of_rows = [group for group in groups if not group.place.target]
    if position not in range(len(of_rows)) or len(of_rows[position].members) > 1:
        raise ValueError("random_covariances must index a classification of single membership")
    return of_rows[position]


def multilevel(
    design: Float[ArrayLike, "rows p"],
    outcomes: Outcomes,
    classifications: Sequence[Classification],
    *,
    block_diagonal: bool = False,
    shrunk: Sequence[tuple[Sequence[int], float]] = (),
    nesting: Sequence[tuple[int, int]] = (),
    random_covariances: int | None = None,
    prior: MultilevelPrior | None = None,
) -> None:
    """The NumPyro model of 4MC: its parameters and complete outcomes, equations (2) and (4).

    The rows' sites are `coefficients`, `precision_tril`, `widths`, `values` (numeric columns, then
    latent normals) and the deterministic `codes`. Those of classification g start with `group{g}_`,
    and its `values` start with the random effects. A layer has `wishart_scales` if the prior learns
    them, and `term_scales` if terms are shrunk. Random covariances add `covariance_df` and
    `cluster_factors`. Only the shapes of the given outcomes are used; observe sites with
    `numpyro.handlers.condition`.

    Args:
        design: the fixed covariates, with a column of ones for an intercept.
        outcomes: the columns that vary by row.
        classifications: the rows' clusters.
        block_diagonal: whether the random effects on different columns are independent.
        shrunk: terms whose coefficients share a half-Cauchy standard deviation for each outcome.
            Each is a list of the design's columns, with the median of that prior.
        nesting: pairs (finer, coarser) of classifications, by position. The outcomes of the finer
            one's clusters get a random effect of the coarser one.
        random_covariances: the position of a classification whose clusters each have a residual
            covariance of their own.
        prior: the hyperparameters.

    Returns:
        Nothing. Like any NumPyro model, it records its sample sites with the active handlers.

    Examples:
        >>> import jax, numpy as np
        >>> from numpyro.infer import Predictive
        >>> from imputax.models import Classification, Outcomes, multilevel
        >>> design, outcomes = np.ones((4, 1)), Outcomes(np.zeros((4, 2)))
        >>> def draw(key):  # from the prior
        ...     predictive = Predictive(multilevel, num_samples=3)
        ...     return predictive(key, design, outcomes, [Classification([0, 0, 1, 1])])
        >>> jax.eval_shape(draw, jax.random.key(0))["group0_values"].shape
        (3, 2, 2)
    """
    prior = prior or MultilevelPrior()
    covariates = np.asarray(design, float).T
    responses = Coordinates.of(outcomes)
    groups = lay_out(classifications, covariates.shape[1], responses, block_diagonal, nesting)
    terms = ShrunkTerms.of(shrunk, len(covariates))
    varying = covariance_group(groups, random_covariances)

    @cache
    def vectors_of(layer: int) -> Array:
        """Sample a layer, after those whose effects act on it."""
        layout = groups[layer - 1].layout if layer else responses
        design = groups[layer - 1].average(covariates) if layer else covariates
        offsets = jnp.zeros((layout.outcomes, design.shape[1]))
        for group in groups:
            if group.place.target == layer:
                offsets += contribution(vectors_of(group.place.source), group, layout.outcomes)
        return _layer(layer, layout, design, offsets, prior, terms, None if layer else varying)

    vectors_of(0)


def _layer(
    layer: int,
    layout: Coordinates,
    covariates: np.ndarray,
    offsets: Any,
    prior: MultilevelPrior,
    shrunk: ShrunkTerms | None,
    varying: Membership | None,
) -> Array:
    """Sample a layer's parameters and its units' vectors, which it returns as columns."""
    name = site_prefix(layer)
    hyper = layer_prior(prior, layout, of_rows=not layer)
    if not layout.size:
        return jnp.zeros((0, covariates.shape[1]))
    scales = shrunk and sample_term_scales(f"{name}term_scales", shrunk.medians, layout.outcomes)
    variances = coefficient_variances(hyper, shrunk, scales)
    flat = jnp.isinf(variances)
    shape = (len(covariates), layout.outcomes)
    normal = dist.Normal(0.0, jnp.where(flat, 1, variances) ** 0.5).expand(shape)
    coefficients = numpyro.sample(f"{name}coefficients", normal.mask(~flat).to_event())

    learned: Any = None
    if len(hyper.scale_rates):
        scale_prior = dist.Gamma(0.5, hyper.scale_rates).to_event()
        learned = numpyro.sample(f"{name}wishart_scales", scale_prior)
    wishart = PinnedWishartCholesky(hyper.dfs, hyper.rates_given(learned), layout)
    tril = numpyro.sample(f"{name}precision_tril", wishart)
    if varying:
        tril = (tril @ _cluster_factors(layout, varying.clusters))[varying.members[0]]

    gamma = dist.Gamma(*prior.level_width).expand((layout.widths.total,))
    widths = numpyro.sample(f"{name}widths", gamma.to_event())
    means = jnp.pad(coefficients.T @ covariates + offsets, ((layout.effects, 0), (0, 0)))
    units = dist.MultivariateNormal(means.T, precision_matrix=tril @ tril.mT)
    vectors = jnp.asarray(numpyro.sample(f"{name}values", units.to_event(1))).T
    numpyro.deterministic(f"{name}codes", layout.codes_of(vectors, widths).T)
    return vectors


def _cluster_factors(layout: Coordinates, clusters: int) -> Array:
    """Sample the T_c by which Σ⁻¹ = L L′ becomes cluster c's precision, L T_c T_c′ L′.

    That precision is Wishart(a, Σ⁻¹ / a), where a is the size of Σ plus `covariance_df`.
    """
    excess = numpyro.sample("covariance_df", dist.Exponential(1 / MEAN_COVARIANCE_DF))
    dfs = jnp.full(layout.size, layout.size + excess)
    wishart = PinnedWishartCholesky(dfs, dfs, layout, is_relative=True)
    return numpyro.sample("cluster_factors", wishart.expand((clusters,)).to_event(1))

"""The hierarchically coupled mixture model with local dependence (HCMM-LD).

Murray and Reiter, "Multiple imputation of missing categorical and continuous values via Bayesian
mixture models with local dependence", section 3.1. A row has a *cluster* Z, which couples its
*class* H^X (for the categorical columns) with its *component* H^Y (for the numeric ones).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .._blocks.distributions import (
    LogDirichlets,
    product_categorical,
    sample_precision_trils,
    sample_sticks,
)
from .._blocks.layout import LevelDesign
from .._blocks.priors import Gamma, degrees_of_freedom, dirichlet_shapes, settle

_VAGUE = Gamma(0.5, 0.5)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class MixedMixturePrior:
    """The hyperparameters of the mixture for mixed columns (HCMM-LD), with the paper's defaults.

    Below, q is the number of numeric columns, which are standardised. Component r has regression
    coefficients B_r, with mean B_0 and precision τ, and the covariance Σ_r.

    Attributes:
        cluster_concentration: the gamma prior (shape, rate) of the clusters' concentration α.
        class_concentration: the gamma prior of the classes' concentration β^X.
        component_concentration: the gamma prior of the components' concentration β^Y.
        level_shape: γ, the Dirichlet shape of each level; `None` is 1 / (the column's levels).
        coefficient_precision: the gamma prior of each τ.
        mean_coefficient_variance: σ0², the variance of each entry of B_0.
        covariance_df: v in Σ_r ~ InverseWishart(v, Σ); `None` is q + 1.
        scale_df: w in Σ ~ Wishart(w, Σ_0); `None` is q + 2.
        scale: the diagonal of Σ_0; `None` is 1 / (q + 1).

    Examples:
        >>> import imputax as ix
        >>> prior = ix.MixedMixturePrior(class_concentration=(1, 1))
        >>> prior.class_concentration
        Gamma(shape=1.0, rate=1.0)
    """

    cluster_concentration: Gamma = _VAGUE
    class_concentration: Gamma = _VAGUE
    component_concentration: Gamma = _VAGUE
    level_shape: float | None = None
    coefficient_precision: Gamma = _VAGUE
    mean_coefficient_variance: float = 10.0
    covariance_df: float | None = None
    scale_df: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        settle(self)


def wishart_settings(prior: MixedMixturePrior, numeric: int) -> tuple[float, float, float]:
    """Return v, w and the diagonal of Σ_0 for this many columns, with the defaults filled in."""
    return (
        degrees_of_freedom(prior, "covariance_df", numeric, 1),
        degrees_of_freedom(prior, "scale_df", numeric, 2),
        prior.scale or 1 / (numeric + 1),
    )


def mixed_mixture(
    rows: int,
    levels: Sequence[int],
    numeric: int,
    components: tuple[int, int, int],
    *,
    interactions: Sequence[Sequence[int]] = (),
    prior: MixedMixturePrior | None = None,
    codes: Int[Array, "rows categorical"] | None = None,
    values: Float[Array, "rows numeric"] | None = None,
) -> None:
    """The NumPyro model of the HCMM-LD: its parameters and a complete table.

    Args:
        rows: the number of rows.
        levels: the number of levels of each categorical column.
        numeric: the number of numeric columns.
        components: the truncation levels (clusters, classes, components).
        interactions: sets of categorical columns, by position, to cross in the regressions.
        prior: the hyperparameters.
        codes: the categorical columns, counted from zero, if they are to be conditioned on.
        values: the numeric columns likewise.

    Returns:
        Nothing. Like any NumPyro model, it records its sample sites with the active handlers.

    Examples:
        >>> import jax
        >>> from numpyro.infer import Predictive
        >>> from imputax.models import mixed_mixture
        >>> def draw(key):  # from the prior
        ...     predictive = Predictive(mixed_mixture, num_samples=3)
        ...     return predictive(key, 9, [2], 4, (2, 3, 3))
        >>> jax.eval_shape(draw, jax.random.key(0))["values"].shape
        (3, 9, 4)
    """
    design = LevelDesign(tuple(levels), tuple(map(tuple, interactions)))
    parameters = sample_parameters(design, numeric, components, prior or MixedMixturePrior())
    sample_rows(parameters, design, rows, codes, values)


class Parameters(NamedTuple):
    """The parameters on which a row's distribution depends. Weights are logarithms."""

    cluster_weights: Float[Array, " clusters"]
    class_weights: Float[Array, "clusters classes"]
    component_weights: Float[Array, "clusters components"]
    level_log_probs: Float[Array, "levels classes"]
    coefficients: Float[Array, "components cells q"] | None = None
    precisions: Float[Array, "components q q"] | None = None


def sample_parameters(
    design: LevelDesign, numeric: int, components: tuple[int, int, int], prior: MixedMixturePrior
) -> Parameters:
    """Sample the parameters from their prior."""
    n_clusters, n_classes, n_components = components
    shapes = dirichlet_shapes(prior.level_shape, design.columns) * jnp.ones(n_classes)
    parameters = Parameters(
        sample_sticks("cluster", prior.cluster_concentration, (n_clusters - 1,)),
        sample_sticks("class", prior.class_concentration, (n_clusters, n_classes - 1)),
        sample_sticks("component", prior.component_concentration, (n_clusters, n_components - 1)),
        numpyro.sample("level_log_probs", LogDirichlets(shapes, design.columns)),
    )
    if not numeric:
        return parameters
    coefficients = _coefficients(prior, (n_components, design.cells.total, numeric))
    trils = sample_precision_trils(wishart_settings(prior, numeric), n_components, numeric)
    return parameters._replace(coefficients=coefficients, precisions=trils @ trils.mT)


def sample_rows(
    parameters: Parameters,
    design: LevelDesign,
    rows: int,
    codes: Array | None = None,
    values: Array | None = None,
) -> None:
    """Sample each row's cluster, class, component and cells, given the parameters."""
    cluster_weights, class_weights, component_weights, log_probs, coefficients, precisions = (
        parameters
    )
    with numpyro.plate("rows", rows):
        clusters = numpyro.sample("clusters", dist.CategoricalLogits(cluster_weights))
        classes = numpyro.sample("classes", dist.CategoricalLogits(class_weights[clusters]))
        components = numpyro.sample(
            "components", dist.CategoricalLogits(component_weights[clusters])
        )
        categories = product_categorical(log_probs, classes, design.columns)
        drawn = numpyro.sample("codes", categories, obs=codes)
        if coefficients is not None and precisions is not None:
            means = coefficients[components, design.ones_of(jnp.asarray(drawn).T)].sum(0)
            normal = dist.MultivariateNormal(means, precision_matrix=precisions[components])
            numpyro.sample("values", normal, obs=values)


def _coefficients(prior: MixedMixturePrior, shape: tuple[int, int, int]) -> Array:
    """Sample τ, B_0 ~ MatN(0, I, σ0² I) and B_r ~ MatN(B_0, I, diag(1/τ)): (16) and (17)."""
    precision = numpyro.sample(
        "coefficient_precision",
        dist.Gamma(*prior.coefficient_precision).expand(shape[2:]).to_event(),
    )
    mean = numpyro.sample(
        "mean_coefficients",
        dist.Normal(0.0, prior.mean_coefficient_variance**0.5).expand(shape[1:]).to_event(),
    )
    return numpyro.sample(
        "coefficients", dist.Normal(mean, precision**-0.5).expand(shape).to_event()
    )

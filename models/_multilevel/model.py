"""The multivariate multiple membership and multiple classification model (4MC).

Yucel, Ding, Uludag and Tomaskovic-Devey, "Multiple imputation in multiple classification and
multiple-membership structures", section 2.3. The rows are one *layer* of units with a normal vector
each, and every classification's clusters are another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._blocks.outcomes import Coordinates, Outcomes
from .._blocks.priors import Gamma, settle
from .wishart import PinnedWishartCholesky

_WIDTH = Gamma(1.0, 0.5)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class MultilevelPrior:
    """The hyperparameters of the multilevel model (4MC), for standardised columns.

    Ψ is the covariance of a cluster's random effects, and Σ that of a row's residuals.

    Attributes:
        coefficient_variance: the prior variance of each fixed effect on a numeric column.
            `math.inf` is the paper's flat prior.
        latent_variance: the same for effects on a latent normal or a cluster-level column.
        effect_df: ν1 in Ψ⁻¹ ~ Wishart(ν1, Λ1); `None` is the size of Ψ, or of its block.
        effect_scale: the diagonal of Λ1⁻¹.
        residual_df: ν2 in Σ⁻¹ ~ Wishart(ν2, Λ2); `None` is the size of Σ.
        residual_scale: the diagonal of Λ2⁻¹. In both matrices it is one for a latent normal.
        level_width: the gamma prior (shape, rate) of the distance between two ordinal cut-offs.

    Examples:
        >>> import imputax as ix
        >>> prior = ix.MultilevelPrior(effect_scale=0.1)
        >>> prior.effect_scale
        0.1
    """

    coefficient_variance: float = 10.0
    latent_variance: float = 10.0
    effect_df: float | None = None
    effect_scale: float = 0.05
    residual_df: float | None = None
    residual_scale: float = 0.01
    level_width: Gamma = _WIDTH

    def __post_init__(self) -> None:
        settle(self, may_be_infinite=("coefficient_variance",))


class Classification(NamedTuple):
    """One way in which the rows fall into clusters, such as pupils into schools.

    A row has several *slots* if it can be a member of several clusters.

    Attributes:
        members: rows × slots, each a cluster counted from zero, or −1 if the slot is unused.
        weights: rows × slots, the membership weights; equal shares by default.
        slopes: rows × the covariates that have a random slope, beside the random intercept.
        outcomes: the columns that have one value a cluster.

    Examples:
        The second row is split between two schools.

        >>> from imputax.models import Classification
        >>> schools = Classification([[0, -1], [0, 1]], weights=[[1.0, 0.0], [0.3, 0.7]])
        >>> schools.members[1]
        [0, 1]
    """

    members: ArrayLike
    weights: ArrayLike | None = None
    slopes: ArrayLike | None = None
    outcomes: Outcomes | None = None


class Membership(NamedTuple):
    """A classification, checked and with its defaults filled in."""

    layout: Coordinates
    members: Int[np.ndarray, "slots rows"]  # an unused slot is cluster 0 with no weight
    weights: Float[np.ndarray, "slots rows"]
    terms: Float[np.ndarray, "terms rows"]  # z, with a leading one
    clusters: int

    def average(self, columns: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k clusters"]:
        """Return each column's weighted mean in each cluster, or zero in a cluster without rows."""
        sums = np.array(
            [
                np.bincount(self.members.ravel(), (self.weights * column).ravel(), self.clusters)
                for column in (1, *columns)
            ]
        )
        return sums[1:] / np.where(sums[0] > 0, sums[0], 1)


def as_membership(
    classification: Classification, rows: int, responses: Coordinates, block_diagonal: bool
) -> Membership:
    """Check a classification, fill in its defaults, and lay out its clusters' normal vectors."""
    members = np.asarray(classification.members)
    if len(members) != rows or members.ndim > 2 or members.dtype.kind not in "iu":
        raise ValueError("members must be integers, with a row for each row of the design")
    members = members.reshape(rows, -1)
    used = members >= 0
    if not used.any(1).all():
        raise ValueError("every row must be a member of some cluster")
    shares = used / used.sum(1, keepdims=True)
    weights = (
        shares
        if classification.weights is None
        else np.reshape(classification.weights, members.shape)
    )
    weights = np.where(used, weights, 0.0)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative")
    terms = np.column_stack(
        [np.ones(rows), *([] if classification.slopes is None else [classification.slopes])]
    ).T
    clusters = (
        members.max() + 1
        if classification.outcomes is None
        else np.shape(classification.outcomes.values)[0]
    )
    if members.max() >= clusters:
        raise ValueError("a classification's outcomes need a row for each of its clusters")

    layout = replace(
        Coordinates.of(classification.outcomes), effects=len(terms) * responses.outcomes
    )
    if block_diagonal:
        columns = [*range(responses.numeric), *(responses.numeric + responses.latents.owner)]
        layout = replace(layout, blocks=(*map(int, columns * len(terms)), *[-1] * layout.outcomes))
    return Membership(layout, np.maximum(members, 0).T, weights.T, terms, int(clusters))


class LayerPrior(NamedTuple):
    """One layer's hyperparameters: the fixed effects' variances, and its precision's Wishart."""

    variances: Float[np.ndarray, " outcomes"]  # of the fixed effects
    dfs: Float[np.ndarray, " size"]
    rates: Float[np.ndarray, " size"]


def layer_prior(prior: MultilevelPrior, layout: Coordinates, of_rows: bool) -> LayerPrior:
    """Return the hyperparameters of the rows' layer, or of a layer of clusters."""
    name = "residual_df" if of_rows else "effect_df"
    sizes = layout.linked.sum(1).astype(float)
    df = getattr(prior, name)
    if df is not None and (df <= sizes - 1).any():
        raise ValueError(f"the prior's {name} must exceed {sizes.max() - 1:.0f} in this model")
    observed = np.arange(layout.size) < layout.first_latent
    variances = np.where(observed & of_rows, prior.coefficient_variance, prior.latent_variance)
    rates = np.where(observed, prior.residual_scale if of_rows else prior.effect_scale, 1.0)
    return LayerPrior(variances[layout.effects :], sizes if df is None else 0 * sizes + df, rates)


def site_prefix(layer: int) -> str:
    """Return what the names of a layer's sites start with. Layer zero is the rows."""
    return f"group{layer - 1}_" if layer else ""


def contribution(
    vectors: Float[Array, "size clusters"], members: Any, weights: Any, terms: Any, responses: int
) -> Float[Array, "responses rows"]:
    """Return what the random effects b add to each row's mean: Σ_c w_ic z_i′ b_c."""
    effects = vectors[: len(terms) * responses].reshape(len(terms), responses, vectors.shape[1])
    return ((effects[..., members] * weights).sum(2) * terms[:, None]).sum(0)


def multilevel(
    design: Float[ArrayLike, "rows p"],
    outcomes: Outcomes,
    classifications: Sequence[Classification],
    *,
    block_diagonal: bool = False,
    prior: MultilevelPrior | None = None,
) -> None:
    """The NumPyro model of 4MC: its parameters and complete outcomes, equations (2) and (4).

    The rows' sites are `coefficients`, `precision_tril`, `widths`, `values` (numeric columns, then
    latent normals) and the deterministic `codes`. Those of classification g start with `group{g}_`,
    and its `values` start with the random effects. Only the shapes of the given outcomes are used;
    observe sites with `numpyro.handlers.condition`.

    Args:
        design: the fixed covariates, with a column of ones for an intercept.
        outcomes: the columns that vary by row.
        classifications: the rows' clusters.
        block_diagonal: whether the random effects on different columns are independent.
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
    layout = Coordinates.of(outcomes)
    offsets = jnp.zeros((layout.size, covariates.shape[1]))
    for layer, classification in enumerate(classifications, 1):
        group = as_membership(classification, covariates.shape[1], layout, block_diagonal)
        vectors = _layer(layer, group.layout, group.average(covariates), 0.0, prior)
        offsets += contribution(vectors, group.members, group.weights, group.terms, layout.size)
    _layer(0, layout, covariates, offsets, prior)


def _layer(
    layer: int, layout: Coordinates, covariates: np.ndarray, offsets: Any, prior: MultilevelPrior
) -> Array:
    """Sample a layer's parameters and its units' vectors, which it returns as columns."""
    name = site_prefix(layer)
    hyper = layer_prior(prior, layout, of_rows=not layer)
    if not layout.size:
        return jnp.zeros((0, covariates.shape[1]))
    flat = np.isinf(hyper.variances)
    shape = (len(covariates), layout.outcomes)
    normal = dist.Normal(0.0, np.where(flat, 1, hyper.variances) ** 0.5).expand(shape)
    coefficients = numpyro.sample(f"{name}coefficients", normal.mask(~flat).to_event())
    wishart = PinnedWishartCholesky(hyper.dfs, hyper.rates, layout)
    tril = numpyro.sample(f"{name}precision_tril", wishart)
    gamma = dist.Gamma(*prior.level_width).expand((layout.widths.total,))
    widths = numpyro.sample(f"{name}widths", gamma.to_event())
    means = jnp.pad(coefficients.T @ covariates, ((layout.effects, 0), (0, 0))) + offsets
    units = dist.MultivariateNormal(means.T, precision_matrix=tril @ tril.T)
    vectors = jnp.asarray(numpyro.sample(f"{name}values", units.to_event(1))).T
    numpyro.deterministic(f"{name}codes", layout.codes_of(vectors, widths).T)
    return vectors

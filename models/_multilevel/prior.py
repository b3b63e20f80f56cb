"""The priors of the multilevel model (4MC), for the rows and for each layer of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._blocks.outcomes import Coordinates
from .._blocks.priors import Gamma, settle

# Added to a learned Wishart scale, so that columns in an exact relation keep a finite precision.
LEAST_RATE = 0.001
MEAN_COVARIANCE_DF = 30.0  # of the exponential prior on how alike the clusters' covariances are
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
        effect_df: ν1 in Ψ⁻¹ ~ Wishart(ν1, Λ1); `None` is the size of Ψ or of its block, and one
            more if the scales are learned.
        effect_scale: the diagonal of Λ1⁻¹. `None` learns each entry, as Huang and Wand do.
        residual_df: ν2 in Σ⁻¹ ~ Wishart(ν2, Λ2); `None` is as for `effect_df`.
        residual_scale: the diagonal of Λ2⁻¹, or `None` to learn it. In both matrices it is one for
            a latent normal.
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
    effect_scale: float | None = None
    residual_df: float | None = None
    residual_scale: float | None = None
    level_width: Gamma = _WIDTH

    def __post_init__(self) -> None:
        settle(self, may_be_infinite=("coefficient_variance",))


class LayerPrior(NamedTuple):
    """One layer's hyperparameters: the fixed effects' variances, and its precision's Wishart."""

    variances: Float[np.ndarray, " outcomes"]  # of the fixed effects
    dfs: Float[np.ndarray, " size"]
    rates: Float[np.ndarray, " size"]  # the diagonal of Λ⁻¹, before any learned scales are added
    scale_rates: Float[np.ndarray, " learned"]  # of each learned scale's Gamma(1/2, rate) prior

    def rates_given(self, scales: Array | None) -> Any:
        """Return the diagonal of Λ⁻¹, with the learned scales added to its leading entries."""
        if scales is None:
            return self.rates
        return self.rates + jnp.pad(scales, (0, len(self.rates) - len(scales)))


def layer_prior(prior: MultilevelPrior, layout: Coordinates, of_rows: bool) -> LayerPrior:
    """Return the hyperparameters of the rows' layer, or of a layer of clusters.

    With learned scales, each standard deviation is half-t with scale one and df − size + 1 degrees
    of freedom. The default has two, which makes each correlation uniform (Huang and Wand, 2013).
    """
    name = "residual_df" if of_rows else "effect_df"
    scale = prior.residual_scale if of_rows else prior.effect_scale
    sizes = layout.linked.sum(1).astype(float)
    df = getattr(prior, name)
    if df is not None and (df <= sizes - 1).any():
        raise ValueError(f"the prior's {name} must exceed {sizes.max() - 1:.0f} in this model")
    dfs = sizes + (scale is None) if df is None else 0 * sizes + df
    observed = np.arange(layout.size) < layout.first_latent
    variances = np.where(observed & of_rows, prior.coefficient_variance, prior.latent_variance)
    rates = np.where(observed, scale or LEAST_RATE, 1.0)
    scale_rates = 1 / (2 * (dfs - sizes + 1))[observed & (scale is None)]
    return LayerPrior(variances[layout.effects :], dfs, rates, scale_rates)


class ShrunkTerms(NamedTuple):
    """The terms of the design whose coefficients have a learned, half-Cauchy standard deviation."""

    in_term: Float[Array, "terms p"]  # one where the design's column belongs to the term
    medians: Float[Array, " terms"]

    @classmethod
    def of(cls, shrunk: Sequence[tuple[Sequence[int], float]], p: int) -> "ShrunkTerms | None":
        """Check a list of terms' columns and prior medians, for a design of p columns."""
        if not len(shrunk):
            return None
        listed = [column for columns, _ in shrunk for column in columns]
        if len(set(listed)) < len(listed) or not set(listed) <= set(range(p)):
            raise ValueError("shrunk must list positions in the design, each at most once")
        medians = np.array([median for _, median in shrunk], float)
        if not ((medians > 0) & np.isfinite(medians)).all():
            raise ValueError("each shrunk term needs a positive median")
        in_term = np.array([np.isin(np.arange(p), columns) for columns, _ in shrunk], float)
        return cls._make((in_term, medians))


def coefficient_variances(prior: LayerPrior, shrunk: ShrunkTerms | None, scales: Any) -> Any:
    """Return the fixed effects' prior variances, given the shrunk terms' scales."""
    if shrunk is None:
        return prior.variances
    learned = jnp.matmul(shrunk.in_term.T, scales**2, precision="highest")
    return jnp.where(shrunk.in_term.any(0)[:, None], learned, prior.variances)

"""The constrained Dirichlet-process mixture of multivariate normals (CDPMMN).

Kim, Reiter, Wang, Cox and Karr, "Multiple imputation of missing or faulty values under linear
constraints", sections 3.1 and 3.2.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._blocks.distributions import sample_sticks
from .._blocks.priors import Gamma, degrees_of_freedom, settle
from .._constraints.polytope import Polytope, TruncatedMixture, as_polytope

_VAGUE = Gamma(0.25, 0.25)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class NormalMixturePrior:
    """The hyperparameters of the constrained normal mixture (CDPMMN), with the paper's defaults.

    Below, q is the number of columns, which are standardised. Component k has the mean μ_k and the
    covariance Σ_k.

    Attributes:
        component_concentration: the gamma prior (shape, rate) of the concentration α.
        mean_weight: h in μ_k ~ N(0, Σ_k / h).
        covariance_df: f in Σ_k ~ InverseWishart(f, diag φ); `None` is q + 1.
        scale: the gamma prior of each φ_j.

    Examples:
        >>> import imputax as ix
        >>> prior = ix.NormalMixturePrior(scale=(1, 2))
        >>> prior.scale
        Gamma(shape=1.0, rate=2.0)
    """

    component_concentration: Gamma = _VAGUE
    mean_weight: float = 1.0
    covariance_df: float | None = None
    scale: Gamma = _VAGUE

    def __post_init__(self) -> None:
        settle(self)


def normal_mixture(
    rows: int,
    numeric: int,
    components: int,
    *,
    inequalities: tuple[ArrayLike, ArrayLike] | Polytope | None = None,
    prior: NormalMixturePrior | None = None,
    values: Float[Array, "rows numeric"] | None = None,
) -> None:
    """The NumPyro model of the CDPMMN: its parameters and a complete table, (4) to (10).

    Args:
        rows: the number of rows.
        numeric: the number of columns.
        components: the truncation level K.
        inequalities: (A, b), to truncate the mixture to A y <= b. The rows' components are then
            integrated out, and the density's normalising constant is a numerical integral.
        prior: the hyperparameters.
        values: the table, if it is to be conditioned on.

    Returns:
        Nothing. Like any NumPyro model, it records its sample sites with the active handlers.

    Examples:
        >>> import jax
        >>> from numpyro.infer import Predictive
        >>> from imputax.models import normal_mixture
        >>> def draw(key):  # from the prior
        ...     predictive = Predictive(normal_mixture, num_samples=3)
        ...     return predictive(key, 9, 2, components=4)
        >>> jax.eval_shape(draw, jax.random.key(0))["values"].shape
        (3, 9, 2)
    """
    prior = prior or NormalMixturePrior()
    log_weights = sample_sticks("component", prior.component_concentration, (components - 1,))
    scales = numpyro.sample("scales", dist.Gamma(*prior.scale).expand((numeric,)).to_event())
    df = degrees_of_freedom(prior, "covariance_df", numeric, 1)
    wishart = dist.WishartCholesky(df, rate_matrix=jnp.diag(scales))
    trils = numpyro.sample("precision_trils", wishart.expand((components,)).to_event(1))
    precisions = trils @ trils.mT
    centred = dist.MultivariateNormal(
        jnp.zeros(numeric), precision_matrix=prior.mean_weight * precisions
    )
    means = numpyro.sample("means", centred.to_event(1))

    with numpyro.plate("rows", rows):
        if inequalities is None:
            labels = numpyro.sample("components", dist.CategoricalLogits(log_weights))
            table = dist.MultivariateNormal(means[labels], precision_matrix=precisions[labels])
        else:
            table = TruncatedMixture(log_weights, means, trils, as_polytope(inequalities, numeric))
        numpyro.sample("values", table, obs=values)

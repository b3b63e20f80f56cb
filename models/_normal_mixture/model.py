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
    """The CDPMMN's hyperparameters, for q standardised columns. Defaults are the paper's.

    Attributes:
        component_concentration: the gamma prior (shape, rate) of α.
        mean_weight: h in μ_k ~ N(0, Σ_k / h).
        covariance_df: f in Σ_k ~ InverseWishart(f, diag φ); `None` is q + 1.
        scale: the gamma prior of each φ_j.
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
    """The joint distribution of the CDPMMN's parameters and a complete table, (4) to (10).

    Args:
        rows: the number of rows.
        numeric: the number of columns.
        components: the truncation level K.
        inequalities: (A, b), to truncate the mixture to A y <= b. The rows' components are then
            integrated out, and the density's normalising constant is a numerical integral.
        prior: the hyperparameters.
        values: the table, if it is to be conditioned on.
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
            own = numpyro.sample("components", dist.CategoricalLogits(log_weights))
            table = dist.MultivariateNormal(means[own], precision_matrix=precisions[own])
        else:
            table = TruncatedMixture(log_weights, means, trils, as_polytope(inequalities, numeric))
        numpyro.sample("values", table, obs=values)

"""The sequential regression model: a joint distribution built one column at a time.

p(row) = p(first column) p(second | first) p(third | first, second) ..., the factorisation of
Ibrahim, Lipsitz and Chen (1999). Each factor is a regression of the column's latent variables on
the terms that equations.py describes, with normal errors of which some share are outliers.

A coefficient's prior is a mixture of centred normals whose weights are learned (adaptive shrinkage;
Stephens, 2017), so curves and products stay near zero unless the data support them, and a small
table gets one regularised normal. Learning those weights would also shrink a real effect that
stands among idle ones, so a linear term's normals are no narrower than its equation's floor.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from .._blocks.priors import settle
from .clusters import Clustering, sample_intercepts
from .equations import Equations

NEGLIGIBLE = 1e-4  # the prior standard deviation of a term that is left out
# By family of terms: the standard deviations of the prior's normals, and the Dirichlet prior of
# their weights. Latent variables and terms have about unit variance.
PRIOR_SDS = np.array(
    [
        [3.0, 3.0, 3.0, 3.0],
        [0.03, 0.12, 0.4, 1.5],
        [0.04, 0.15, 0.5, 1.5],
        [NEGLIGIBLE, 0.04, 0.12, 0.4],
        [NEGLIGIBLE, 0.03, 0.08, 0.25],
        [NEGLIGIBLE, 0.04, 0.12, 0.4],
    ]
)
PRIOR_COUNTS = np.array([[1, 1, 1, 1], *[[1, 1, 1, 0.5]] * 2, *[[4, 1, 0.5, 0.2]] * 3])
WIDEST_FLOOR = 2.5  # which still holds the coefficient of a rare level
OUTLIER_SCALE = 3.5  # of an outlier's residual, in residual standard deviations


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class SequentialRegressionPrior:
    """The hyperparameters of the sequential regression model.

    Attributes:
        residual_scale: the scale of the half-normal prior of each residual standard deviation.
        slope_scale: a factor on the prior standard deviations of the linear terms' coefficients.
        curve_scale: the same for curves and products.
        outlier_odds: each equation's share of outliers is Beta(1, 1 / `outlier_odds`).

    Examples:
        >>> from imputax import SequentialRegressionPrior
        >>> SequentialRegressionPrior(curve_scale=0.5).residual_scale
        2.0
    """

    residual_scale: float = 2.0
    slope_scale: float = 1.0
    curve_scale: float = 1.0
    outlier_odds: float = 0.1

    def __post_init__(self) -> None:
        settle(self)

    def _sds(self, equations: Equations) -> Float[Array, "terms normals equations"]:
        """Return the standard deviations of the normals in each coefficient's prior."""
        sds = PRIOR_SDS[equations.families, :, None]
        is_linear = sds[:, :1] > NEGLIGIBLE
        shares = jnp.clip(equations.centres[: len(equations.levels)], 1e-6, 1 - 1e-6)
        numeric = jnp.ones(len(equations.columns) - len(shares))
        linear_sds = jnp.concatenate([jnp.sqrt(shares * (1 - shares)), numeric])
        floors = jnp.minimum(
            equations.floors * equations.spreads / linear_sds[:, None], WIDEST_FLOOR
        )
        floors = jnp.pad(floors, ((1, len(sds) - 1 - len(floors)), (0, 0)))
        linear = self.slope_scale * jnp.maximum(sds, floors[:, None])
        return jnp.where(is_linear, linear, sds * self.curve_scale * equations.spreads)


def prior_counts(equations: Equations) -> Float[Array, "families normals"]:
    """Return the parameters of the Dirichlet prior of each family's weights."""
    is_left_out_product = (
        np.arange(PRIOR_COUNTS.size).reshape(PRIOR_COUNTS.shape) == PRIOR_COUNTS[:-1].size
    )
    return jnp.asarray(PRIOR_COUNTS) + is_left_out_product * equations.screened


def sequential_regression(
    rows: int,
    equations: Equations,
    *,
    prior: SequentialRegressionPrior | None = None,
    clustering: Clustering | None = None,
) -> Array:
    """The NumPyro model of a table's latent variables under sequential regressions.

    The sites are "weights" (of the normals in each family's prior), "normals" (which of them
    each coefficient comes from), "coefficients", "residual_sds", "outlier_shares" and "latents".
    Terms that an equation may not hold, and the residual parameters of utilities, have no effect.

    Args:
        rows: the number of rows.
        equations: the columns, their sequence and the terms.
        prior: the hyperparameters.
        clustering: the rows' clusters and strata, as `impute` reads them from a design. They add
            random intercepts, with the sites "effect_sds" and "effects".

    Returns:
        The latent variables, as rows × equations.

    Examples:
        >>> from jax.random import key
        >>> from numpyro.handlers import seed, trace
        >>> from imputax.models import Equations, sequential_regression
        >>> equations = Equations.of(levels=[3], ties=[[], []])
        >>> sites = trace(seed(sequential_regression, key(0))).get_trace(10, equations)
        >>> sites["latents"]["value"].shape
        (10, 4)
    """
    prior = prior or SequentialRegressionPrior()
    allowed, families = equations.allowed, equations.families
    weights = numpyro.sample("weights", dist.Dirichlet(prior_counts(equations)).to_event())
    choice = dist.Categorical(weights[families, None]).expand(allowed.shape)
    normals = numpyro.sample("normals", choice.mask(allowed).to_event())
    spread = dist.Normal(0, jnp.take_along_axis(prior._sds(equations), normals[:, None], 1)[:, 0])
    coefficients = numpyro.sample("coefficients", spread.mask(allowed).to_event())
    free = equations.has_free_variance
    half_normal = dist.HalfNormal(prior.residual_scale).expand(free.shape)
    sds = jnp.where(free, numpyro.sample("residual_sds", half_normal.mask(free).to_event()), 1)
    beta = dist.Beta(1, 1 / prior.outlier_odds).expand(free.shape)
    shares = free * numpyro.sample("outlier_shares", beta.mask(free).to_event())
    intercepts = sample_intercepts(clustering, len(sds)) * allowed[0] if clustering else 0.0
    latent_rows = LatentRows(equations, coefficients * allowed, sds, shares, rows, intercepts)
    return numpyro.sample("latents", latent_rows)


class LatentRows(dist.Distribution):
    """Independent rows of latent variables, each a contaminated normal given earlier columns."""

    support = constraints.real_matrix
    pytree_data_fields = ("equations", "coefficients", "sds", "shares", "intercepts")

    def __init__(
        self,
        equations: Equations,
        coefficients: Array,
        sds: Array,
        shares: Array,
        rows: int,
        intercepts: Array | float = 0.0,
    ) -> None:
        self.equations, self.coefficients = equations, coefficients
        self.sds, self.shares, self.intercepts = sds, shares, intercepts
        super().__init__(event_shape=(rows, len(sds)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, keys = self.shape(sample_shape), jax.random.split(key)
        scales = jnp.where(jax.random.uniform(keys[0], shape) < self.shares, OUTLIER_SCALE, 1)
        errors = (self.sds * scales * jax.random.normal(keys[1], shape)).reshape(-1, shape[-1])
        # Each pass settles at least one more column of the sequence.
        rows = jax.lax.fori_loop(0, shape[-1], lambda _, rows: self._means(rows) + errors, errors)
        return rows.reshape(shape)

    def log_prob(self, value: Array) -> Array:
        scales = jnp.array([1, OUTLIER_SCALE])[:, None, None]
        densities = dist.Normal(self._means(value), self.sds * scales).log_prob(value)
        weights = jnp.stack([1 - self.shares, self.shares])[:, None]
        return jax.nn.logsumexp(densities, 0, weights).sum()

    def _means(self, rows: Array) -> Array:
        equations = self.equations
        terms = equations.terms(equations.indicators(rows.T), equations.values(rows.T))
        means = (terms.T @ self.coefficients).reshape(-1, *self.event_shape) + self.intercepts
        return means.reshape(rows.shape)

"""The sequential regression model: a joint distribution built one column at a time.

p(row) = p(first column) p(second | first) p(third | first, second) ..., the factorisation of
Ibrahim, Lipsitz and Chen (1999). Each factor is a regression of the column's latent variables on
the terms that equations.py describes:

    h(latent) = terms′β + σ exp(linear terms′γ) × error.

bends.py describes h. Errors are standard normal but for a share of outliers, which are wider and
have a mean of their own, so that the errors may be skewed.

A coefficient's prior is a mixture of centred normals whose weights are learned (adaptive shrinkage;
Stephens, 2017), so curves and products stay near zero unless the data support them, and a small
table gets one regularised normal. Learning those weights would also shrink a real effect that
stands among idle ones, so a linear term's normals are no narrower than its equation's floor.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from .._blocks.priors import settle
from .bends import Polyline
from .clusters import Clustering, sample_clusters
from .equations import FAMILIES, SPREAD_LIMIT, Equations
from .memberships import LevelModel
from .unit_effects import UnitVariables, laid_scales
from .units import Units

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
        [0.05, 0.15, 0.4, 1.2],
        [NEGLIGIBLE, 0.1, 0.5, 2.0],
    ]
)
PRIOR_COUNTS = np.array(
    [[1, 1, 1, 1], *[[1, 1, 1, 0.5]] * 2, *[[4, 1, 0.5, 0.2]] * 3, [1, 1, 1, 0.5], [4, 1, 0.5, 0.2]]
)
WIDEST_FLOOR = 2.5  # which still holds the coefficient of a rare level
# The same for the coefficients of the log spreads, which have one family.
SPREAD_SDS, SPREAD_COUNTS = np.array([0.01, 0.04, 0.15, 0.6]), (2, 1, 0.5, 0.3)
OUTLIER_SCALE = 3.5  # of an outlier's residual, in residual standard deviations
SKEW_SCALE = 2.0  # the prior standard deviation of the outliers' mean, in the same units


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
        families, first = equations.families, equations._first_product
        sds, main = PRIOR_SDS[families, :, None], first + np.arange(len(equations.main_sds))
        is_linear = sds[:, :1] > NEGLIGIBLE
        shares = jnp.clip(equations.centres[: len(equations.levels)], 1e-6, 1 - 1e-6)
        numeric = jnp.ones(len(equations.columns) - len(shares))
        linear_sds = jnp.concatenate([jnp.sqrt(shares * (1 - shares)), numeric])
        term_sds = jnp.full(len(sds), jnp.inf).at[1 : 1 + len(linear_sds)].set(linear_sds)
        term_sds = term_sds.at[main].set(equations.main_sds)
        floors = jnp.minimum(equations.floors * equations.spreads / term_sds[:, None], WIDEST_FLOOR)
        # A lag's coefficient is already in units of its series' innovations.
        units = jnp.where(families[:, None, None] == FAMILIES.index("lag"), 1, equations.spreads)
        scaled = jnp.where(is_linear, self.slope_scale * sds, sds * self.curve_scale * units)
        return jnp.maximum(scaled, self.slope_scale * floors[:, None])


def prior_counts(equations: Equations) -> Float[Array, "families normals"]:
    """Return the parameters of the Dirichlet prior of each family's weights."""
    counts = PRIOR_COUNTS[: equations._family_count]
    is_left_out_product = np.zeros(counts.shape, bool)
    is_left_out_product[FAMILIES.index("product"), 0] = True
    return jnp.asarray(counts) + is_left_out_product * equations.screened


def sequential_regression(
    rows: int,
    equations: Equations,
    *,
    prior: SequentialRegressionPrior | None = None,
    clustering: Clustering | None = None,
    units: Units | None = None,
) -> Array:
    """The NumPyro model of a table's latent variables under sequential regressions.

    The sites are "weights" (of the normals in each family's prior), "normals" (which of them
    each coefficient comes from), "coefficients", "residual_sds", "outlier_shares" and "latents".
    The log spreads have "spread_weights", "spread_normals" and "spread_coefficients". The outliers'
    means are "skews", and the margins' slopes are in proportion to "bends".
    Terms that an equation may not hold, and the residual parameters of utilities, have no effect.

    Args:
        rows: the number of rows.
        equations: the columns, their sequence and the terms.
        prior: the hyperparameters.
        clustering: groupings of the rows, as `impute` reads them from `groups` or a design. They
            add random intercepts, with the sites "effect_sds" and "effects". Columns of many
            levels are groupings too, with "level_shares".
        units: the rows' units and times, likewise. They add levels, trends and series, with the
            sites "unit_settings", "unit_effects" and "innovations"; and "unit_scales", whose
            variances are "scale_variances".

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
    counts, sds = prior_counts(equations), prior._sds(equations)
    coefficients = _shrunk("", counts, families, sds, allowed)
    spread_allowed = equations._spread_allowed
    one_family = np.zeros(len(spread_allowed), int)
    sds = jnp.broadcast_to(SPREAD_SDS[:, None], (len(one_family), 4, spread_allowed.shape[1]))
    spread_coefficients = _shrunk(
        "spread_", jnp.array([SPREAD_COUNTS]), one_family, sds, spread_allowed
    )
    free = equations.has_free_variance
    half_normal = dist.HalfNormal(prior.residual_scale).expand(free.shape)
    sds = jnp.where(free, numpyro.sample("residual_sds", half_normal.mask(free).to_event()), 1)
    beta = dist.Beta(1, 1 / prior.outlier_odds).expand(free.shape)
    heavy = equations._has_outliers
    shares = heavy * numpyro.sample("outlier_shares", beta.mask(heavy).to_event())
    is_skewed, stiffness = (
        heavy[len(equations.levels) :] & equations.is_uneven,
        equations.pieces.stiffness,
    )
    shift = dist.Normal(0, SKEW_SCALE).expand(is_skewed.shape)
    skews = is_skewed * numpyro.sample("skews", shift.mask(is_skewed).to_event())
    gamma = dist.Gamma(*[jnp.where(stiffness > 0, stiffness, 1)] * 2)
    line = equations.pieces.line(numpyro.sample("bends", gamma.mask(stiffness > 0).to_event()))
    intercepts, levels = sample_clusters(clustering) if clustering else (None, None)
    parameters = coefficients, spread_coefficients, sds, shares, skews, line, intercepts, levels
    by_unit = units, units and UnitVariables.sample(units)
    return numpyro.sample("latents", LatentRows(equations, RowModel(*parameters, *by_unit), rows))


def _shrunk(prefix: str, counts: Any, families: np.ndarray, sds: Array, allowed: Any) -> Array:
    """Sample coefficients from mixtures of centred normals, whose weights each family shares."""
    weights = numpyro.sample(f"{prefix}weights", dist.Dirichlet(counts).to_event())
    choice = dist.Categorical(weights[families, None]).expand(allowed.shape)
    normals = numpyro.sample(f"{prefix}normals", choice.mask(allowed).to_event())
    normal = dist.Normal(0, jnp.take_along_axis(sds, normals[:, None], 1)[:, 0])
    return allowed * numpyro.sample(f"{prefix}coefficients", normal.mask(allowed).to_event())


class RowModel(NamedTuple):
    """The parameters of h(latent) = mean + spread × error, for each equation."""

    coefficients: Float[Array, "terms equations"]
    spread_coefficients: Float[Array, "spread_terms numeric"]
    sds: Float[Array, " equations"]
    outlier_shares: Float[Array, " equations"]
    skews: Float[Array, " numeric"]
    line: Polyline
    intercepts: Any
    levels: LevelModel | None
    units: Units | None
    unit_variables: Any


class LatentRows(dist.Distribution):
    """Rows of latent variables, each a contaminated normal given the earlier columns."""

    support = constraints.real_matrix
    pytree_data_fields = ("equations", "parameters")

    def __init__(self, equations: Equations, parameters: RowModel, rows: int) -> None:
        self.equations, self.parameters = equations, parameters
        super().__init__(event_shape=(rows, len(parameters.sds)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        utilities, inverse = len(self.equations.levels), self.parameters.line.inverse()

        def draw(key: Array) -> Array:
            keys = jax.random.split(key)
            is_outlier = (
                jax.random.uniform(keys[0], self.event_shape) < self.parameters.outlier_shares
            )
            noises = jax.random.normal(keys[1], self.event_shape)
            errors = jnp.where(is_outlier, self._skews + OUTLIER_SCALE * noises, noises)
            if units := self.parameters.units:
                errors = units.shared(errors.T[None])[0].T

            def settle(_: Array, rows: Array) -> Array:
                means, spreads = self._moments(rows)
                bent = means + spreads * errors
                drawn = bent.at[:, utilities:].set(inverse.at(bent[:, utilities:].T)[0].T)
                if (model := self.parameters.levels) is None:
                    return drawn
                places, levels = model.memberships.places, model.memberships.levels(rows.T)
                uniforms = jax.scipy.special.ndtr(noises[:, places].T)
                return drawn.at[:, places].set(model.drawn(uniforms, levels).T)

            # Each pass settles at least one more column of the sequence.
            return jax.lax.fori_loop(0, self.event_shape[1], settle, 0 * errors)

        drawn = jax.lax.map(draw, jax.random.split(key, math.prod(sample_shape)))
        return drawn.reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        utilities, shares = len(self.equations.levels), self.parameters.outlier_shares
        heights, slopes = self.parameters.line.at(value[:, utilities:].T)
        bent, (means, spreads) = jnp.hstack([value[:, :utilities], heights.T]), self._moments(value)
        ordinary = dist.Normal(means, spreads).log_prob(bent)
        outlying = dist.Normal(means + spreads * self._skews, OUTLIER_SCALE * spreads).log_prob(
            bent
        )
        weights = jnp.stack([1 - shares, shares])[:, None]
        logs = jax.nn.logsumexp(jnp.stack([ordinary, outlying]), 0, weights)
        logs += jnp.pad(jnp.log(slopes.T), ((0, 0), (utilities, 0)))
        if model := self.parameters.levels:
            of_levels = model.log_shares(model.memberships.levels(value.T))
            logs = logs.at[:, model.memberships.places].set(of_levels.T)
        units = self.parameters.units
        return (logs * units.is_counted()[0].T if units else logs).sum()

    @property
    def _skews(self) -> Float[Array, " equations"]:
        return jnp.pad(self.parameters.skews, (len(self.equations.levels), 0))

    def _moments(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the spread of an ordinary error's h(latent), as rows × equations."""
        equations, parameters = self.equations, self.parameters
        columns = equations.indicators(rows.T), equations.values(rows.T)
        coefficients = parameters.coefficients
        means = equations.terms(*columns).T @ coefficients[: equations._row_terms]
        if parameters.intercepts is not None:
            means += parameters.intercepts.T
        if model := parameters.levels:
            means += model.intercepts(model.memberships.levels(rows.T)).T
        sds, variables = parameters.sds, parameters.unit_variables
        if units := parameters.units:
            block = jnp.concatenate(columns)[None]
            effects = variables.effects(block, coefficients, units, equations)
            means += variables.offsets(effects, units)[0].T
            sds = sds * units.in_blocks(laid_scales(variables.unit_scales, units, equations))[0].T
        logs = parameters.spread_coefficients.T @ equations._spread_terms(*columns)
        logs = jnp.pad(
            jnp.clip(logs, -SPREAD_LIMIT, SPREAD_LIMIT), ((len(equations.levels), 0), (0, 0))
        )
        return means, sds * jnp.exp(logs.T)

"""The conditional mixture model for mixed data (CMM-Mix), sections 2.1 and A.1 of its paper."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int
from numpyro.distributions import constraints

from .._blocks.distributions import (
    LogDirichlets,
    StickLogit,
    log_normalise,
    product_categorical,
    sample_precision_trils,
)
from .._blocks.layout import LevelDesign, Segments
from .._blocks.priors import Gamma, degrees_of_freedom, dirichlet_shapes, settle
from .._blocks.shrinkage import sample_term_scales
from .._blocks.supports import GibbsOnly
from .neighbourhoods import Fixed, Space, all_claims, local_log_weights, locate

_THIRD = 1.5**2 / 3  # the paper's v / 3
_VAGUE = Gamma(0.5, 0.5)
INTERCEPT_MEDIAN, TERM_MEDIAN = 1.0, 0.25  # of the learned √h
FURTHEST = 6.0  # standard deviations, at which a number is cut off in the nominal regression


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class ConditionalMixturePrior:
    """The hyperparameters of the conditional mixture (CMM-Mix).

    Below, q is the number of numeric and ordinal columns, β_h are component h's regression
    coefficients, β_0 their common mean and τ² their variance about it. Every default but
    `slope_scale` and `mean_coefficient_variance` is the paper's.

    Attributes:
        component_concentration: the gamma prior (shape, rate) of the concentration α.
        level_shape: the Dirichlet shape of each nominal level.
        variance_shape: a_τ in τ² ~ InverseGamma(a_τ, b_τ).
        intercept_scale: b_τ for the intercept.
        slope_scale: b_τ for the other coefficients. The paper has 0.75 here too.
        largest_variance: the bound on each τ².
        mean_coefficient_variance: h, the variance of each entry of β_0. The paper has 0.75. `None`
            learns it for each term and column, under a half-Cauchy prior on √h.
        covariance_df: ν in Σ_h ~ InverseWishart(ν, S); `None` is q + 2.
        scale_df: a_S in S ~ Wishart(a_S, B_S); `None` is q + 2.
        scale: the diagonal of B_S; `None` is 0.75 / a_S.

    Examples:
        >>> import imputax as ix
        >>> prior = ix.ConditionalMixturePrior(slope_scale=0.75)
        >>> prior.slope_scale
        0.75
    """

    component_concentration: Gamma = _VAGUE
    level_shape: float = 1.0
    variance_shape: float = 2.0
    intercept_scale: float = _THIRD
    slope_scale: float = 0.01
    largest_variance: float = 6.0
    mean_coefficient_variance: float | None = None
    covariance_df: float | None = None
    scale_df: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        settle(self)


def precision_prior(prior: ConditionalMixturePrior, cells: int) -> tuple[float, np.ndarray]:
    """Return the shape and rates of the gamma prior of each coefficient's precision 1 / τ²."""
    rates = np.where(np.arange(cells) > 0, prior.slope_scale, prior.intercept_scale)
    return prior.variance_shape, rates


def wishart_settings(prior: ConditionalMixturePrior, size: int) -> tuple[float, float, float]:
    """Return ν, a_S and the diagonal of B_S for `size` columns, with the defaults filled in."""
    df = degrees_of_freedom(prior, "covariance_df", size, 2)
    scale_df = degrees_of_freedom(prior, "scale_df", size, 2)
    return df, scale_df, prior.scale or max(df - size - 1, 1) * _THIRD / scale_df


class Locations(dist.Distribution):
    """The prior of the locations Γ: uniform over each fixed column's levels or range."""

    support = GibbsOnly("the components' locations")
    pytree_data_fields = ("space",)

    def __init__(self, space: Space, count: int) -> None:
        self.space = space
        super().__init__(event_shape=(count, len(space.levels)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.space.spread(jax.random.uniform(key, self.shape(sample_shape)))

    def log_prob(self, value: Array) -> Array:
        levels = self.space.levels
        valid = (value >= 0) & jnp.where(
            levels > 0, (value < levels) & (value % 1 == 0), value <= 1
        )
        return jnp.where(valid, -jnp.log(jnp.maximum(levels, 1)), -jnp.inf).sum((-2, -1))


class GammaAbove(dist.Distribution):
    """A gamma distribution truncated from below. Draws are by rejection."""

    pytree_data_fields = ("concentration", "rates", "low")

    def __init__(self, concentration: float, rates: np.ndarray, low: float) -> None:
        self.concentration, self.rates, self.low = concentration, rates, low
        super().__init__(batch_shape=rates.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.low)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            key, drawn = carry
            key, subkey = jax.random.split(key)
            trial = jax.random.gamma(subkey, self.concentration, drawn.shape) / self.rates
            return key, jnp.where(drawn < self.low, trial, drawn)

        start = (key, jnp.zeros(self.shape(sample_shape)))
        return jax.lax.while_loop(lambda carry: (carry[1] < self.low).any(), attempt, start)[1]

    def log_prob(self, value: Array) -> Array:
        kept = jnp.log(gammaincc(self.concentration, self.rates * self.low))
        free = dist.Gamma(self.concentration, self.rates).log_prob(value)
        return jnp.where(value < self.low, -jnp.inf, free - kept)


def design_of(
    levels: Sequence[int], fixed: Fixed, interactions: Sequence[Sequence[int]] = ()
) -> tuple[LevelDesign, Float[np.ndarray, "terms rows"]]:
    """Return the design, and each row's multiplier for each of its terms.

    The multiplier is the value of a numeric fixed column, and one for every other term.
    """
    values = np.asarray(fixed.values, float).T
    every, crossed = (*levels, *fixed.levels), tuple(tuple(map(int, term)) for term in interactions)
    if not {j for term in crossed for j in term} <= set(range(len(every))):
        raise ValueError("interactions must list positions among the nominal and then fixed codes")
    design = LevelDesign(tuple(map(int, every)), crossed, len(values))
    return design, np.vstack([np.ones((len(design.terms) - len(values), values.shape[1])), values])


def fixed_design(
    fixed: Fixed, nominal: int, interactions: Sequence[Sequence[int]] = ()
) -> Float[np.ndarray, "cells rows"]:
    """Return the design on which the nominal columns are regressed: the terms that hold none."""
    crossed = [[j - nominal for j in term] for term in interactions if min(term) >= nominal]
    design, multipliers = design_of((), fixed, crossed)
    ones = design.strides @ np.asarray(fixed.codes, int).T + design.cells.starts[:, None]
    matrix = np.zeros((design.cells.total, ones.shape[1]), np.float32)
    np.put_along_axis(matrix, ones, np.clip(multipliers, -FURTHEST, FURTHEST), 0)
    return matrix


def term_medians(design: LevelDesign) -> Float[np.ndarray, " terms"]:
    """Return the medians of the learned √h's priors."""
    return np.where(np.arange(len(design.terms)) > 0, TERM_MEDIAN, INTERCEPT_MEDIAN)


def cutoff_table(cutoffs: Sequence[ArrayLike]) -> Float[np.ndarray, "ordinal widest+1"]:
    """Return the cut-offs as a matrix: level l of a column lies between entries l and l + 1."""
    table = np.full((len(cutoffs), 2 + max(map(np.size, cutoffs), default=0)), np.inf)
    for row, cuts in zip(table, map(np.asarray, cutoffs), strict=True):
        if cuts.ndim != 1 or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
            raise ValueError("each ordinal column's cutoffs must be a list of rising numbers")
        row[: 1 + len(cuts)] = -np.inf, *cuts
    return table


def ranks_of(
    values: Float[Array, "rows q"], table: Array | np.ndarray
) -> Int[Array, "rows ordinal"]:
    """Return the ordinal levels that the latent normals, the last columns of `values`, imply."""
    latents = values[:, values.shape[1] - len(table) :]
    return (latents[..., None] > table[:, 1:]).sum(-1, dtype=jnp.int32)


def conditional_mixture(
    fixed: Fixed,
    levels: Sequence[int],
    numeric: int,
    components: int,
    *,
    cutoffs: Sequence[ArrayLike] = (),
    interactions: Sequence[Sequence[int]] = (),
    nominal_regression: bool = False,
    prior: ConditionalMixturePrior | None = None,
    codes: Int[Array, "rows nominal"] | None = None,
    values: Float[Array, "rows q"] | None = None,
) -> None:
    """The NumPyro model of CMM-Mix: the random columns given the fixed ones, equations (1) to (4).

    Args:
        fixed: the columns that are conditioned on.
        levels: the number of levels of each nominal column.
        numeric: the number of numeric columns.
        components: the truncation level N.
        cutoffs: each ordinal column's cut-offs. Its levels are the deterministic site `ranks`.
        interactions: sets of categorical columns to cross in the regressions, by position among the
            nominal columns followed by the fixed codes.
        nominal_regression: whether a nominal level's probability in component h is proportional to
            ψ_h exp(f′γ), with f the fixed columns' design and standard normal `level_slopes` γ.
            The paper has ψ_h alone.
        prior: the hyperparameters.
        codes: the nominal columns, counted from zero, if they are to be conditioned on.
        values: likewise the numeric columns, followed by the ordinal columns' latents.

    Returns:
        Nothing. Like any NumPyro model, it records its sample sites with the active handlers.

    Examples:
        >>> import jax
        >>> from numpyro.infer import Predictive
        >>> from imputax.models import Fixed, conditional_mixture
        >>> fixed = Fixed([[0], [1], [1]], [[0.2], [-1.0], [0.8]], levels=[2], radius=0.3)
        >>> def draw(key):  # from the prior
        ...     predictive = Predictive(conditional_mixture, num_samples=5)
        ...     return predictive(key, fixed, [4], 1, 6, cutoffs=[[-1, 1]])
        >>> jax.eval_shape(draw, jax.random.key(0))["ranks"].shape
        (5, 3, 1)
    """
    prior = prior or ConditionalMixturePrior()
    space, row_locations = locate(fixed)
    design, multipliers = design_of(levels, fixed, interactions)
    columns = Segments(tuple(levels))
    size = numeric + len(cutoffs)

    alpha = numpyro.sample("component_concentration", dist.Gamma(*prior.component_concentration))
    sticks = numpyro.sample("component_sticks", StickLogit(alpha, (components - 1,)).to_event())
    locations = numpyro.sample("locations", Locations(space, components))
    shapes = dirichlet_shapes(prior.level_shape, columns) * jnp.ones(components)
    level_log_probs = numpyro.sample("level_log_probs", LogDirichlets(shapes, columns))
    shifts = None
    if nominal_regression and len(levels):
        terms = fixed_design(fixed, len(levels), interactions)
        standard = dist.Normal().expand((columns.total, len(terms))).to_event()
        shifts = numpyro.sample("level_slopes", standard) @ terms
    if size:
        coefficients = _coefficients(prior, components, design, size)
        trils = sample_precision_trils(wishart_settings(prior, size), components, size)

    claims = all_claims(space, space.place(jnp.asarray(row_locations)), locations)
    with numpyro.plate("rows", len(row_locations)):
        weights = dist.CategoricalLogits(local_log_weights(claims, sticks).T, validate_args=False)
        labels = numpyro.sample("components", weights)
        log_probs = level_log_probs[:, labels]
        if shifts is not None:
            log_probs = log_normalise(log_probs + shifts, columns)
        of_rows = product_categorical(log_probs, jnp.arange(len(labels)), columns)
        drawn = numpyro.sample("codes", of_rows, obs=codes)
        if size:
            ones = design.ones_of(jnp.hstack([drawn, jnp.asarray(fixed.codes, jnp.int32)]).T)
            means = (coefficients[labels, ones] * multipliers[..., None]).sum(0)
            normal = dist.MultivariateNormal(means, precision_matrix=(trils @ trils.mT)[labels])
            latents = jnp.asarray(numpyro.sample("values", normal, obs=values))
            numpyro.deterministic("ranks", ranks_of(latents, cutoff_table(cutoffs)))


def _coefficients(
    prior: ConditionalMixturePrior, components: int, design: LevelDesign, q: int
) -> Array:
    """Sample the matrix normals β_0 ~ MN(0, I, h I) and β_h ~ MN(β_0, diag τ², I), and τ²."""
    shape = (components, design.cells.total, q)
    bounded = GammaAbove(*precision_prior(prior, shape[1]), 1 / prior.largest_variance)
    precision = numpyro.sample("coefficient_precision", bounded.to_event())
    if prior.mean_coefficient_variance is None:
        scales = sample_term_scales("term_scales", term_medians(design), q)[design.cells.owner]
    else:
        scales = prior.mean_coefficient_variance**0.5
    centred = dist.Normal(0.0, scales).expand(shape[1:])
    mean = numpyro.sample("mean_coefficients", centred.to_event())
    each = dist.Normal(mean, precision[:, None] ** -0.5).expand(shape)
    return numpyro.sample("coefficients", each.to_event())

"""The regressions at fixed parameters: a block of rows' density, in the form that moves use."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imputax.models._analysis.design import AnalysisDesign
from imputax.models._analysis.families import IMPOSSIBLE, Cox, Poisson
from imputax.models._sequential_regression.bends import Polyline
from imputax.models._sequential_regression.equations import SPREAD_LIMIT, Equations
from imputax.models._sequential_regression.memberships import LevelModel
from imputax.models._sequential_regression.model import OUTLIER_SCALE
from imputax.models._sequential_regression.unit_effects import laid_scales

from .._analysis.outcome import FittedOutcome
from .._core.arrays import matmul
from .state import SequentialRegressionData, SequentialRegressionState


class Rows(NamedTuple):
    """A block's latent variables, with what follows from them."""

    latents: Float[Array, "equations rows"]  # a utility is zero while it is integrated out
    indicators: Float[Array, "utilities rows"]
    residuals: Float[Array, "equations rows"]  # h(latent) − mean, over the spread
    inverse_spreads: Float[Array, "equations rows"]
    scales: Float[Array, "equations rows"]  # each residual's slope in its own latent variable
    heights: Any  # h(latent)

    def without_utilities(self) -> "Rows":
        """Keep of the utilities only the levels that they give."""
        is_utility = (np.arange(len(self.latents)) < len(self.indicators))[:, None]
        utilities = jnp.where(is_utility, self.latents, 0)
        residuals = self.residuals - utilities * self.inverse_spreads
        return self._replace(latents=self.latents - utilities, residuals=residuals, heights=None)


class Surroundings(NamedTuple):
    """What its unit's other rows and its outliers make of each row's normal errors.

    Attributes:
        shifts: the errors' means, for a spread factor of one.
        sds: their own standard deviations, likewise.
        variances: what the unit's series adds to their variances.
        targets: the means of a further normal factor, on the `inputs` of the row's columns.
        precisions: that factor's precisions.
    """

    shifts: Float[Array, "*blocks equations rows"]
    sds: Float[Array, "*blocks equations rows"]
    variances: Float[Array, "*blocks equations rows"]
    targets: Float[Array, "*blocks context rows"]
    precisions: Float[Array, "*blocks context rows"]


class Regressions(NamedTuple):
    """The parameters in single precision, with the equations along the first axis."""

    equations: Equations
    inverse_sds: Float[Array, "equations 1"]
    coefficients: list[Float[Array, "equations _"]]  # as `Equations._on_pieces` gives them
    spread_coefficients: Float[Array, "numeric spread_terms"]
    line: Polyline
    slopes: Float[Array, "numeric equations"]  # of the residuals on the values, by linear terms
    outlier_shares: Float[Array, "equations 1"]
    skews: Float[Array, "equations 1"]
    outcome: FittedOutcome | None  # an analysis, which takes the place of one equation
    intercepts: Any  # any random ones, as blocks × equations × rows until `in_block`
    scales: Any  # likewise, any units' factors on the spreads
    levels: LevelModel | None = None  # any columns of many levels
    surroundings: Surroundings | None = None
    inputs: Any = None  # context × equations: b, c, d and f, through which a row bears on others

    @classmethod
    def of(
        cls,
        state: SequentialRegressionState,
        data: SequentialRegressionData,
        outcome: FittedOutcome | None = None,
    ) -> "Regressions":
        equations, inverse_sds = data.equations, 1 / state.residual_sds[:, None]
        count, utilities = len(inverse_sds), len(equations.levels)
        clustering = data.clustering
        intercepts = clustering and clustering.intercepts(state.effects, state.effect_sds)
        levels = clustering and clustering.level_model(
            state.effects, state.effect_sds, state.level_shares
        )
        units = data.units
        scales = units and units.in_blocks(laid_scales(state.unit_scales, units, equations))
        slopes = (jnp.eye(count) - state.coefficients[1 : 1 + count].T) * inverse_sds
        if outcome:
            place, (on_outcome, on_all) = outcome.outcome.family.place, outcome.slopes()
            inverse_sds = inverse_sds.at[place].set(on_outcome)
            slopes = slopes.at[place].set(on_all)
        arrays = (
            inverse_sds,
            [each.T for each in equations._on_pieces(state.coefficients)],
            state.spread_coefficients.T,
            equations.pieces.line(state.bends),
            slopes[utilities:],
            (state.outlier_shares * equations._has_outliers)[:, None],
            jnp.pad(state.skews * equations.is_uneven, (utilities, 0))[:, None],
        )
        narrowed = jax.tree.map(lambda array: array.astype(jnp.float32), arrays)
        return cls._make((equations, *narrowed, outcome, intercepts, scales, levels, None, None))

    def with_offsets(self, offsets: Float[Array, "blocks equations rows"]) -> "Regressions":
        return self._replace(
            intercepts=offsets if self.intercepts is None else self.intercepts + offsets
        )

    def surrounded(
        self, surroundings: Surroundings, inputs: Array, offsets: Array, variances: Array
    ) -> "Regressions":
        """Return the regressions of rows in units. `variances` are the series' usual ones."""
        factors = jax.lax.rsqrt(1 + variances[:, None] * self.inverse_sds**2)
        return self.with_offsets(offsets)._replace(
            inverse_sds=self.inverse_sds * factors,
            slopes=self.slopes * factors[len(self.equations.levels) :],
            outlier_shares=0 * self.outlier_shares,
            surroundings=surroundings,
            inputs=inputs,
        )

    def in_block(self, block: Array) -> "Regressions":
        names = "intercepts", "scales", "surroundings"
        own = jax.tree.map(lambda array: array[block], {n: getattr(self, n) for n in names})
        return self._replace(outcome=self.outcome and self.outcome.in_block(block), **own)

    def means(self, indicators: Array, values: Array) -> Float[Array, "equations rows"]:
        means, *others = self.coefficients
        if self.intercepts is not None:
            means += self.intercepts
        if model := self.levels:
            columns = jnp.concatenate([indicators, values])
            means += model.intercepts(model.memberships.levels(columns))
        for coefficients, piece in zip(
            others, self.equations._pieces(indicators, values), strict=True
        ):
            means += matmul(coefficients, piece.reshape(-1, values.shape[1]))
        return means

    def errors(
        self, indicators: Array, values: Array
    ) -> tuple[Any, Float[Array, "equations rows"]]:
        """Return the ordinary errors' means, and their inverse standard deviations."""
        logs = matmul(self.spread_coefficients, self.equations._spread_terms(indicators, values))
        factors = jnp.exp(-jnp.clip(logs, -SPREAD_LIMIT, SPREAD_LIMIT))
        factors = jnp.concatenate([jnp.ones_like(indicators), factors])
        factors = factors if self.scales is None else factors / self.scales
        if (given := self.surroundings) is None:
            return 0, self.inverse_sds * factors
        return given.shifts / factors, jax.lax.rsqrt((given.sds / factors) ** 2 + given.variances)

    def rows(self, latents: Array, indicators: Array) -> Rows:
        """Evaluate every equation."""
        values, utilities = self.equations.values(latents), len(indicators)
        shifts, inverse_spreads = self.errors(indicators, values)
        heights, slopes = self.line.at(latents[utilities:])
        bent = jnp.concatenate([latents[:utilities], heights])
        residuals = (bent - self.means(indicators, values) - shifts) * inverse_spreads
        if self.levels:
            residuals *= ~self._marks(self.levels.memberships.places)[:, None]
        if self.outcome:
            of_outcome = self.outcome.residual(latents, indicators, values)
            residuals = residuals.at[self.outcome.outcome.family.place].set(of_outcome)
        scales = inverse_spreads * jnp.concatenate([jnp.ones_like(indicators), slopes])
        return Rows(latents, indicators, residuals, inverse_spreads, scales, bent)

    def _marks(self, places: Array) -> Bool[Array, " equations"]:
        return (np.arange(len(self.inverse_sds))[:, None] == places).any(1)

    @property
    def has_own_step(self) -> Bool[Array, " equations"]:
        """Whether each latent variable is a factor, or the number of one of many levels."""
        places: list[Any] = [np.empty(0, np.int32)]
        places += [self.levels.memberships.places] if self.levels else []
        places += [self.equations.sections.factors] if self.equations.sections else []
        return self._marks(jnp.concatenate(places))

    def loadings(self, place: Array) -> Float[Array, " equations"]:
        """Return the slopes of h(latent) − mean in a factor."""
        return self._marks(place) - self.coefficients[1][:, place]

    @property
    def design(self) -> AnalysisDesign | None:
        """The analysis's design, whether it predicts the outcome or only adds terms."""
        return self.outcome.outcome.design if self.outcome else self.equations.added

    @property
    def is_analysed(self) -> Bool[Array, " equations"]:
        """Whether each latent variable is an ordered covariate, a count outcome or a time."""
        assert self.design
        places = len(self.equations.levels) + self.design.readings.ordered
        if self.outcome and isinstance(family := self.outcome.outcome.family, Poisson | Cox):
            places = jnp.append(places, family.place)
        return self._marks(places)

    def is_defined(self, latents: Array, indicators: Array | None = None) -> Any:
        """Return whether each row has a value for every term of the analysis, if there is one."""
        design = self.design
        if design is None or not design.is_partial:
            return True
        indicators = self.equations.indicators(latents) if indicators is None else indicators
        return design.features(indicators, self.equations.values(latents))[2]

    def log_remainder(self, latents: Array, indicators: Array) -> Any:
        """Return the part of each row's log density that its own residuals leave out."""
        remainder = self.outcome.remainder(latents, indicators) if self.outcome else 0.0
        if given := self.surroundings:
            remainder -= (
                column_sums(given.precisions * self._off_target(latents, indicators) ** 2) / 2
            )
        return remainder + IMPOSSIBLE * (1 - self.is_defined(latents, indicators))

    def _off_target(self, latents: Array, indicators: Array) -> Float[Array, "context rows"]:
        assert self.surroundings
        columns = jnp.concatenate([indicators, self.equations.values(latents)])
        return matmul(self.inputs, columns) - self.surroundings.targets

    def surroundings_along(self, direction: Float[Array, "numeric rows"], rows: Rows) -> Any:
        """Return the curvature and the slope of minus any `surroundings`' log factor."""
        if self.surroundings is None:
            return 0.0
        image = matmul(self.inputs[:, len(rows.indicators) :], direction)
        both = jnp.stack([image, self._off_target(rows.latents, rows.indicators)])
        return column_sums(both * image * self.surroundings.precisions)[:, None]

    def log_kinds(self, residuals: Array) -> tuple[Array, Array]:
        """Return the log density of each residual and its being ordinary, or being an outlier."""
        shares, outlying = self.outlier_shares, (residuals - self.skews) / OUTLIER_SCALE
        return jnp.log1p(-shares) - residuals**2 / 2, jnp.log(
            shares / OUTLIER_SCALE
        ) - outlying**2 / 2

    def log_densities(self, latents: Array, indicators: Array) -> Float[Array, "equations rows"]:
        """Return each latent variable's log density, outlier or not, but for a constant."""
        return self.log_densities_of(self.rows(latents, indicators))

    def log_densities_of(self, rows: Rows) -> Float[Array, "equations rows"]:
        # As `logaddexp`, whose own form XLA does not vectorise.
        ordinary, outlying = self.log_kinds(rows.residuals)
        factors = (1 + jnp.exp(-jnp.abs(ordinary - outlying))) * rows.scales / self.inverse_sds
        logs = jnp.maximum(ordinary, outlying) + jnp.log(factors)
        if (model := self.levels) is None:
            return logs
        of_levels = model.log_shares(model.memberships.levels(rows.latents))
        return logs.at[model.memberships.places].set(of_levels)

    def level_probabilities(self, rows: Rows) -> Float[Array, "utilities rows"]:
        """Return each utility's factor of the probability of its column's level."""
        against = (2 * rows.indicators - 1) * rows.residuals[: len(rows.indicators)]
        is_passed_over = self.equations.is_passed_over(rows.indicators)
        return jnp.where(is_passed_over, 1, jax.lax.erfc(against * 0.5**0.5) / 2) + 1e-30

    def log_likelihoods(self, latents: Float[Array, "equations rows"]) -> Float[Array, " rows"]:
        """Return each row's log density under the analysis and the equations that have terms.

        The utilities and the outliers are integrated out.
        """
        indicators = self.equations.indicators(latents)
        rows = self.rows(latents.at[: len(indicators)].set(0), indicators)
        of_numbers = self.log_densities_of(rows)[len(rows.indicators) :]
        logs = jnp.concatenate([jnp.log(self.level_probabilities(rows)), of_numbers])
        counts = self.equations.allowed[0]
        counts = counts.at[self.outcome.outcome.family.place].set(True) if self.outcome else counts
        return column_sums(logs * counts[:, None]) + self.log_remainder(*rows[:2])


def column_sums(array: Array) -> Array:
    """Sum over the last axis but one, as a product: XLA's reductions are far slower there."""
    *batch, count, rows = array.shape
    ones = np.kron(np.eye(math.prod(batch)), np.ones(count))
    return matmul(jnp.asarray(ones), array.reshape(-1, rows)).reshape(*batch, rows)

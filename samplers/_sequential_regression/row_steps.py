"""The sequential model's steps for one block of rows, given the parameters.

A missing cell is the response of its own equation and a predictor in the later ones, so its
conditional is not normal once they have curves or products. It takes a Metropolis-Hastings move
whose proposal would be the exact conditional if they had none. The utilities are integrated out of
these moves, since they would hold a row's levels in place, and are drawn afresh afterwards.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._analysis.design import AnalysisDesign
from imputax.models._analysis.families import IMPOSSIBLE, Cox, Poisson
from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.model import OUTLIER_SCALE

from .._analysis.outcome import FittedOutcome
from .._blocks.truncated_normal import inverted_truncated_normal
from .._core.arrays import matmul, stored
from .._core.random import as_normal
from .state import NO_MOVE, RowBlocks, SequentialRegressionData, SequentialRegressionState

CARRIED = 4  # how many of a row's other gaps a move carries along
LEAST_UTILITY = 1e-12  # of a chosen level; far from underflow, which rescaling could then cause
SHORT_STEP = 0.35  # in conditional standard deviations


class Regressions(NamedTuple):
    """The parameters in the forms that the row steps use, each equation over its residual sd."""

    equations: Equations
    inverse_sds: Float[Array, "equations 1"]
    coefficients: list[Float[Array, "equations _"]]  # as `Equations._on_pieces` gives them
    slopes: Float[Array, "numeric equations"]  # of the residuals on the values, by linear terms
    outlier_shares: Float[Array, "equations 1"]
    outcome: FittedOutcome | None  # an analysis, which takes the place of one equation
    intercepts: Any  # the clusters' random ones, by equation; once `in_block`, the rows'
    members: Any  # each row's cluster, by block

    @classmethod
    def of(
        cls,
        state: SequentialRegressionState,
        data: SequentialRegressionData,
        outcome: FittedOutcome | None = None,
    ) -> "Regressions":
        equations, inverse_sds = data.equations, 1 / state.residual_sds[:, None]
        intercepts = members = None
        if data.clustering:
            by_cluster = data.clustering.intercepts(state.effects, state.effect_sds)
            intercepts = (by_cluster * equations.allowed[0]).T * inverse_sds
            intercepts, members = intercepts.astype(jnp.float32), data.clustering.members
        scaled, count = state.coefficients * inverse_sds.T, len(inverse_sds)
        coefficients = [each.T for each in equations._on_pieces(scaled)]
        slopes = jnp.eye(count) * inverse_sds - scaled[1 : 1 + count].T
        if outcome:
            place, (on_outcome, on_all) = outcome.outcome.family.place, outcome.slopes()
            inverse_sds, slopes = (
                inverse_sds.at[place].set(on_outcome),
                slopes.at[place].set(on_all),
            )
        shares = (state.outlier_shares * equations.has_free_variance)[:, None]
        arrays = (inverse_sds, coefficients, slopes[len(equations.levels) :], shares)
        narrowed = jax.tree.map(lambda array: array.astype(jnp.float32), arrays)
        return cls._make((equations, *narrowed, outcome, intercepts, members))

    def in_block(self, block: Array) -> "Regressions":
        intercepts = None if self.members is None else self.intercepts[:, self.members[block]]
        outcome = self.outcome and self.outcome.in_block(block)
        return self._replace(outcome=outcome, intercepts=intercepts)

    def residuals(self, latents: Array, indicators: Array) -> Float[Array, "equations rows"]:
        """Return the standardised residuals, whose squares sum to −2 log density + constant."""
        values = self.equations.values(latents)
        pieces = self.equations._pieces(indicators, values)
        means, *others = self.coefficients
        if self.intercepts is not None:
            means += self.intercepts
        for coefficients, piece in zip(others, pieces, strict=True):
            means += matmul(coefficients, piece.reshape(-1, latents.shape[1]))
        residuals = latents * self.inverse_sds - means
        if self.outcome is None:
            return residuals
        of_outcome = self.outcome.residual(latents, indicators, values)
        return residuals.at[self.outcome.outcome.family.place].set(of_outcome)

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
        return jnp.zeros(len(self.inverse_sds), bool).at[places].set(True)

    def is_defined(self, latents: Array, indicators: Array | None = None) -> Any:
        """Return whether each row has a value for every term of the analysis, if there is one."""
        design = self.design
        if design is None or not design.is_partial:
            return True
        indicators = self.equations.indicators(latents) if indicators is None else indicators
        return design.features(indicators, self.equations.values(latents))[2]

    def log_remainder(self, latents: Array, indicators: Array) -> Any:
        """Return the part of each row's log density that an analysis has beside its residual."""
        remainder = self.outcome.remainder(latents, indicators) if self.outcome else 0.0
        return remainder + IMPOSSIBLE * (1 - self.is_defined(latents, indicators))

    def log_densities(self, latents: Array, indicators: Array) -> Float[Array, "equations rows"]:
        """Return each residual's log density, outlier or not, but for a constant."""
        halves, shares = self.residuals(latents, indicators) ** 2 / 2, self.outlier_shares
        outlying = jnp.log(shares / OUTLIER_SCALE) - halves / OUTLIER_SCALE**2
        return jnp.logaddexp(jnp.log1p(-shares) - halves, outlying)


class Rows(NamedTuple):
    """A block's latent variables, with what follows from them."""

    latents: Float[Array, "equations rows"]  # a utility is zero while it is integrated out
    indicators: Float[Array, "utilities rows"]
    residuals: Float[Array, "equations rows"]  # over their standard deviations
    weights: Float[Array, "equations rows"]  # 1, or 1 / OUTLIER_SCALE for an outlier


def draw_outliers(
    uniforms: Float[Array, "equations rows"], latents: Array, fit: Regressions
) -> Rows:
    """Draw which residuals are outliers, and of the utilities keep only the levels they give."""
    indicators = fit.equations.indicators(latents)
    latents = jnp.concatenate([jnp.zeros_like(indicators), latents[len(indicators) :]])
    residuals, weight = fit.residuals(latents, indicators), np.float32(1 / OUTLIER_SCALE)
    ordinary = (1 - fit.outlier_shares) * jnp.exp((weight**2 - 1) * residuals**2 / 2)
    outlying = fit.outlier_shares * weight
    weights = jnp.where(uniforms * (ordinary + outlying) < outlying, weight, 1)
    return Rows(latents, indicators, residuals * weights, weights)


def redraw_latents(
    uniforms: Float[Array, "equations rows"], rows: Rows, block: RowBlocks, fit: Regressions
) -> Rows:
    """Draw each latent variable from its normal, within the interval that its observed value or
    its column's current level leaves.

    Predictors are values, which this leaves as they are, so all the draws are independent.
    """
    latents, indicators, residuals, weights = rows
    unbounded = fit.equations.is_passed_over(indicators) | (indicators > 0)
    tiny, infinity = np.float32(LEAST_UTILITY), np.float32(np.inf)
    low = jnp.concatenate([jnp.where(indicators > 0, tiny, -infinity), block.low])
    high = jnp.concatenate([jnp.where(unbounded, infinity, 0), block.high])
    # Fused with the joining of the bounds, the inversion below would not be vectorised.
    high, low = stored(jnp.stack([high, low]))

    scales = fit.inverse_sds * weights
    means = latents * scales - residuals
    drawn = stored(inverted_truncated_normal(uniforms, low * scales - means, high * scales - means))
    latents = jnp.where(jnp.isnan(low), latents, jnp.clip((means + drawn) / scales, low, high))
    return Rows(latents, indicators, latents * scales - means, weights)


def move_gaps(
    uniforms: Float[Array, "2 moves rows"],
    is_short: Bool[Array, " rows"],
    rows: Rows,
    block: RowBlocks,
    fit: Regressions,
    walks: Float[Array, " rows"] | None = None,
) -> Rows:
    """Give each missing cell a Metropolis-Hastings move. Every row takes its t-th move at once.

    A move also shifts the row's latest numeric gaps by their regression on the moving cell, which
    keeps columns in a nearly exact relation from holding each other in place. These directions are
    conjugate (Gram-Schmidt in the metric of the linear terms) and do not depend on the row's state.

    Rows that are `is_short` take autoregressive steps of part of a standard deviation, which can
    follow a relation that curves away from the linear one. An analysis's curve can even turn back,
    so in rows whose `walks` are positive its columns take random-walk steps of that size instead.
    """
    equations, utilities = fit.equations, len(fit.equations.levels)
    noises, weights = as_normal(uniforms[0]), rows.weights

    sizes = jnp.where(is_short, jnp.float32(SHORT_STEP), 1)
    pulls = 1 - jnp.sqrt(1 - sizes**2)

    def move(turn: Array, carry: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
        rows, directions, images = carry
        moving = equations.columns[:, None] == block.moves[turn]
        indicators, is_nominal = _propose_level(
            uniforms[0, turn], rows.indicators, moving[:utilities], equations.levels[:, None]
        )

        size, pull = sizes, pulls
        if walks is not None:
            is_walk = (walks > 0) & (moving & fit.is_analysed[:, None]).any(0)
            size, pull = jnp.where(is_walk, walks, sizes), jnp.where(is_walk, 0, pulls)

        # `direction` is the change in the numeric latents, and `image` that in their residuals.
        direction, old = moving[utilities:].astype(jnp.float32), rows.residuals[utilities:]
        image = weights[utilities:] * matmul(
            fit.slopes, jnp.concatenate([indicators - rows.indicators, direction])
        )
        overlaps = _column_sums(images * image)
        for overlap, earlier, earlier_image in zip(overlaps, directions, images, strict=True):
            direction, image = direction - overlap * earlier, image - overlap * earlier_image
        is_numeric = ~is_nominal & (block.moves[turn] != NO_MOVE)
        square, slope = _column_sums(jnp.stack([image * image, image * old]))
        unit = jnp.where(is_numeric, jax.lax.rsqrt(square), 0)
        step = size * noises[turn] - pull * slope * unit

        shifted = rows.latents[utilities:] + jnp.where(is_numeric, step * unit, 1) * direction
        latents = jnp.concatenate([rows.latents[:utilities], shifted])
        proposal = Rows(latents, indicators, weights * fit.residuals(latents, indicators), weights)
        new = proposal.residuals[utilities:]
        gain, slope_back = _column_sums(jnp.stack([(old - new) * (old + new), image * new]))
        noise_back = (pull * slope_back * unit - step) / size
        gain += jnp.where(is_numeric, noises[turn] ** 2 - noise_back**2, 0)
        of_levels = _level_probabilities(proposal, fit) / _level_probabilities(rows, fit)
        gain = gain / 2 + _column_sums(jnp.log(of_levels))
        gain += fit.log_remainder(latents, indicators) - fit.log_remainder(*rows[:2])
        accepted = jnp.log(uniforms[1, turn]) < gain

        rows = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, rows)
        replaced = (jnp.arange(CARRIED)[:, None, None] == turn % CARRIED) & is_numeric
        directions = jnp.where(replaced, direction * unit, directions)
        return rows, directions, jnp.where(replaced, image * unit, images)

    nothing = jnp.zeros((CARRIED, *rows.latents[utilities:].shape), jnp.float32)
    return jax.lax.fori_loop(jnp.int32(0), block.most_moves, move, (rows, nothing, nothing))[0]


def _level_probabilities(rows: Rows, fit: Regressions) -> Float[Array, "utilities rows"]:
    """Return each utility's factor of the probability of its column's level."""
    against = (2 * rows.indicators - 1) * rows.residuals[: len(rows.indicators)]
    is_passed_over = fit.equations.is_passed_over(rows.indicators)
    return jnp.where(is_passed_over, 1, jax.lax.erfc(against * 0.5**0.5) / 2) + 1e-30


def log_likelihoods(latents: Float[Array, "equations rows"], fit: Regressions) -> Array:
    """Return each row's log density under the analysis and the equations that have terms.

    The utilities and the outliers are integrated out.
    """
    indicators = fit.equations.indicators(latents)
    latents = jnp.concatenate([jnp.zeros_like(indicators), latents[len(indicators) :]])
    rows = Rows(latents, indicators, fit.residuals(latents, indicators), latents)
    of_numbers = fit.log_densities(latents, indicators)[len(indicators) :]
    logs = jnp.concatenate([jnp.log(_level_probabilities(rows, fit)), of_numbers])
    counts = fit.equations.allowed[0]
    counts = counts.at[fit.outcome.outcome.family.place].set(True) if fit.outcome else counts
    return _column_sums(logs * counts[:, None]) + fit.log_remainder(latents, indicators)


def split_residuals(uniforms: Float[Array, "equations rows"], rows: Rows) -> tuple[Array, Array]:
    """Draw the part of each residual that has the ordinary variance, given the whole of it.

    An outlier's residual is an ordinary one plus a normal shift. Given the shifts all rows count
    equally, so the equations can share X′X.

    Returns:
        The ordinary parts, and the sum of the squares of both parts, each over its variance.
    """
    noises = as_normal(uniforms) * (rows.weights < 1)
    ordinary = rows.residuals * rows.weights + jnp.sqrt(1 - rows.weights**2) * noises
    return ordinary, rows.residuals**2 + noises**2


def redraw_forwards(
    fit: Regressions, uniforms: Float[Array, "3 equations rows"], latents: Array, block: RowBlocks
) -> Array:
    """Propose all of a row's gaps at once, each given the columns before it alone, and accept them
    by the likelihood of the other columns. For a wholly blank row that is an exact draw.

    It takes a pass over the row for each equation, so it serves new rows and not the sweep.
    """
    equations, shares = fit.equations, fit.outlier_shares
    is_missing = (equations.columns[:, None, None] == block.moves).any(1)
    if fit.outcome and isinstance(family := fit.outcome.outcome.family, Poisson | Cox):
        is_missing = is_missing.at[family.place].set(False)  # its residual is not normal
    errors = as_normal(uniforms[0]) * jnp.where(uniforms[1] < shares, np.float32(OUTLIER_SCALE), 1)

    def settle(_: Array, latents: Array) -> Array:
        residuals = fit.residuals(latents, equations.indicators(latents))
        return jnp.where(is_missing, latents + (errors - residuals) / fit.inverse_sds, latents)

    def log_likelihood(latents: Array) -> Array:
        indicators = equations.indicators(latents)
        logs = fit.log_densities(latents, indicators) * ~is_missing
        return _column_sums(logs) + fit.log_remainder(latents, indicators)

    proposal = jax.lax.fori_loop(0, len(latents), settle, latents)
    new, old = jax.lax.map(log_likelihood, jnp.stack([proposal, latents]))
    return jnp.where(jnp.log(uniforms[2, 0]) < new - old, proposal, latents)


def _propose_level(
    uniforms: Float[Array, " rows"],
    indicators: Float[Array, "utilities rows"],
    moving: Bool[Array, "utilities rows"],
    levels: Int[np.ndarray, "utilities 1"],
) -> tuple[Array, Bool[Array, " rows"]]:
    """Return indicators with another level picked at random, and whether a nominal cell moves."""
    others, code = _column_sums(jnp.stack([moving, moving * indicators * levels]))
    code = code + 1 + jnp.floor(uniforms * others)
    code = jnp.where(code > others, code - others - 1, code)
    return jnp.where(moving, levels == code, indicators), others > 0


def _column_sums(array: Array) -> Array:
    """Sum over the last axis but one, as a product: XLA's reductions are far slower there."""
    *batch, count, rows = array.shape
    ones = np.kron(np.eye(math.prod(batch)), np.ones(count))
    return matmul(jnp.asarray(ones), array.reshape(-1, rows)).reshape(*batch, rows)

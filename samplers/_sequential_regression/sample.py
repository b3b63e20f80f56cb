"""The rows as the parameters' steps see them: all latent variables known, and all errors normal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.forms import map_each, sum_each
from imputax.models._sequential_regression.equations import Equations

from .._core.arrays import matmul, pick, stored
from .regressions import Regressions
from .rows.row_steps import Outliers
from .state import SequentialRegressionData, SequentialRegressionState


class Sample(NamedTuple):
    """All blocks of rows, or one, at the current parameters."""

    latents: Float[Array, "*blocks equations rows"]
    columns: Float[Array, "*blocks equations rows"]  # the indicators, and then the values
    residuals: Float[Array, "*blocks equations rows"]  # over their spreads
    inverse_spreads: Float[Array, "*blocks equations rows"]
    is_outlier: Bool[Array, "*blocks equations rows"]
    is_counted: Bool[Array, "*blocks equations rows"]  # whether the cell has a regression

    def errors(self, skews: Float[Array, " numeric"]) -> tuple[Array, Array]:
        """Return the normal errors in latent units, and their inverse standard deviations."""
        skews = jnp.pad(skews, (self.latents.shape[-2] - len(skews), 0)).astype(jnp.float32)
        outliers = Outliers.of(self.is_outlier, skews[:, None])
        errors = (self.residuals - outliers.shifts) / self.inverse_spreads
        return errors, outliers.weights * self.inverse_spreads

    def with_wider_spreads(self, factors: Array) -> "Sample":
        factors = factors.astype(jnp.float32)
        return self._replace(
            residuals=self.residuals / factors, inverse_spreads=self.inverse_spreads / factors
        )


def evaluate(
    latents: Array, fit: Regressions, data: SequentialRegressionData, is_outlier: Any = False
) -> Sample:
    """Return all blocks of rows under some regressions."""

    def of_block(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        number, latents = inputs
        rows = fit.in_block(number).rows(latents, fit.equations.indicators(latents))
        columns = jnp.concatenate([rows.indicators, fit.equations.values(latents)])
        return columns, rows.residuals, rows.inverse_spreads

    is_counted = data.blocks.is_real[:, None] & (data.units.is_counted() if data.units else True)
    masks = (jnp.broadcast_to(each, latents.shape) for each in (is_outlier, is_counted))
    return Sample(latents, *map_each(of_block, (jnp.arange(len(latents)), latents)), *masks)


def offered_columns(
    latents: Array, columns: Array, errors: Array, equations: Equations, *context: Array
) -> Float[Array, "_ rows"]:
    """Return one block's terms, a row of zeros, its errors, and minus its margins' ramps."""
    utilities = len(equations.levels)
    terms = equations.terms(*jnp.split(columns, [utilities]))
    ramps = equations.pieces.ramps(latents[utilities:]).reshape(-1, latents.shape[1])
    return stored(jnp.concatenate([terms, *context, jnp.zeros_like(errors[:1]), errors, -ramps]))


def design_places(
    chosen: Int[Array, "equations size"], is_free: Array, state: SequentialRegressionState
) -> Int[Array, "equations _"]:
    """Return where `offered_columns` has each equation's chosen terms, its ramps and its error."""
    terms, (count, numeric) = len(state.coefficients), state.bends.shape
    each, utilities = np.arange(len(chosen))[:, None], len(chosen) - numeric
    ramps = terms + 1 + len(each) + np.arange(count) * numeric + each - utilities
    parts = jnp.where(is_free, chosen, terms), np.where(each < utilities, terms, ramps)
    return jnp.hstack([*parts, terms + 1 + each]).astype(jnp.int32)


def rows_in_pieces(latents: Array, counts: Array, equations: Equations) -> Float[Array, "pieces _"]:
    """Return the sums of one block's counts in each piece of each margin."""
    utilities = len(equations.levels)
    is_above = latents[utilities:] > equations.pieces.knots[..., None]
    above = matmul(is_above * counts[utilities:], jnp.ones(latents.shape[1]))
    return above[:-1] - above[1:]


def weighted_products(
    offered: Array, places: Array, roots: Array, is_due: Array, last: Array | None = None
) -> Float[Array, "equations _ _"]:
    """Return one block's X′WX for each equation that is due, and zeros for the others.

    `roots` are those of the weights. Any `last` column of each X is already weighted.
    """
    size = places.shape[1] + (last is not None)

    def of_equation(places: Array, roots: Array, last: Array | None) -> Array:
        design = pick(offered, places) * roots
        design = stored(design if last is None else jnp.vstack([design, last]), roots)
        return matmul(design, design.T)

    def if_due(each: tuple[Any, ...]) -> Array:
        nothing = jnp.zeros((size, size), jnp.float32)
        return jax.lax.cond(each[0], of_equation, lambda *_: nothing, *each[1:])

    return map_each(if_due, (is_due, places, roots, last))


def cross_products(
    places: Int[Array, "equations size"],
    state: SequentialRegressionState,
    sample: Sample,
    data: SequentialRegressionData,
    centring: Any = None,
) -> Float[Array, "equations size size"]:
    """Return each equation's X′WX, where X has its `design_places` and W is its errors' precision.

    An equation with no term in use costs nothing. A `Centring` takes its means off X.
    """
    equations, terms, size = data.equations, len(state.coefficients), places.shape[1]
    # Utilities all have unit weights, so many of them do better to share one matrix.
    utilities = len(equations.levels)
    sharing = utilities if utilities * size**2 > (terms + utilities) ** 2 else 0
    shared, is_due = (terms + 1 + sharing) * bool(sharing), (places < terms).any(1)

    def of_block(inputs: tuple[Sample, Any]) -> tuple[tuple[Array, Array], None]:
        block, members = inputs
        errors, roots = block.errors(state.skews)
        offered = offered_columns(block.latents, block.columns, errors, equations)
        if centring:
            offered = stored(offered - pick(centring.means, members).T, offered)

        by_equation = places, roots * block.is_counted, is_due
        own = weighted_products(offered, *(each[sharing:] for each in by_equation))
        common = offered[:shared] * block.is_counted[0]
        return (matmul(common, common.T), own), None

    shapes = (shared, shared), (len(places) - sharing, size, size)
    blocks = sample, centring and centring.members
    common, products = sum_each(of_block, tuple(map(jnp.zeros, shapes)), blocks)[0]
    if sharing:
        of_utilities = pick(common, places[:sharing, :, None], places[:sharing, None])
        products = jnp.concatenate([of_utilities, products])
    return products + centring.products(places) if centring else products

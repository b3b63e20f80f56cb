"""The rows as the parameters' steps see them: all latent variables known, and all errors normal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.forms import sum_each
from imputax.models._sequential_regression.equations import Equations

from .._core.arrays import matmul, pick, stored
from .row_steps import Outliers
from .state import SequentialRegressionState


class Sample(NamedTuple):
    """All blocks of rows, or one, at the current parameters."""

    latents: Float[Array, "*blocks equations rows"]
    columns: Float[Array, "*blocks equations rows"]  # the indicators, and then the values
    residuals: Float[Array, "*blocks equations rows"]  # over their spreads
    inverse_spreads: Float[Array, "*blocks equations rows"]
    is_outlier: Bool[Array, "*blocks equations rows"]
    is_real: Bool[Array, "*blocks rows"]


def cross_products(
    chosen: Int[Array, "equations size"],
    is_free: Bool[Array, "equations size"],
    state: SequentialRegressionState,
    sample: Sample,
    equations: Equations,
) -> tuple[Float[Array, "equations _ _"], Float[Array, "pieces numeric"]]:
    """Return each equation's X′WX, and the number of rows in each piece of each margin.

    X holds the chosen terms, then minus the margin's ramps, and last the error. W is its precision.
    """
    utilities, pieces = len(equations.levels), equations.pieces
    skews = jnp.pad(state.skews, (utilities, 0))[:, None].astype(jnp.float32)

    # A block offers its terms, a row of zeros, its errors and its ramps. Each X is gathered there.
    terms, (count, numeric), each = (
        len(state.coefficients),
        state.bends.shape,
        np.arange(len(chosen))[:, None],
    )
    ramps = terms + 1 + len(each) + np.arange(count) * numeric + each - utilities
    parts = (
        jnp.where(is_free, chosen, terms),
        np.where(each < utilities, terms, ramps),
        terms + 1 + each,
    )
    places, size = jnp.hstack(parts).astype(jnp.int32), chosen.shape[1] + count + 1
    # Utilities all have unit weights, so many of them do better to share one matrix.
    sharing = utilities if utilities * size**2 > (terms + utilities) ** 2 else 0
    shared = (terms + 1 + sharing) * bool(sharing)

    def of_block(block: Sample) -> tuple[tuple[Array, ...], None]:
        latents, outliers = block.latents[utilities:], Outliers.of(block.is_outlier, skews)
        parts = [
            equations.terms(*jnp.split(block.columns, [utilities])),
            jnp.zeros_like(block.residuals[:1]),
            (block.residuals - outliers.shifts) / block.inverse_spreads,
            -pieces.ramps(latents).reshape(-1, len(block.is_real)),
        ]
        offered = stored(jnp.concatenate(parts) * block.is_real)
        roots = stored((outliers.weights * block.inverse_spreads)[sharing:, None])
        design = stored(pick(offered, places[sharing:]) * roots, roots)
        above = matmul(latents > pieces.knots[..., None], block.is_real)
        return (
            matmul(offered[:shared], offered[:shared].T),
            matmul(design, design.mT),
            above,
        ), None

    shapes = (shared, shared), (len(each) - sharing, size, size), pieces.knots.shape
    common, products, above = sum_each(of_block, tuple(map(jnp.zeros, shapes)), sample)[0]
    if sharing:
        products = jnp.concatenate(
            [pick(common, places[:sharing, :, None], places[:sharing, None]), products]
        )
    return products, above[:-1] - above[1:]

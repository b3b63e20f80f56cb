"""Each equation's likelihood with the utilities and the tied latent variables integrated out."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.forms import sum_each
from imputax.models._sequential_regression.equations import Equations

from ..._core.arrays import matmul, stored
from ..regressions import Regressions
from ..rows.row_steps import Outliers, latent_bounds
from ..sample import offered_columns, rows_in_pieces, weighted_products
from ..state import RowBlocks, SequentialRegressionData, SequentialRegressionState

FARTHEST, NEVER = 30.0, 1e4  # stand for an open end: as a latent variable, and as an error
TAIL, NARROW = 9.0, 0.05  # in spreads: the farthest end that keeps its digits, and the least width


class CensoredRows(NamedTuple):
    """All blocks of rows, or one. A gap that lies in a tie is bounded as an observed cell is."""

    numbers: Int[Array, " *blocks"]
    latents: Float[Array, "*blocks equations rows"]
    is_outlier: Bool[Array, "*blocks equations rows"]
    block: RowBlocks

    @classmethod
    def of(
        cls, latents: Array, is_outlier: Array, data: SequentialRegressionData
    ) -> "CensoredRows":
        blocks, utilities = data.blocks, len(data.equations.levels)
        numeric, is_gap = latents[:, utilities:], blocks.is_gap[:, utilities:]

        def bound(ends: Any, tie: Any) -> tuple[Any, None]:
            low, high = tie[:2, :, None]
            is_tied = is_gap & (numeric > low) & (numeric <= high)
            pairs = zip((jnp.nextafter(low, np.inf), high), ends, strict=True)
            return tuple(jnp.where(is_tied, *pair) for pair in pairs), None

        low, high = jax.lax.scan(bound, blocks[:2], data.equations.ties.swapaxes(0, 1))[0]
        return cls(
            jnp.arange(len(latents)), latents, is_outlier, blocks._replace(low=low, high=high)
        )


class Censored(NamedTuple):
    """What each cell's interval (a, b) says of its standard normal error z.

    With λ the normal's density at an end over the interval's probability, the cell's scores are
    those of a point at the λ-weighted mean of the ends.

    Attributes:
        logs: the log probability, or the log density of a point.
        means: E z = λ_a − λ_b.
        weights: 1 − var z, the share of its information that the cell keeps.
        latents: that point.
        errors: its z.
        counts: the weight of its Jacobian: zero if one end is far, and one if they are near.
    """

    logs: Array
    means: Array
    weights: Array
    latents: Array
    errors: Array
    counts: Array

    @classmethod
    def of(cls, given: CensoredRows, fit: Regressions) -> "Censored":
        _, latents, is_outlier, block = given
        outliers = Outliers.of(is_outlier, fit.skews)
        rows = fit.rows(latents, fit.equations.indicators(latents))
        ends = jnp.stack(latent_bounds(rows.indicators, block, fit))
        is_open = jnp.isinf(ends)
        ends = jnp.where(jnp.isnan(ends), latents, jnp.clip(ends, -FARTHEST, FARTHEST))
        scales = rows.scales * outliers.weights
        a, b = stored(outliers.errors(rows.residuals) + (ends - latents) * scales)
        a, b = jnp.where(is_open[0], -NEVER, a), jnp.where(is_open[1], NEVER, b)

        is_mirrored = a < -b
        near, far = jnp.where(is_mirrored, -b, a), jnp.where(is_mirrored, -a, b)
        excess = jnp.maximum(near - TAIL, 0)  # beyond it, the interval is taken as moved inwards
        near, far = near - excess, far - excess
        mass = (jax.lax.erfc(near * 0.5**0.5) - jax.lax.erfc(far * 0.5**0.5)) / 2
        mass = stored(jnp.maximum(mass, 1e-30))
        at_near, at_far = (jnp.exp(-(e**2) / 2) / (2 * np.pi) ** 0.5 / mass for e in (near, far))
        share = at_far / (at_near + at_far + 1e-30)
        of_interval = cls(
            logs=jnp.log(mass) - excess * (TAIL + excess / 2),
            means=jnp.where(is_mirrored, -1, 1) * (at_near - at_far + excess),
            weights=jnp.clip((at_near - at_far) ** 2 - near * at_near + far * at_far, 0, 1),
            latents=jnp.where(is_mirrored, 1 - share, share),
            errors=a,
            counts=2 * (far - near) * at_near * share,
        )
        middle, is_point = (a + b) / 2, ends[0] == ends[1]
        logs = jnp.log(jnp.where(is_point, 1, ends[1] - ends[0]) * scales / (2 * np.pi) ** 0.5)
        logs += (b - a) ** 2 * (middle**2 - 1) / 24 - middle**2 / 2
        of_point: Any = logs, middle, 1, 0.5, a, 1
        cells = jax.tree.map(partial(jnp.where, b - a < NARROW), cls(*of_point), of_interval)
        return cells._replace(
            latents=ends[0] + cells.latents * (ends[1] - ends[0]),
            errors=a + cells.latents * (b - a),
        )


class Likelihood(NamedTuple):
    """The derivatives are in the chosen coefficients, the margin's slopes, and log σ."""

    logs: Float[Array, " equations"]
    gradient: Float[Array, "equations size"]
    information: Float[Array, "equations size size"]  # roughly
    shares: Float[Array, " equations"]  # of the information that the latent variables would have


def information_shares(
    state: SequentialRegressionState, rows: CensoredRows, data: SequentialRegressionData
) -> Float[Array, " equations"]:
    """Return `Likelihood.shares` alone."""
    fit = Regressions.of(state, data)

    def of_block(rows: CensoredRows) -> tuple[Array, None]:
        return matmul(
            Censored.of(rows, fit.in_block(rows.numbers)).weights, rows.block.is_real
        ), None

    return sum_each(of_block, 0 * state.residual_sds, rows)[0] / data.blocks.is_real.sum()


def likelihood(
    state: SequentialRegressionState,
    rows: CensoredRows,
    places: Int[Array, "equations size"],
    data: SequentialRegressionData,
) -> Likelihood:
    """Return the likelihood, with derivatives for the equations that have terms among `places`."""
    fit, equations, (count, size) = Regressions.of(state, data), data.equations, places.shape
    is_due = (places < len(state.coefficients)).any(1)

    def of_block(rows: CensoredRows) -> tuple[tuple[Array, ...], None]:
        own, is_real = fit.in_block(rows.numbers), rows.block.is_real
        cells = Censored(*(each * is_real for each in Censored.of(rows, own)))
        columns = equations.indicators(rows.latents), equations.values(rows.latents)
        outliers = Outliers.of(rows.is_outlier, fit.skews)
        inverse_sds = own.errors(*columns)[1] * outliers.weights
        errors = (cells.errors + outliers.shifts * outliers.weights) / inverse_sds
        offered = offered_columns(cells.latents, jnp.concatenate(columns), errors, equations)
        roots = jnp.sqrt(cells.weights + 1e-12)
        products = weighted_products(
            offered, places, roots * inverse_sds, is_due, cells.means / roots
        )
        sums = matmul(jnp.concatenate([cells.logs, cells.weights, cells.counts]), is_real)
        return (products, sums, rows_in_pieces(rows.latents, cells.counts, equations)), None

    shapes = (count, size + 1, size + 1), 3 * count, state.bends.shape
    products, sums, in_pieces = sum_each(of_block, tuple(map(jnp.zeros, shapes)), rows)[0]
    (logs, weights, counts), slopes = (
        sums.reshape(3, count, 1),
        equations.pieces.slopes(state.bends),
    )
    of_slopes = (by_equation(in_pieces / slopes**power, equations) for power in (1, 2))
    scores, diagonal = (
        jnp.pad(jnp.hstack(parts), ((0, 0), (size - 1 - len(slopes), 0)))
        for parts in zip(of_slopes, (-counts, counts), strict=True)
    )
    return Likelihood(
        logs=logs[:, 0],
        gradient=products[:, -1, :-1] + scores,
        information=products[:, :-1, :-1] + diagonal[:, None] * np.eye(size),
        shares=weights[:, 0] / data.blocks.is_real.sum(),
    )


def by_equation(array: Any, equations: Equations) -> Array:
    """Return what the margins' pieces have as equations × pieces, with zeros for the utilities."""
    return jnp.pad(array.T, ((len(equations.levels), 0), (0, 0)))

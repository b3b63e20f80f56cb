"""The step for each numeric column's spread: its residual sd σ, and the coefficients γ of its log.

With r a residual over its spread, and r − shift normal given the outliers, the log likelihood has
the gradient Σ z (r (r − shift) weight² − 1) in the terms z, and an information near 2 Z′Z.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imputax.models._blocks.forms import sum_each
from imputax.models._sequential_regression.bends import PIECES
from imputax.models._sequential_regression.equations import SPREAD_LIMIT, Equations
from imputax.models._sequential_regression.model import SPREAD_SDS, SequentialRegressionPrior

from ..._blocks.hamiltonian import hamiltonian_step
from ..._core.arrays import matmul, pick
from ..rows.row_steps import Outliers
from ..sample import Sample
from ..state import SequentialRegressionState
from .mean_steps import draw_normal

JOINT = PIECES  # how many of log σ and γ move in a sweep; equal sizes share compiled code


def draws(state: SequentialRegressionState) -> list[tuple[int, ...]]:
    """Return the shapes of the uniforms that `draw_spreads` takes."""
    terms, numeric = state.spread_coefficients.shape
    return [(2, terms, numeric), (numeric, 2 + min(1 + terms, JOINT))]


def draw_spreads(
    uniforms: Sequence[Array],
    state: SequentialRegressionState,
    sample: Sample,
    equations: Equations,
    prior: SequentialRegressionPrior,
) -> tuple[SequentialRegressionState, Sample]:
    """Draw which normal each γ comes from, and move log σ with the γ whose priors are widest."""
    (for_normals, ranks), for_move = uniforms
    utilities, normals = len(equations.levels), _draw_normals(for_normals, state)
    sds = pick(jnp.array(SPREAD_SDS.tolist()), normals)

    # Log σ is the coefficient of a first term, which is one.
    before = jnp.vstack([jnp.log(state.residual_sds[utilities:]), state.spread_coefficients]).T
    widths = jnp.vstack(
        [equations.has_free_variance[utilities:], sds * ranks**2 * equations._spread_allowed]
    )
    widths, chosen = jax.lax.top_k(widths.T.astype(jnp.float32), for_move.shape[1] - 2)
    selection = 1.0 * ((chosen[..., None] == np.arange(before.shape[1])) & (widths > 0)[..., None])
    precisions, is_first = jnp.pad(sds.T**-2, ((0, 0), (1, 0))), np.arange(before.shape[1]) == 0

    terms = equations._spread_terms(*jnp.split(sample.columns, [utilities], -2))
    terms = jnp.pad(terms, ((0, 0), (1, 0), (0, 0)), constant_values=1)
    terms *= sample.is_counted.any(1, keepdims=True)
    is_counted = sample.is_counted[:, utilities:]
    skews = state.skews[:, None].astype(jnp.float32)

    def log_spreads(new: Array, terms: Array) -> tuple[Array, Array]:
        """Return them, and whether each lies within its limits."""
        logs = matmul(new * ~is_first, terms)
        return new[:, :1].astype(logs.dtype) + jnp.clip(logs, -SPREAD_LIMIT, SPREAD_LIMIT), jnp.abs(
            logs
        ) < SPREAD_LIMIT

    old_logs = log_spreads(before, terms)[0]
    residuals = sample.residuals[:, utilities:] * jnp.exp(old_logs) * is_counted
    blocks = terms, residuals, sample.is_outlier[:, utilities:], is_counted

    def moved(change: Array) -> Float[Array, "numeric terms"]:
        return before + (change[..., None] * selection).sum(1)

    def density(change: Array) -> tuple[Array, Array]:
        new = moved(change)

        def of_block(block: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            terms, residuals, is_outlier, is_counted = block
            (logs, is_within), outliers = log_spreads(new, terms), Outliers.of(is_outlier, skews)
            errors = outliers.errors(residuals * jnp.exp(-logs))
            scores = (errors * (errors + outliers.weights * outliers.shifts) - 1) * is_counted
            sums = matmul(jnp.concatenate([(-logs - errors**2 / 2) * is_counted, scores]), terms[0])
            log_likelihood, of_sd = jnp.split(sums, 2)
            gradient = jnp.where(is_first, of_sd[:, None], matmul(scores * is_within, terms.T))
            return (log_likelihood, gradient), None

        # The half-normal prior of σ gives log σ a density that is not normal.
        halves = jnp.exp(2 * new[:, :1]) / (2 * prior.residual_scale**2)
        log_prior = jnp.where(is_first, new - halves, -precisions * new**2 / 2).sum(1)
        slopes = jnp.where(is_first, 1 - 2 * halves, -precisions * new)
        log_density, gradient = sum_each(of_block, (log_prior, slopes), blocks)[0]
        return log_density, (selection * gradient[:, None]).sum(2)

    products = jnp.einsum("bar,bcr->ac", terms, terms, precision="highest")
    diagonal = 2 + (selection * precisions[:, None]).sum(2, keepdims=True)
    is_pair = (widths > 0)[..., None] & (widths > 0)[:, None]
    shares = is_counted.sum((0, 2))[:, None, None] / products[0, 0]
    information = 2 * shares * pick(products, chosen[..., None], chosen[:, None]) * is_pair
    new = moved(
        hamiltonian_step(for_move, density, information + diagonal * np.eye(chosen.shape[1]))
    )

    factors = jnp.exp(
        jnp.pad(log_spreads(new, terms)[0] - old_logs, ((0, 0), (utilities, 0), (0, 0)))
    )
    state = state._replace(
        residual_sds=jnp.concatenate([state.residual_sds[:utilities], jnp.exp(new[:, 0])]),
        spread_normals=normals,
        spread_coefficients=new[:, 1:].T,
    )
    return state, sample.with_wider_spreads(factors)


def _draw_normals(
    uniforms: Float[Array, "terms numeric"], state: SequentialRegressionState
) -> Array:
    """Draw each γ's normal k, with P(k) ∝ weight_k N(γ; 0, s_k²)."""
    halves, sds = state.spread_coefficients**2 / 2, SPREAD_SDS[:, None, None]
    odds = (
        state.spread_weights[0, :, None, None] / sds * jnp.exp(halves * (sds[-1] ** -2 - sds**-2))
    )
    return draw_normal(uniforms, odds).astype(state.spread_normals.dtype)

"""A linear mixed model's variances on the outcome's scale, and its degrees of freedom by level.

statsmodels' `MixedLM` holds the random effects' variances and covariances as ratios to the
residual variance, both in `params` and in `cov_params()`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np


def mixed_estimates(fit: Any) -> np.ndarray:
    """Return the fixed effects, then the variances and covariances, as the summary shows them."""
    covariances = np.asarray(fit.cov_re)[np.tril_indices(fit.k_re)]
    return np.r_[fit.fe_params, covariances, fit.vcomp]


def mixed_covariance(fit: Any) -> np.ndarray:
    """Return the covariance of `mixed_estimates`, by the delta method.

    Each variance is τ = γσ², with γ its ratio. The residual variance σ² is profiled out of the
    likelihood, so it moves with γ, and given γ it has the variance 2σ⁴/n. The summary instead
    multiplies γ's standard error by σ, which does not have the units of a variance.

    Where a variance is zero, or a correlation is ±1, the likelihood has no peak and its Hessian may
    be indefinite. The expected information then serves, as it always does in lme4.
    """
    model = fit.model
    ratios = np.asarray(fit.params)[fit.k_fe :]
    profile = np.asarray(fit.cov_params())
    is_free = np.diag(profile) != 0
    if not _is_positive_definite(profile[np.ix_(is_free, is_free)]):
        from scipy.linalg import block_diag

        return block_diag(_fixed_covariance(fit), component_covariance(fit)[:-1, :-1])
    random = slice(fit.k_fe, None)
    jacobian = np.eye(len(profile))
    jacobian[random, random] *= fit.scale
    jacobian[random, random] += np.outer(ratios, _residual_variance_slopes(fit))
    covariance = jacobian @ profile @ jacobian.T
    rows = model.n_totobs - (fit.k_fe if model.reml else 0)
    covariance[random, random] += np.outer(ratios, ratios) * 2 * fit.scale**2 / rows
    return covariance


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _fixed_covariance(fit: Any) -> np.ndarray:
    """Return (Σ X′V⁻¹X)⁻¹, in which σ² V⁻¹ = I − Z (σ² I + G Z′Z)⁻¹ G Z′."""
    information = np.zeros((fit.k_fe,) * 2)
    for fixed, (design, _, effects, solved) in zip(fit.model.exog_li, _groups(fit), strict=True):
        crossed = design.T @ fixed
        information += fixed.T @ fixed - crossed.T @ solved @ effects @ crossed
    return fit.scale * np.linalg.inv(information)


def component_covariance(fit: Any) -> np.ndarray:
    """Return the covariance of the variances and covariances, and last of the residual variance.

    It inverts the expected information, ½ Σ tr(V⁻¹ V_j V⁻¹ V_k) over the groups, which serves even
    where a variance is estimated as zero. That needs only Z′Z, since V⁻¹ Z = Z (σ² I + G Z′Z)⁻¹.
    """
    values = mixed_estimates(fit)[fit.k_fe :]
    information = np.zeros((len(values) + 1,) * 2)
    for design, derivatives, _, solved in _groups(fit):
        (rows, size), gram = design.shape, design.T @ design
        products = gram @ solved @ derivatives
        with_residual = np.einsum("jab,ab->j", derivatives, solved.T @ gram @ solved)
        information[:-1, :-1] += np.einsum("jab,kba->jk", products, products)
        information[-1, :-1] += with_residual
        information[:-1, -1] += with_residual
        information[-1, -1] += (rows - size) / fit.scale**2 + (solved * solved.T).sum()
    is_variance = np.r_[np.equal(*np.tril_indices(fit.k_re)), np.ones(fit.k_vc + 1, bool)]
    is_free = is_variance | np.append(values != 0, True)  # a covariance of exactly zero was fixed
    free, covariance = np.ix_(is_free, is_free), np.zeros_like(information)
    units = np.sqrt(np.outer(*[np.diag(information[free])] * 2))  # they differ by powers of ten
    covariance[free] = 2 * np.linalg.pinv(information[free] / units) / units
    return covariance


def _groups(fit: Any) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield, for each group with V = Z G Z′ + σ² I: Z, G's derivatives, G and (σ² I + G Z′Z)⁻¹."""
    pairs = [*zip(*np.tril_indices(fit.k_re), strict=True)]
    values = mixed_estimates(fit)[fit.k_fe :]
    for blocks in zip(*random_designs(fit.model), strict=True):
        design = np.hstack(blocks)
        size = design.shape[1]
        owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        derivatives = np.zeros((len(values), size, size))
        for j, (first, second) in enumerate(pairs):
            derivatives[j, first, second] = derivatives[j, second, first] = 1
        for j in range(fit.k_vc):
            derivatives[len(pairs) + j] = np.diag(owner == fit.k_re + j)
        effects = np.tensordot(values, derivatives, 1)
        solved = np.linalg.inv(fit.scale * np.eye(size) + effects @ design.T @ design)
        yield design, derivatives, effects, solved


def _residual_variance_slopes(fit: Any) -> np.ndarray:
    """Return the derivative of the profiled σ² with respect to each ratio."""
    from scipy.optimize import approx_fprime
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    def residual_variance(ratios: np.ndarray) -> float:
        point = MixedLMParams.from_packed(ratios, fit.k_fe, fit.k_re, False, False)
        return fit.model.get_scale(np.asarray(fit.fe_params), point.cov_re, point.vcomp)

    ratios = np.asarray(fit.params)[fit.k_fe :]
    errors = np.sqrt(np.abs(np.diag(fit.cov_params())[fit.k_fe :]))
    with np.errstate(divide="ignore"):  # a variance of exactly zero is inverted
        return approx_fprime(ratios, residual_variance, np.where(errors > 0, 1e-5 * errors, 1e-8))


def mixed_dof(fit: Any) -> np.ndarray:
    """Return each term's degrees of freedom by the between-within rule.

    A fixed effect that a random effect can absorb, such as a property of the group or a slope that
    is also random, has that effect's number of units less the number of such terms (Raudenbush and
    Bryk, 2002). The others have the rows that remain within units (Pinheiro and Bates, 2000). A
    variance has its number of units less one.
    """
    model = fit.model
    dof = np.full(fit.k_fe, np.inf)
    unit_counts = []
    for blocks in random_designs(model):
        units, absorbed = _absorbed(blocks, model.exog_li)
        unit_counts.append(units)
        dof[absorbed] = np.minimum(dof[absorbed], units - absorbed.sum())
    within = np.isinf(dof)
    dof[within] = model.n_totobs - max(unit_counts) - within.sum()
    covariances = [model.n_groups - 1] * fit.k_re2
    components = [units - 1 for units in unit_counts[fit.k_re :]]
    return np.maximum(np.r_[dof, covariances, components], 1)


def random_designs(model: Any) -> Iterator[list[np.ndarray]]:
    """Yield the design of each random effect and variance component, as a block for each group."""
    for column in range(model.k_re):
        yield [block[:, [column]] for block in model.exog_re_li]
    for blocks in model.exog_vc.mats:
        yield [block.toarray() if hasattr(block, "toarray") else block for block in blocks]


def _absorbed(random: list[np.ndarray], fixed: list[np.ndarray]) -> tuple[int, np.ndarray]:
    """Return the rank of a random design, and a mask of the fixed columns that lie in its span."""
    units = 0
    unexplained = total = np.zeros(fixed[0].shape[1])
    for basis, columns in zip(random, fixed, strict=True):
        coefficients, _, rank, _ = np.linalg.lstsq(basis, columns, rcond=None)
        units += int(rank)
        unexplained = unexplained + np.sum((columns - basis @ coefficients) ** 2, axis=0)
        total = total + np.sum(columns**2, axis=0)
    return units, unexplained <= 1e-20 * total

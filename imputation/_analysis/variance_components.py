"""Pooling a linear mixed model's variances and intraclass correlations.

Rubin's rules need estimates that are nearly normal. A random effect's variance v is pooled as
log(v + c), where c is the residual variance over a unit's size: v + c is the variance of a unit's
mean, whose estimate is a scaled chi-square even if v is zero. A correlation is pooled as Fisher's
(1925) z, which is the logarithm of the same ratio. Covariances are pooled as they are.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError
from .estimates import UnreadableResult, is_a, unwrapped
from .per_table import read
from .reading.mixed_models import component_covariance, mixed_dof, mixed_estimates, random_designs
from .rubin import combine
from .synthetic import Nests

VARIANCE, COVARIANCE, CORRELATION = range(3)


def read_components(fit: Any) -> pd.DataFrame:
    """Return a row for each component: its `value`, `variance`, `dof`, `kind` and `shift` c."""
    if not is_a(unwrapped(fit), "MixedLMResults"):
        raise UnreadableResult(
            "variance_components needs a function that returns a fitted statsmodels MixedLM, such "
            f"as smf.mixedlm(formula, table, groups=...).fit(), not a {type(fit).__name__}"
        )
    names, fit = [*read(fit).terms[fit.k_fe :], "Residual Var"], unwrapped(fit)
    values = np.append(mixed_estimates(fit)[fit.k_fe :], fit.scale)
    rows, columns = np.tril_indices(fit.k_re)
    is_variance = np.r_[rows == columns, np.ones(fit.k_vc + 1, bool)]
    designs = [*map(RandomDesign.of, random_designs(fit.model))]
    dof = mixed_dof(fit)[fit.k_fe :]
    dof = np.append(dof, max(fit.nobs - dof.max() - fit.k_fe, 1))
    covariance = component_covariance(fit)

    shifts = np.zeros(len(values))
    effects = np.flatnonzero(is_variance)[:-1]
    shifts[effects] = [fit.scale / design.size for design in designs]
    kinds = np.where(is_variance, VARIANCE, COVARIANCE)
    found = dict(zip(names, np.c_[values, np.diag(covariance), dof, kinds, shifts], strict=True))

    intercepts = {j: each for j, each in zip(effects, designs, strict=True) if each.is_intercept}
    in_total = np.isin(np.arange(len(values)), [*intercepts, len(values) - 1])
    total = values[in_total].sum()
    for j, design in intercepts.items():
        share = values[j] / total
        gradient = ((np.arange(len(values)) == j) - share * in_total) / total
        name = "icc" if len(intercepts) == 1 else f"icc[{names[j].removesuffix(' Var')}]"
        shift = 1 / max(design.size - 1, 1)
        found[name] = [share, gradient @ covariance @ gradient, dof[j], CORRELATION, shift]
    return pd.DataFrame(found, ["value", "variance", "dof", "kind", "shift"]).T


class RandomDesign(NamedTuple):
    """The facts about a random effect that decide on which scale its variance is pooled."""

    size: float  # a unit's mean Σ z², which for an intercept is its number of rows
    is_intercept: bool

    @classmethod
    def of(cls, blocks: list[np.ndarray]) -> "RandomDesign":
        squares = np.concatenate([(block**2).sum(0) for block in blocks])
        indicators = (
            np.isin(block, (0, 1)).all() and (block.sum(1) == 1).all() for block in blocks
        )
        return cls(float(squares[squares > 0].mean()), all(indicators))


def pool_components(
    tables: Iterable[pd.DataFrame], confidence: float, nests: Nests = None
) -> pd.DataFrame:
    """Pool what `read_components` gave for each table, and return it in the original units."""
    from scipy import stats  # slow to import

    first, *others = tables
    if not all(other.index.equals(first.index) for other in others):
        raise DataError("the mixed model's random effects differ from table to table")
    values, variances, dofs, _, shifts = np.array([first, *others]).transpose(2, 0, 1)
    is_plain, is_correlation = (first.kind.to_numpy() == k for k in (COVARIANCE, CORRELATION))
    shift = shifts.mean(0)

    def slope(value: np.ndarray) -> np.ndarray:
        """Return the derivative of the pooling scale."""
        return np.where(is_plain, 1, 1 / (value + shift) + is_correlation / rest(value))

    def rest(value: np.ndarray) -> np.ndarray:
        return 1 - is_correlation * value

    def restored(pooled: pd.Series) -> np.ndarray:
        ratio = np.exp(np.where(is_plain, 0, pooled))
        value = np.maximum(ratio - shift, 0) / (1 + is_correlation * ratio)
        return np.where(is_plain, pooled, value)

    with np.errstate(invalid="ignore", divide="ignore"):  # for the covariances, which are not used
        scaled = np.where(is_plain, values, np.log((values + shift) / rest(values)))
        errors = variances * slope(values) ** 2
        pooled = combine(
            pd.DataFrame(scaled, columns=first.index), errors, dofs.min(0), confidence, nests
        )
        for name in ("estimate", "conf_low", "conf_high"):
            pooled[name] = restored(pooled[name])
        pooled["std_error"] /= slope(pooled["estimate"].to_numpy())
    pooled["statistic"] = (pooled["estimate"] / pooled["std_error"]).fillna(0)
    pooled["p_value"] = 2 * stats.t.sf(pooled["statistic"].abs(), pooled["df"])
    return pooled

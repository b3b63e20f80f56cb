"""Posterior draws of the arms' means by visit, and of the covariance that the arms share.

The model is the MMRM's: a patient's outcomes are multivariate normal, and each visit has its own
effects of the arm and of the covariates. There is one draw for each completed table, given that
table, so a table and its draw together come from the posterior given the observed cells.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._core.errors import DataError
from .._core.series import as_floats, holds_numbers
from .trial import Visits

FLAT = 1e-6  # a prior precision that only keeps collinear covariates apart
WEAK = 0.25  # that of a latent effect, which keeps it finite if an arm has one level at a visit
SWEEPS = 200  # of the latent values


class VisitMeans(NamedTuple):
    """One draw for each table.

    Attributes:
        arms: tables × arms × visits, each arm's mean less the first arm's.
        covariance: tables × visits × visits.
    """

    arms: np.ndarray
    covariance: np.ndarray


def design_of(
    tables: Sequence[pd.DataFrame],
    visits: Visits,
    arms: np.ndarray,
    covariates: Mapping[Hashable, bool],
    are_named: bool,
) -> tuple[np.ndarray, list[Hashable]]:
    """Return tables × patients × terms: one, the later arms' indicators, and the covariates.

    `covariates` says whether each is nominal. One that gives the arm away, as the centre does if
    whole centres were randomised, is left out, or refused if they `are_named`. The names of those
    that are used come second.
    """
    (count, width), rank = visits.rows.shape, np.linalg.matrix_rank
    indicators = arms[:, None] == np.arange(1, arms.max() + 1)
    firsts = pd.concat([table.iloc[visits.rows[:, 0]][list(covariates)] for table in tables])
    terms, used = np.ones((len(tables), count, 1)), list[Hashable]()
    for name, is_nominal in covariates.items():
        wider = np.dstack([terms, _terms(firsts[name], is_nominal).reshape(len(tables), count, -1)])
        if rank(np.hstack([wider[0], indicators])) - rank(wider[0]) == indicators.shape[1]:
            terms, used = wider, [*used, name]
        elif are_named:
            raise DataError(f"the covariate {name!r} gives the arm away, so cannot be adjusted for")
    design = np.dstack([terms[..., :1], np.tile(indicators, (len(tables), 1, 1)), terms[..., 1:]])
    if count - rank(design[0]) < width + 2:
        raise DataError(
            f"{count:,} patients are too few for the means and covariance of {width:,} visits"
            + "; name fewer covariates" * bool(used)
        )
    return design, used


def _terms(cells: pd.Series, is_nominal: bool) -> np.ndarray:
    if holds_numbers(cells) and not is_nominal:
        values = as_floats(cells)[:, None]
        return (values - values.mean()) / (values.std() or 1)
    codes = pd.factorize(cells)[0]
    return codes[:, None] == np.arange(1, codes.max() + 1)


def draw_for_amounts(
    design: np.ndarray, arm_count: int, amounts: np.ndarray, rng: np.random.Generator
) -> VisitMeans:
    """Draw under Jeffreys' prior, given amounts that are tables × patients × visits."""
    freedom = design.shape[1] - np.linalg.matrix_rank(design[0])
    centred = amounts - amounts.mean(1, keepdims=True)
    effects, covariance = _Regression(design, FLAT, freedom, 0).draw(centred, rng)
    return VisitMeans(_of_arms(effects, arm_count), covariance)


def draw_for_levels(
    design: np.ndarray, arm_count: int, codes: np.ndarray, rng: np.random.Generator
) -> tuple[VisitMeans, np.ndarray, np.ndarray]:
    """Draw under a multivariate probit, given levels that are tables × patients × visits.

    Return also the latent values, and the cut points between the levels. Those are the normal
    scores of the levels' shares, and the same at every visit. Two levels leave the latent scale
    open, so then the cut is zero and the errors' variance is one.
    """
    (_, count, width), shares = codes.shape, np.bincount(codes.ravel()) / codes.size
    is_binary = len(shares) == 2
    cuts = np.zeros(1) if is_binary else ndtri(shares.cumsum()[:-1])
    ends = np.r_[-np.inf, cuts, np.inf][[codes, codes + 1]]
    latents = _truncated(np.zeros(codes.shape), 1.0, ends, rng)
    regression = _Regression(design, WEAK, count + width + 1, 1)
    for _ in range(SWEEPS):
        effects, covariance = regression.draw(latents, rng)
        if is_binary:
            sds = np.sqrt(np.einsum("tvv->tv", covariance))[:, None]
            latents, effects, covariance = latents / sds, effects / sds, covariance / sds / sds.mT
        means, precision = design @ effects, np.linalg.inv(covariance)
        for visit in range(width):
            own = precision[:, visit, visit, None]
            pull = ((latents - means) @ precision[..., visit, None])[..., 0] / own
            centres = latents[..., visit] - pull
            latents[..., visit] = _truncated(centres, own**-0.5, ends[..., visit], rng)
    # A visit at which all have one level, as at a trial's entry, says nothing of the arms.
    varies = np.ptp(codes, axis=1)[:, None] > 0
    drawn = VisitMeans(_of_arms(effects, arm_count) * varies, covariance * varies * varies.mT)
    return drawn, latents, cuts


class _Regression:
    """The conjugate multivariate regression of each table's outcomes on its design."""

    def __init__(self, design: np.ndarray, ridge: float, freedom: int, scale: float) -> None:
        self._design, self._ridge, self._freedom, self._scale = design, ridge, freedom, scale
        precision = design.mT @ design + ridge * np.eye(design.shape[2])
        self._root = np.linalg.inv(np.linalg.cholesky(precision)).mT

    def draw(self, outcomes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return effects, which are tables × terms × visits, and the errors' covariance."""
        count, _, width = outcomes.shape
        fitted = self._root @ (self._root.mT @ (self._design.mT @ outcomes))
        errors = outcomes - self._design @ fitted
        squares = errors.mT @ errors + self._ridge * fitted.mT @ fitted
        # Not Cholesky's root, since a change from baseline has no variance at the baseline.
        variances, axes = np.linalg.eigh(squares + self._scale * np.eye(width))
        diagonal = np.sqrt(rng.chisquare(self._freedom - np.arange(width), (count, 1, width)))
        bartlett = np.tril(rng.normal(size=squares.shape), -1) + diagonal * np.eye(width)
        root = (axes * np.sqrt(variances.clip(0))[:, None]) @ np.linalg.inv(bartlett).mT
        return fitted + self._root @ rng.normal(size=fitted.shape) @ root.mT, root @ root.mT


def _of_arms(effects: np.ndarray, arm_count: int) -> np.ndarray:
    return effects[:, :arm_count] * (np.arange(arm_count) > 0)[:, None]


def _truncated(
    means: np.ndarray, sds: np.ndarray | float, ends: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw normals between their ends, each from the tail in which that is precise."""
    standard = (ends - means) / sds
    signs = np.where(standard[0] > 0, -1, 1)
    first, last = ndtr(signs * standard)
    shares = (first + rng.random(means.shape) * (last - first)).clip(1e-300, 1 - 1e-16)
    return np.clip(means + sds * signs * ndtri(shares), *ends)

"""A linear mixed model's degrees of freedom, by the level of each term."""

from collections.abc import Iterator
from typing import Any

import numpy as np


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
    for blocks in _random_designs(model):
        units, absorbed = _absorbed(blocks, model.exog_li)
        unit_counts.append(units)
        dof[absorbed] = np.minimum(dof[absorbed], units - absorbed.sum())
    within = np.isinf(dof)
    dof[within] = model.n_totobs - max(unit_counts) - within.sum()
    covariances = [model.n_groups - 1] * fit.k_re2
    components = [units - 1 for units in unit_counts[fit.k_re :]]
    return np.maximum(np.r_[dof, covariances, components], 1)


def _random_designs(model: Any) -> Iterator[list[np.ndarray]]:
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

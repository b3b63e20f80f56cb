"""The small regressions that are fitted in NumPy, to guide choices and to analyse tables."""

from collections.abc import Callable

import numpy as np
from scipy import special

MOST_HALVINGS = 30


def ridge_solve(design: np.ndarray, moments: np.ndarray, penalty: float) -> np.ndarray:
    """Return (XᵀX + penalty · I)⁻¹ `moments`, which for `moments` = Xᵀy are the ridge slopes."""
    return np.linalg.solve(design.T @ design + penalty * np.eye(design.shape[1]), moments)


def maximise(
    objective: Callable[[np.ndarray], float],
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    most_steps: int,
    tolerance: float = 1e-12,
) -> np.ndarray:
    """Maximise a concave function by Newton's method, halving any step that does not raise it.

    Args:
        objective: the function, which is −∞ or NaN at a point that is not allowed.
        derivatives: its gradient, and its information: the negative of its Hessian.
        start: a point that is allowed.
        most_steps: after which the point reached is returned.
        tolerance: the squared length of a step, in standard errors, that is not worth taking.
    """
    point, value = start, objective(start)
    for _ in range(most_steps):
        gradient, information = derivatives(point)
        step = np.linalg.solve(information, gradient)
        if not gradient @ step > tolerance:
            break
        for size in 0.5 ** np.arange(MOST_HALVINGS):
            if (reached := objective(point + size * step)) > value:
                point, value = point + size * step, reached
                break
        else:
            break
    return point


def logistic_chances(
    design: np.ndarray, outcomes: np.ndarray, penalty: float, most_steps: int
) -> np.ndarray:
    """Return the fitted chances of Boolean outcomes, by a logistic ridge regression."""

    def objective(slopes: np.ndarray) -> float:
        logits = design @ slopes
        likelihood = special.log_expit(np.where(outcomes, logits, -logits)).sum()
        return likelihood - penalty * slopes @ slopes / 2

    def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.expit(design @ slopes)
        information = (design.T * chances * (1 - chances)) @ design + penalty * np.eye(len(slopes))
        return design.T @ (outcomes - chances) - penalty * slopes, information

    start = np.zeros(design.shape[1])
    return special.expit(design @ maximise(objective, derivatives, start, most_steps))

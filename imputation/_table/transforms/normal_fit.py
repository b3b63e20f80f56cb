"""A quick multivariate normal fit to a table with gaps, by EM, to guide choices before sampling."""

from typing import NamedTuple

import numpy as np

RIDGE = 1e-5  # keeps the covariance invertible when columns are exactly collinear


class NormalFit(NamedTuple):
    """A mean and covariance, and each cell's normal given the other observed cells of its row."""

    centre: np.ndarray
    covariance: np.ndarray
    means: np.ndarray  # rows × columns
    sds: np.ndarray


def fit_normal(values: np.ndarray, steps: int, start: NormalFit | None = None) -> NormalFit:
    """Take some EM steps on rows × columns of about unit variance, with NaN for the gaps."""
    (rows, width), gaps = values.shape, np.isnan(values)
    most = max(gaps.sum(1).max(), min(width, 1))
    missing = np.argsort(~gaps, 1, kind="stable")[:, :most]
    missing = np.where(np.take_along_axis(gaps, missing, 1), missing, width + np.arange(most))
    cells = (missing[..., None] * (width + most) + missing[:, None]).ravel()
    centre, covariance = start[:2] if start else _pairwise_moments(values)
    for step in range(steps + 1):
        # Columns of independent noise fill up each row's list of gaps.
        precision = np.eye(width + most)
        precision[:width, :width] = np.linalg.inv(covariance + RIDGE * np.eye(width))
        conditional = np.linalg.inv(precision.ravel()[cells].reshape(rows, most, most))
        centred = np.pad(np.nan_to_num(values - centre), ((0, 0), (0, most)))
        pull = np.take_along_axis(centred @ precision, missing, 1)
        np.put_along_axis(centred, missing, -(conditional @ pull[..., None])[..., 0], 1)
        if step < steps:
            spread = np.bincount(cells, conditional.ravel(), precision.size).reshape(
                precision.shape
            )
            shift = centred.mean(0)
            moments = (centred.T @ centred + spread) / rows - np.outer(shift, shift)
            centre, covariance = centre + shift[:width], moments[:width, :width]

    links = precision[missing]
    observed = np.diag(precision) - (links * (conditional @ links)).sum(1)
    variances = 1 / np.maximum(observed, 1e-6)
    means = centred - variances * (centred @ precision) * np.pad(~gaps, ((0, 0), (0, most)))
    np.put_along_axis(variances, missing, np.einsum("rii->ri", conditional), 1)
    return NormalFit(centre, covariance, centre + means[:, :width], np.sqrt(variances[:, :width]))


def _pairwise_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed means, and a positive definite covariance from the observed pairs."""
    seen = (~np.isnan(values)).astype(float)
    centre = np.nan_to_num(values).sum(0) / np.maximum(seen.sum(0), 1)
    centred = np.nan_to_num(values - centre)
    squares = centred.T**2 @ seen
    correlations = centred.T @ centred / np.sqrt(squares * squares.T + 1e-12)
    variances, axes = np.linalg.eigh(correlations)
    sds = np.sqrt(np.diag(squares) / np.maximum(seen.sum(0), 1))
    return centre, (axes * np.maximum(variances, 0.01)) @ axes.T * np.outer(sds, sds)

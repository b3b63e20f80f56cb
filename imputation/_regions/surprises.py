"""How implausible each cell of a faulty row is, going by the rows that break no rule."""

from collections.abc import Sequence

import numpy as np

from .._table.columns import Column
from .._table.encoding import Encoding
from .._table.transforms.normal_fit import fit_normal

LEAST_ROWS, MOST_ROWS = 5, 2000  # that are learned from
NOISE = 0.02  # added to each variance, so that no exact relation hides which cell broke it


def surprises(table: Encoding, columns: Sequence[Column], rows: np.ndarray) -> np.ndarray:
    """Return rows × columns: about minus the log probability of each observed cell.

    An amount is judged by a normal regression on its row's other amounts, and a level by its share.
    """
    origin, scores = table.origin, np.zeros((len(rows), len(columns)))
    sound = np.delete(np.arange(len(origin.data)), rows if origin is table else [])
    if len(sound) < LEAST_ROWS:
        return scores
    sound = sound[:: -(-len(sound) // MOST_ROWS)]
    squares = _squared_residuals(origin.values[sound], table.values[rows])
    for score, column in zip(scores.T, columns, strict=True):
        if column in table.numeric:
            score += squares[:, table.numeric.index(column)] / 2
        if column in table.categorical:
            place = table.categorical.index(column)
            codes = origin.codes[sound, place]
            counts = np.bincount(codes[codes >= 0], minlength=table.levels[place]) + 1
            score -= np.log(counts / counts.sum())[table.codes[rows, place]]
    return scores


def _squared_residuals(sound: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Return each faulty row's squared standardised residuals, with zero for a gap."""
    if not sound.size:
        return np.zeros(faulty.shape)
    known = np.ma.masked_invalid(sound)
    centres, spreads = known.mean(0).filled(0), np.maximum(known.std(0).filled(1), 1e-9)
    fit, faulty = fit_normal((sound - centres) / spreads, 3), (faulty - centres) / spreads
    fit = fit._replace(covariance=fit.covariance + NOISE * np.eye(len(centres)))
    given_the_rest = fit_normal(faulty, 0, fit)
    return np.nan_to_num((faulty - given_the_rest.means) / given_the_rest.sds) ** 2

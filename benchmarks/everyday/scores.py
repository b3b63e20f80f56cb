"""How near imputed tables come to the table before blanking: in estimates, and cell by cell."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import stats

from benchmarks.everyday.tables import PublicTable

BOOTSTRAPS = 200
LEAST_LEVEL_ROWS = 25  # for a level to have its own estimates
UPPER_TAIL = 0.85
WILD = 0.25  # of a column's range, beyond its ends


class Estimates:
    """Three families of estimates: margins, correlations, and one regression's coefficients."""

    def __init__(self, table: PublicTable, complete: pd.DataFrame) -> None:
        numbers = complete.select_dtypes("number")
        self.means, self.sds = numbers.mean(), numbers.std()
        self.tails = ((numbers.quantile(UPPER_TAIL) - self.means) / self.sds).to_numpy()
        self.levels = [
            (name, level)
            for name in complete.columns.drop(numbers.columns)
            for level, rows in complete[name].value_counts().iloc[1:].items()
            if rows >= LEAST_LEVEL_ROWS
        ]
        self.roles = numbers.columns.get_indexer([table.outcome, *table.drivers])

    def coded(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the standardised numbers, and then the levels' indicators."""
        numbers = (rows[self.means.index].astype(float) - self.means) / self.sds
        return np.column_stack([numbers, *(rows[name] == level for name, level in self.levels)])

    def resampled(self, coded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return coded[rng.choice(len(coded), len(coded))]

    def of(self, coded: np.ndarray) -> list[np.ndarray]:
        outcome, first, second = self.roles
        partner = np.setdiff1d(np.arange(coded.shape[1]), self.roles)[0]
        extra = [coded[:, first] ** 2, coded[:, second] * coded[:, partner]]
        terms = np.column_stack([np.delete(coded, outcome, 1), *extra])
        in_tails = coded[:, : len(self.tails)] > self.tails + 1e-9
        return [
            np.append(coded.mean(0), in_tails.mean(0)),
            np.corrcoef(coded.T)[np.tril_indices(coded.shape[1], -1)],
            np.linalg.lstsq(terms - terms.mean(0), coded[:, outcome])[0],
        ]


def estimate_scores(
    estimates: Estimates, complete: pd.DataFrame, imputed: Sequence[pd.DataFrame]
) -> dict[str, float]:
    """Return the pooled estimates' distance from those before blanking, in bootstrap standard
    errors, and how often the 95% interval from the variance between tables covers them.
    """
    coded, m, rng = estimates.coded(complete), len(imputed), np.random.default_rng(0)
    samples = (estimates.resampled(coded, rng) for _ in range(BOOTSTRAPS))
    by_sample = zip(*map(estimates.of, samples), strict=True)
    by_table = zip(*(estimates.of(estimates.coded(each)) for each in imputed), strict=True)
    squared_shifts, coverages = [], []
    for before, bootstrapped, drawn in zip(estimates.of(coded), by_sample, by_table, strict=True):
        errors, between = np.nanstd(bootstrapped, 0), np.std(drawn, 0, ddof=1)
        depends_on_gaps = np.minimum(errors, between) > 1e-9
        shifts = (np.mean(drawn, 0) - before)[depends_on_gaps]
        half_widths = stats.t.isf(0.025, m - 1) * np.sqrt(1 + 1 / m) * between[depends_on_gaps]
        squared_shifts.append(np.mean(np.square(shifts / errors[depends_on_gaps])))
        coverages.append(np.mean(np.abs(shifts) <= half_widths))
    return {"distance": np.mean(squared_shifts) ** 0.5, "coverage": np.mean(coverages)}


def cell_scores(
    complete: pd.DataFrame, blanked: pd.DataFrame, imputed: Sequence[pd.DataFrame]
) -> dict[str, float]:
    """Return the draws' energy score over that of drawing from each column's observed values, and
    the share of imputed numbers that lie far outside their column's range.
    """
    rng, ratios, is_wild = np.random.default_rng(0), [], []
    for name, column in blanked.loc[:, blanked.isna().any()].items():
        gaps, observed = column.isna().to_numpy(), column.dropna().to_numpy()
        draws = np.stack([each[name].to_numpy()[gaps] for each in imputed])
        unconditional = rng.choice(observed, (50, gaps.sum()))
        arrays = [complete[name].to_numpy()[gaps], draws, unconditional]
        if is_numeric_dtype(column):
            low, high = complete[name].min(), complete[name].max()
            is_wild += [*(np.abs(draws - (low + high) / 2) > (0.5 + WILD) * (high - low)).flat]
            arrays = [_mid_ranks(np.sort(observed), each) for each in arrays]
        truth, draws, unconditional = arrays
        ratios.append(_energy_score(truth, draws) / _energy_score(truth, unconditional))
    return {"score": np.mean(ratios), "wild": np.mean(is_wild)}


def _mid_ranks(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2


def _energy_score(truth: np.ndarray, draws: np.ndarray) -> float:
    """Return E d(X, y) − E d(X, X′) / 2: the CRPS for ranks, and the Brier score for labels."""

    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return np.mean(np.abs(first - second) if truth.dtype.kind == "f" else first != second)

    first, second = np.triu_indices(len(draws), 1)
    return distance(draws, truth) - distance(draws[first], draws[second]) / 2

"""What is chosen for a table whose rows repeat within units: its waves, and the scales of time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..._table.encoding import Encoding

MOST_WAVES, LEAST_WAVE_ROWS = 8, 10  # each then has its own mean, given the constants
LEAST_PERIOD_ROWS = 3  # with which each of many times has a random effect
CONTRASTS, WAVE_CONTRASTS = 1, 4  # of the time; and the most of a few waves
MOST_MAIN_PRODUCTS = 32
LEAST_LEAD = 10  # the squared z-score from which one series is taken to predict another


class Repeats(NamedTuple):
    """The choices for a table's units.

    Attributes:
        scales: as `Equations.context_scales`, for the variables that are not padding.
        main_sds: the standard deviations of the first products, which are of time with constants.
        waves: the times, if there are a few that the units share.
        has_periods: whether the units share many times, which then have random effects.
        lapse: the usual time between a unit's rows.
        centre: the mean of the time in which units have trends.
        spread: its standard deviation.
    """

    scales: np.ndarray
    main_sds: np.ndarray
    waves: np.ndarray
    has_periods: bool = False
    lapse: float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, table: Encoding) -> "Repeats | None":
        """Choose the scales of time. `scales` and `main_sds` are yet to be filled."""
        if not table.structure:
            return None
        repeats, times = cls(np.empty(0), np.empty(0), np.empty(0)), table.times
        if times is None:
            return repeats
        distinct, lapses = np.unique(times), changes(table, times[None])[0]
        if 2 < len(distinct) <= min(MOST_WAVES, len(times) / LEAST_WAVE_ROWS):
            repeats = repeats._replace(waves=distinct)
        elif len(distinct) > 2 and len(times) >= LEAST_PERIOD_ROWS * len(distinct):
            repeats = repeats._replace(has_periods=True)
        elapsed = repeats._elapsed(times, pd.factorize(unit_labels(table))[0])
        return repeats._replace(
            lapse=float(np.median(lapses[lapses > 0])) if lapses.any() else 1.0,
            centre=float(elapsed.mean()),
            spread=float(elapsed.std()) or 1.0,
        )

    def _elapsed(self, times: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return the times, from each unit's first unless the units share them."""
        if len(self.waves) or self.has_periods:
            return times
        return times - pd.Series(times).groupby(units).transform("min").to_numpy()

    def features(self, times: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return the standardised time, and then its contrasts: cosines of its rank."""
        standard, count = (self._elapsed(times, units) - self.centre) / self.spread, len(self.waves)
        ranks = (
            np.interp(times, self.waves, np.arange(0.5, count) / count) if count else ndtr(standard)
        )
        orders = 1 + np.arange(min(count - 1, WAVE_CONTRASTS) if count else CONTRASTS)
        return np.vstack([standard, 2**0.5 * np.cos(np.pi * orders[:, None] * ranks)])


@dataclass(frozen=True, eq=False)
class Wave:
    """A row's nearest wave, as a further nominal column that users never see."""

    name: Hashable
    labels: tuple
    nearest: np.ndarray
    gaps = np.empty(0, int)

    def codes(self) -> np.ndarray:
        return self.nearest


def wave_columns(table: Encoding, repeats: Repeats | None) -> list[Any]:
    if repeats is None or table.times is None or not len(repeats.waves):
        return []
    nearest = np.abs(table.times[:, None] - repeats.waves).argmin(1)
    return [Wave(Wave, tuple(repeats.waves), nearest)]


def unit_labels(table: Encoding) -> pd.Series:
    """Return each row's unit. A time without groups orders all the rows, as one unit's."""
    return table.data[table.groups[-1]] if table.groups else pd.Series(0, table.data.index)


def changes(table: Encoding, variables: np.ndarray) -> np.ndarray:
    """Return the changes of some variables × rows from each row to its unit's next."""
    earlier, later = _successive_rows(table)
    return variables[:, later] - variables[:, earlier]


def _successive_rows(table: Encoding) -> tuple[np.ndarray, np.ndarray]:
    units = pd.factorize(unit_labels(table))[0]
    order = np.lexsort((table.times, units))  # type: ignore[arg-type]
    follows = np.diff(units[order]) == 0
    return order[:-1][follows], order[1:][follows]


def leadership(table: Encoding, variables: np.ndarray) -> np.ndarray:
    """Return by how much more each variable's last value predicts each other's than the reverse.

    A series is best modelled given those that it follows (Granger, 1969). The measure is a
    squared partial correlation within units and periods, given the follower's own last value.
    """
    if table.times is None:
        return np.zeros((len(variables),) * 2)
    frame, (earlier, later) = pd.DataFrame(variables.T), _successive_rows(table)
    for labels in (unit_labels(table).to_numpy(), table.times):
        if len(pd.unique(labels)) * 2 <= len(labels):
            frame -= frame.groupby(labels).transform("mean")
    within = (frame / (frame.std() + 1e-9)).to_numpy()
    is_seen, filled = 1.0 * ~np.isnan(within), np.nan_to_num(within)
    counts = is_seen[earlier].T @ is_seen[later]
    same = (filled.T @ filled / np.maximum(is_seen.T @ is_seen, 1)).clip(-0.99, 0.99)
    lagged = (filled[earlier].T @ filled[later] / np.maximum(counts, 1)).clip(-0.99, 0.99)
    own = np.diag(lagged)
    squares = (lagged - same * own) ** 2 / ((1 - same**2) * (1 - own**2))
    squares *= counts * squares > LEAST_LEAD
    return (squares - squares.T).round(6)


def with_terms(
    repeats: Repeats,
    table: Encoding,
    variables: np.ndarray,
    names: list[Hashable],
    pairs: np.ndarray,
) -> tuple[Repeats, np.ndarray]:
    """Choose the terms that units add, and put the products of time with constants first.

    Those are not shrunk away, since they hold a trial's effect at each visit. If there are too
    many, the constants with the fewest gaps and then the fewest values come first.

    Args:
        repeats: the scales of time.
        table: the table.
        variables: its centred indicators and latent values × rows, with NaN for gaps.
        names: the column of each of those.
        pairs: the products that were screened.
    """
    is_varying = np.array([n not in (Wave, table.time, *table.constants) for n in names])
    if table.times is None:
        return repeats._replace(scales=1.0 * is_varying[None]), pairs
    means = pd.DataFrame(variables.T).groupby(unit_labels(table).to_numpy()).transform("mean")
    paces, widths = (
        is_varying * _inverse_sizes(each)
        for each in (changes(table, variables), variables - means.T.to_numpy())
    )
    constants = [place for place, name in enumerate(names) if name in table.constants]
    constants.sort(key=lambda k: (np.isnan(variables[k]).sum(), len(np.unique(variables[k]))))
    timed = [
        k for k, name in enumerate(names) if name == (Wave if len(repeats.waves) else table.time)
    ]
    main = [(constant, each) for constant in constants for each in timed]
    main = main[: MOST_MAIN_PRODUCTS - MOST_MAIN_PRODUCTS % len(timed)]
    sds = np.array([np.nanstd(variables[first] * variables[second]) for first, second in main])
    others = [pair for pair in map(tuple, pairs) if pair not in main and pair[::-1] not in main]
    chosen = repeats._replace(
        scales=np.vstack([is_varying, paces, paces, widths]), main_sds=sds + 1e-3
    )
    return chosen, np.reshape([*main, *others], (-1, 2)).astype(int)


def _inverse_sizes(differences: np.ndarray) -> np.ndarray:
    """Return one over each row's root mean square, or zero if that is zero."""
    sizes = np.sqrt(np.nansum(differences**2, 1) / np.maximum((~np.isnan(differences)).sum(1), 1))
    return (sizes > 1e-9) / np.maximum(sizes, 1e-2)

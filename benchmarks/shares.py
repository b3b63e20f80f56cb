"""The coverage of the intervals of shares: `python -m benchmarks.shares`.

It needs no sampler. The samples are the groups of one table, and are completed from each one's
binomial posterior.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import imputax as ix

SHARES, SAMPLES, TABLES, ICC = (0.01, 0.03, 0.1, 0.5), 2000, 5, 0.05


class Case(NamedTuple):
    """One sample's rows and clusters, and the share of its rows that are gaps, or synthesized."""

    rows: int
    clusters: int = 0
    gaps: float = 0.0
    is_release: bool = False


CASES = {
    "60 rows, with gaps": Case(60, gaps=0.3),
    "60 rows, in a release": Case(60, gaps=1, is_release=True),
    "80 rows in 4 clusters": Case(80, 4),
    "200 rows in 20 clusters, with gaps": Case(200, 20, 0.3),
}


def stacked(
    data: pd.DataFrame, tables: list[pd.DataFrame], is_release: bool = False
) -> ix.Imputations:
    """Return some completions of `data` as a result, or as a release of one nest."""
    long = pd.concat([data, *tables], keys=range(len(tables) + 1), names=[".imp", ".id"])
    long = long.assign(imputax_nest=0) if is_release else long
    return ix.Imputations.from_long(long.reset_index())


def coverage(name: str, share: float, samples: int) -> tuple[float, float]:
    """Return the coverage of the 95% intervals, and that of the estimate ± t × its error."""
    case, rng = CASES[name], np.random.default_rng(0)
    rows = np.arange(samples * case.rows)
    full, chances, design = pd.DataFrame({"sample": rows // case.rows}), share, None
    if case.clusters:
        full["psu"], full["w"] = rows * case.clusters // case.rows, rng.lognormal(0, 0.5, len(rows))
        prior = (1 / ICC - 1) * np.array([share, 1 - share])
        chances = rng.beta(*prior, samples * case.clusters)[full.psu]
        design = ix.Design("w", clusters="psu")
    full["ill"] = 1.0 * (rng.random(len(rows)) < chances)
    data = full.assign(ill=full.ill.mask(rng.random(len(rows)) < case.gaps))
    seen = (full if case.is_release else data).groupby("sample").ill.agg(["sum", "count"])

    def completed() -> pd.DataFrame:
        drawn = rng.beta(seen["sum"] + 0.5, seen["count"] - seen["sum"] + 0.5)[data["sample"]]
        return data.assign(ill=data.ill.fillna(pd.Series(1.0 * (rng.random(len(rows)) < drawn))))

    tables = stacked(
        data, [completed() for _ in range(TABLES if case.gaps else 2)], case.is_release
    )
    found = tables.means("ill", by="sample", design=design)
    margin = stats.t.ppf(0.975, found.df) * found.std_error
    covers = (found.conf_low <= share) & (share <= found.conf_high)
    return covers.mean(), ((found.estimate - share).abs() <= margin).mean()


if __name__ == "__main__":
    for name in CASES:
        cells = ("{:.3f} ({:.3f})".format(*coverage(name, share, SAMPLES)) for share in SHARES)
        print("|", " | ".join([name, *cells]), "|", flush=True)

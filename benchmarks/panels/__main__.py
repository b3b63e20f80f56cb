"""Run imputax, Amelia and jomo on public panels, as whole processes on one core.

Results stay under benchmarks/results, so a run can be resumed.
"""

import argparse
import os
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import RESULTS
from benchmarks.everyday.__main__ import M, in_new_process, seconds_in_children
from benchmarks.everyday.scores import Estimates, estimate_scores
from benchmarks.everyday.tables import PublicTable
from benchmarks.peers import run_peer, through_r

READ = """
given <- commandArgs(TRUE); m <- as.integer(given[2]); set.seed(as.integer(given[3]))
d <- read.csv(given[1], na.strings = "", stringsAsFactors = TRUE)
open <- names(d)[colSums(is.na(d)) > 0]
levelled <- names(d)[-(1:2)][sapply(d[-(1:2)], is.factor)]
"""
# In both, the unit is the first column and the time the second.
AMELIA = """
series <- setdiff(open, levelled)
fit <- Amelia::amelia(d, m, p2s = 0, cs = "x0", ts = "x1", polytime = 1, lags = series,
                      leads = series, noms = if (length(levelled)) levelled, empri = nrow(d) / 200)
write.csv(do.call(rbind, fit$imputations), row.names = FALSE, file = given[1])
"""
JOMO = """
known <- model.matrix(~ ., d[setdiff(names(d), c(open, "x0"))])
fit <- jomo::jomo(d[open], X = data.frame(known), clus = d$x0, nimp = m, nbetween = 100, output = 0)
long <- d[rep(seq_len(nrow(d)), m), ]
long[open] <- fit[fit$Imputation > 0, open]
write.csv(long, row.names = FALSE, file = given[1])
"""
RIVALS = {
    "Amelia": partial(through_r, READ + AMELIA, "amelia"),
    "jomo": partial(through_r, READ + JOMO, "jomo"),
}


@dataclass(frozen=True)
class Panel(PublicTable):
    """A table whose first driver is its time."""

    unit: str = ""

    def complete_rows(self, seed: int) -> pd.DataFrame:
        rows = super().complete_rows(seed).sort_values([self.unit, self.drivers[0]])
        rows = rows[[*dict.fromkeys([self.unit, self.drivers[0], *rows])]]
        return rows.astype({self.unit: str}).reset_index(drop=True)

    def blanked(self, complete: pd.DataFrame, seed: int) -> pd.DataFrame:
        return super().blanked(complete, seed).assign(**{self.unit: complete[self.unit]})


PANELS = {
    "cigarettes": Panel("plm", "Cigar", "sales", ("year", "price"), ("pop16", "cpi"), "state"),
    "employment": Panel("plm", "EmplUK", "emp", ("year", "wage"), ("sector",), "firm"),
    "petrol": Panel("plm", "Gasoline", "lgaspcar", ("year", "lincomep"), (), "country"),
    "pigs": Panel("geepack", "dietox", "Weight", ("Time", "Start"), ("Litter",), "Pig"),
}


class PanelEstimates(Estimates):
    """Two more families: correlations within units, and each column's persistence there.

    A coded row begins with its unit's number, and the bootstrap draws whole units.
    """

    def __init__(self, table: Panel, complete: pd.DataFrame) -> None:
        super().__init__(table, complete.drop(columns=table.unit))
        self.units = pd.factorize(complete[table.unit])[0]
        self.varies = self._within(self.coded(complete)).std(0) > 1e-6

    def coded(self, rows: pd.DataFrame) -> np.ndarray:
        return np.column_stack([self.units, super().coded(rows)])

    def resampled(self, coded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        units = np.split(coded, 1 + np.flatnonzero(np.diff(self.units)))
        drawn = [units[each] for each in rng.choice(len(units), len(units))]
        numbers = np.repeat(np.arange(len(drawn)), [*map(len, drawn)])
        return np.column_stack([numbers, np.vstack(drawn)[:, 1:]])

    def _within(self, coded: np.ndarray) -> np.ndarray:
        frame = pd.DataFrame(coded[:, 1:])
        return (frame - frame.groupby(coded[:, 0]).transform("mean")).to_numpy()

    def of(self, coded: np.ndarray) -> list[np.ndarray]:
        within, follows = self._within(coded)[:, self.varies], np.diff(coded[:, 0]) == 0
        shares = within.var(0) / coded[:, 1:].var(0)[self.varies]
        lagged = (within[1:] * within[:-1])[follows].mean(0) / within.var(0)
        correlations = np.corrcoef(within.T)[np.tril_indices(within.shape[1], -1)]
        return [*super().of(coded[:, 1:]), correlations, np.append(shares, lagged)]


def measure(table: Panel, method: str) -> pd.Series:
    blanked, began = table.blanked(complete := table.complete_rows(0), 0), seconds_in_children()
    if method in RIVALS:
        imputed, converged = run_peer(RIVALS[method], blanked, (), M, 0), np.nan
    else:
        with tempfile.TemporaryDirectory() as folder:
            imputed, converged = in_new_process(blanked, Path(folder))
    run = {"seconds": seconds_in_children() - began, "converged": float(converged)}
    return pd.Series(estimate_scores(PanelEstimates(table, complete), complete, imputed) | run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["imputax", *RIVALS], help="all by default")
    arguments = parser.parse_args()
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for method in [arguments.method] if arguments.method else ["imputax", *RIVALS]:
        (folder := RESULTS / "panels" / method).mkdir(parents=True, exist_ok=True)
        for name, table in PANELS.items():
            if not (path := folder / f"{name}.json").exists():
                measure(table, method).to_json(path)
            print(method, name, pd.read_json(path, typ="series").round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()

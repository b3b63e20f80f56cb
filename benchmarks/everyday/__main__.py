"""Run imputax, mice and mice's `cart` on the everyday tables, as whole processes on one core.

Each table gets two sets of gaps. imputax meets the first with an empty cache of compiled code, and
the second with that cache kept. Results stay under benchmarks/results, so a run can be resumed;
delete the folder `everyday/imputax` there after changing the library.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import RESULTS
from benchmarks.everyday.scores import Estimates, cell_scores, estimate_scores
from benchmarks.everyday.tables import DEVELOPMENT, HELD_OUT, PublicTable
from benchmarks.peers import mice, mice_cart, run_peer

M = 20
RIVALS = {"mice": mice, "cart": mice_cart}
JOB = f"""
import sys, imputax, pandas
result = imputax.impute(pandas.read_pickle(sys.argv[1]), m={M}, seed=0, progress=False)
pandas.to_pickle(([*result], result.converged), sys.argv[1])
"""


def in_new_process(blanked: pd.DataFrame, folder: Path) -> tuple[list[pd.DataFrame], bool]:
    blanked.to_pickle(path := folder / "table.pickle")
    environment = os.environ | {"IMPUTAX_CACHE": str(folder / "cache")}
    subprocess.run([sys.executable, "-W", "ignore", "-c", JOB, path], env=environment, check=True)
    return pd.read_pickle(path)


def seconds_in_children() -> float:
    """Return the processor time of the ended child processes, which other work disturbs least."""
    return os.times().children_user + os.times().children_system


def measure(table: PublicTable, method: str) -> pd.DataFrame:
    """Return a row of scores for each set of gaps."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(2):
            blanked = table.blanked(complete := table.complete_rows(seed), seed)
            began = seconds_in_children()
            if method in RIVALS:
                imputed, converged = run_peer(RIVALS[method], blanked, (), M, seed), np.nan
            else:
                imputed, converged = in_new_process(blanked, Path(folder))
            rows.append(
                {"seconds": seconds_in_children() - began, "converged": float(converged)}
                | estimate_scores(Estimates(table, complete), complete, imputed)
                | cell_scores(complete, blanked, imputed)
            )
    return pd.DataFrame(rows)


def by_table(tables: dict[str, PublicTable], method: str) -> pd.DataFrame:
    """Return each table's mean scores and its two times, measuring those not yet stored."""
    (folder := RESULTS / "everyday" / method).mkdir(parents=True, exist_ok=True)
    means = {}
    for name, table in tables.items():
        if not (path := folder / f"{name}.csv").exists():
            measure(table, method).to_csv(path, index=False)
        runs = pd.read_csv(path)
        means[name] = dict(runs.mean(), first=runs.seconds[0], again=runs.seconds[1])
        print(method, name, pd.Series(means[name]).round(3).to_dict(), flush=True)
    return pd.DataFrame(means).T


def beside_mice(scores: pd.DataFrame, reference: pd.DataFrame) -> pd.Series:
    """Return geometric means of the ratios to mice, and plain means of the shares."""
    ratios = (scores / reference)[["distance", "score"]]
    ratios = ratios.join(scores[["first", "again"]].div(reference.seconds, axis=0))
    worst = pd.Series({"worst distance": ratios.distance.max()})
    shares = scores[["coverage", "wild", "converged"]].mean()
    return pd.concat([np.exp(np.log(ratios).mean()), worst, shares])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true", help="run the tables kept aside")
    parser.add_argument("--method", choices=["imputax", *RIVALS], help="all by default")
    arguments = parser.parse_args()
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    tables = HELD_OUT if arguments.held_out else DEVELOPMENT
    methods = {"mice", arguments.method} if arguments.method else {"imputax", *RIVALS}
    scores = {method: by_table(tables, method) for method in sorted(methods)}
    summary = {method: beside_mice(each, scores["mice"]) for method, each in scores.items()}
    print(pd.DataFrame(summary).round(4).to_string())


if __name__ == "__main__":
    main()

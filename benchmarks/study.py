"""Repeated sampling from a known population: seeded, resumable, with the library's defaults.

Each sample's results are kept under benchmarks/results; delete them after changing the library.
A design's `RIVALS`, and the peers, are other methods for the same samples.
"""

import argparse
import importlib
import time
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

import imputax as ix
from benchmarks.common import RESULTS
from benchmarks.peers import PEERS, run_peer
from benchmarks.summaries import DESIGNS, by_estimand, by_kind, measure, overall

FEW_ESTIMANDS = 5  # which are then reported one by one, beside complete cases


def methods_of(design: ModuleType) -> dict[str, Callable[[pd.DataFrame, int], Any]]:
    """Each gives tables, or a single table, from a blanked sample and a seed."""

    def default(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
        return ix.impute(blanked, seed=seed, progress=False, **design.settings())

    def peer(name: str, blanked: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
        slow = name == "miceforest" or len(blanked) > 2000 or blanked.shape[1] > 5
        given = blanked.drop(columns=getattr(design, "IDS", []))
        tables = run_peer(
            PEERS[name], given, getattr(design, "LOGGED", []), 5 if slow else 20, seed
        )
        return [getattr(design, "skipped", pd.DataFrame)(blanked.assign(**own)) for own in tables]

    methods = {"default": default, "complete_cases": lambda blanked, _: blanked.dropna()}
    methods |= {name: partial(peer, name) for name in PEERS} | getattr(design, "RIVALS", {})
    return {name: method for name, method in methods.items() if method}


def one_sample(
    design: ModuleType, population: pd.DataFrame, truths: pd.Series, number: int, method: str
) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    sample = design.draw(population, rng)
    before = design.estimates(sample, truths.index)
    blanked = design.blank(sample, rng)
    few = len(truths) <= FEW_ESTIMANDS
    began = time.perf_counter()
    result = methods_of(design)[method](blanked, number)
    seconds = time.perf_counter() - began

    # A single table counts twice, which gives its own estimates and no variance between tables.
    tables = [result] * 2 if isinstance(result, pd.DataFrame) else list(result)
    found = [design.estimates(table).reindex(truths.index) for table in tables]
    known = np.all([np.isfinite(own.estimate + own.variance) for own in found], 0)
    variances = [own.variance[known] * design.correction(population) for own in found]
    rules = ix.Rules(design.settings().get("rules", ()))
    pooled = ix.pool([own.estimate[known] for own in found], variances)
    return pooled.reindex(truths.index.rename("term")).assign(
        truth=truths,
        before=before.estimate,
        before_error=before.variance**0.5,
        complete_cases=design.estimates(blanked.dropna()).estimate if few else np.nan,
        correction=design.correction(population),
        converged=getattr(result, "converged", np.nan),
        violations=np.mean([rules.check(table).position.nunique() for table in tables]),
        seconds=seconds,
    )


def run(name: str, method: str, samples: int) -> None:
    design = importlib.import_module(f"benchmarks.{name}_design")
    if method not in methods_of(design):
        raise SystemExit(f"this design's methods are {', '.join(methods_of(design))}")
    truths = design.truths(population := design.population())
    (folder := RESULTS / name / method).mkdir(parents=True, exist_ok=True)
    each = []
    for number in range(samples):
        if not (path := folder / f"{number}.csv").exists():
            one_sample(design, population, truths, number, method).to_csv(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        each.append(found := pd.read_csv(path))
        print(f"{name}, {method}, sample {number}:", measure(found).round(3).to_dict(), flush=True)
    print(f"\n{len(found)} estimands\n{overall(each).to_string()}")
    if len(found) <= FEW_ESTIMANDS:
        print(pd.concat(each).groupby("term").apply(by_estimand).round(4).to_string())
    elif found.term.str.contains(":").all():
        kinds = found.term.str.split(":").str[0]
        parts = pd.concat(own.groupby(kinds).apply(by_kind) for own in each)
        print(parts.groupby(level=0).agg(["mean", "sem"]).round(4).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"of {', '.join(DESIGNS)}; all by default")
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--method", help="such as default or mice; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"there is no design {', '.join(unknown)}")
    for name in arguments.designs or DESIGNS:
        design = importlib.import_module(f"benchmarks.{name}_design")
        for method in [arguments.method] if arguments.method else methods_of(design):
            run(name, method, arguments.samples)


if __name__ == "__main__":
    main()

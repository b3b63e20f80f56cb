"""Repeated sampling from a known population: seeded, resumable, with the library's defaults.

Each sample's results are kept under benchmarks/results; delete them after changing the library.
"""

import argparse
import importlib
import time
from types import ModuleType

import numpy as np
import pandas as pd

import imputax as ix
from benchmarks.common import RESULTS

DESIGNS = ("sipp", "census")


def one_sample(design: ModuleType, population: pd.DataFrame, number: int) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    truths = design.truths(population)
    sample = design.draw(population, rng)
    before = design.estimates(sample, truths.index)
    began = time.perf_counter()
    result = ix.impute(design.blank(sample, rng), seed=number, progress=False, **design.settings())
    seconds = time.perf_counter() - began

    def analysis(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        found = design.estimates(table, truths.index)
        return found.estimate, found.variance * design.correction(population)

    return result.pool(analysis).assign(
        truth=truths,
        before=before.estimate,
        before_error=before.variance**0.5,
        correction=design.correction(population),
        converged=result.converged,
        seconds=seconds,
    )


def measure(found: pd.DataFrame) -> pd.Series:
    margin = 1.96 * found.before_error * found.correction**0.5
    return pd.Series(
        {
            "coverage": found.truth.between(found.conf_low, found.conf_high).mean(),
            "coverage before blanking": ((found.before - found.truth).abs() <= margin).mean(),
            "distance": (((found.estimate - found.before) / found.before_error) ** 2).mean() ** 0.5,
            "converged": found.converged.mean(),
            "seconds": found.seconds.mean(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", choices=DESIGNS)
    parser.add_argument("--samples", type=int, default=20)
    arguments = parser.parse_args()
    design = importlib.import_module(f"benchmarks.{arguments.design}_design")
    population = design.population()
    (folder := RESULTS / arguments.design).mkdir(parents=True, exist_ok=True)
    rows = []
    for number in range(arguments.samples):
        path = folder / f"{number}.csv"
        if not path.exists():
            one_sample(design, population, number).to_csv(draft := path.with_suffix(".part"))
            draft.replace(path)
        rows.append(measure(found := pd.read_csv(path)))
        print(f"sample {number}:", rows[-1].round(3).to_dict(), flush=True)
    print(f"\n{len(found)} estimands, {len(rows)} samples")
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.round(3).to_string())


if __name__ == "__main__":
    main()

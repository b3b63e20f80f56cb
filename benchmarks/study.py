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

DESIGNS = ("sipp", "census", "plants", "plants_mar", "plants_single")
FEW_ESTIMANDS = 5  # which are then reported one by one, beside complete cases


def one_sample(design: ModuleType, population: pd.DataFrame, number: int) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    truths = design.truths(population)
    sample = design.draw(population, rng)
    before = design.estimates(sample, truths.index)
    blanked = design.blank(sample, rng)
    few = len(truths) <= FEW_ESTIMANDS
    began = time.perf_counter()
    result = ix.impute(blanked, seed=number, progress=False, **design.settings())
    seconds = time.perf_counter() - began

    def analysis(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        found = design.estimates(table, truths.index)
        return found.estimate, found.variance * design.correction(population)

    return result.pool(analysis).assign(
        truth=truths,
        before=before.estimate,
        before_error=before.variance**0.5,
        complete_cases=design.estimates(blanked.dropna()).estimate if few else np.nan,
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


def by_estimand(found: pd.DataFrame) -> pd.Series:
    errors = found.estimate - found.truth
    distances = [
        ((own - found.before) ** 2).sum() for own in (found.estimate, found.complete_cases)
    ]
    return pd.Series(
        {
            "bias": errors.mean(),
            "its error": errors.sem(),
            "bias of complete cases": (found.complete_cases - found.truth).mean(),
            "coverage": found.truth.between(found.conf_low, found.conf_high).mean(),
            "squared distance over theirs": distances[0] / distances[1],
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
    rows, samples = [], []
    for number in range(arguments.samples):
        path = folder / f"{number}.csv"
        if not path.exists():
            one_sample(design, population, number).to_csv(draft := path.with_suffix(".part"))
            draft.replace(path)
        rows.append(measure(found := pd.read_csv(path)))
        samples.append(found)
        print(f"sample {number}:", rows[-1].round(3).to_dict(), flush=True)
    print(f"\n{len(found)} estimands, {len(rows)} samples")
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.round(3).to_string())
    if len(found) <= FEW_ESTIMANDS:
        print(pd.concat(samples).groupby("term").apply(by_estimand).round(4).to_string())


if __name__ == "__main__":
    main()

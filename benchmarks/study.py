"""Repeated sampling from a known population: seeded, resumable, with the library's defaults.

Each sample's results are kept under benchmarks/results; delete them after changing the library.
A design's `RIVALS` are other methods for the same samples. Each gives tables, or a single table.
"""

import argparse
import importlib
import time
from types import ModuleType

import numpy as np
import pandas as pd

import imputax as ix
from benchmarks.common import RESULTS

DESIGNS = ("sipp", "census", "plants", "plants_mar", "fusion", "members", "skips")
FEW_ESTIMANDS = 5  # which are then reported one by one, beside complete cases


def one_sample(
    design: ModuleType, population: pd.DataFrame, number: int, method: str
) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    truths = design.truths(population)
    sample = design.draw(population, rng)
    before = design.estimates(sample, truths.index)
    blanked = design.blank(sample, rng)
    few = len(truths) <= FEW_ESTIMANDS
    began = time.perf_counter()
    if method == "default":
        result = ix.impute(blanked, seed=number, progress=False, **design.settings())
    else:
        result = design.RIVALS[method](blanked, number)
    seconds = time.perf_counter() - began

    # A single table counts twice, which gives its own estimates and no variance between tables.
    tables = [result] * 2 if isinstance(result, pd.DataFrame) else result
    found = [design.estimates(table, truths.index) for table in tables]
    variances = [own.variance * design.correction(population) for own in found]
    return ix.pool([own.estimate for own in found], variances).assign(
        truth=truths,
        before=before.estimate,
        before_error=before.variance**0.5,
        complete_cases=design.estimates(blanked.dropna()).estimate if few else np.nan,
        correction=design.correction(population),
        converged=getattr(result, "converged", np.nan),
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


def by_kind(found: pd.DataFrame) -> pd.Series:
    return pd.Series(
        {
            "coverage": found.truth.between(found.conf_low, found.conf_high).mean(),
            "absolute error": (found.estimate - found.truth).abs().mean(),
            "width": (found.conf_high - found.conf_low).mean(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", choices=DESIGNS)
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--method", default="default", help="one of the design's RIVALS")
    arguments = parser.parse_args()
    design = importlib.import_module(f"benchmarks.{arguments.design}_design")
    if arguments.method not in (methods := ["default", *getattr(design, "RIVALS", ())]):
        parser.error(f"this design's methods are {', '.join(methods)}")
    population = design.population()
    (folder := RESULTS / arguments.design / arguments.method).mkdir(parents=True, exist_ok=True)
    rows, samples = [], []
    for number in range(arguments.samples):
        path = folder / f"{number}.csv"
        if not path.exists():
            found = one_sample(design, population, number, arguments.method)
            found.to_csv(draft := path.with_suffix(".part"))
            draft.replace(path)
        rows.append(measure(found := pd.read_csv(path)))
        samples.append(found)
        print(f"sample {number}:", rows[-1].round(3).to_dict(), flush=True)
    print(f"\n{len(found)} estimands, {len(rows)} samples")
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.round(3).to_string())
    if len(found) <= FEW_ESTIMANDS:
        print(pd.concat(samples).groupby("term").apply(by_estimand).round(4).to_string())
    elif found.term.str.contains(":").all():
        kinds = found.term.str.split(":").str[0]
        each = pd.concat(own.groupby(kinds).apply(by_kind) for own in samples)
        print(each.groupby(level=0).agg(["mean", "sem"]).round(4).to_string())


if __name__ == "__main__":
    main()

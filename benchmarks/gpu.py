"""One job of each model on a GPU, and the default's sweep there beside one core of the CPU."""

import argparse
import time
import warnings

import imputax as ix
from benchmarks import cases
from benchmarks.large import blanked_households
from benchmarks.run import measure

AMOUNTS, LEVELS = ["age", "income", "bmi"], ["sex", "area", "work", "tenure", "smokes"]


def run_jobs(device: str) -> None:
    """Run each model briefly, fill new rows from it, and check that no gap is left."""
    data = blanked_households(2000)
    jobs = [
        (data, ix.SequentialRegression()),
        (data, ix.MixedMixture()),
        (data[LEVELS], ix.LatentClass()),
        (data[AMOUNTS], ix.NormalMixture()),
        (data, ix.ConditionalMixture(["age", "schooling"])),
        (data.assign(town=data.index % 50), ix.Multilevel("town")),
    ]
    warnings.simplefilter("ignore", ix.ConvergenceWarning)
    for table, model in jobs:
        began, length = time.perf_counter(), {"m": 4, "warmup": 50, "thin": 10}
        result = ix.impute(table, model, seed=1, device=device, progress=False, **length)
        if any(each.isna().any(axis=None) for each in (*result, *result.impute(table[:10]))):
            raise SystemExit(f"{type(model).__name__} left a gap")
        print(f"{type(model).__name__}: {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--rows", nargs="+", type=int, default=[10_000, 1_000_000])
    arguments = parser.parse_args()
    run_jobs(arguments.device)
    for rows in arguments.rows:
        ours, cpu = (
            measure(cases.default_sweep, rows, e)["sweep"] for e in (arguments.device, "cpu")
        )
        print(f"  at {rows:,} rows, {cpu / ours:.1f} times as fast as one core")


if __name__ == "__main__":
    main()

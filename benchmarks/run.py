"""Speed and memory on one core, beside R's mice in the same run. Run it on an idle machine."""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache

import pandas as pd

from benchmarks import cases, scale, star
from benchmarks.common import data_file, run_r

MICE = """
suppressMessages(library(mice))
d <- read.csv(commandArgs(TRUE), na.strings = "", stringsAsFactors = TRUE)
cat(system.time(mice(d, m = 1, printFlag = FALSE, seed = 1))[["elapsed"]])
"""
CORES = sorted(os.sched_getaffinity(0))
JOB_SEEDS = (1, 2, 3, 4, 5)


def measure(case: Callable, *arguments: object) -> dict[str, float]:
    """Run a case in a process of its own, so that compiling and memory are its own too."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.run",
        "--case",
        case.__name__,
        *map(str, arguments),
    ]
    uncached = os.environ | {"IMPUTAX_CACHE": "off"}
    found = json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, env=uncached, check=True).stdout
    )
    shown = ", ".join(f"{name} {value:.4g}" for name, value in found.items())
    print(f"{' '.join(command[4:])}: {shown}", flush=True)
    return found


@cache
def unit() -> float:
    seconds = float(run_r(MICE, "mice", data_file("sipp_mar.csv")))
    print(f"U, one imputation of sipp_mar.csv by mice: {seconds:.1f} s", flush=True)
    return seconds


def bench_mixed() -> None:
    print(f"  a sweep is U/{unit() / measure(cases.mixed_sweep)['sweep']:,.0f} (target U/11,000)")
    seconds = statistics.median(measure(cases.sipp_job, seed)["seconds"] for seed in JOB_SEEDS)
    print(f"  the median job is {20 * unit() / seconds:.1f} times faster than mice (target 50)")


def bench_latent() -> None:
    print(f"  a sweep is U/{unit() / measure(cases.latent_sweep)['sweep']:,.0f} (target U/12,800)")


def bench_normal() -> None:
    print(f"  a sweep is U/{unit() / measure(cases.normal_sweep)['sweep']:,.0f} (target U/5,400)")


def bench_editing() -> None:
    seconds = measure(cases.normal_sweep, "model")["sweep"]
    print(f"  a sweep is U/{unit() / seconds:,.0f} (target U/1,800)")


def bench_small() -> None:
    for name in cases.SMALL_RULED:
        print(f"  {measure(cases.small_ruled_job, name)['seconds'] / unit():.2f} U (target 0.5)")


def bench_loops() -> None:
    """It needs neither a GPU nor R. The target is under 300, whatever the rows."""
    for name in scale.MODELS:
        for rows in scale.ROWS[:2]:
            measure(cases.serial_loops, name, rows)


def bench_conditional() -> None:
    mixed, own = (measure(cases.nhanes_sweep, model)["sweep"] for model in ("mixed", "conditional"))
    print(f"  a sweep takes {own / mixed:.2f} times MixedMixture's (target 2)")


def bench_rules() -> None:
    mixed, own = (measure(cases.nhanes_sweep, model)["sweep"] for model in ("mixed", "ruled"))
    print(f"  a sweep takes {own / mixed:.2f} times as long as without rules (target 3)")
    measure(cases.nhanes_job)


def bench_multilevel() -> None:
    seconds, _ = star.run_pan(500)
    print(f"a sweep of pan: {seconds:.4g}", flush=True)
    print(
        f"  a sweep is {seconds / measure(cases.star_sweep)['sweep']:.1f} times faster (target 3)"
    )


def bench_star() -> None:
    print(star.beside_pan().to_string(float_format="{:.4g}".format), flush=True)
    for name in star.JOBS:
        measure(cases.star_job, name)


def bench_analysis() -> None:
    for table in ("square", "logistic", "cox", "slope", "sipp"):
        ratio = measure(cases.analysis_sweeps, table)["ratio"]
        print(f"  the analysis multiplies a sweep by {ratio:.1f} (target 2)")


def bench_files() -> None:
    sample = pd.read_csv(data_file("sipp_mar.csv"))
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            sample.sample(rows, replace=True, random_state=0).to_csv(
                f"{folder}/in.csv", index=False
            )
            measure(cases.read_and_encode, f"{folder}/in.csv")


def bench_wide() -> None:
    for columns in (10, 80):
        measure(cases.latent_wide, columns)
    measure(cases.normal_wide)


def bench_scale() -> None:
    for name in scale.MODELS:
        found = pd.DataFrame([measure(cases.scaled_sweep, name, rows) for rows in scale.ROWS])
        ratios = (found / found.shift())[["sweep", "GB"]][1:].round(1).to_dict("list")
        print(f"  ten times the rows multiply them by {ratios} (target 11)")


def bench_large() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for case in (cases.whole_survey_job, cases.million_rows, cases.million_job):
            measure(case, folder)


def bench_new_rows() -> None:
    for name in scale.MODELS:
        found = measure(cases.new_rows, name)
        print(f"  100 new rows take {found['later'] / found['fit']:.1%} of the fit (target 10%)")


def bench_cores() -> None:
    one, two = (measure(cases.two_chains, CORES[:count])["seconds"] for count in (1, 2))
    print(f"  two cores are {one / two:.2f} times as fast as one (target 1.6)")
    saving = measure(cases.two_chains, CORES[:1], "saving")["seconds"]
    print(f"  a checkpoint adds {saving / one - 1:.1%} (target 5%)")


def main() -> None:
    benches = {
        "mixed": bench_mixed,
        "latent": bench_latent,
        "normal": bench_normal,
        "editing": bench_editing,
        "small": bench_small,
        "loops": bench_loops,
        "conditional": bench_conditional,
        "rules": bench_rules,
        "multilevel": bench_multilevel,
        "star": bench_star,
        "analysis": bench_analysis,
        "files": bench_files,
        "wide": bench_wide,
        "scale": bench_scale,
        "large": bench_large,
        "new_rows": bench_new_rows,
        "cores": bench_cores,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=benches, default=list(benches))
    parser.add_argument("--case", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, CORES[:1])
    if arguments.case:
        found = getattr(cases, arguments.case[0])(*arguments.case[1:])
        print(json.dumps(found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))
        return
    for name in arguments.only:
        benches[name]()


if __name__ == "__main__":
    main()

"""Speed and memory on one core, beside R's mice in the same run. Run it on an idle machine."""

import argparse
import itertools
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import scale, star
from benchmarks.common import NHANES_FIXED, data_file, nhanes, run_r

MICE = """
suppressMessages(library(mice))
d <- read.csv(commandArgs(TRUE), na.strings = "", stringsAsFactors = TRUE)
cat(system.time(mice(d, m = 1, printFlag = FALSE, seed = 1))[["elapsed"]])
"""
CORES = sorted(os.sched_getaffinity(0))
JOB_SEEDS = (1, 2, 3)
NHANES_RULES = [
    'if Smoke100 == "No" then SmokeNow is missing',
    "0 <= Poverty <= 5",
    "12 <= BMI <= 90",
    "70 <= BPSysAve <= 240",
    "1 <= TotChol <= 15",
    'if Education == "College Grad" then Age >= 21',
    'if HHIncome == "more 99999" then Poverty >= 1.5',
]


def time_sweeps(
    data: Any, model: Any, rules: Any = None, kinds: Any = None, stops: range = range(200, 701, 20)
) -> dict[str, float]:
    """The compile time, and the median time of a sweep once the chain has settled."""

    from imputax._padding import Padded
    from imputax._plan import Editing, make_plan
    from imputax.samplers._chains import Chains, double_precision
    from imputax.samplers._devices import find_devices

    editing = Editing({}, np.random.default_rng(0))
    table = Padded(make_plan(data, model, kinds, rules._rules if rules else (), editing))
    kernel, device = (
        table.kernel(table.settled()),
        find_devices(os.environ.get("IMPUTAX_DEVICE"))[0],
    )
    with double_precision(), threadpool_limits(1, "blas"):
        times = [time.perf_counter()]
        chains = Chains(kernel, np.random.SeedSequence(0), {0: {}}, device)
        for begin, end in itertools.pairwise([0, 0, *stops]):
            chains.advance(begin, end)
            times.append(time.perf_counter())
    return {"compile": times[1] - times[0], "sweep": np.median(np.diff(times[2:])) / stops.step}


def mixed_sweep() -> dict[str, float]:
    import imputax as ix

    return time_sweeps(ix.read_table(data_file("sipp_mar.csv")), ix.MixedMixture((15, 90, 60)))


def mixed_job(seed: str) -> dict[str, float]:
    began = time.perf_counter()
    import imputax as ix

    result = ix.impute(ix.read_table(data_file("sipp_mar.csv")), seed=int(seed), progress=False)
    list(result)
    sweeps = int(result.to_arviz().posterior.draw[-1])
    return {"seconds": time.perf_counter() - began, "converged": result.converged, "sweeps": sweeps}


def latent_sweep() -> dict[str, float]:
    import imputax as ix

    rules = ix.Rules.forbidding(data_file("ny_census_zeros.csv"))
    return time_sweeps(ix.read_table(data_file("ny_census.csv")), ix.LatentClass(50), rules)


def latent_wide(columns: str) -> dict[str, float]:
    """10,000 rows from eight classes, a tenth blanked, with defaults."""

    import imputax as ix

    rng = np.random.default_rng(0)
    cdfs = rng.dirichlet(np.ones(4), (8, int(columns))).cumsum(-1)[rng.integers(0, 8, 10_000)]
    codes = pd.DataFrame((cdfs < rng.random((*cdfs.shape[:2], 1))).sum(-1))
    data = codes.mask(rng.random(codes.shape) < 0.1)
    found, began = time_sweeps(data, ix.LatentClass()), time.perf_counter()
    converged = ix.impute(data, seed=1, progress=False).converged
    return found | {"seconds": time.perf_counter() - began, "converged": converged}


def normal_sweep() -> dict[str, float]:
    import imputax as ix

    rules = ix.Rules.read(data_file("nested_edits.rules"))
    return time_sweeps(ix.read_table(data_file("nested_edits.csv")), ix.NormalMixture(50), rules)


def normal_wide() -> dict[str, float]:
    """10,000 rows of 40 amounts, a tenth blanked, under 40 ranges and 60 ratios, with defaults."""

    import imputax as ix

    rng = np.random.default_rng(0)
    logs = rng.normal(size=(3, 40))[rng.integers(0, 3, 10_000)] + rng.normal(size=(10_000, 1))
    full = pd.DataFrame(np.exp(logs + 0.5 * rng.normal(size=logs.shape))).add_prefix("x")
    pairs = [(f"x{j % 40}", f"x{(j + 1 + j // 40) % 40}") for j in range(60)]
    sides = dict(full.items()) | {f"{a} / {b}": full[a] / full[b] for a, b in pairs}
    rules = [f"{own.min() * 0.99} <= {text} <= {own.max() * 1.01}" for text, own in sides.items()]
    began = time.perf_counter()
    result = ix.impute(full.mask(rng.random(full.shape) < 0.1), rules=rules, seed=1, progress=False)
    return {
        "rules": len(rules),
        "seconds": time.perf_counter() - began,
        "converged": result.converged,
    }


def nhanes_sweep(model: str) -> dict[str, float]:
    import imputax as ix

    if model == "conditional":
        return time_sweeps(nhanes(), ix.ConditionalMixture(NHANES_FIXED))
    return time_sweeps(nhanes(), ix.MixedMixture(), ix.Rules(NHANES_RULES * (model == "ruled")))


def nhanes_job() -> dict[str, float]:
    import imputax as ix

    began = time.perf_counter()
    result = ix.impute(nhanes(), rules=NHANES_RULES, on_violation="blank", seed=1, progress=False)
    return {
        "seconds": time.perf_counter() - began,
        "converged": result.converged,
        "sweeps": int(result.to_arviz().posterior.draw[-1]),
        "violations": sum(len(ix.Rules(NHANES_RULES).check(table)) for table in result),
    }


def star_sweep() -> dict[str, float]:
    data, model, kinds = star.pans_model()
    return time_sweeps(data, model, kinds=kinds)


def star_job(name: str) -> dict[str, float]:
    import imputax as ix

    began = time.perf_counter()
    result = ix.impute(*star.JOBS[name](), seed=1, progress=False)
    seconds, sweeps = time.perf_counter() - began, int(result.to_arviz().posterior.draw[-1])
    return {"seconds": seconds, "converged": result.converged, "sweeps": sweeps}


def read_and_encode(path: str) -> dict[str, float]:
    import imputax as ix
    from imputax._plan import make_plan

    began = time.perf_counter()
    data, read = ix.read_table(path), time.perf_counter()
    make_plan(data, None, None, (), None)
    return {"rows": len(data), "reading": read - began, "encoding": time.perf_counter() - read}


def scaled_sweep(name: str, rows: str) -> dict[str, float]:
    """Five sweeps a call, as in a real run."""
    stops = range(5, 16 + 3_000_000 // int(rows), 5)
    return time_sweeps(*scale.job(name, int(rows)), stops=stops)


def million_job() -> dict[str, float]:
    """Far too short to converge, but it holds all 20 tables and writes them."""
    import imputax as ix

    data, began = scale.job("mixed", 1_000_000)[0], time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ix.ImputaxWarning)
        result = ix.impute(data, seed=1, warmup=5, thin=1, progress=False)
        result.write(f"{folder}/out.parquet")
    return {"seconds": time.perf_counter() - began}


def two_chains(cores: str, saving: str = "") -> dict[str, float]:
    """The SIPP job's sampling and judging, after a first run has compiled it."""
    os.sched_setaffinity(0, json.loads(cores))
    import imputax as ix

    data = ix.read_table(data_file("sipp_mar.csv"))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ix.ImputaxWarning)
        for thin, checkpoint in ((5, None), (80, folder if saving else None)):
            began, settings = time.perf_counter(), {"checkpoint": checkpoint, "progress": False}
            ix.impute(data, seed=1, chains=2, warmup=5 * thin, thin=thin, **settings)
    return {"seconds": time.perf_counter() - began}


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
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    shown = ", ".join(f"{name} {value:.4g}" for name, value in found.items())
    print(f"{' '.join(command[4:])}: {shown}", flush=True)
    return found


@cache
def unit() -> float:
    seconds = float(run_r(MICE, "mice", data_file("sipp_mar.csv")))
    print(f"U, one imputation of sipp_mar.csv by mice: {seconds:.1f} s", flush=True)
    return seconds


def bench_mixed() -> None:
    print(f"  a sweep is U/{unit() / measure(mixed_sweep)['sweep']:,.0f} (target U/5,500)")
    seconds = statistics.median(measure(mixed_job, seed)["seconds"] for seed in JOB_SEEDS)
    print(f"  the median job is {20 * unit() / seconds:.1f} times faster than mice (target 15)")


def bench_latent() -> None:
    print(f"  a sweep is U/{unit() / measure(latent_sweep)['sweep']:,.0f} (target U/3,840)")


def bench_normal() -> None:
    print(f"  a sweep is U/{unit() / measure(normal_sweep)['sweep']:,.0f} (target U/5,400)")


def bench_conditional() -> None:
    mixed, own = (measure(nhanes_sweep, model)["sweep"] for model in ("mixed", "conditional"))
    print(f"  a sweep takes {own / mixed:.2f} times MixedMixture's (target 2)")


def bench_rules() -> None:
    mixed, own = (measure(nhanes_sweep, model)["sweep"] for model in ("mixed", "ruled"))
    print(f"  a sweep takes {own / mixed:.2f} times as long as without rules (target 3)")
    measure(nhanes_job)


def bench_multilevel() -> None:
    seconds, _ = star.run_pan(500)
    print(f"a sweep of pan: {seconds:.4g}", flush=True)
    print(f"  a sweep is {seconds / measure(star_sweep)['sweep']:.1f} times faster (target 3)")


def bench_star() -> None:
    print(star.beside_pan().to_string(float_format="{:.4g}".format), flush=True)
    for name in star.JOBS:
        measure(star_job, name)


def bench_files() -> None:
    sample = pd.read_csv(data_file("sipp_mar.csv"))
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            sample.sample(rows, replace=True, random_state=0).to_csv(
                f"{folder}/in.csv", index=False
            )
            measure(read_and_encode, f"{folder}/in.csv")


def bench_wide() -> None:
    for columns in (10, 80):
        measure(latent_wide, columns)
    measure(normal_wide)


def bench_scale() -> None:
    for name in scale.MODELS:
        found = pd.DataFrame([measure(scaled_sweep, name, rows) for rows in scale.ROWS])
        ratios = (found / found.shift())[["sweep", "GB"]][1:].round(1).to_dict("list")
        print(f"  ten times the rows multiply them by {ratios} (target 12)")
    measure(million_job)


def bench_cores() -> None:
    one, two = (measure(two_chains, CORES[:count])["seconds"] for count in (1, 2))
    print(f"  two cores are {one / two:.2f} times as fast as one (target 1.6)")
    saving = measure(two_chains, CORES[:1], "saving")["seconds"]
    print(f"  a checkpoint adds {saving / one - 1:.1%} (target 5%)")


def bench_device() -> None:
    """One chain of each model, on the device that IMPUTAX_DEVICE names. It needs no R."""
    for name in scale.MODELS:
        measure(scaled_sweep, name, 100_000)


def main() -> None:
    benches = {
        "mixed": bench_mixed,
        "latent": bench_latent,
        "normal": bench_normal,
        "conditional": bench_conditional,
        "rules": bench_rules,
        "multilevel": bench_multilevel,
        "star": bench_star,
        "files": bench_files,
        "wide": bench_wide,
        "scale": bench_scale,
        "cores": bench_cores,
        "device": bench_device,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=benches, default=list(benches)[:-1])
    parser.add_argument("--case", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, CORES[:1])
    if arguments.case:
        found = globals()[arguments.case[0]](*arguments.case[1:])
        print(json.dumps(found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}))
        return
    for name in arguments.only:
        benches[name]()


if __name__ == "__main__":
    main()

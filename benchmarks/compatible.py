"""Imputing for a named analysis, beside mice, jomo and smcfcs: seeded, and resumable.

Each design has 1,000 rows, a complete covariate z, and a covariate x that is seen with probability
expit(the standardised outcome). x is standard normal, or in a "skewed" design a standardised gamma
of shape 2. Each sample's results are kept under benchmarks/results.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import imputax as ix
from benchmarks.common import RESULTS
from benchmarks.peers import mice, through_r
from imputax._analysis.fitting.regression import Regression

ROWS, CLUSTER_ROWS, TABLES = 1000, 20, 20
Z_ON_X = 0.3
_READ = """
given <- commandArgs(TRUE)
d <- read.csv(given[1])
m <- as.integer(given[2])
set.seed(as.integer(given[3]))
"""
SMCFCS = """
method <- ifelse(names(d) == "x", "norm", "")
invisible(capture.output(fit <- suppressWarnings(smcfcs::smcfcs(d, TYPE, FORMULA, method, m = m))))
write.csv(do.call(rbind, fit$impDatasets), given[1], row.names = FALSE)
"""
JOMO = """
suppressMessages(library(survival))
if (TYPE == "glm") d$y <- factor(d$y)
further <- if (TYPE == "glm") list(family = "binomial")
arguments <- list(as.formula(FORMULA), d, nburn = 500, nbetween = 100, nimp = m, output = 0)
run <- getFromNamespace(paste0("jomo.", TYPE), "jomo")
invisible(capture.output(long <- do.call(run, c(arguments, further))))
write.csv(long[long$Imputation > 0, c("z", "x")], given[1], row.names = FALSE)
"""


class Design(NamedTuple):
    analysis: ix.Analysis
    truths: dict[str, float]  # the last is the term that an ordinary imputer loses
    outcome: Callable[[pd.DataFrame, np.random.Generator], dict]
    in_r: str
    smcfcs: str | None
    jomo: str


def _square(d: pd.DataFrame, rng: np.random.Generator) -> dict:
    return {"y": 1 + d.z + d.x + d.x**2 + rng.normal(size=ROWS)}


def _product(d: pd.DataFrame, rng: np.random.Generator) -> dict:
    return {"y": 1 + d.z + d.x + d.x * d.z + rng.normal(size=ROWS)}


def _event(d: pd.DataFrame, rng: np.random.Generator) -> dict:
    return {
        "y": 1 * (rng.random(ROWS) < special.expit(-0.5 + 0.5 * d.z + 0.8 * d.x + 0.7 * d.x * d.z))
    }


def _survival(d: pd.DataFrame, rng: np.random.Generator) -> dict:
    event, censoring = (
        rng.weibull(1.5, ROWS) * np.exp(-(0.7 * d.z + d.x) / 1.5),
        rng.uniform(0, 2, ROWS),
    )
    return {"time": np.minimum(event, censoring), "y": 1 * (event < censoring)}


def _clustered(d: pd.DataFrame, rng: np.random.Generator) -> dict:
    school = np.arange(ROWS) // CLUSTER_ROWS
    intercepts, slopes = rng.normal(0, [1, 0.7], (ROWS // CLUSTER_ROWS, 2))[school].T
    return {
        "school": school,
        "y": 1 + d.z + (1 + slopes) * d.x + intercepts + rng.normal(size=ROWS),
    }


_LINEAR = {"Intercept": 1.0, "z": 1.0, "x": 1.0}
DESIGNS = {
    "square": Design(
        ix.Analysis("y ~ z + x + I(x**2)"),
        _LINEAR | {"I(x ** 2)": 1},
        _square,
        "y ~ z + x + I(x^2)",
        "lm",
        "lm",
    ),
    "product": Design(
        ix.Analysis("y ~ z * x"), _LINEAR | {"z:x": 1}, _product, "y ~ z * x", "lm", "lm"
    ),
    "logistic": Design(
        ix.Analysis("y ~ z * x", "logistic"),
        {"Intercept": -0.5, "z": 0.5, "x": 0.8, "z:x": 0.7},
        _event,
        "y ~ z * x",
        "logistic",
        "glm",
    ),
    "cox": Design(
        ix.Analysis("Surv(time, y) ~ z + x"),
        {"z": 0.7, "x": 1},
        _survival,
        "Surv(time, y) ~ z + x",
        "coxph",
        "coxph",
    ),
    "slope": Design(
        ix.Analysis("y ~ z + x", groups="school", slopes="x"),
        _LINEAR | {"x Var": 0.49},
        _clustered,
        "y ~ z + x + (1 + x | school)",
        None,
        "lmer",
    ),
}
NAMES = [name + skew for name in DESIGNS for skew in ("", "_skewed")]
METHODS = ("imputax", "no_analysis", "mixture", "mice", "jomo", "smcfcs", "before_blanking")


def draw(name: str, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a sample before and after blanking."""
    rng, (design, _, skewed) = (
        np.random.default_rng([number, NAMES.index(name)]),
        name.partition("_"),
    )
    x = (rng.gamma(2, size=ROWS) - 2) / 2**0.5 if skewed else rng.normal(size=ROWS)
    full = pd.DataFrame({"z": Z_ON_X * x + (1 - Z_ON_X**2) ** 0.5 * rng.normal(size=ROWS), "x": x})
    full = full.assign(**DESIGNS[design].outcome(full, rng))
    is_seen = rng.random(ROWS) < special.expit((full.y - full.y.mean()) / full.y.std())
    return full, full.assign(x=full.x.where(is_seen))


def completed(
    method: str, design: Design, full: pd.DataFrame, blanked: pd.DataFrame, seed: int
) -> ix.Imputations:
    plain = blanked.drop(columns="school", errors="ignore")
    if method in ("imputax", "mixture"):
        model = ix.MixedMixture() if method == "mixture" else None
        return ix.impute(blanked, model, analysis=design.analysis, seed=seed, progress=False)
    if method == "no_analysis":
        tables = list(ix.impute(plain, seed=seed, progress=False))
    elif method in ("jomo", "smcfcs"):
        script = _READ + (JOMO if method == "jomo" else SMCFCS)
        script = script.replace("TYPE", repr(getattr(design, method))).replace(
            "FORMULA", repr(design.in_r)
        )
        tables = through_r(script, method, blanked, TABLES, seed)
    else:
        tables = mice(plain, TABLES, seed) if method == "mice" else [full] * 2
    # jomo's Cox model sorts the rows, and z tells them apart.
    ranks = full.z.rank().astype(int) - 1
    drawn = (pd.Series(table.sort_values("z").x.to_numpy()[ranks]) for table in tables)
    filled = [full.assign(x=blanked.x.fillna(x)) for x in drawn]
    long = pd.concat([blanked, *filled], keys=range(1 + len(filled)), names=[".imp", ".id"])
    return ix.Imputations.from_long(long.reset_index())


def _pooled(result: ix.Imputations, analysis: ix.Analysis) -> pd.DataFrame:
    """A variance's interval is taken on the log scale. Each mixed model is fitted only once."""
    if not analysis.groups:
        return result.pool(analysis)
    fits = [*map(Regression.of(analysis, result), result)]
    first, second = iter(fits), iter(fits)
    pooled = result.pool(lambda _: next(first))
    pooled.update(result.variance_components(lambda _: next(second)))
    return pooled


def one_sample(name: str, method: str, number: int) -> pd.DataFrame:
    design = DESIGNS[name.partition("_")[0]]
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ix.ImputaxWarning)
        result = completed(method, design, *draw(name, number), number)
        seconds = time.perf_counter() - began
        pooled = _pooled(result, design.analysis)
    found = pooled.loc[[*design.truths], ["estimate", "conf_low", "conf_high"]]
    return found.assign(truth=pd.Series(design.truths), converged=result.converged, seconds=seconds)


def summary(name: str, method: str) -> dict | None:
    samples = [*map(pd.read_csv, (RESULTS / "compatible" / name / method).glob("*.csv"))]
    if not samples:
        return None
    covers = pd.DataFrame([each.truth.between(each.conf_low, each.conf_high) for each in samples])
    errors = pd.Series([(each.estimate - each.truth).iloc[-1] for each in samples])
    converged = pd.Series([each.converged[0] for each in samples], dtype=float).mean()
    return {
        "design": name.replace("_", ", "),
        "method": method.replace("_", " "),
        "samples": len(samples),
        "coverage": f"{covers.mean(axis=1).mean():.3f} ± {covers.mean(axis=1).sem():.3f}",
        "of the term": f"{covers.iloc[:, -1].mean():.2f}",
        "its bias": f"{errors.mean():+.3f} ± {errors.sem():.3f}",
        "converged": "" if np.isnan(converged) else f"{converged:.0%}",
        "seconds": f"{np.median([each.seconds[0] for each in samples]):.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"of {', '.join(NAMES)}; all by default")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--method", action="append", choices=METHODS, help="all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(NAMES):
        parser.error(f"there is no design {', '.join(unknown)}")
    rows = []
    for name in arguments.designs or NAMES:
        for method in arguments.method or METHODS:
            if method == "smcfcs" and not DESIGNS[name.partition("_")[0]].smcfcs:
                continue
            (folder := RESULTS / "compatible" / name / method).mkdir(parents=True, exist_ok=True)
            for number in range(arguments.samples):
                if not (path := folder / f"{number}.csv").exists():
                    one_sample(name, method, number).to_csv(path.with_suffix(".part"))
                    path.with_suffix(".part").replace(path)
            if row := summary(name, method):
                if not rows:
                    print("| " + " | ".join(row) + " |\n" + "| --- " * len(row) + "|")
                rows.append(row)
                print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


if __name__ == "__main__":
    main()

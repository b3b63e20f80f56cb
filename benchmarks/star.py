"""The multilevel model on Tennessee's Project STAR, and R's pan beside it."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import data_file, run_r

# The prior is that of `MultilevelPrior`, put back in the columns' units.
PAN = """
d <- read.csv(commandArgs(TRUE)[1])
d <- d[order(d$id), ]
y <- as.matrix(d[c("read", "math")])
x <- model.matrix(~ gr + cltype, d)
spread <- diag(apply(y, 2, var, na.rm = TRUE))
prior <- list(a = 2, Binv = 0.01 * spread, c = 2, Dinv = 0.05 * spread)
sweeps <- as.integer(commandArgs(TRUE)[2])
took <- system.time(fit <- pan::pan(y, d$id, x, 1:ncol(x), 1, prior, seed = 1, iter = sweeps))
variances <- rbind(matrix(fit$sigma, 4)[c(1, 4), ], matrix(fit$psi, 4)[c(1, 4), ])
cat(took[["elapsed"]] / sweeps, rbind(matrix(fit$beta, ncol = sweeps), variances))
"""
SWEEPS = 6000


def run_pan(sweeps: int) -> tuple[float, np.ndarray]:
    """The time of a sweep, and the draws of the fixed effects and the variances."""
    printed = np.array(run_r(PAN, "pan", data_file("star_long.csv.gz"), sweeps).split(), float)
    return printed[0], printed[1:].reshape(sweeps, -1)


def pans_model() -> tuple[pd.DataFrame, Any, dict]:
    import imputax as ix

    data = pd.read_csv(data_file("star_long.csv.gz"))[["id", "gr", "cltype", "read", "math"]]
    prior = ix.MultilevelPrior(coefficient_variance=np.inf, effect_scale=0.05, residual_scale=0.01)
    model = ix.Multilevel(
        ["id"], ["gr", "cltype"], nonlinear=False, cluster_means=False, prior=prior
    )
    return data, model, dict.fromkeys(["read", "math"], "continuous")


def beside_pan() -> pd.DataFrame:
    """Both samplers' posterior means, and their difference in Monte Carlo errors."""
    from numpyro.diagnostics import effective_sample_size

    import imputax as ix

    data, model, kinds = pans_model()
    result = ix.impute(data, model, kinds=kinds, seed=1, warmup=500, thin=500, progress=False)
    ours = result.diagnostics().filter(regex=r"^(coefficient|variance)", axis=0)
    draws = run_pan(SWEEPS)[1][SWEEPS // 10 :]
    errors = np.hypot(ours.mcse_mean, draws.std(0) / effective_sample_size(draws[None]) ** 0.5)
    found = pd.DataFrame({"imputax": ours["mean"], "pan": draws.mean(0)})
    return found.assign(z=(found.imputax - found.pan) / errors)


def crossed() -> tuple[pd.DataFrame, Any]:
    import imputax as ix

    data = ix.read_table(data_file("star_long.csv.gz"))
    return data, ix.Multilevel(["id", "tch", "sch"], ["gr", "cltype"])


def members() -> tuple[pd.DataFrame, Any]:
    import imputax as ix

    groups = [
        ix.Group([f"{name}{k}" for k in slots], [f"{name}_w{k}" for k in slots])
        for name, slots in (("school", (1, 2, 3)), ("teacher", (1, 2, 3, 4)))
    ]
    return ix.read_table(data_file("star_members.csv")), ix.Multilevel(
        groups, ["cltype", "schtype"]
    )


JOBS = {"crossed": crossed, "members": members}

"""The simulation of the 4MC paper's section 4: 1,000 rows in 100 firms, a fifth of them in two."""

import numpy as np
import pandas as pd
from scipy import optimize, special

import imputax as ix
from benchmarks.peers import through_r

ROWS, FIRMS, IN_TWO = 1000, 100, 200
MEANS = np.array([0.5, 1.0])
RESIDUAL = np.array([[1.2, -0.2], [-0.2, 0.7]])
EFFECTS = np.array([[0.8, 0.3], [0.3, 1.5]])
LOGIT = (-1.65, 1.0)  # of a gap in y2, on y1: about 30% are blanked
IDS = ["first", "second"]  # which the one-level peers do not get
PAN = """
given <- commandArgs(TRUE)
d <- read.csv(given[1])
set.seed(as.integer(given[3]))
fit <- mitml::panImpute(d, formula = y1 + y2 ~ 1 + (1 | first), n.burn = 1000, n.iter = 100,
                        m = as.integer(given[2]), silent = TRUE)
write.csv(do.call(rbind, mitml::mitmlComplete(fit, "all")), given[1], row.names = FALSE)
"""
JOMO = PAN.replace("panImpute", "jomoImpute")


def population() -> pd.DataFrame:
    """There is none: samples come from the model."""
    return pd.DataFrame()


def settings() -> dict:
    return {"model": ix.Multilevel([ix.Group(["first", "second"])])}


def first_firm_only(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
    kinds = {"second": "ignore"}
    return ix.impute(blanked, ix.Multilevel(["first"]), kinds=kinds, seed=seed, progress=False)


def pan(blanked: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
    return through_r(PAN, "mitml", blanked, 20, seed)


def jomo(blanked: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
    return through_r(JOMO, "mitml", blanked, 20, seed)


RIVALS = {"first_firm_only": first_firm_only, "pan": pan, "jomo": jomo}


def _weights(table: pd.DataFrame) -> np.ndarray:
    """A row in one firm lists it twice."""
    return (np.eye(FIRMS)[table["first"]] + np.eye(FIRMS)[table["second"]]) / 2


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    first = rng.permutation(ROWS) % FIRMS
    second = (first + (np.arange(ROWS) < IN_TWO) * rng.integers(1, FIRMS, ROWS)) % FIRMS
    table = pd.DataFrame({"first": first, "second": second})
    effects = _weights(table) @ rng.multivariate_normal([0, 0], EFFECTS, FIRMS)
    table[["y1", "y2"]] = effects + rng.multivariate_normal(MEANS, RESIDUAL, ROWS)
    return table


def correction(population: pd.DataFrame) -> float:
    return 1.0


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    chances = special.expit(LOGIT[0] + LOGIT[1] * sample.y1)
    return sample.assign(y2=sample.y2.mask(rng.random(ROWS) < chances))


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    """Each column's mean and log firm variance, by REML in the multiple membership model."""
    axes, singular, _ = np.linalg.svd(_weights(table), full_matrices=False)
    found = {}
    for name in ("y1", "y2"):
        fit = _reml(table[name].to_numpy(), axes, singular**2)
        found[f"mean of {name}"], found[f"log firm variance of {name}"] = fit
    return pd.DataFrame(found, ["estimate", "variance"]).T.loc[wanted]


def _reml(y: np.ndarray, axes: np.ndarray, sizes: np.ndarray) -> tuple[tuple, tuple]:
    """The weights sum to one, so the intercept lies within the span of the axes."""
    along, ones, spare = axes.T @ y, axes.sum(0), len(y) - len(sizes)

    def profile(log_ratio: float) -> tuple[float, ...]:
        spreads = 1 + np.exp(log_ratio) * sizes
        information = (ones**2 / spreads).sum()
        mean = (ones * along / spreads).sum() / information
        squares = y @ y - along @ along + ((along - mean * ones) ** 2 / spreads).sum()
        deviance = (len(y) - 1) * np.log(squares) + np.log(spreads).sum() + np.log(information)
        return deviance, mean, squares / (len(y) - 1), information

    best = optimize.minimize_scalar(lambda at: profile(at)[0], bounds=(-8, 8)).x
    _, mean, residual, information = profile(best)
    shares = special.expit(best + np.log(sizes + 1e-300))
    scores = np.stack([shares, 1 - shares])
    fisher = (scores @ scores.T + np.diag([0, spare])) / 2
    return (mean, residual / information), (best + np.log(residual), np.linalg.inv(fisher)[0, 0])


def truths(population: pd.DataFrame) -> pd.Series:
    pairs = zip(("y1", "y2"), MEANS, np.log(np.diag(EFFECTS)), strict=True)
    return pd.concat(
        pd.Series({f"mean of {name}": mean, f"log firm variance of {name}": variance})
        for name, mean, variance in pairs
    )

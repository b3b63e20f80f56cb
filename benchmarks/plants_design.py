"""The design of the CDPMMN paper's section 4.2, on four columns of Colombian food plants."""

import numpy as np
import pandas as pd

import imputax as ix
from benchmarks.common import data_file, least_squares

SAMPLE_ROWS = 1000
LOGGED = ["output", "labour", "capital", "materials"]  # for the peers
GAPS_IN_ROW = np.repeat([0, 1, 2, 3], [500, 200, 200, 100])


def population() -> pd.DataFrame:
    return pd.read_csv(data_file("colombia_plants.csv")).drop(columns=["plant", "year"])


def settings() -> dict:
    return {"rules": ix.Rules.read(data_file("colombia_plants.rules"))}


def single_normal(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
    """One component mixes within a few sweeps."""
    run = {"chains": 2, "warmup": 50, "thin": 25, "seed": seed, "progress": False}
    return ix.impute(blanked, ix.NormalMixture(components=1), **run, **settings())


RIVALS = {"single_normal": single_normal}


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return population.sample(SAMPLE_ROWS, random_state=rng)


def correction(population: pd.DataFrame) -> float:
    return 1 - SAMPLE_ROWS / len(population)


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    ranks = rng.random(sample.shape).argsort(1)
    return sample.mask(ranks < GAPS_IN_ROW[:, None])


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    """The production function, the paper's (17)."""
    logs = np.log(table)
    return least_squares(logs.output, logs[["capital", "labour"]].assign(intercept=1.0))


def truths(population: pd.DataFrame) -> pd.Series:
    return estimates(population).estimate

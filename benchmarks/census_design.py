"""The design of the latent class paper's section 3, on the census extract's complete rows."""

import itertools

import numpy as np
import pandas as pd

import imputax as ix
from benchmarks.common import data_file

SAMPLE_ROWS = 1000
BLANKED = 0.3
LEAST_PROBABILITY = 0.1


def population() -> pd.DataFrame:
    """As categories, so that the rules may name a rare level that a sample lacks."""
    return ix.read_table(data_file("ny_census.csv")).dropna().astype("category")


def settings() -> dict:
    return {"rules": ix.Rules.forbidding(data_file("ny_census_zeros.csv"))}


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return population.sample(SAMPLE_ROWS, replace=True, random_state=rng, ignore_index=True)


def correction(population: pd.DataFrame) -> float:
    return 1.0


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return sample.mask(rng.random(sample.shape) < BLANKED)


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    """Every three-way probability."""
    codes = {name: column.cat.codes.to_numpy() for name, column in table.items()}
    labels, counts = [], []
    for names in itertools.combinations(table.columns, 3):
        shape = [len(table[name].cat.categories) for name in names]
        cells = np.ravel_multi_index([codes[name] for name in names], shape)
        counts.append(np.bincount(cells, minlength=np.prod(shape)))
        labels += [f"{' '.join(names)} {cell}" for cell in range(len(counts[-1]))]
    shares = pd.Series(np.concatenate(counts) / len(table), labels).loc[wanted]
    return pd.DataFrame({"estimate": shares, "variance": shares * (1 - shares) / len(table)})


def truths(population: pd.DataFrame) -> pd.Series:
    shares = estimates(population).estimate
    return shares[shares > LEAST_PROBABILITY]

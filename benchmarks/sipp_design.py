"""The MAR design and the estimands of the HCMM-LD paper's sections 4.1 and 4.2."""

import formulaic
import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import data_file, least_squares

SAMPLE_ROWS = 6000
COMPLETE_ROWS = 180
LOGGED = ["total_earnings"]  # for the peers
DEMOGRAPHIC = ["race", "marital_status", "born_us"]
EMPLOYMENT = ["edu_level", "occ", "worker_class", "union", "hourly", "hrs"]
REGRESSION = "age + I(age**2) + C(hours) + male * child * married"


def population() -> pd.DataFrame:
    return pd.read_csv(data_file("sipp08.csv.gz"))


def settings() -> dict:
    return {}


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return population.sample(SAMPLE_ROWS, random_state=rng)


def correction(population: pd.DataFrame) -> float:
    """The finite population correction, which the paper applies too."""
    return 1 - SAMPLE_ROWS / len(population)


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    rows, age, male = len(sample), sample.age.to_numpy(), (sample.sex == "Male").to_numpy(float)
    earnings = rng.random(rows) < expit(-0.25 + 0.5 * male - ((age - 25 - 25 * male) / 25) ** 2)
    child = rng.random(rows) < expit(-1.5 * male - ((age - 40 + 10 * male) / (30 + 10 * male)) ** 2)
    gaps = pd.DataFrame(False, sample.index, sample.columns)
    gaps["total_earnings"], gaps["own_kid"] = earnings, child
    for block, driver in ((DEMOGRAPHIC, child), (EMPLOYMENT, earnings)):
        noise = 0.3**0.5 * rng.normal(size=(rows, 1)) + 0.7**0.5 * rng.normal(
            size=(rows, len(block))
        )
        gaps[block] = rng.random(noise.shape) < expit(-1 + 0.7 * driver[:, None] + 1.25 * noise)
    gaps.iloc[rng.choice(rows, COMPLETE_ROWS, replace=False)] = False
    return sample.mask(gaps)


def _derived(table: pd.DataFrame) -> pd.DataFrame:
    upper = table.hrs.str.extract(r",\s*(\d+)")[0].astype(float)
    return pd.DataFrame(
        {
            "earnings": np.log(table.total_earnings),
            "age": table.age,
            "ages": pd.cut(table.age, [0, 17, 24, 34, 44, 54, 64, 200]).astype(str),
            "hours": np.digitize(upper, [30.5, 60.5]),
            "male": (table.sex == "Male").astype(int),
            "child": (table.own_kid != "0").astype(int),
            "married": table.marital_status.str.startswith("Married").astype(int),
            "race": table.race,
        }
    )


def _cell_means(table: pd.DataFrame, name: str, by: list[str]) -> pd.DataFrame:
    cells = table.groupby(by)[name].agg(["mean", "var", "size"])
    cells.index = [f"{name}: {dict(zip(by, cell, strict=True))}" for cell in cells.index]
    return cells.assign(estimate=cells["mean"], variance=cells["var"] / cells["size"])


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    """Every estimand's `estimate` and `variance`, with the `size` of each cell."""
    derived = _derived(table)
    parts = [
        _cell_means(derived, "earnings", ["ages", "male", "child"]),
        _cell_means(derived, "child", ["ages", "race", "male"]),
        least_squares(derived.earnings, formulaic.model_matrix(REGRESSION, derived)).rename(
            "regression: {}".format
        ),
    ]
    return pd.concat(parts).loc[wanted, ["estimate", "variance", "size"]]


def truths(population: pd.DataFrame) -> pd.Series:
    """The population's values of the estimands that the paper finds to have enough rows."""
    found = estimates(population)
    expected = found["size"] * SAMPLE_ROWS / len(population)
    group = found.index.str.split(":").str[0]
    rarer = np.minimum(found.estimate, 1 - found.estimate)
    enough = np.select(
        [group == "earnings", group == "child"], [expected >= 30, expected * rarer >= 10], True
    )
    return found.estimate[enough]

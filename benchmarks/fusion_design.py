"""The fusion design of the CMM-Mix paper's section 3, on eleven shared columns of NHANES.

Z, Y and X are independent given those columns, and each of three files has one of them. The paper's
equations are in a supplement that we lack; ours have main effects and interactions, as it says.
"""

import formulaic
import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

import imputax as ix
from benchmarks.common import NHANES_ORDERS, data_file, least_squares

FILE_ROWS = 1189
NOMINAL = ["Gender", "Race1", "Work", "HomeOwn", "Smoke100"]
SHARED = ["age", "income", "sleep", "education", "health", "depressed", *NOMINAL]
LEVELS = {"X": 3, "Y": 3}
CUTOFFS = (-0.5, 0.6)
REGRESSION = "C(X) + C(Y) + a * female + e * smoker + h"


def population() -> pd.DataFrame:
    survey = pd.read_csv(data_file("nhanes_adults.csv.gz"))
    sources = {"education": "Education", "health": "HealthGen", "depressed": "Depressed"}
    ordinal = {
        name: survey[own].astype(pd.CategoricalDtype(NHANES_ORDERS[own], ordered=True))
        for name, own in sources.items()
    }
    table = survey[NOMINAL].assign(
        age=pd.cut(survey.Age, [0, 29, 39, 49, 59, 69, 99]),
        income=pd.cut(survey.Poverty, [-1, 1, 2, 3, 4.99, 9]),
        sleep=pd.cut(survey.SleepHrsNight, [0, 5, 6, 7, 8, 24]),
        **ordinal,
    )
    return table.dropna().astype(dict.fromkeys(NOMINAL, "category"))[SHARED]


def settings() -> dict:
    return {"model": ix.ConditionalMixture(SHARED)}


def matching(blanked: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Each gap takes the value of a random one of the donors nearest in Hamming distance."""
    rng, filled = np.random.default_rng(seed), blanked.copy()
    codes = np.column_stack([blanked[name].cat.codes for name in SHARED])
    for name in "XYZ":
        seen = blanked[name].notna().to_numpy()
        distances = (codes[~seen, None] != codes[seen]).sum(2)
        donors = (distances + rng.random(distances.shape)).argmin(1)
        filled.loc[~seen, name] = blanked[name][seen].iloc[donors].to_numpy()
    return filled


def joint_mixture(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
    """Ten tables, as in the paper. The run is set, since no length settles what no row shows."""
    model = ix.MixedMixture((10, 60, 20))
    return ix.impute(blanked, model, m=10, seed=seed, chains=2, warmup=300, thin=40, progress=False)


RIVALS = {"mixed_mixture": joint_mixture, "matching": matching, "complete_cases": None}


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    ranks = {name[0]: table[name].cat.codes / 2 - 1 for name in ("age", "education", "health")}
    return pd.DataFrame(ranks).assign(
        i=table.income.cat.codes / 2 - 1,
        female=1.0 * (table.Gender == "female"),
        smoker=1.0 * (table.Smoke100 == "Yes"),
        works=1.0 * (table.Work == "Working"),
    )


def _distributions(table: pd.DataFrame) -> tuple[pd.Series, dict[str, np.ndarray]]:
    """The mean of Z, and the probabilities of X and Y."""
    s = _scores(table)
    z = 0.5 * s.a - 0.4 * s.female + 0.4 * s.a * s.female + 0.6 * s.e * s.smoker + 0.3 * s.h
    y = (0.6 * s.e + 0.5 * s.i - 0.4 * s.smoker + 0.4 * s.e * s.female).to_numpy()
    x = [0 * s.a, 1.5 * s.e - s.female + 0.8 * s.e * s.female, 2 * s.female - 1.2 + 0.5 * s.a - s.e]
    below = ndtr(np.array([-np.inf, *CUTOFFS, np.inf]) - y[:, None])
    return z, {"X": softmax(np.transpose(x), 1), "Y": np.diff(below)}


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    sample = population.sample(3 * FILE_ROWS, replace=True, random_state=rng, ignore_index=True)
    mean, chances = _distributions(sample)
    for name, own in chances.items():
        codes = (own.cumsum(1)[:, :-1] < rng.random((len(own), 1))).sum(1)
        sample[name] = pd.Categorical.from_codes(codes, range(LEVELS[name]), ordered=name == "Y")
    return sample.assign(Z=mean + rng.normal(size=len(sample)))


def correction(population: pd.DataFrame) -> float:
    return 1.0


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    files = np.arange(len(sample)) // FILE_ROWS
    return sample.assign(**{name: sample[name].where(files == k) for k, name in enumerate("YZX")})


def _cells(table: pd.DataFrame, chances: dict[str, np.ndarray]) -> pd.Series:
    return pd.Series(
        {
            f"cells: {name}={level}, {shared}={label}": own[table[shared] == label, level].sum()
            for name, own in chances.items()
            for level in range(LEVELS[name])
            for shared in SHARED
            for label in table[shared].cat.categories
        }
    ) / len(table)


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    """The bivariate cells of X and Y with each shared column, and Z's coefficients on X and Y."""
    shares = _cells(table, {name: np.eye(k)[table[name].cat.codes] for name, k in LEVELS.items()})
    cells = pd.DataFrame({"estimate": shares, "variance": shares * (1 - shares) / len(table)})
    design = formulaic.model_matrix(REGRESSION, _scores(table).join(table[["X", "Y"]]))
    apart = (
        least_squares(table.Z, design).filter(like="C(", axis=0).rename("never together: {}".format)
    )
    return pd.concat([cells, apart]).loc[wanted]


def truths(population: pd.DataFrame) -> pd.Series:
    zeros = {f"never together: C({name})[T.{level}]": 0.0 for name in "XY" for level in (1, 2)}
    return pd.concat([_cells(population, _distributions(population)[1]), pd.Series(zeros)])

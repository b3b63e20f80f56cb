"""A simulation in which bounds and a skip bind hard: a third of the untruncated mass is outside."""

import numpy as np
import pandas as pd
from scipy import special, stats

import imputax as ix
from benchmarks.common import least_squares

ROWS, POPULATION_ROWS = 800, 2_000_000
RULES = [
    'if employed == "no" then commute is missing',
    "commute >= 2",
    "score <= 100",
    'if degree == "yes" then score >= 88',
]


def _within(rng: np.random.Generator, mean: np.ndarray, sd: float, *ends: object) -> np.ndarray:
    low, high = (special.ndtr((end - mean) / sd) for end in ends)
    return stats.norm.ppf(rng.uniform(low, high), mean, sd)


def population() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=POPULATION_ROWS)
    degree, employed = rng.random((2, len(x))) < special.expit([x / 2 - 0.5, 0.2 + 0.8 * x])
    commute = _within(rng, 6 + 4 * x + 4 * degree, 12, 2, np.inf)
    score = _within(rng, 95 + 4 * x + 3 * employed, 8, np.where(degree, 88, -np.inf), 100)
    return pd.DataFrame(
        {
            "x": x,
            "degree": pd.Categorical.from_codes(1 * degree, ["no", "yes"]),
            "employed": pd.Categorical.from_codes(1 * employed, ["no", "yes"]),
            "commute": np.where(employed, commute, np.nan),
            "score": score,
        }
    )


def settings() -> dict:
    return {"rules": RULES, "model": ix.MixedMixture()}


def skipped(table: pd.DataFrame) -> pd.DataFrame:
    """What users of other tools must do afterwards."""
    return table.assign(commute=table.commute.where(table.employed == "yes"))


def clipped(blanked: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
    """The same model without the rules, and its tables patched."""
    return [
        skipped(own).assign(
            commute=lambda table: table.commute.clip(2),
            score=own.score.clip(np.where(own.degree == "yes", 88, -np.inf), 100),
        )
        for own in ix.impute(blanked, ix.MixedMixture(), seed=seed, progress=False)
    ]


def complete_cases(blanked: pd.DataFrame, seed: int) -> pd.DataFrame:
    known = blanked.dropna(subset=["degree", "employed", "score"])
    return known[known.commute.notna() | (known.employed == "no")]


def sequential(blanked: pd.DataFrame, seed: int) -> ix.Imputations:
    """The default model."""
    return ix.impute(blanked, ix.SequentialRegression(), rules=RULES, seed=seed, progress=False)


RIVALS = {"clipped": clipped, "sequential": sequential, "complete_cases": complete_cases}


def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return population.sample(ROWS, random_state=rng, ignore_index=True)


def correction(population: pd.DataFrame) -> float:
    return 1.0


def blank(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each column by itself, and more often where x is large, which is near the cap."""
    rates = {"degree": 0.15, "employed": 0.25, "commute": 0.35, "score": 0.4}
    chances = {name: special.expit(special.logit(p) + 0.6 * sample.x) for name, p in rates.items()}
    return sample.assign(
        **{name: sample[name].mask(rng.random(ROWS) < own) for name, own in chances.items()}
    )


def estimates(table: pd.DataFrame, wanted: pd.Index | slice = slice(None)) -> pd.DataFrame:
    commute, employed = table.commute.dropna(), 1.0 * (table.employed == "yes")
    columns = {
        "employed": employed,
        "commute": commute,
        "commute under 4": commute < 4,
        "score": table.score,
        "score over 99": table.score > 99,
        "graduates' score under 89": table.score[table.degree == "yes"] < 89,
    }
    means = pd.DataFrame(
        {f"mean {name}": [own.mean(), own.var() / len(own)] for name, own in columns.items()},
        ["estimate", "variance"],
    ).T
    design = pd.DataFrame({"1": 1.0, "x": table.x, "degree": 1.0 * (table.degree == "yes")})
    fits = (
        least_squares(table.score, design.assign(employed=employed))[1:].rename(
            "score on {}".format
        ),
        least_squares(commute, design.loc[commute.index])[1:].rename("commute on {}".format),
    )
    return pd.concat([means, *fits]).loc[wanted]


def truths(population: pd.DataFrame) -> pd.Series:
    return estimates(population).estimate

"""The coverage of `pool(..., bootstrap=)`: `python -m benchmarks.bootstrap`.

Each sample has gaps that are missing at random, and is imputed with no argument but its design or
groups. The samples' results are kept in build/bootstrap.csv, so a run that stops can be resumed.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import imputax as ix

TABLES, RESAMPLES, POPULATION = 10, 50, 2_000_000


def patients(rng: np.random.Generator, rows: int = 300) -> pd.DataFrame:
    """Return a treatment that depends on age, a mediator, a scale's three items, and deaths."""
    age, trait = rng.normal(size=(2, rows))
    treated = 1.0 * (rng.random(rows) < special.expit(0.5 * age))
    mediator = 0.6 * treated + 0.3 * age + rng.normal(size=rows)
    y = 0.5 * mediator + 0.2 * treated + 0.3 * age + rng.normal(size=rows)
    died = 1.0 * (rng.random(rows) < special.expit(-0.5 + 0.8 * mediator - 0.6 * treated + age / 2))
    items = {f"q{k}": trait + 0.3 * age + rng.normal(size=rows) for k in (1, 2, 3)}
    return pd.DataFrame(
        {"age": age, "treated": treated, "mediator": mediator, "y": y, "died": died} | items
    )


def of_patients(table: pd.DataFrame) -> dict[str, float]:
    age, treated, mediator, y, died, *items = table.to_numpy().T
    design = np.c_[np.ones(len(y)), treated, age, mediator]
    first, second = np.linalg.lstsq(design[:, :3], mediator)[0], np.linalg.lstsq(design, y)[0]
    slopes = np.zeros(4)
    for _ in range(6):
        risks = special.expit(design @ slopes)
        slopes += np.linalg.solve(design.T * risks * (1 - risks) @ design, (died - risks) @ design)
    untreated = design @ slopes - slopes[1] * treated
    ranks, deaths = stats.rankdata(mediator), died.sum()
    return {
        "AUC": (ranks @ died / deaths - (deaths + 1) / 2) / (len(y) - deaths),
        "alpha": 1.5 * (1 - np.var(items, 1).sum() / np.sum(items, 0).var()),
        "indirect effect": first[1] * second[3],
        "risk difference": np.mean(special.expit(untreated + slopes[1]) - special.expit(untreated)),
    }


def households(rng: np.random.Generator, rows: int = 400) -> pd.DataFrame:
    """Return clusters of ten in four strata, with unequal weights."""
    psu = np.arange(rows) // 10
    stratum, effects = psu % 4, rng.normal(size=(2, rows // 10))[:, psu]
    age = 0.5 * effects[0] + rng.normal(size=rows)
    y = 0.3 * stratum + 0.5 * age + 0.5 * effects[1] + rng.normal(size=rows)
    weights = (1 + stratum) * rng.uniform(0.5, 1.5, rows)
    return pd.DataFrame({"stratum": stratum, "psu": psu, "w": weights, "age": age, "y": y})


def of_households(table: pd.DataFrame) -> dict[str, float]:
    weights, age, y = table.to_numpy().T[2:]
    (first, both), (_, second) = np.cov(age, y, aweights=weights)
    return {"mean": np.average(y, weights=weights), "correlation": both / np.sqrt(first * second)}


class Case(NamedTuple):
    draw: Callable[..., pd.DataFrame]
    statistics: Callable[[pd.DataFrame], dict[str, float]]
    incomplete: list[str]
    settings: dict


CASES = {
    "rows": Case(patients, of_patients, ["mediator", "q1", "q2"], {}),
    "design": Case(households, of_households, ["y"], {"design": ix.Design("w", "stratum", "psu")}),
    "groups": Case(households, of_households, ["y"], {"model": ix.Multilevel("psu")}),
}


def sample(name: str, number: int, truth: pd.Series) -> pd.DataFrame:
    """Return, for one sample, each statistic's error and whether its interval holds the truth."""
    case, rng = CASES[name], np.random.default_rng([number, 1])
    data = case.draw(rng)
    for column in case.incomplete:
        data[column] = data[column].mask(rng.random(len(data)) < special.expit(data.age - 1.2))
    result = ix.impute(data, m=TABLES, seed=number, progress=False, **case.settings)
    pooled = result.pool(case.statistics, bootstrap=RESAMPLES, seed=number)
    covers = (pooled.conf_low <= truth) & (truth <= pooled.conf_high)
    found = {"error": pooled.estimate - truth, "std_error": pooled.std_error, "covers": covers}
    return pd.DataFrame(found).rename_axis("statistic").reset_index().assign(case=name, n=number)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--output", type=Path, default=Path("build/bootstrap.csv"))
    arguments = parser.parse_args()
    path = arguments.output
    path.parent.mkdir(exist_ok=True)
    done = {*pd.read_csv(path)[["case", "n"]].itertuples(False, None)} if path.exists() else set()
    warnings.simplefilter("ignore", ix.ImputaxWarning)
    for name in arguments.cases:
        case = CASES[name]
        truth = pd.Series(case.statistics(case.draw(np.random.default_rng(0), POPULATION)))
        for number in (n for n in range(arguments.samples) if (name, n) not in done):
            sample(name, number, truth).to_csv(
                path, mode="a", header=not path.exists(), index=False
            )
    found = pd.read_csv(path).groupby(["case", "statistic"], sort=False)
    summary = {
        "samples": found.size(),
        "coverage": found.covers.mean(),
        "bias / sd": found.error.mean() / found.error.std(),
        "std_error / sd": found.std_error.mean() / found.error.std(),
    }
    print(pd.DataFrame(summary).round(3).to_string())


if __name__ == "__main__":
    main()

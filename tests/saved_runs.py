"""Writes the saved runs that every later release must open: python -m tests.saved_runs FOLDER.

The files of a released format are never written again. A new format gets a folder of its own.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import imputax as ix

FOLDER = Path(__file__).parent / "data" / "runs"
ROWS = 150


def make_table(seed, rows=ROWS):
    """`part` is about 0.3 of `total`, which is about three times as large in the north."""
    rng = np.random.default_rng(seed)
    site = np.arange(rows) % 15
    north, owner = site < 7, rng.random(rows) < 0.5
    part = np.ceil(np.exp(4 + 1.1 * north + rng.normal(0, 0.4, rows)))
    rest = np.ceil(part * np.exp(rng.normal(0.85, 0.1, rows)))
    full = pd.DataFrame(
        {
            "site": [f"s{number}" for number in site],
            "size": rng.normal(size=rows).round(2),
            "region": np.where(north, "north", "south"),
            "owner": pd.array(owner),
            "loan": pd.Categorical.from_codes(
                owner * rng.integers(1, 3, rows), ["none", "small", "large"], ordered=True
            ),
            "part": part,
            "rest": pd.array(rest, "Int64"),
            "total": part + rest,
        },
        index=[f"row {number}" for number in range(rows)],
    )
    data = full.mask(rng.random(full.shape) < [0, 0, *[0.15] * 6])
    lender = pd.Series(rng.choice(["bank", "family"], rows), full.index)
    return data.assign(lender=lender.where(owner & (rng.random(rows) > 0.15)))


MIXED = ["size", "region", "loan", "part", "total"]
CASES = {
    "mixed_mixture": (MIXED, {"model": ix.MixedMixture((3, 10, 8))}),
    "latent_class": (
        ["region", "owner", "loan"],
        {
            "model": ix.LatentClass(12),
            "rules": ['if owner == true then loan >= "small"', 'owner == true or loan == "none"'],
        },
    ),
    "normal_mixture": (
        ["part", "rest", "total"],
        {
            "model": ix.NormalMixture(8),
            "rules": ["total == part + rest", "part / total <= 0.34"],
            "on_violation": "blank",
        },
    ),
    "conditional_mixture": (
        MIXED,
        {"model": ix.ConditionalMixture(["size"], components=6, radius=0.5)},
    ),
    "multilevel": (["site", *MIXED], {"model": ix.Multilevel(["site"], ["size"])}),
    "ruled_mixture": (
        ["owner", "loan", "part", "rest", "total"],
        {
            "model": ix.MixedMixture((2, 8, 8)),
            "rules": ['owner == true or loan == "none"', "total == part + rest"],
        },
    ),
    "skipping_classes": (
        ["region", "owner", "lender"],
        {"model": ix.LatentClass(12), "rules": ["if owner == false then lender is missing"]},
    ),
}


def checkpointed_job():
    """The job that tests/data/checkpoints/1 holds, stopped part of the way."""
    settings = {"m": 4, "chains": 2, "warmup": 20, "thin": 20, "seed": 7, "progress": False}
    return make_table(0)[["region", "owner", "loan"]], settings


if __name__ == "__main__":
    warnings.simplefilter("ignore", ix.ImputaxWarning)
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for name, (columns, settings) in CASES.items():
        if (folder / f"{name}.imputax").exists():
            continue
        result = ix.impute(
            make_table(0)[columns], m=6, seed=1, chains=2, warmup=600, thin=20, **settings
        )
        result.save(folder / f"{name}.imputax")
        result.long().to_csv(folder / f"{name}.csv.gz", index=False)
    if not (folder / "strata.imputax").exists():
        data, settings = checkpointed_job()
        result = ix.impute(data.assign(half=np.repeat([1, 2], [85, 65])), by="half", **settings)
        result.save(folder / "strata.imputax")
        result.long().to_csv(folder / "strata.csv.gz", index=False)

"""Write the files that every later release must open: python -m tests.stored_files FOLDER.

tests/data/runs/1 and tests/data/checkpoints/1 were written by the commit that released format 1,
aef6358. The files of a released format are never written again; a new format gets a new folder.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import imputax as ix
from imputax._engine import executor as _batch
from imputax._engine.checkpoint import Checkpoint

FOLDER = Path(__file__).parent / "data" / "runs"
CHECKPOINTS = FOLDER.with_name("checkpoints")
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
# With the models that no released format holds yet.
ALL_CASES = CASES | {
    "sequential_regression": (MIXED, {"model": ix.SequentialRegression()}),
    "ruled_regression": (
        CASES["ruled_mixture"][0],
        CASES["ruled_mixture"][1] | {"model": ix.SequentialRegression()},
    ),
}

SHORT = {"m": 4, "chains": 2, "warmup": 20, "thin": 20, "seed": 7, "progress": False}


def checkpointed_job():
    """The job that tests/data/checkpoints/1 holds, stopped part of the way."""
    return make_table(0)[["region", "owner", "loan"]], dict(SHORT)


def make_questionnaire():
    """Columns whose inferred kinds and limits a later release may well choose differently."""
    rng, table = np.random.default_rng(2), make_table(0)
    blank = rng.random((4, ROWS)) < 0.15
    party = pd.get_dummies(rng.choice([*"abc"], ROWS), prefix="party", dtype=float)
    answers = {
        "respondent": rng.permutation(ROWS) + 1001,
        "rating": np.where(blank[0], np.nan, rng.integers(1, 6, ROWS)),
        "visits": np.where(blank[1], np.nan, rng.negative_binomial(1, 0.15, ROWS)),
        "percent": np.where(blank[2], np.nan, (100 * rng.beta(5, 1, ROWS)).round(1)),
    }
    party[blank[3]] = np.nan
    return table[["region", "part"]].assign(**answers).join(party.set_axis(table.index))


def checkpointed_jobs():
    """By folder, the data and the settings of a job for each model, and of some with defaults."""
    jobs = {
        name: (make_table(0)[columns], SHORT | given) for name, (columns, given) in CASES.items()
    }
    halves = {"half": np.repeat([1, 2], [85, 65])}
    return jobs | {
        "default": (make_questionnaire(), dict(SHORT)),
        "default_strata": (make_table(0)[MIXED].assign(**halves), SHORT | {"by": "half"}),
    }


def write_checkpoint(folder, data, settings):
    """Keep each chain's file from when it held its first table, and those first tables."""
    write = Checkpoint.write

    def write_halfway(checkpoint, stratum, attempt, chains):
        write(checkpoint, stratum, attempt, {k: c for k, c in chains.items() if c.sweeps <= 45})

    with (
        mock.patch.object(_batch, "LOCAL_TASK_SECONDS", 0),
        mock.patch.object(Checkpoint, "due", return_value=True),
        mock.patch.object(Checkpoint, "write", write_halfway),
    ):
        result = ix.impute(data, checkpoint=folder, **settings)
    (folder / "job.lock").unlink(missing_ok=True)
    result[2:].long().to_csv(folder / "first_tables.csv.gz", index=False)


def write_run(stem, result):
    result.save(stem.with_suffix(".imputax"))
    result.long().to_csv(stem.with_suffix(".csv.gz"), index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ix.ImputaxWarning)
    (runs := Path(sys.argv[1], "runs")).mkdir(parents=True)
    length = {"m": 6, "seed": 1, "chains": 2, "warmup": 600, "thin": 20}
    for name, (columns, settings) in CASES.items():
        write_run(runs / name, ix.impute(make_table(0)[columns], **length, **settings))
    write_run(runs / "default", ix.impute(make_questionnaire(), **SHORT))
    data, settings = checkpointed_job()
    halves = data.assign(half=np.repeat([1, 2], [85, 65]))
    write_run(runs / "strata", ix.impute(halves, by="half", **settings))
    for name, job in checkpointed_jobs().items():
        write_checkpoint(Path(sys.argv[1], "checkpoints", name), *job)

"""Write the files that every later release must open: python -m tests.stored_files FOLDER.

In tests/data/runs and tests/data/checkpoints, folder 1 was written by aef6358 and folder 2 by
6bc5159. The files of a released format are never written again; a new format gets a new folder.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import imputax as ix
from imputax._engine import executor as _batch
from imputax._store.checkpoint import Checkpoint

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
# With the models that format 1 does not hold.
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


def later_jobs():
    """The same for format 2: a job for each kernel and each kind of fact about the rows."""
    table, rng = make_table(0), np.random.default_rng(3)
    mixed, sums = table[MIXED], table[["part", "rest", "total"]]
    faulty = sums.assign(total=sums.total * np.where(np.arange(ROWS) % 30 == 4, 10, 1))
    sampled = table[["site", *MIXED]].assign(weight=rng.integers(50, 150, ROWS) * 1.0)
    known = mixed.total.fillna(600) // 200 * 200
    bracketed = mixed.assign(low=known, high=known + 200)
    balance, ratio = "total == part + rest", "part / total <= 0.6"
    loans = ["owner == true or loan == 'none'"]
    unowned = table[["region", "owner", "loan"]].copy()
    unowned.loc[unowned.index[:6], ["owner", "loan"]] = False, "large"
    jobs = {name: (table[columns], given) for name, (columns, given) in ALL_CASES.items()} | {
        "default": (make_questionnaire(), {}),
        "default_strata": (mixed.assign(half=np.repeat([1, 2], [85, 65])), {"by": "half"}),
        "tick_box": (mixed.assign(ticked=np.where(np.arange(ROWS) % 9, None, "yes")), {}),
        "analysis": (mixed, {"analysis": "log(total) ~ size + region"}),
        "grouped_analysis": (
            table[["site", "size", "part", "total"]],
            {"analysis": ix.Analysis("log(total) ~ size + log(part)", groups="site")},
        ),
        "derived": (sums, {"derived": {"total": "part + rest", "share": "part / total"}}),
        "design": (sampled, {"design": ix.Design(weights="weight", clusters="site")}),
        "intervals": (
            bracketed,
            {"intervals": {"total": ("low", "high")}, "leave_blank": {"part": "size > 1"}},
        ),
        "conditional_balance": (
            table[["region", "part", "rest", "total"]].assign(
                total=table.total + 20 * (table.region == "south")
            ),
            {"rules": [f"if region == 'north' then {balance}"]},
        ),
        "edited_amounts": (faulty, {"rules": [balance, ratio], "on_violation": "model"}),
        "edited_levels": (unowned, {"rules": loans, "on_violation": "model"}),
        "edited_mixture": (
            faulty.assign(region=table.region),
            {"rules": [balance], "on_violation": "model"},
        ),
        "ruled_multilevel": (
            table[["site", "size", "part", "total"]],
            {"model": ix.Multilevel(["site"], ["size"]), "rules": [ratio]},
        ),
        "ruled_conditional": (
            table[["size", "part", "total"]],
            {"model": ix.ConditionalMixture(["size"], components=6), "rules": [ratio]},
        ),
    }
    return {name: (data, SHORT | given) for name, (data, given) in jobs.items()}


# The jobs of format 2 whose checkpoints are kept too.
CHECKPOINTED = ("default", "default_strata", "latent_class", "normal_mixture", "tick_box")


def allow_in_files(kind, monkeypatch):
    """Let a test's own model be stored. A file may name only the classes that the package lists."""
    from imputax._store import saved_run, stored_plan  # the releases that wrote the files lack it

    for classes in (stored_plan.PLAN_CLASSES, saved_run.CLASSES):
        monkeypatch.setitem(classes, kind.__name__, kind)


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
    return result


def write_run(stem, result):
    result.save(stem.with_suffix(".imputax"))
    result.long().to_csv(stem.with_suffix(".csv.gz"), index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ix.ImputaxWarning)
    (runs := Path(sys.argv[1], "runs")).mkdir(parents=True)
    for name, (data, settings) in later_jobs().items():
        if name in CHECKPOINTED:
            result = write_checkpoint(Path(sys.argv[1], "checkpoints", name), data, settings)
        else:
            result = ix.impute(data, **settings)
        write_run(runs / name, result)
        if name == "default":
            write_run(runs / "release", result.synthesize("part", seed=1))

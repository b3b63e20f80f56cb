"""Completed tables made without a sampler. tests/data/fits_reference.R wrote the long form."""

from pathlib import Path

import numpy as np
import pandas as pd

import imputax as ix

DATA = Path(__file__).parents[2] / "data"
LONG = pd.read_csv(DATA / "fits_long.csv")
TABLES = ix.Imputations.from_long(LONG)  # three tables, which differ in a fifth of `b`
TABLE = TABLES[0]
# Pooling equal tables must give the complete-data analysis.
EQUAL = ix.Imputations.from_long(
    pd.concat([TABLE.assign(**{".imp": k, ".id": TABLE.index}) for k in range(3)])
)


def with_columns(**columns):
    return ix.Imputations.from_long(LONG.assign(**columns))


def renamed(names):
    return ix.Imputations.from_long(LONG.rename(columns=names))


def df_of(dof):
    """The pooled degrees of freedom of equal tables, given the complete-data ones."""
    return ix.pool(
        np.ones((len(EQUAL), np.size(dof))), np.ones((len(EQUAL), np.size(dof))), dof
    ).df.to_numpy()


def constant(result):
    """An analysis that gives this result for each table, to spare fitting it again."""
    return lambda table: result

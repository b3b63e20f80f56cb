"""Recognising the column that orders each unit's rows, and the order of its labels."""

from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from ..panel import NUMBER


def evident_order(time: pd.Series) -> tuple[Any, ...]:
    """Return a time's labels from the earliest, if its dtype or the numbers in them say so."""
    if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered:
        return tuple(time.cat.categories)
    labels = time.astype(object).unique().tolist()
    numbers = {label: [*map(float, NUMBER.findall(str(label)))] for label in labels}
    if len({NUMBER.sub("0", str(label)) for label in labels}) > 1:
        return ()
    # Of several numbers the first must count most, as the year does in 2021Q3.
    if any(len(each) > 1 and each[0] < max(each[1:]) for each in numbers.values()):
        return ()
    return tuple(sorted(labels, key=numbers.__getitem__))


def order_in_rows(time: pd.Series, units: np.ndarray) -> tuple[Any, ...]:
    """Return the one order of a time's labels in which every unit's rows stand, if there is one."""
    codes, labels = pd.factorize(time.astype(object))
    rows = np.argsort(units, kind="stable")
    steps = np.column_stack([codes[rows][:-1], codes[rows][1:]])
    steps = np.unique(steps[(np.diff(units[rows]) == 0) & (steps[:, 0] != steps[:, 1])], axis=0)
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(labels)), ()))
    for earlier, later in steps.tolist():
        sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return ()
    order: list[int] = []
    while len(ready := sorter.get_ready()) == 1:
        order += ready
        sorter.done(*ready)
    return tuple(labels[order]) if len(order) == len(labels) else ()


def tied_rows(units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that repeat an earlier one's unit and time."""
    return pd.DataFrame({"unit": units, "time": times}).duplicated().to_numpy()

"""A design as one line of text, which is how the long form records it.

The text is the call that makes the design, as in `Design(weights='wt', clusters='psu')`. It is
parsed, and never run.
"""

import ast
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from .design import COLUMN_ROLES, Design
from .replicate_columns import shortest_form


def design_as_text(design: Design, data: pd.DataFrame) -> str:
    """Return the text of a table's design. Columns are named by text, as in a file."""
    names = _renamed(design, str)
    names["replicates"] = shortest_form(design.replicates, data)
    plain = replace(
        design,
        **names,
        single_cluster=str(design.single_cluster),
        fay=None if design.fay is None else float(design.fay),
        mse=bool(design.mse),
    )
    return repr(plain)


def design_from_text(text: str, data: pd.DataFrame) -> Design:
    """Return the design of `design_as_text`. Any other text raises a `ValueError`."""
    try:
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Call(ast.Name("Design"), [], keywords):
                design = Design(**{str(k.arg): ast.literal_eval(k.value) for k in keywords})
            case _:
                raise ValueError("it is not of the form Design(weights=...)")
    except (SyntaxError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(str(error)) from error
    by_text = {str(name): name for name in data}
    design = design._listed(data)
    return replace(design, **_renamed(design, lambda name: by_text.get(str(name), name)))


def _renamed(design: Design, rename: Callable[[Hashable], Hashable]) -> dict[str, Any]:
    """Return the design's fields that name columns, with each name passed through `rename`."""
    names = {role: getattr(design, role) for role in COLUMN_ROLES}
    renamed = {role: rename(name) for role, name in names.items() if name is not None}
    return renamed | {"replicates": [*map(rename, design.replicates)]}

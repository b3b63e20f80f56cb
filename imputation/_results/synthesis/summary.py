"""What a release holds, in words."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._completed.tables import CompletedTables
from ..._core.errors import listing


def describe_release(
    tables: CompletedTables, left_out: Sequence[Hashable] = (), assigned: Sequence[Hashable] = ()
) -> str:
    """Return lines that list the columns that are real, drawn, relabelled and left out."""
    data, drawn = tables.data, tables.provenance.synthesized
    relabelled = tables.provenance.relabelled
    real = [name for name in data if name not in (*drawn, *relabelled)]

    def has_lasting_blanks(name: Hashable) -> bool:
        blanks = np.array([pd.isna(draw.cells[name]) for draw in tables.draws])
        return bool(blanks.any() and (blanks == blanks[0]).all())

    others = {
        "Synthesized": drawn,
        "Synthesized, but blank in the same rows as the real table": [
            *filter(has_lasting_blanks, drawn)
        ],
        "Relabelled, with the real rows in each group": relabelled,
        "Assigned afterwards": assigned,
        "Left out": left_out,
    }
    lines = [
        f"{len(tables)} synthetic tables of {len(data):,} rows",
        f"Real: {listing(real, len(real)) or 'no column'}",
        *(f"{what}: {listing(names, len(names))}" for what, names in others.items() if names),
    ]
    return "\n".join(lines)

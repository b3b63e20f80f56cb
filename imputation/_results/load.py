"""Opening a saved run."""

import os

from .imputations import Imputations
from .run_file import read_run
from .single_run import SingleRun
from .stratified import Split, Stratified


def load(path: str | os.PathLike[str]) -> Imputations:
    """Open a file that `Imputations.save` wrote. Nothing in it is ever run as code."""
    stored = read_run(path)
    if stored.strata is None:
        return Imputations(stored.data, stored.gaps, stored.draws, stored.fit, stored.changes)
    runs = [SingleRun(part.tables, part.fit) for part in stored.strata["parts"]]
    return Imputations._of(Stratified(stored.data, Split(**stored.strata["shared"]), runs))

"""Opening a saved run."""

import os

from .imputations import Imputations
from .run_file import read_run
from .stratified import Split, Stratified


def load(path: str | os.PathLike[str]) -> Imputations:
    """Open a file that `Imputations.save` wrote. Nothing in it is ever run as code."""
    stored = read_run(path)
    if stored.strata is None:
        return Imputations(*stored[:5])
    parts = [Imputations(*own[:5]) for own in stored.strata["parts"]]
    return Stratified(stored.data, Split(**stored.strata["shared"]), parts)

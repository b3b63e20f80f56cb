"""Opening a saved run."""

import os

from imputax._result import Imputations
from imputax._saving import read_run
from imputax._stratified import Split, Stratified


def load(path: str | os.PathLike[str]) -> Imputations:
    """Open a file that `Imputations.save` wrote. Nothing in it is ever run as code."""
    stored = read_run(path)
    if stored.strata is None:
        return Imputations(*stored[:5])
    parts = [Imputations(*own[:5]) for own in stored.strata["parts"]]
    return Stratified(stored.data, Split(**stored.strata["shared"]), parts)

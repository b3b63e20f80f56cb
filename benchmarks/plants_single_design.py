"""The samples of `plants_design`, imputed from a single truncated normal for comparison."""

import imputax as ix
from benchmarks import plants_design
from benchmarks.plants_design import blank, correction, draw, estimates, population, truths

__all__ = ["blank", "correction", "draw", "estimates", "population", "settings", "truths"]


def settings() -> dict:
    """One component mixes within a few sweeps."""
    model = ix.NormalMixture(components=1)
    return plants_design.settings() | {"model": model, "chains": 2, "warmup": 50, "thin": 25}

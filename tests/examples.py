"""What the tests of the manual's and the docstrings' examples share."""

import pandas as pd

# A job with one of these leaves a file behind or runs elsewhere, so it must really be run.
SIDE_EFFECTS = {"checkpoint", "executor", "record"}


def remembering(impute):
    """Return `impute`, but with each job run only the first time that it is asked for."""
    results = {}

    def impute_once(data, *arguments, **settings):
        if not isinstance(data, pd.DataFrame) or SIDE_EFFECTS & settings.keys():
            return impute(data, *arguments, **settings)
        rules = list(settings.get("rules") or ())  # their repr leaves out all but a few
        job = (data.to_csv(), repr((list(data.dtypes), arguments, sorted(settings.items()), rules)))
        if job not in results:
            results[job] = impute(data, *arguments, **settings)
        return results[job]

    return impute_once


def remembering_releases(synthesize):
    """Return that method, but with each result's seeded release drawn only once."""
    releases = {}

    def synthesize_once(result, *arguments, **settings):
        job = id(result), repr((arguments, sorted(settings.items())))
        if job not in releases or settings.get("seed") is None:
            releases[job] = result, synthesize(result, *arguments, **settings)  # keeps the id taken
        return releases[job][1]

    return synthesize_once

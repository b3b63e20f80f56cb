"""What a column's name hints at."""

import re
from collections.abc import Hashable

PERCENTAGE = frozenset(["%", "pc", "pct", "perc", "percent", "percentage", "percentile"])
SHARE = frozenset(["share", "prop", "proportion", "frac", "fraction", "prob", "probability"])
CHANGE = frozenset(["change", "growth", "increase", "gain", "diff", "return", "predicted"])
# Quantities in units of their own, which have no natural cap and identify nobody.
MEASURE = frozenset(
    [
        "age",
        "years",
        "yrs",
        "months",
        "days",
        "hours",
        "minutes",
        "duration",
        "weight",
        "wt",
        "mass",
        "kg",
        "lb",
        "lbs",
        "height",
        "length",
        "cm",
        "mm",
        "km",
        "miles",
        "distance",
        "speed",
        "temp",
        "temperature",
        "pressure",
        "pulse",
        "heart",
        "bpm",
        "iq",
        "income",
        "salary",
        "wage",
        "price",
        "cost",
        "amount",
        "revenue",
        "sales",
        "population",
        "count",
    ]
)
ORDER = frozenset(
    [
        "year",
        "yr",
        "wave",
        "rank",
        "ranking",
        "time",
        "t",
        "period",
        "day",
        "week",
        "month",
        "quarter",
        "round",
        "visit",
        "trial",
        "order",
        "position",
        "place",
        "step",
        "dose",
        "date",
    ]
)
UNIT = frozenset(
    [
        "respondent",
        "subject",
        "participant",
        "patient",
        "person",
        "household",
        "case",
        "record",
        "serial",
        "key",
        "code",
        "no",
        "nr",
        "num",
        "number",
    ]
)


def words(name: Hashable) -> set[str]:
    """Return the words of a name such as `bodyWeight_kg2` or `turnout (%)`, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|%", str(name))}


def stem(name: Hashable) -> str:
    """Return what precedes the level in a dummy's name: `party` in `party_green` or `party2`."""
    found = re.fullmatch(r"(.+)[_.=:\[].+|(.*\D)\d+", str(name))
    return (found[1] or found[2]) if found else ""

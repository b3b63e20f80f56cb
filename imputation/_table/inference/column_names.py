"""What a column's name hints at."""

import re
from collections.abc import Hashable


def words(name: Hashable) -> set[str]:
    """Return the words of a name such as `bodyWeight_kg2` or `turnout (%)`, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|%", str(name))}


def stem(name: Hashable) -> str:
    """Return what precedes the level in a dummy's name: `party` in `party_green` or `party2`."""
    found = re.fullmatch(r"(.+)[_.=:\[].+|(.*\D)\d+", str(name))
    return (found[1] or found[2]) if found else ""


PERCENTAGE = words("% pct perc percent percentage percentile")
SHARE = words("share prop proportion frac fraction prob probability")
CHANGE = words("change growth increase incr gain diff return")
# Quantities in units of their own, which have no natural cap and identify nobody.
MEASURE = words(
    "age years yrs months days hours hrs minutes duration wait weight wt mass kg lb lbs height "
    "length cm mm km miles distance speed temp temperature pressure pulse heart bpm iq income "
    "salary wage price cost amount revenue sales population count"
)
# Places in a sequence, which look like serial numbers but carry information.
ORDER = words(
    "year yr wave rank ranking time t period day week month quarter round visit trial order "
    "position place step dose date"
)
# What an identifier names, or is called.
UNIT = words(
    "respondent subject participant patient person individual household case record serial key "
    "code no nr num number"
)
# What a cluster of rows is called.
CLUSTER = words(
    "cluster psu school class classroom teacher pupil student hospital clinic centre center site "
    "ward doctor firm company plant village district county household family litter herd subject "
    "participant patient person respondent individual interviewer child animal pig rat mouse"
)

"""The words in a column's name."""

import re
from collections.abc import Hashable


def words(name: Hashable) -> set[str]:
    """Return the words of a name such as `bodyWeight_kg2` or `turnout (%)`, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|%", str(name))}

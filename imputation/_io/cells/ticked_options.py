"""Telling the options that a respondent ticked, such as 1,2, from numbers with decimal commas."""

import re

MOST_OPTIONS = 30
_ONE_OR_TWO = re.compile(r"[1-9]\d?(,[1-9]\d?)?")  # a cell with three is never taken for a number


def are_ticked_options(cells: list[str], rows: int, beside_points: bool) -> bool:
    """Return whether a column's distinct cells are lists of options.

    Beside columns with decimal points, it is enough that they could be. Elsewhere the lists must
    also recur and be in order, and the options after the commas must vary and occur first too.
    """
    if not all(map(_ONE_OR_TWO.fullmatch, cells)):
        return False
    lists = [[*map(int, cell.split(","))] for cell in cells]
    pairs = [options for options in lists if len(options) == 2]
    if max(map(max, lists)) > MOST_OPTIONS or any(first == second for first, second in pairs):
        return False
    seconds = sorted({second for _, second in pairs})
    return beside_points or (
        rows >= 3 * len(lists) > 3 * len(pairs)
        and all(first < second for first, second in pairs)
        and len(seconds) > 1
        and set(seconds[:-1]) <= {options[0] for options in lists}
    )

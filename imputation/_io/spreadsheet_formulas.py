"""Keeping a spreadsheet from running a CSV file's text as a formula, by a leading apostrophe."""

import re

# A signed number is no formula, nor is a label that starts with one, such as "-5 to 0".
_FORMULA = re.compile(
    r"""
    [\s']*+ (?! [-+]++\s*$ | [-+]inf$
                | [-+]\.?\d[\d.,]*+ (e[-+]?\d++)?+ (?![-+*/^&=(])   # and no arithmetic next
                  (?! .*[|!] )                                      # no link to a program or sheet
                  (?! [^-+*/^&=<>,;]*+ .+ [a-z]\d*+\s*+\( )         # no operator and then a call
    ) [-+=@＋－＝＠] .
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)


def guarded(text: str) -> str:
    """Return a cell as it is written. One that looks guarded already gains another apostrophe."""
    return "'" + text if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    """Return the cell that `guarded` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text

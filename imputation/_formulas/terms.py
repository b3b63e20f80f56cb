"""Expanding a formula's operators into terms, within limits on how many there may be.

Formulaic does the expanding. It would run some of a formula's code even while parsing, so it is
shown a plain key in place of each factor.
"""

import math
import re
from typing import Any

from .._core.errors import DataError
from .aliases import ALIAS

KEY = re.compile(r"_factor\d+_")
MOST_TERMS = 5000  # and columns of the design
MOST_FACTORS = 10  # in one term
MOST_PRODUCTS = 100_000  # that are listed for a power, before the repeats among them are dropped


def with_keys(aliased: str) -> tuple[str, dict[str, str]]:
    """Return a formula with a key for each factor that is no bare column, and each key's code."""
    from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
    from formulaic.parser.algos.tokenize import tokenize

    pieces, keys = [], dict[str, str]()
    for token in sanitize_tokens(tokenize(aliased)):
        text, kind = token.token, token.kind and token.kind.value
        if kind in ("name", "python") and not ALIAS.fullmatch(text):
            code = text if kind == "python" or text.isidentifier() else f"`{text}`"
            text = keys.setdefault(code, f"_factor{len(keys)}_")
        elif kind == "operator" and not re.fullmatch(r"[-+*/:^~|.]+", text):
            text = f"%{text}%"
        pieces.append(text)
    return " ".join(pieces), {key: code for code, key in keys.items()}


def expanded(keyed: str, others: list[str], subject: str) -> Any:
    """Return Formulaic's formula. A dot stands for `others`, and `subject` starts any error."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    _check_size(DefaultFormulaParser().get_ast(keyed), len(others), subject)
    return formulaic.Formula(keyed, _context={"__formulaic_variables_available__": others})


def _check_size(tree: Any, dot: int, subject: str) -> None:
    """Refuse a tree of operators that would expand past a limit. `dot` counts the dot's terms."""
    nodes = [tree]
    for node in nodes:  # without recursion, since a long sum is a deep tree
        nodes += getattr(node, "args", ())
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        match node.operator.symbol if hasattr(node, "args") else None:
            case None:
                size = 1
            case ".":
                size = dot
            case "-":
                size = sum(parts[:-1])
            case ":":
                size = math.prod(parts)
            case "*":
                size = math.prod(parts) + sum(parts)
            case "**" | "^":
                size = _size_of_power(parts[0], str(node.args[1]), subject)
            case _:
                size = sum(parts)
        if size > MOST_TERMS + 2:  # beside the outcome and the intercept
            raise DataError(f"{subject}: it has over the limit of {MOST_TERMS:,} terms")
        sizes[id(node)] = size


def _size_of_power(terms: int, exponent: str, subject: str) -> int:
    if not exponent.isdecimal():
        raise DataError(f"{subject}: a power of terms must be a whole number, as in (a + b)**2")
    if int(exponent) > MOST_FACTORS or terms ** int(exponent) > MOST_PRODUCTS:
        raise DataError(
            f"{subject}: the power {exponent} of {terms} terms is over the limit of the power "
            f"{MOST_FACTORS}, or of {MOST_PRODUCTS:,} products; for arithmetic, write I(a**2)"
        )
    return sum(math.comb(terms, order + 1) for order in range(int(exponent)))

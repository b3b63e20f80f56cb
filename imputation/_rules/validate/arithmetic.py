"""R's arithmetic and lists of values, written in imputax's language."""

import math
import operator
from collections.abc import Callable

from ..._core.errors import RuleError
from ..parser import write_level, write_name
from ..tree import Level
from .syntax import Call, Expression, Literal, Name, parts

MOST_IN_RANGE = 1_000
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
TESTS = (*COMPARISONS, "!", "&", "|", "if", "%in%", "xor", "is.na", "is_complete", "in_range")

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2}
_OPERATIONS: dict[tuple[str, int], Callable[..., float]] = {
    ("(", 1): operator.pos,
    ("+", 1): operator.pos,
    ("-", 1): operator.neg,
    ("abs", 1): abs,
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): operator.truediv,
    ("^", 2): math.pow,
}


def write_value(expression: Expression, binding: int = 0) -> str:
    """Return arithmetic as text, bracketed if it binds less tightly than `binding`."""
    match expression:
        case Name(name):
            return write_name(name)
        case Literal(value):
            return _write_constant(value)
        case Call("(", (inner,)):
            return write_value(inner, binding)
        case Call("+" | "-" as sign, (inner,)):
            # In brackets after a sign, since `+-` means slack.
            return sign + write_value(inner, 4) if binding < 4 else f"({write_value(expression)})"
        case Call("+" | "-" | "*" | "/" as sign, (left, right)):
            strength = _BINDING[sign]
            text = f"{write_value(left, strength)} {sign} {write_value(right, strength + 1)}"
            return text if strength >= binding else f"({text})"
    if (number := constant(expression)) is not None:
        return _write_constant(number)
    raise _refusal(expression)


def write_levels(expression: Expression) -> list[str]:
    """Return the text of each value in a list such as `c("a", "b")` or `1:5`."""
    match expression:
        case Call("c" | "(", items):
            return [level for item in items for level in write_levels(item)]
        case Call(":", ends):
            first, last = map(constant, ends)
            if first is None or last is None or not first.is_integer() or not last.is_integer():
                raise RuleError("':' needs a whole number on each side")
            if abs(last - first) >= MOST_IN_RANGE:
                raise RuleError(f"':' spans over {MOST_IN_RANGE:,} values; use in_range()")
            return list(map(str, range(int(min(first, last)), int(max(first, last)) + 1)))
        case Literal(value):
            return [_write_constant(value)]
        case Name(name):
            raise RuleError(f"%in% needs its values listed; define them as {name} := c(...)")
    if (number := constant(expression)) is None:
        raise _refusal(expression)
    return [_write_constant(number)]


def constant(expression: Expression) -> float | None:
    """Return the value of arithmetic on numbers alone, or `None` for anything else."""
    if isinstance(expression, Literal) and not isinstance(expression.value, str):
        return float(expression.value)
    if not isinstance(expression, Call):
        return None
    operation = _OPERATIONS.get((expression.function, len(expression.arguments)))
    if not operation or None in (numbers := list(map(constant, expression.arguments))):
        return None
    try:
        return operation(*numbers)
    except (ArithmeticError, ValueError):
        raise RuleError(f"{expression.function!r} gives no finite number here") from None


def direction(expression: Expression, term: Expression) -> int | None:
    """Return 1 if an expression rises with a term in it, and -1 if it falls.

    It is 0 if the term is absent, and `None` if the answer depends on the data.
    """
    if expression == term:
        return 1
    if term not in parts(expression):
        return 0
    match expression:
        case Call("(" | "+" | "-" as sign, arguments):
            weights = [1.0] * (len(arguments) - 1) + [-1.0 if sign == "-" else 1.0]
        case Call("*" | "/", (left, right) as arguments) if factor := constant(right):
            weights = [factor, 0.0]
        case Call("*", (left, right) as arguments) if factor := constant(left):
            weights = [0.0, factor]
        case _:
            return None
    found = set()
    for argument, weight in zip(arguments, weights, strict=True):
        if (inner := direction(argument, term)) is None:
            return None
        found.add(inner if weight > 0 else -inner)
    found.discard(0)
    return found.pop() if len(found) == 1 else None


def takes_tolerance(expression: Expression) -> bool:
    """Return whether validate counts arithmetic as linear: sums of columns times plain numbers."""
    for part in parts(expression):
        if isinstance(part, Literal) and isinstance(part.value, str | bool):
            return False
        if isinstance(part, Call) and part.function not in ("+", "-"):
            scaled = any(isinstance(argument, Literal) for argument in part.arguments)
            if part.function != "*" or not scaled:
                return False
    return True


def _refusal(call: Expression) -> RuleError:
    """Return the error for a function or an operator that cannot be translated where it stands."""
    assert isinstance(call, Call)
    name = call.function
    shown = f"{name}()" if name[0].isalpha() and name != "if" else repr(name)
    if name in TESTS:
        return RuleError(f"{shown} gives a condition, which cannot be used as a number")
    if name in ("c", ":"):
        return RuleError(f"{shown} lists values, which can only follow %in%")
    return RuleError(f"{shown} cannot be translated")


def _write_constant(value: Level) -> str:
    if isinstance(value, float) and not math.isfinite(value):
        raise RuleError("Inf can only be a bound of in_range()")
    return write_level(value)

"""From the expression of one of validate's rules to the text of the same rule in imputax."""

import math
from typing import NamedTuple

from ..._core.errors import RuleError
from ..parser import write_level
from .arithmetic import (
    COMPARISONS,
    TESTS,
    constant,
    direction,
    takes_tolerance,
    write_levels,
    write_value,
)
from .logic import IF, Condition, Text, differ, either, every, implies, negation
from .syntax import Call, Expression, Literal, Name, parts, substitute

DEFAULT_TOLERANCE = 1e-8
MOST_ABS = 5  # each one doubles the comparison
# `abs(a - b) <= c` is a balance up to this bound. Beyond it, imputations may use the whole band.
WIDEST_BALANCE = 1e-6


class Tolerances(NamedTuple):
    """validate's options `lin.eq.eps` and `lin.ineq.eps`."""

    equality: float = DEFAULT_TOLERANCE
    inequality: float = DEFAULT_TOLERANCE


def translate(expression: Expression, tolerances: Tolerances) -> str:
    """Return the text of a rule, or raise a `RuleError` that names what cannot be translated."""
    if isinstance(_unbracketed(expression), Name):
        raise RuleError("a condition is needed, such as x > 0")
    condition = _Translator(tolerances).condition(expression)
    if isinstance(condition, bool):
        raise RuleError(f"it is {str(condition).upper()} whatever the data are")
    return condition.within(IF)


class _Translator(NamedTuple):
    """Translates conditions. R and imputax both treat a gap in Kleene's three-valued logic."""

    tolerances: Tolerances

    def condition(self, expression: Expression) -> Condition:
        match expression := _as_logical(_unbracketed(expression)):
            case Literal(bool(value)):
                return value
            case Name():  # R takes every number but 0 as true
                column = write_value(expression)
                return Text(f"{column} != false", opposite=f"{column} == false")
            case Call("!", (part,)):
                return negation(self.condition(part))
            case Call("&" | "|" as sign, sides):
                return (every if sign == "&" else either)(*map(self.condition, sides))
            case Call("if", branches):
                premise, then, *otherwise = map(self.condition, branches)
                rest = (implies(negation(premise), branch) for branch in otherwise)
                return every(implies(premise, then), *rest)
            case Call("xor"):
                return differ(*map(self.condition, _arguments(expression, "x", "y")))
            case Call("%in%", (subject, listed)):
                return _member(subject, listed)
            case Call("is.na"):
                return _missing(_arguments(expression, "x")[0], "is.na()")
            case Call("is_complete", columns) if columns:
                return every(*(negation(_missing(column, "is_complete()")) for column in columns))
            case Call("in_range"):
                return _in_range(expression)
            case Call(sign, (left, right)) if sign in COMPARISONS:
                return self.comparison(left, sign, right)
        write_value(expression)  # so that an unknown function is refused by its own name
        raise RuleError("a condition is needed, such as x == 0")

    def comparison(self, left: Expression, sign: str, right: Expression) -> Condition:
        if sign in ("==", "!="):
            left, right = _as_logical(left), _as_logical(right)
            if _is_test(left) or _is_test(right):
                if any(isinstance(_unbracketed(side), Name) for side in (left, right)):
                    raise RuleError(f"{sign!r} sets a column against a condition; use 'if'")
                first, second = self.condition(left), self.condition(right)
                return differ(first, negation(second) if sign == "==" else second)
        difference = Call("-", (left, right))
        if not takes_tolerance(difference):
            return _compare(left, sign, right)
        # Beyond a balance, the default tolerance gives way to imputax's own. Otherwise `x >= 0`
        # would let imputations fall below zero, and `x == 1` would not name a level.
        slack, margin = self.tolerances
        if sign in ("==", "!=") and slack > (0 if _is_balance(left, right) else DEFAULT_TOLERANCE):
            equal = Text(f"{write_value(left)} == {write_value(right)} +- {write_level(slack)}")
            return equal if sign == "==" else negation(equal)
        if sign in ("<=", ">=") and margin > DEFAULT_TOLERANCE:
            right = Call("+" if sign == "<=" else "-", (right, Literal(margin)))
        return _compare(left, sign, right)


def _compare(left: Expression, sign: str, right: Expression) -> Condition:
    """Return a comparison, with each `abs(e)` in it resolved into the cases `e` and `-e`."""
    difference = Call("-", (left, right))
    terms = [
        part
        for part in parts(difference)
        if isinstance(part, Call) and part.function == "abs" and constant(part) is None
    ]
    if not terms:
        return Text(f"{write_value(left)} {sign} {write_value(right)}")
    if len(terms) > MOST_ABS:
        raise RuleError(f"one comparison has abs() over {MOST_ABS} times")
    term = terms[0]
    (inner,) = _arguments(term, "x")
    if left == term and len(terms) == 1 and (balance := _narrow_band(inner, sign, right)):
        return balance
    plus, minus = (
        _compare(substitute(left, {term: case}), sign, substitute(right, {term: case}))
        for case in (inner, Call("-", (inner,)))
    )
    rises = direction(difference, term)
    if rises and sign not in ("==", "!="):
        # abs(e) is the larger of e and -e. A plain conjunction is open to every model.
        return (every if (rises > 0) == sign.startswith("<") else either)(plus, minus)
    positive = _compare(inner, ">=", Literal(0))
    return every(implies(positive, plus), implies(negation(positive), minus))


def _narrow_band(inner: Expression, sign: str, bound: Expression) -> Text | None:
    """Return `abs(inner) <= bound` as a balance, if the bound only allows for rounding errors."""
    width = constant(bound)
    if width is None or not 0 <= width <= WIDEST_BALANCE:
        return None
    divides = any(isinstance(part, Call) and part.function == "/" for part in parts(inner))
    if divides or sign not in (("<", "<=") if width else ("<=", "==")):
        return None
    return Text(f"{write_value(inner)} == 0 +- {write_level(abs(width))}")


def _in_range(call: Call) -> Condition:
    if "strict" not in call.keywords and len(call.arguments) == 3:
        call = Call(call.function, (*call.arguments, Literal(False)), (*call.keywords, "strict"))
    subject, low, high, strict = _arguments(call, "x", "min", "max", "strict")
    if (is_strict := constant(_as_logical(strict))) is None:
        raise RuleError("in_range() needs TRUE or FALSE for 'strict'")
    bounds = [(low, ">", -math.inf), (high, "<", math.inf)]
    return every(
        *(
            _compare(subject, sign if is_strict else sign + "=", bound)
            for bound, sign, open_end in bounds
            if constant(bound) != open_end
        )
    )


def _member(subject: Expression, listed: Expression) -> Text:
    column = _column(subject, "%in%")
    if not (levels := ", ".join(write_levels(listed))):
        raise RuleError("%in% has no values")
    return Text(f"{column} in ({levels})", opposite=f"{column} not in ({levels})")


def _missing(subject: Expression, test: str) -> Text:
    column = _column(subject, test)
    return Text(f"{column} is missing", opposite=f"{column} is not missing")


def _column(subject: Expression, test: str) -> str:
    text = write_value(subject)
    if not isinstance(_unbracketed(subject), Name):
        raise RuleError(f"{test} can only test a column, and not {text}")
    return text


def _arguments(call: Call, *names: str) -> list[Expression]:
    """Return a call's arguments in the order of `names`, matched by keyword and then by place."""
    pairs = list(zip(call.keywords, call.arguments, strict=True))
    named = {keyword: value for keyword, value in pairs if keyword}
    unnamed = [value for keyword, value in pairs if not keyword]
    if len(named) + len(unnamed) != len(names) or len(pairs) != len(names) or named.keys() - names:
        raise RuleError(f"{call.function}() can only be translated with {', '.join(names)}")
    return [named[name] if name in named else unnamed.pop(0) for name in names]


def _is_balance(left: Expression, right: Expression) -> bool:
    """Return whether an equality does arithmetic on several columns. `a == b` may compare text."""
    columns = {part for side in (left, right) for part in parts(side) if isinstance(part, Name)}
    return len(columns) > 1 and (isinstance(left, Call) or isinstance(right, Call))


def _is_test(expression: Expression) -> bool:
    return isinstance(inner := _unbracketed(expression), Call) and inner.function in TESTS


def _as_logical(expression: Expression) -> Expression:
    """Read R's `T` and `F` as true and false. In arithmetic they are left as columns."""
    if isinstance(expression, Name) and expression.text in ("T", "F"):
        return Literal(expression.text == "T")
    return expression


def _unbracketed(expression: Expression) -> Expression:
    while isinstance(expression, Call) and expression.function == "(":
        expression = expression.arguments[0]
    return expression

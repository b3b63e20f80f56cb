"""The part of R's syntax in which rules are written: from text to expressions, never run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import lark

from ..._core.errors import RuleError
from ..tree import Level

# The operators bind as in R's help page "Syntax". Tokens are fed to the parser one by one, so
# those that are "ignored" here still reach `statements`.
_GRAMMAR = r"""
start: expression | NAME (DEFINE | EQUALS) expression
?expression: either | IF _OPEN expression _CLOSE expression (_ELSE expression)? -> prefix
?either: every | either OR every -> infix
?every: negated | every AND negated -> infix
?negated: relation | NOT negated -> prefix
?relation: sum | sum COMPARISON sum -> infix
?sum: product | sum SIGN product -> infix
?product: special | product TIMES special -> infix
?special: range | special SPECIAL range -> infix
?range: signed | range COLON signed -> infix
?signed: power | SIGN signed -> prefix
?power: atom | atom POWER signed -> infix
?atom: NUMBER -> number
    | TEXT -> text
    | NAME -> name
    | NAME _OPEN (argument (_COMMA argument)*)? _CLOSE -> call
    | _OPEN expression _CLOSE -> bracketed
    | _BEGIN expression (_END_OF_RULE expression)* _END_OF_RULE? _END -> braced
argument: [NAME EQUALS] expression

IF: "if"
_ELSE: "else"
_OPEN: "("
_CLOSE: ")"
_BEGIN: "{"
_END: "}"
_COMMA: ","
_END_OF_RULE: ";"
DEFINE.2: ":="
EQUALS: "="
OR: "||" | "|"
AND: "&&" | "&"
NOT: "!"
COMPARISON.1: "<=" | ">=" | "==" | "!=" | "<" | ">"
SIGN: "+" | "-"
TIMES: "*" | "/"
POWER.1: "^" | "**"
COLON: ":"
SPECIAL: /%[^%\n]*%/
NUMBER.1: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?L?/
NAME: /([^\W\d]|\.)[\w.]*|`[^`\\\n]+`/
TEXT: /"([^"\\\n]|\\.)*"|'([^'\\\n]|\\.)*'/
NEWLINE: /\n/
BLANK: /[^\S\n]+|#[^\n]*/
FOREIGN.2: "<<-" | "<-" | "->" | "|>" | "::"
STRAY.-1: /./
%ignore NEWLINE
%ignore BLANK
%ignore FOREIGN
%ignore STRAY
"""
_CAN_END = {"NUMBER", "TEXT", "NAME", "_CLOSE", "_END", "STRAY"}
_HINTS = {
    "<-": "'<-' assigns in R; write ':=' to define a name, or '< -' to compare",
    "$": "'$' looks into another table",
    "[": "'[' picks cells from other rows",
    "~": "'~' compares rows with each other",
} | dict.fromkeys("\"'`", "a quote is never closed")


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Literal:
    value: Level


@dataclass(frozen=True)
class Call:
    """A function or an operator with its arguments. `keywords` has the name of each, or ""."""

    function: str
    arguments: tuple["Expression", ...]
    keywords: tuple[str, ...] = ()


Expression = Name | Literal | Call


class Statement(NamedTuple):
    """A rule, or the definition of a name, that is yet to be parsed."""

    tokens: list[lark.Token]

    @property
    def line(self) -> int:
        return self.tokens[0].line or 1

    def target(self, sign: str) -> str | None:
        """Return the name that starts the statement, if this sign (`:=` or `=`) follows it."""
        first, *rest = self.tokens
        return first.strip("`") if first.type == "NAME" and rest[:1] == [sign] else None

    def parse(self) -> Expression:
        """Return the statement's expression, without its target."""
        parser = _parser().parse_interactive()
        try:
            for token in self.tokens:
                parser.feed_token(token)
            return parser.feed_eof(self.tokens[-1])
        except lark.UnexpectedToken as error:
            if error.token.type == "$END":
                raise RuleError("the rule ends too soon") from None
            found = error.token.value
            raise RuleError(_HINTS.get(found, f"{found!r} is not expected here")) from None


def statements(text: str) -> Iterator[Statement]:
    """Split R code at semicolons, and at each line's end that completes an expression."""
    tokens = [token for token in _parser().lex(text, dont_ignore=True) if token.type != "BLANK"]
    current: list[lark.Token] = []
    brackets: list[str] = []  # those still open; "if" stands for the one round a premise
    complete = line_ended = False
    for token in tokens:
        if token.type == "NEWLINE":
            line_ended = complete and brackets[-1:] in ([], ["{"])
            continue
        if line_ended and token not in ("else", ";") and brackets:
            current.append(token.update("_END_OF_RULE", ";"))
        elif not brackets and (token == ";" or (line_ended and token != "else")):
            if current:
                yield Statement(current)
            current = []
        complete, line_ended = token.type in _CAN_END, False
        if token in ("(", "{", "["):
            brackets.append("if" if current[-1:] == ["if"] else str(token))
        elif token in (")", "}", "]") and brackets:
            complete = brackets.pop() != "if"
        if token != ";" or brackets:
            current.append(token)
    if current:
        yield Statement(current)


def parts(expression: Expression) -> Iterator[Expression]:
    """Yield an expression and all that is inside it, from the outside in and left to right."""
    pending = [expression]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Call):
            pending += reversed(part.arguments)


def substitute(expression: Expression, values: dict[Any, Expression]) -> Expression:
    """Return an expression with each part that is a key of `values` replaced by its value."""
    if expression in values or not isinstance(expression, Call):
        return values.get(expression, expression)
    arguments = tuple([substitute(argument, values) for argument in expression.arguments])
    return Call(expression.function, arguments, expression.keywords)


@cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=_Builder())


@lark.v_args(inline=True)
class _Builder(lark.Transformer):
    """Builds an expression as it is parsed, with a method for each branch of the grammar."""

    def start(self, *children: Any) -> Expression:
        return children[-1]

    def prefix(self, operator: str, *arguments: Expression) -> Call:
        return Call(str(operator), arguments)

    def infix(self, left: Expression, operator: str, right: Expression) -> Call:
        same = {"&&": "&", "||": "|", "**": "^", "%vin%": "%in%"}
        return Call(same.get(operator, str(operator)), (left, right))

    def bracketed(self, inner: Expression) -> Call:
        return Call("(", (inner,))

    def braced(self, first: Expression, *rest: Expression) -> Expression:
        if rest:
            raise RuleError("R keeps only the last condition within braces; join them with '&'")
        return first

    def argument(self, keyword: str | None, _: str | None, value: Expression) -> Any:
        return str(keyword or ""), value

    def call(self, function: str, *arguments: tuple[str, Expression]) -> Call:
        if function.startswith("`"):
            raise RuleError(f"{function}() cannot be translated")
        keywords = tuple(keyword for keyword, _ in arguments)
        return Call(str(function), tuple(value for _, value in arguments), keywords)

    def name(self, token: str) -> Expression:
        if token in ("TRUE", "FALSE"):
            return Literal(token == "TRUE")
        if token == "Inf":
            return Literal(float("inf"))
        if re.fullmatch(r"NA(_\w+_)?|NaN|NULL", token):
            raise RuleError(f"{token} is not a value to compare with; use is.na()")
        if token == ".":
            raise RuleError("'.' stands for the whole table")
        return Name(token.strip("`"))

    def number(self, token: str) -> Literal:
        digits = token.removesuffix("L")
        return Literal(int(digits) if digits.isdigit() and len(digits) < 30 else float(digits))

    def text(self, token: str) -> Literal:
        return Literal(re.sub(r"\\(u[0-9a-fA-F]{4}|.)", _unescape, token[1:-1]))


def _unescape(escape: re.Match[str]) -> str:
    if escape[1] in "\"'\\":
        return escape[1]
    if len(escape[1]) > 1 and (character := chr(int(escape[1][1:], 16))).isprintable():
        return character
    raise RuleError(f"the escape {escape[0]} cannot be translated")

"""Standing plain aliases in for the columns that a formula names.

Formulaic confuses a column named `1` with the intercept, lets one named `scale` or `C` hide that
function, and cannot always tell which columns a call reads. With every column under an alias,
none of this arises, and the columns that a term reads are the aliases in its text.
"""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from .._core.errors import DataError, listing, nearest

ALIAS = re.compile(r"_column\d+_")
TOKEN = re.compile(
    r"""
    (?<![\w.]) Q\(\s* (?P<quote>['"]) (?P<in_q>.*?) (?P=quote) \s*\)
    | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | %in%
    | `(?P<in_backticks>[^`]*)`
    | (?P<word>[\w.]+) (?P<after>\(|\s*=(?!=))?
    """,
    re.VERBOSE,
)
MODULES = ("np", "contr")


class Spelling(NamedTuple):
    """How a column is shown in a term's name: `alone`, or `in_code` such as a call."""

    column: Hashable
    alone: str
    in_code: str


class Aliases:
    """The aliases of a table's columns, and the way back to the names that a user wrote."""

    def __init__(self, columns: Iterable[Hashable]) -> None:
        self._by_name: dict[str, list[Hashable]] = {}
        for column in columns:
            self._by_name.setdefault(str(column), []).append(column)
        self._aliases = {name: f"_column{j}_" for j, name in enumerate(self._by_name)}
        self._spellings = {
            alias: Spelling(self._by_name[name][0], _alone(name), name)
            for name, alias in self._aliases.items()
        }

    def substitute(self, formula: str) -> str:
        """Return the formula with an alias for each mention of a column."""
        return TOKEN.sub(self._replace, formula)

    def with_lags(self, formula: str) -> str:
        """Return the formula with an alias for each lag that is a column, named as its call."""
        for span in reversed(lag_calls(formula)):
            if alias := self._aliases.get(formula[span]):
                formula = f"{formula[: span.start]} {alias}{formula[span.stop :]}"
        return formula

    def others(self, text: str) -> list[str]:
        """Return the aliases of the columns that `text` does not read, in the table's order."""
        read = self.columns_in(text).values()
        return [
            alias for name, alias in self._aliases.items() if self._by_name[name][0] not in read
        ]

    def columns_in(self, text: str) -> dict[str, Hashable]:
        """Return the columns that `text` reads, by alias."""
        columns = {alias: self._spellings[alias].column for alias in ALIAS.findall(text)}
        for column in columns.values():
            if len(namesakes := self._by_name[str(column)]) > 1:
                raise DataError(f"a formula cannot tell the columns {listing(namesakes)} apart")
        return columns

    def nearest(self, name: str) -> str:
        """Return a clause that suggests the column whose name is closest to this one."""
        return nearest(name, self._by_name)

    def restore(self, text: str, code: Iterable[str] = ()) -> str:
        """Return `text` with the columns' names. `code` lists the expressions in it."""
        for expression in sorted(code, key=len, reverse=True):
            shown = ALIAS.sub(lambda alias: self._spellings[alias[0]].in_code, expression)
            text = text.replace(expression, shown)
        return ALIAS.sub(lambda alias: self._spellings[alias[0]].alone, text)

    def _replace(self, token: re.Match[str]) -> str:
        if (name := token["in_q"]) in self._aliases:
            shown = f"Q({name!r})"
            alias = f"_column{len(self._aliases) + list(self._aliases).index(name)}_"
            self._spellings[alias] = Spelling(self._by_name[name][0], shown, shown)
            return alias
        if (name := token["in_backticks"]) in self._aliases:
            alias = self._aliases[name]
            if not name.isidentifier():
                self._spellings[alias] = self._spellings[alias]._replace(in_code=token[0])
            return f" {alias}"
        word, after = token["word"], token["after"] or ""
        if token[0][0] in "'\"":  # Formulaic would count the brackets of a label such as "(0,10]"
            return re.sub(r"[][(){}`]", lambda bracket: f"\\x{ord(bracket[0]):x}", token[0])
        if word is None or re.fullmatch(r"[\d.]+", word):
            return token[0]
        if word in self._aliases and not after:  # not a function or a keyword argument
            return self._aliases[word]
        name = word
        while "." in name:  # a column's method, as in `wage.clip(1)`
            name = name.rpartition(".")[0]
            if name in self._aliases and name not in MODULES and not name.isdigit():
                return self._aliases[name] + word[len(name) :] + after
        return token[0]


def lag_calls(text: str) -> list[slice]:
    """Return where a text calls `lag` or `diff`, leaving out the calls within those."""
    spans: list[slice] = []
    for token in TOKEN.finditer(text):
        is_inside = spans and token.start() < spans[-1].stop
        if token["word"] in ("lag", "diff") and token["after"] == "(" and not is_inside:
            depth = 0
            for bracket in re.compile(r"""`.*?`|'.*?'|".*?"|[()]""").finditer(text, token.start()):
                if not (depth := depth + (bracket[0] == "(") - (bracket[0] == ")")):
                    spans.append(slice(token.start(), bracket.end()))
                    break
    return spans


def _alone(name: str) -> str:
    return "`Intercept`" if name == "Intercept" else name

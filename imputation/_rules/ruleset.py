"""The public set of rules: the edits and skip patterns that every row must meet."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from .._core.errors import RuleError
from .._core.frames import as_frame
from .._io.reading import read_table
from .._table.limits import check_table
from .check import broken, report
from .dates import bind_with_dates
from .parser import parse_lines, write_level, write_name
from .rule_files import read_rules


class Rules:
    """Conditions that every row must meet, such as edit rules, structural zeros and skips.

    docs/rules.md gives the language. Rules are parsed, never run as code. Iterating gives each
    rule's
    text, `len` counts them, and `+` joins two sets.

    Args:
        lines: one rule a line, as a list or as one text. Blank lines and comments are skipped.

    Raises:
        RuleError: if a rule cannot be parsed. The message gives its line and column.

    Examples:
        >>> import imputax as ix
        >>> rules = ix.Rules(["0 <= age <= 110", "if age < 16 then wage is missing"])
        >>> len(rules + "wage >= 0")
        3
    """

    def __init__(self, lines: str | Iterable[str]) -> None:
        texts = [lines] if isinstance(lines, str) else list(lines)
        if not all(isinstance(text, str) for text in texts) or isinstance(lines, pd.DataFrame):
            raise TypeError("rules must be strings; for a table, use Rules.forbidding")
        self._rules = parse_lines(texts)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Rules":
        """Read rules from a file, in imputax's language or that of R's validate package.

        validate's rules are translated, and keep their names. Nothing is run as code.

        Args:
            path: a UTF-8 file with one rule a line; a YAML or text file of validate's; or a .csv
                file of forbidden combinations as for `forbidding`.

        Returns:
            The file's rules.

        Raises:
            RuleError: if the file is not UTF-8 text, or a rule cannot be parsed. Rules of
                validate's that cannot be translated are listed by name.

        Examples:
            >>> import imputax as ix
            >>> from pathlib import Path
            >>> _ = Path("edits.txt").write_text("wages <= income  # a part of the total")
            >>> ix.Rules.read("edits.txt")
            Rules(['wages <= income'])
            >>> _ = Path("edits.R").write_text("if (staff > 0) size %in% c(1, 2)")
            >>> ix.Rules.read("edits.R")
            Rules(['V1: if staff > 0 then size in (1, 2)'])
        """
        try:
            if Path(path).suffix.lower() == ".csv":
                return cls.forbidding(path)
            rules = cls(())
            rules._rules = read_rules(Path(path))
            return rules
        except UnicodeDecodeError as error:
            raise RuleError(f"{path} is not UTF-8 text") from error
        except RuleError as error:
            raise RuleError(f"{path}: {error}") from None

    @classmethod
    def forbidding(cls, table: pd.DataFrame | str | os.PathLike[str]) -> "Rules":
        """Make rules from a table of impossible combinations of levels (structural zeros).

        Args:
            table: a DataFrame or a file, with one combination a row. A blank cell stands for any
                level.

        Returns:
            One rule for each row.

        Raises:
            RuleError: if a row is wholly blank.

        Examples:
            >>> import imputax as ix, pandas as pd
            >>> ix.Rules.forbidding(pd.DataFrame({"age": ["child"], "status": ["married"]}))
            Rules(['not (age == "child" and status == "married")'])
        """
        table = table if isinstance(table, pd.DataFrame) else read_table(table)
        lines = []
        for number, row in enumerate(table.astype(object).itertuples(index=False, name=None), 1):
            parts = [
                f"{write_name(str(name))} == {write_level(level)}"
                for name, level in zip(table.columns, row, strict=True)
                if not pd.isna(level) and str(level).strip()
            ]
            if not parts:
                raise RuleError(
                    f"row {number} of the table is blank, which would forbid everything"
                )
            lines.append(f"not ({' and '.join(parts)})")
        return cls(lines)

    def check(self, data: pd.DataFrame) -> pd.DataFrame:
        """List the violations of the rules in a table.

        A rule that depends on a gap, and could still be met by filling it, is not broken.

        Args:
            data: the table, with or without gaps.

        Returns:
            A row for each violation: the `row` label and `position`, the rule's `line`, and its
            text as `rule`. If any rule has a name, there is also a `name` column. It has no rows
            if the table passes.

        Raises:
            RuleError: if a rule names a column or a level that the table does not have.

        Examples:
            >>> import imputax as ix, pandas as pd
            >>> rules = ix.Rules(['if age < 16 then work in ("none", "school")'])
            >>> rules.check(pd.DataFrame({"age": [9, 12, 40], "work": ["school", "job", "none"]}))
               row  position  line                                         rule
            0    1         1     1  if age < 16 then work in ("none", "school")
        """
        if len(data := as_frame(data)):
            check_table(data)
        return report(broken(*bind_with_dates(self._rules, data)), data.index, self._rules)

    def __iter__(self) -> Iterator[str]:
        return (rule.text for rule in self._rules)

    def __len__(self) -> int:
        return len(self._rules)

    def __add__(self, other: "str | Iterable[str]") -> "Rules":
        return Rules([*self, *Rules(other)])

    def __repr__(self) -> str:
        return f"Rules({list(self)!r})" if len(self) <= 5 else f"<Rules: {len(self):,} rules>"

"""Telling the derived columns that read earlier rows from those that read only their own."""

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from .._core.errors import DataError, RuleError
from .._formulas.aliases import lag_calls
from .._formulas.analysis import Analysis
from .._formulas.lags import lags_in, parse_lagged
from .._rules.tree import Rule, names


def split_lagged(
    derived: Mapping[Hashable, str], data: pd.DataFrame
) -> tuple[dict[Hashable, str], dict[Hashable, str]]:
    """Return the expressions that stay within a row, and those that rest on a lag."""
    if not isinstance(derived, Mapping) or not all(isinstance(t, str) for t in derived.values()):
        raise TypeError(
            f"derived must map columns' names to expressions as text, not be {derived!r}"
        )
    columns = [*dict.fromkeys([*data, *derived])]
    reads = {
        name: lags_in(parse_lagged(text, columns, f"in the derived column {name!r}"))
        for name, text in derived.items()
    }
    lagged: set[Hashable] = set()
    for _ in derived:
        lagged |= {n for n in reads if any(e.steps or e.name in lagged for e in reads[n])}
    return (
        {name: text for name, text in derived.items() if name not in lagged},
        {name: text for name, text in derived.items() if name in lagged},
    )


def check_unread(
    lagged: Mapping[Hashable, str],
    rules: Sequence[Rule],
    analysis: Analysis | None,
    columns: Sequence[Hashable],
) -> None:
    """Refuse a rule or an analysis that reads a lag, since samplers judge each row alone."""
    for rule in rules:
        if read := [name for name in lagged if str(name) in names(rule.tree)]:
            raise RuleError(
                f"line {rule.line}, {rule!r}: a rule cannot read the lagged column {read[0]!r}"
            )
    if analysis:
        calls = (analysis.formula[span] for span in lag_calls(analysis.formula))
        read = [call for call in calls if call not in columns]
        if read := read or [n for n in analysis._parsed(columns).columns.values() if n in lagged]:
            raise DataError(
                f"the analysis that impute is given cannot read the lag {read[0]!r}. With a time "
                "the model keeps lagged relations itself, so give that formula to pool alone"
            )

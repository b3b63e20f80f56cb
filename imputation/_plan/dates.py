"""The kinds of a table's dates, and of the helper columns that carry their form and seasons."""

from collections.abc import Hashable, Mapping

import pandas as pd

from .._core.series import is_missing
from .._settings.base import Model
from .._settings.features import Feature
from .._table.dates import DAY, DURATION
from .._table.helpers import COSINE, SINE, Written
from .._table.inference.date_cycles import find_seasons
from .._table.kinds import Choice, Kinds, has_few_values, kind_of


def date_kinds(
    rows: pd.DataFrame, dates: Mapping[Hashable, Written], kinds: Kinds, model: Model
) -> dict[Hashable, Choice]:
    """Return the kinds of the dates that have none yet, and those of their seasons.

    A date is an amount, or levels if it has few values. A model without amounts passes it through.
    """
    found: dict[Hashable, Choice] = {}
    has_levels = Feature.LEVELS in model.supports
    for name in (name for name in dates if kinds.get(name, "date") == "date"):
        days, written = rows[name][~is_missing(rows[name])].to_numpy(), dates[name]
        if has_levels and has_few_values(days, is_exact=True):
            found[name] = Choice("nominal" if len(set(days)) <= 2 else "ordinal", is_date=True)
        elif Feature.AMOUNTS in model.supports or written.declared:
            found[name] = Choice("continuous", bounds=_bounds(written, days.min()), is_date=True)
        else:
            found[name] = Choice("ignore", "dates or times")
    known = {**kinds, **found}
    used = rows[[name for name in rows if kind_of(known.get(name)) != "ignore"]]
    # One date's season would only predict another's, as its trend does.
    others = used[[name for name in used if name not in dates]]
    for name in [name for name, choice in found.items() if choice.kind == "continuous"]:
        for season in find_seasons(name, dates[name].dates, used, others):
            waves = [season._replace(wave=wave, steers=False) for wave in (SINE, COSINE)]
            for helper in [season] if has_levels else waves:
                kind = "continuous" if helper.wave else "nominal"
                found[helper.name] = Choice(kind, declared=True, helper=helper)
    return found


def _bounds(written: Written, least: float) -> tuple[float, float] | None:
    if written.dates.is_clock:
        return 0.0, 1 - written.dates.unit / DAY
    return (0.0, float("inf")) if written.dates.form == DURATION and least >= 0 else None

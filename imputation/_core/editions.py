"""The editions of the defaults: the rules by which column kinds and the model are chosen.

A checkpoint holds chains but not those choices, so it must resume under the edition that began it.
A change to the defaults that alters a table's encoding or model therefore starts a new edition.

1. Every table goes to one of the three mixtures.
2. `SequentialRegression` is the usual model. Percentages, shares, one-hot sets and identifiers are
   recognised by their values, and a column's inferred bounds hold in strata and under every rule.
   A model's `_first_defaults` lists its own settings whose defaults differ in the first edition.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

EDITION = 2


def with_defaults(settings: Any, defaults: Mapping[str, Any]) -> Any:
    """Return a dataclass with other defaults, in the fields that were left at their own.

    `defaults` holds a mapping for a field that is itself a dataclass, such as a prior.
    """
    changes = {}
    for field in dataclasses.fields(settings):
        if field.name in defaults:
            value, default = getattr(settings, field.name), defaults[field.name]
            if isinstance(default, Mapping):
                changes[field.name] = with_defaults(value, default)
            elif value == field.default:
                changes[field.name] = default
    return dataclasses.replace(settings, **changes)

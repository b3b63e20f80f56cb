"""What a user asks of a job, apart from the length of its run."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._formulas.analysis import Analysis
from .._rules.tree import Rule
from .._settings.base import Model
from .._survey.design import Design
from .._table.kinds import Kinds


class FaultBlanking(NamedTuple):
    """The settings for blanking the cells of rows that break a rule (error localisation).

    Attributes:
        reliability: the cost of blanking a cell of each column; 1 where it is not given.
        rng: breaks ties between sets of cells that cost the same.
        by_model: whether all suspect cells are blanked, for the chain to decide which are wrong.
    """

    reliability: Mapping[Hashable, float]
    rng: np.random.Generator
    by_model: bool = False

    @classmethod
    def of(
        cls, on_violation: str, reliability: Mapping[Hashable, float] | None, seed: int
    ) -> "FaultBlanking | None":
        """Check the user's arguments, and return `None` if violations are to be errors."""
        if on_violation not in ("error", "blank", "model"):
            raise ValueError(
                f"on_violation must be 'error', 'blank' or 'model', not {on_violation!r}"
            )
        if on_violation != "error":
            return cls(reliability or {}, np.random.default_rng([seed, 1]), on_violation == "model")
        if reliability:
            raise ValueError("reliability applies only with on_violation='blank' or 'model'")
        return None


class Request(NamedTuple):
    """The arguments of `impute` that decide the plan. Each has the meaning that it has there."""

    model: Model | None = None
    kinds: Kinds | None = None
    rules: Sequence[Rule] = ()
    analysis: Analysis | None = None
    derived: Mapping[Hashable, str] | None = None
    design: Design | None = None
    intervals: Mapping[Hashable, Any] | None = None
    leave_blank: Any = None
    blanking: FaultBlanking | None = None
    by: tuple[Hashable, ...] = ()
    groups: tuple[Hashable, ...] | None = None
    time: tuple[Hashable, ...] | None = None  # one name, or none

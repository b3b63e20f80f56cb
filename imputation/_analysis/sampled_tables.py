"""What every pooled analysis must know of the completed tables, beyond their cells."""

from abc import abstractmethod
from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal

import pandas as pd

from .._core.errors import DataError
from .._survey.design import Design, as_design
from .._survey.variances import SurveySample, sample_of
from .domains import Domain
from .synthetic import Nests

DesignChoice = Design | Literal[False] | None


class SampledTables(Sequence[pd.DataFrame]):
    """Completed tables that know their sampling design, their skips and their nests."""

    @abstractmethod
    def _skipped(self) -> list[Hashable]:
        """Return the follow-up columns, which skips leave blank in some rows."""

    @abstractmethod
    def _imputed(self) -> pd.DataFrame:
        """Return a mask of the cells that were imputed, in the columns for which that is known."""

    @abstractmethod
    def _nominal(self) -> list[Hashable]:
        """Return the columns that the model took for unordered levels, even if they are numbers."""

    @abstractmethod
    def _planned_design(self) -> Design | None:
        """Return the design under which the tables were imputed, if there is one."""

    @abstractmethod
    def _nests(self) -> Nests:
        """Return each table's nest, if the tables are synthetic."""

    def _domain(self, rows: Any, used: Collection[Hashable] = ()) -> Domain:
        """Return the rows that meet a condition, and skipped none of the `used` columns."""
        if not len(self):
            raise DataError("pooling needs the results of at least two tables")
        return Domain(self, rows, [name for name in self._skipped() if name in used])

    def _design(self, design: DesignChoice) -> Design | None:
        """Return the design that an analysis is to use."""
        if not len(self):
            raise DataError("pooling needs the results of at least two tables")
        chosen = None if design is False else as_design(design) or self._planned_design()
        return chosen and chosen._checked(self[0])

    def _sample(self, design: Design | None) -> SurveySample:
        """Apply the design to the rows. Its columns must be the same in every table."""
        first, last = self[0], self[-1]
        for name in design._columns if design else ():
            if not first[name].equals(last[name]):
                raise DataError(f"the design's column {name!r} differs from table to table")
        return sample_of(design, first)

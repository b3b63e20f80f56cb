"""How a survey's sample was drawn, as users declare it."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing, nearest
from .._core.names import as_names, check_present
from .._core.series import as_floats, holds_numbers, is_missing
from .replicate_columns import find_replicates

METHODS = ("brr", "fay", "jackknife", "bootstrap", "sdr")
COLUMN_ROLES = ("weights", "strata", "clusters", "fpc")  # the fields that name one column
SINGLE_CLUSTER = ("error", "certainty", "adjust", "average")


@dataclass(frozen=True, repr=False)
class Design:
    """A complex sample: its weights, strata and clusters, or its replicate weights.

    Given it, `impute` conditions on the design, and the result's analyses are weighted and have
    design-based variances. docs/surveys.md gives the methods.

    Attributes:
        weights: the column of sampling weights. By default the rows weigh the same.
        strata: the column of strata.
        clusters: the column of primary sampling units. Their ids count within their stratum.
        fpc: a column with the number of clusters in each stratum's population, or with the share
            of them that was sampled. By default they are taken as drawn with replacement.
        single_cluster: what a stratum with one cluster adds to a variance. "error" refuses it,
            "certainty" adds nothing, "adjust" measures it from the mean of all clusters, and
            "average" adds the mean of the other strata.
        replicates: the columns of replicate weights, as a list or a pattern such as `"repwt*"`.
            Each is a whole weight, not a factor on `weights`, and may be negative. They then give
            the variances. A pattern leaves out a flag that is named like them.
        method: how those were made: "brr", "fay", "jackknife", "bootstrap" or "sdr" (successive
            differences).
        fay: Fay's ρ, the factor on the half of the sample that a replicate plays down.
        scales: the multiplier of each replicate's squared deviation, or one for all. It replaces
            that of `method`, and a stratified jackknife needs it.
        mse: whether deviations are from the whole sample's estimate, not the replicates' mean.

    Examples:
        >>> import imputax as ix
        >>> ix.Design(weights="wt", strata="stratum", clusters="psu")
        Design(weights='wt', strata='stratum', clusters='psu')
        >>> ix.Design("wt", replicates="repwt*", fay=0.5).method
        'fay'
    """

    weights: Hashable = None
    strata: Hashable = None
    clusters: Hashable = None
    _: KW_ONLY
    fpc: Hashable = None
    single_cluster: str = "error"
    replicates: Any = ()
    method: str | None = None
    fay: float | None = None
    scales: Any = None
    mse: bool = False

    def __post_init__(self) -> None:
        for name in COLUMN_ROLES:
            if not isinstance(value := getattr(self, name), Hashable) or isinstance(value, tuple):
                raise TypeError(f"a design's {name} must be the name of one column")
        if self.single_cluster not in SINGLE_CLUSTER:
            choices = nearest(self.single_cluster, SINGLE_CLUSTER)
            raise ValueError(f"single_cluster cannot be {self.single_cluster!r}; {choices}")
        if not isinstance(self.replicates, str):
            listed = () if self.replicates is None else self.replicates
            object.__setattr__(self, "replicates", as_names(listed, "replicates"))
        if self.replicates:
            self._settle_replication()
        elif self.method or self.fay is not None or self.scales is not None or self.mse:
            raise ValueError("method, fay, scales and mse apply only to a design with replicates")
        elif self.weights is None and self.strata is None and self.clusters is None:
            raise ValueError("a design needs weights, strata or clusters")

    def _settle_replication(self) -> None:
        method = self.method or ("fay" if self.fay is not None else None)
        method = method and str(method).lower()
        if self.weights is None or self.fpc is not None:
            raise ValueError("a design with replicates needs weights, and takes no fpc")
        if method not in METHODS and (method or self.scales is None):
            raise ValueError(
                f"replicates need a method, not {self.method!r}; {nearest(method, METHODS)}"
            )
        has_rho = isinstance(self.fay, Real) and 0 <= float(self.fay) < 1
        if (method == "fay" or self.fay is not None) and not (has_rho and method in METHODS[:2]):
            raise ValueError(
                "Fay's method needs fay, a number from 0 to under 1, and no other does"
            )
        object.__setattr__(self, "method", method)
        if self.scales is not None:
            scales = np.asarray(self.scales, float)
            if scales.ndim > 1 or not (np.isfinite(scales) & (scales >= 0)).all():
                raise ValueError(f"scales must be numbers of zero or more, not {self.scales!r}")
            object.__setattr__(self, "scales", tuple(scales.ravel().tolist()))

    def __repr__(self) -> str:
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        given = (f"{name}={value!r}" for name, value, default in values if value != default)
        return f"Design({', '.join(given)})"

    @property
    def _columns(self) -> dict[Hashable, str]:
        """Each column of a checked design, with what it holds."""
        roles = {
            self.weights: "weights",
            self.strata: "strata",
            self.clusters: "clusters",
            self.fpc: "population sizes",
        } | dict.fromkeys(self.replicates, "replicate weights")
        return {name: f"the design's {role}" for name, role in roles.items() if name is not None}

    def _listed(self, data: pd.DataFrame) -> "Design":
        """Return the design with a table's columns in place of a pattern of replicates."""
        if not isinstance(pattern := self.replicates, str):
            return self
        taken = [getattr(self, role) for role in COLUMN_ROLES]
        return replace(self, replicates=find_replicates(pattern, data, taken) or [pattern])

    def _checked(self, data: pd.DataFrame) -> "Design":
        """Check the design's columns in a table, and return it with its replicates listed."""
        design = self._listed(data)
        check_present(design._columns, data, "the design")
        if len(design.replicates) == 1:
            raise DataError(f"replicates must be several columns, not {listing(design.replicates)}")
        if design.scales and len(design.scales) not in (1, len(design.replicates)):
            raise DataError(
                f"there are {len(design.scales)} scales for {len(design.replicates)} replicates"
            )
        for name, role in design._columns.items():
            if (gaps := is_missing(data[name])).any():
                raise DataError(
                    f"{name!r} holds {role}, which are never imputed, and has gaps in rows "
                    f"{listing(data.index[gaps])}; fill them in, or drop those rows"
                )
            if name not in (self.strata, self.clusters):
                _check_weights(data[name], role, may_be_negative=name in design.replicates)
        return design

    def _weights(self, data: pd.DataFrame) -> np.ndarray:
        return np.ones(len(data)) if self.weights is None else as_floats(data[self.weights])

    def _replicate_weights(self, data: pd.DataFrame) -> np.ndarray:
        """Return replicates × rows."""
        return np.array([as_floats(data[name]) for name in self.replicates])


def _check_weights(column: pd.Series, role: str, may_be_negative: bool) -> None:
    if not holds_numbers(column):
        raise DataError(f"{column.name!r} holds {role}, so it must be numeric")
    values = as_floats(column)
    if (bad := ~np.isfinite(values) | ((values < 0) & (not may_be_negative))).any():
        fault = "infinite" if may_be_negative else "negative or infinite"
        raise DataError(
            f"{column.name!r} holds {role}, and is {fault} in rows {listing(column.index[bad])}"
        )
    if not values.any():
        raise DataError(f"{column.name!r} holds {role}, and is zero in every row")


def as_design(design: Any) -> Design | None:
    """Accept a `Design`, a settings file's table of its arguments, or nothing."""
    if isinstance(design, Mapping):
        return Design(**design)
    if not isinstance(design, Design | None):
        raise TypeError(f"design must be an imputax.Design, not {design!r}")
    return design

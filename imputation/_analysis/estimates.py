"""What one analysis of one table gives to Rubin's rules, whichever library made it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .rubin import in_order_of

RETURN_A_PAIR = "return a pair (estimates, variances) of the terms that you want"


class UnreadableResult(DataError, TypeError):
    """The analysis returned something that cannot be pooled or tested safely."""


@dataclass(frozen=True)
class Estimates:
    """One table's estimates. Every array is in the order of `values`.

    Attributes:
        values: the estimates, indexed by term.
        variances: their squared standard errors.
        covariance: their covariance matrix, if the analysis gives one.
        dof: the complete-data degrees of freedom: one number, or one for each term.
        null: the value of each term that its p-value tests.
        clustered: whether the number of clusters limits `dof`.
        knots: the knots of the fit's splines, which must be the same in every table.
    """

    values: pd.Series
    variances: np.ndarray
    covariance: np.ndarray | None = None
    dof: Any = np.inf
    null: Any = 0.0
    clustered: bool = False
    knots: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.terms.has_duplicates:
            repeated = self.terms[self.terms.duplicated()].unique()
            raise DataError(f"several terms are named {listing(repeated)}; rename the columns")

    @property
    def terms(self) -> pd.Index:
        return self.values.index

    def labelled(self, numbers: Any) -> pd.Series:
        """Return one number, or one for each term, as a Series indexed by term."""
        return pd.Series(np.broadcast_to(numbers, len(self.terms)), self.terms, float)


class FitWithEstimates(NamedTuple):
    """A statsmodels model with estimates that we computed, as a survey's weighted ones are."""

    model: Any
    estimates: Estimates


def with_errors(values: pd.Series, errors: Any, covariance: Any, **rest: Any) -> Estimates:
    """Return estimates with the standard errors that the fit's summary shows.

    The covariance matrix is kept only if it agrees with them: some fits report robust errors
    beside a model-based matrix.
    """
    variances = np.asarray(errors, float) ** 2
    agrees = np.shape(covariance) == (len(values),) * 2 and np.allclose(
        np.diag(np.asarray(covariance, float)), variances, rtol=1e-6, atol=0, equal_nan=True
    )
    return Estimates(values, variances, np.asarray(covariance, float) if agrees else None, **rest)


def read_pair(estimates: Any, variances: Any) -> Estimates:
    """Read estimates with their variances or their covariance matrix, by label if both have one."""
    try:
        values = by_term(estimates).astype(float)
        is_matrix = np.ndim(estimates) < 2 and np.ndim(variances) == 2
        spread = pd.DataFrame(variances, dtype=float) if is_matrix else by_term(variances)
        spread = spread.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"the estimates and variances must be numbers: {error}") from error
    if spread.shape != (len(values),) * spread.ndim:
        raise DataError(f"the estimates have shape {values.shape}, the variances {spread.shape}")
    if not is_matrix:
        return Estimates(values, in_order_of(values.index, spread, "variance"))
    positions = np.arange(len(values))
    rows, columns = (
        in_order_of(values.index, pd.Series(positions, labels), "variance")
        for labels in spread.axes
    )
    if isinstance(spread.columns, pd.RangeIndex):
        columns = rows
    covariance = spread.to_numpy()[np.ix_(rows, columns)]
    return Estimates(values, np.diag(covariance), covariance)


def by_term(values: Any) -> pd.Series:
    """Return a number, an array, a mapping or a frame as one Series, with any labels kept."""
    if isinstance(values, pd.DataFrame):
        return values.stack(future_stack=True)
    return pd.Series(values if isinstance(values, pd.Series | dict) else np.ravel(values))


def is_a(thing: Any, *names: str) -> bool:
    """Return whether `thing` is of one of these classes of statsmodels or lifelines.

    Classes are told by name, since importing them all is slow and lifelines may be absent.
    """
    return any(
        base.__name__ in names and base.__module__.startswith(("statsmodels.", "lifelines."))
        for base in type(thing).__mro__
    )


def unwrapped(result: Any) -> Any:
    """Return a statsmodels result without the wrapper that turns its arrays into pandas."""
    return result._results if is_a(result, "ResultsWrapper") else result

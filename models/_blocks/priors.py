"""The gamma prior, and the checks and defaults that the models' hyperparameters share."""

import dataclasses
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .layout import Segments


class Gamma(NamedTuple):
    """A gamma prior with mean `shape / rate`. A plain pair is accepted in its place.

    Attributes:
        shape: the shape parameter, which must be positive.
        rate: the rate (inverse scale), which must be positive.

    Examples:
        >>> from imputax.models import Gamma, LatentClassPrior
        >>> LatentClassPrior(class_concentration=Gamma(2, 0.5)).class_concentration
        Gamma(shape=2.0, rate=0.5)
    """

    shape: float
    rate: float


def settle(prior: Any, may_be_infinite: tuple[str, ...] = ()) -> None:
    """Check that a frozen prior's settings are positive, and turn plain pairs into `Gamma`."""
    for field in dataclasses.fields(prior):
        value = getattr(prior, field.name)
        is_gamma = isinstance(field.default, Gamma)
        numbers = tuple(value) if is_gamma and isinstance(value, tuple | list) else (value,)
        if value is None and field.default is None:
            continue
        if field.name in may_be_infinite and value == math.inf:
            continue
        if len(numbers) != 1 + is_gamma or not all(
            isinstance(number, Real) and 0 < float(number) < math.inf for number in numbers
        ):
            wanted = "a pair (shape, rate) of positive numbers" if is_gamma else "a positive number"
            raise ValueError(f"the prior's {field.name} must be {wanted}, not {value!r}")
        floats = map(float, numbers)
        object.__setattr__(prior, field.name, Gamma(*floats) if is_gamma else next(floats))


def dirichlet_shapes(shape: float | None, columns: Segments) -> Float[np.ndarray, "levels 1"]:
    """Return each level's Dirichlet shape. `None` means one over its column's number of levels."""
    shapes = 1 / columns.lengths[columns.owner] if shape is None else np.full(columns.total, shape)
    return shapes[:, None]


def degrees_of_freedom(prior: Any, name: str, size: int, default_excess: int) -> float:
    """Return the prior's Wishart degrees of freedom `name`, by default `size + default_excess`."""
    df = getattr(prior, name) or float(size + default_excess)
    if df <= size - 1:
        raise ValueError(f"the prior's {name} must exceed {size - 1} with {size} numeric columns")
    return df

"""The multilevel model's parameters as a run traces them: named, and in the table's units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from imputax.samplers._core.sampler import Quantities
from imputax.samplers._multilevel.state import MultilevelState

from ..._table.columns import Column
from ..._table.encoding import Encoding
from .covariates import Covariate


class Response(NamedTuple):
    """A response's name, and the centre and spread that restore its own units."""

    name: str
    centre: float = 0.0
    spread: float = 1.0


def responses_of(
    table: Encoding, varying: list[Column], swaps: Sequence[np.ndarray]
) -> list[Response]:
    """List the responses of the columns that vary by row. `swaps` has the order of the levels."""
    responses = []
    for numbers in table.numeric:
        if numbers in varying:
            name = f"log({numbers.name})" if numbers.scale.log else str(numbers.name)
            responses.append(Response(name, numbers.scale.centre, numbers.scale.spread))
    for column, swap in zip(table.categorical, swaps, strict=True):
        if column in varying:
            names = [f"{column.name}={column.labels[level]}" for level in swap[1:-1]]
            responses += map(
                Response, [str(column.name)] if column.choice.kind == "ordinal" else names
            )
    return responses


def monitored(
    responses: list[Response],
    design: list[Covariate],
    slopes_of: Mapping[str, list[Covariate]],
    state: MultilevelState,
) -> Quantities:
    """Return fixed effects, variances and intraclass correlations, in original units."""
    if not responses:
        return {}
    names, centres, spreads = map(np.array, zip(*responses, strict=True))
    standard = np.asarray(state[0].coefficients)[: 1 + len(design)] * spreads
    slopes = standard[1:] / np.array([term.spread for term in design])[:, None]
    intercepts = standard[0] + centres - np.array([term.centre for term in design]) @ slopes
    terms = ["Intercept", *(term.name for term in design)]
    coefficients = {
        f"{name} ~ {term}": value
        for name, values in zip(names, np.vstack([intercepts, slopes]).T, strict=True)
        for term, value in zip(terms, values, strict=True)
    }
    residual, *effects = ((np.linalg.inv(layer.precision_tril) ** 2).sum(0) for layer in state)
    whole = residual + sum(effect[: len(names)] for effect in effects)
    variances = dict(zip(np.char.add(names, " | residual"), residual * spreads**2, strict=True))
    shares = {}
    for (group, random_slopes), effect in zip(slopes_of.items(), effects, strict=True):
        for j, name in enumerate(names):
            by_term = effect[j :: len(names)][: 1 + len(random_slopes)] * spreads[j] ** 2
            variances[f"{name} | {group}"] = by_term[0]
            shares[f"{name} | {group}"] = effect[j] / whole[j]
            for slope, value in zip(random_slopes, by_term[1:], strict=True):
                variances[f"{name} ~ {slope.name} | {group}"] = value / slope.spread**2
    return {"coefficient": coefficients, "variance": variances, "icc": shares}

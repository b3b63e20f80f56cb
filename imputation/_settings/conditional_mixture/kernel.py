"""The CMM-Mix sampler for a table: its columns sorted into the parts of `parts_sampler`."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from imputax.models import ConditionalMixturePrior, Fixed, conditional_mixture
from imputax.models._conditional_mixture.neighbourhoods import locate
from imputax.samplers import Sampler
from imputax.samplers._conditional_mixture.parts_sampler import parts_sampler
from imputax.samplers._conditional_mixture.state import (
    ConditionalMixtureData,
    prepare,
)
from imputax.samplers._conditional_mixture.whole_table import Place, Whole
from imputax.samplers._core.padded_sizes import Sizes

from ..._table.encoding import Encoding
from .arrays import ColumnPositions, cutoffs_of
from .parts import Part


class Subtable(NamedTuple):
    """One part's columns, in the rows that inform it or in the rest."""

    rows: np.ndarray
    positions: ColumnPositions
    number: int  # for its padded sizes; subtables without rows are not counted


def _subtables(table: Encoding, parts: Sequence[Part]) -> list[Subtable]:
    """List each part's informing rows, and then each part's other rows."""
    # With one part, a blank row is simply one more row with gaps. So is every new row.
    split = len(parts) > 1 and table.origin is table
    informing = [part.rows(table) | (not split) for part in parts]
    row_sets = [np.flatnonzero(mask) for mask in (*informing, *(~mask for mask in informing))]
    positions = [ColumnPositions.of(table, part.names) for part in parts] * 2
    numbers = np.cumsum([len(rows) > 0 for rows in row_sets]).tolist()
    return [*map(Subtable, row_sets, positions, numbers)]


class Structure(NamedTuple):
    """The form of the model for one table, which the sampler and `distribution` share."""

    parts: Sequence[Part]
    fixed_names: Sequence[Hashable]
    fitted: Fixed  # the fitted rows' fixed columns, which define the distance
    interactions: Sequence[Sequence[int]]  # by position among the table's categorical columns
    nominal_regression: bool
    spacing: str  # of the ordinal columns' cut-offs

    def interactions_of(self, table: Encoding, positions: ColumnPositions) -> list[list[int]]:
        """Return the interactions that one part's design can hold, by position in that design."""
        regressors = positions.nominal + ColumnPositions.of(table, self.fixed_names).categorical
        held = (term for term in self.interactions if set(term) <= set(regressors))
        return [[*map(regressors.index, term)] for term in held]


def table_sampler(
    table: Encoding,
    structure: Structure,
    fixed: Fixed,
    components: int,
    prior: ConditionalMixturePrior,
    sizes: Sizes | None = None,
) -> Sampler:
    """Return the sampler that runs one model for each part, and merges their cells."""
    values, subtables = table.smoothed(), _subtables(table, structure.parts)
    _, locations = locate(structure.fitted, fixed)

    def prepared(
        rows: np.ndarray, positions: ColumnPositions, number: int
    ) -> ConditionalMixtureData:
        codes = table.codes[rows]
        fixed_codes, fixed_values = np.asarray(fixed.codes), np.asarray(fixed.values)
        data = prepare(
            codes[:, positions.nominal],
            values[rows][:, positions.numeric],
            [table.levels[j] for j in positions.nominal],
            fixed._replace(codes=fixed_codes[rows], values=fixed_values[rows]),
            codes[:, positions.ordinal],
            cutoffs_of(table, positions, structure.spacing),
            table.rounding[rows][:, positions.numeric],
            sizes,
            number,
            interactions=structure.interactions_of(table, positions),
            nominal_regression=structure.nominal_regression,
        )
        return data._replace(locations=jnp.asarray(locations[rows]))

    data = tuple(prepared(*sub) if len(sub.rows) else None for sub in subtables)
    places = tuple(
        Place.of(part, rows, positions.categorical, positions.numeric) if part else None
        for part, (rows, positions, _) in zip(data, subtables, strict=True)
    )
    model = None
    if len(structure.parts) == 1:
        positions = subtables[0].positions
        model = partial(
            conditional_mixture,
            structure.fitted,
            [table.levels[j] for j in positions.nominal],
            len(positions.numeric),
            components,
            cutoffs=cutoffs_of(table, positions, structure.spacing),
            interactions=structure.interactions_of(table, positions),
            nominal_regression=structure.nominal_regression,
            prior=prior,
        )
    whole = Whole(codes=table.codes, values=np.nan_to_num(table.values), places=places)
    return parts_sampler(data, whole, components, prior, model)

"""One part of a conditional mixture, at one posterior draw, given some of its columns.

The distribution is held as weighted *particles*. Each has a component, a *cell* (one combination of
the fixed columns' values), and levels for the nominal columns. They are listed in full while they
are few, and resampled with a fixed seed when they are not.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, ndtr, ndtri

from imputax.models import Fixed
from imputax.models._conditional_mixture.model import design_of, fixed_design

from ..._table.encoding import Encoding
from .arrays import ColumnPositions, cutoffs_of
from .kernel import Structure

MOST_PARTICLES = 8000
MOST_POINTS = 64  # into which a particle is split along an ordinal column's latent
NEGLIGIBLE = -16.0  # a log weight, beside the largest


class Particles(NamedTuple):
    """Arrays whose last axis runs over the particles."""

    logs: np.ndarray  # of the weights
    components: np.ndarray
    cells: np.ndarray
    codes: np.ndarray  # nominal columns × particles
    means: np.ndarray  # of the normal coordinates that are wanted, given those before them

    def take(self, index: np.ndarray) -> "Particles":
        return Particles(*(part[..., index] for part in self))

    def split(
        self, parts: int, least: int, rng: np.random.Generator
    ) -> tuple["Particles", np.ndarray]:
        """Return `parts` copies of each particle, and each copy's number.

        Too many particles are first resampled, to at least `least` in each cell. They lie in order
        of their cells, and each cell keeps its total weight.
        """
        _, starts, cells = np.unique(self.cells, return_index=True, return_inverse=True)
        kept, each = self, max(MOST_PARTICLES // parts // len(starts), least)
        if len(cells) > each * len(starts):
            totals = np.logaddexp.reduceat(self.logs, starts)
            places = (np.arange(each * len(starts)) + rng.random(each * len(starts))) / each
            chosen = np.exp(self.logs - totals[cells]).cumsum()[:-1].searchsorted(places)
            kept = self.take(chosen)._replace(logs=np.repeat(totals - np.log(each), each))
        index, numbers = np.divmod(np.arange(len(kept.logs) * parts), parts)
        return kept.take(index), numbers

    def weighted(self, logs: np.ndarray) -> "Particles":
        return self._replace(logs=self.logs + logs)

    @property
    def shares(self) -> np.ndarray:
        return np.exp(self.logs - logsumexp(self.logs))


class ConditionedPart:
    """A part's model, given the cells and those of the `given` columns that the part has.

    `asked` holds the query as rows, one for each cell. Each cell keeps at least `least` particles.
    """

    def __init__(
        self,
        asked: Encoding,
        cells: Fixed,
        structure: Structure,
        number: int,
        given: set,
        least: int,
    ) -> None:
        table, names = asked.origin, structure.parts[number].names
        self.number, self.cells, self.least = number, cells, least
        self.positions = positions = ColumnPositions.of(table, names)
        self.cutoffs = cutoffs_of(table, positions, structure.spacing)
        crossed = structure.interactions_of(table, positions)
        levels = [table.levels[j] for j in positions.nominal]
        self.design, self.multipliers = design_of(levels, cells, crossed)
        self.fixed_design = fixed_design(cells, len(levels), crossed)

        known = ColumnPositions.of(table, [name for name in names if name in given])
        self.levels = {positions.nominal.index(j): int(asked.codes[0, j]) for j in known.nominal}
        # Each given normal coordinate's bounds, which are equal for a number.
        self.bounds: dict[int, tuple[float, float]] = {}
        for j in known.numeric:
            value = table.numeric[j].scale.standardise(asked.numeric[j].amounts[:1])[0]
            if not np.isnan(value):  # as it is for a zero in a spike
                self.bounds[positions.numeric.index(j)] = value, value
        for rank, j in enumerate(positions.ordinal):
            if j in known.ordinal:
                ends, level = np.r_[-np.inf, self.cutoffs[rank], np.inf], asked.codes[0, j]
                self.bounds[len(positions.numeric) + rank] = ends[level], ends[level + 1]

    def particles(
        self, draw: dict, logs: np.ndarray, nominal: int | None = None, normal: int | None = None
    ) -> tuple[Particles, np.ndarray]:
        """Weight the components × cells by what is given, starting from the log weights `logs`.

        Returns:
            Particles that have levels of the column `nominal`, or whose last means are those of the
            coordinate `normal`, and each one's standard deviation in that coordinate.
        """
        rng = np.random.default_rng(0)
        coordinates = [*self.bounds, *([] if normal is None else [normal])]
        cells, components = np.nonzero((logs > logs.max(0) + NEGLIGIBLE).T)
        codes = np.zeros((len(self.positions.nominal), len(cells)), int)
        found = Particles(logs[components, cells], components, cells, codes, codes[:0])
        wanted = range(len(codes)) if coordinates else [] if nominal is None else [nominal]
        for j in dict.fromkeys([*self.levels, *wanted]):
            found = self._with_level(draw, found, j, rng)
        if not coordinates:
            return found, np.empty(0)

        covariances = np.linalg.inv(draw["precision_trils"] @ draw["precision_trils"].mT)
        roots = np.linalg.cholesky(covariances[:, coordinates][..., coordinates])
        found = found._replace(means=self._means(draw, found, coordinates))
        for k, (low, high) in enumerate(self.bounds.values()):
            found = _within(found, roots[:, :, k], k, (low, high), self.least, rng)
        return found, roots[found.components, -1, -1]

    def _with_level(
        self, draw: dict, found: Particles, j: int, rng: np.random.Generator
    ) -> Particles:
        """Give each particle column j's given level, or else split it over all the levels."""
        start, count = self.design.columns.starts[j], self.design.levels[j]
        if j in self.levels:
            levels = np.full(len(found.logs), self.levels[j])
        else:
            found, levels = found.split(count, self.least, rng)
        logits = draw["level_log_probs"][start : start + count, found.components]
        if "level_slopes" in draw:
            shifts = draw["level_slopes"][start : start + count] @ self.fixed_design
            logits = log_softmax(logits + shifts[:, found.cells], 0)
        found.codes[j] = levels
        return found.weighted(logits[levels, np.arange(len(levels))])

    def _means(self, draw: dict, found: Particles, coordinates: list[int]) -> np.ndarray:
        codes = np.vstack([found.codes, np.asarray(self.cells.codes, int)[found.cells].T])
        ones = self.design.strides @ codes + self.design.cells.starts[:, None]
        by_term = draw["coefficients"][..., coordinates][found.components, ones]
        return np.einsum("tpk,tp->kp", by_term, self.multipliers[:, found.cells])


def _within(
    found: Particles,
    slopes: np.ndarray,
    k: int,
    bounds: tuple,
    least: int,
    rng: np.random.Generator,
) -> Particles:
    """Condition on coordinate k, whose column of each component's Cholesky factor is `slopes`.

    A number weights a particle by its density. An interval weights it by its probability, and
    splits it over stratified points within it, as in the GHK simulator.
    """
    low, high = bounds
    if low == high:
        errors = (low - found.means[k]) / slopes[found.components, k]
        logs = -(errors**2) / 2 - np.log(slopes[found.components, k])
    else:
        points = int(np.clip(MOST_PARTICLES // len(found.logs), 1, MOST_POINTS))
        found, numbers = found.split(points, least, rng)
        ends = (np.c_[[low, high]] - found.means[k]) / slopes[found.components, k]
        sign = np.where(ends[0] > -ends[1], -1, 1)  # the lower tail keeps its digits
        first, last = ndtr(sign * ends)
        quantiles = first + (last - first) * (numbers + rng.random(len(numbers))) / points
        errors = sign * ndtri(np.clip(quantiles, 1e-300, 1 - 1e-16))
        logs = np.log((np.abs(last - first) + 1e-300) / points)
    return found.weighted(logs)._replace(means=found.means + slopes[found.components].T * errors)

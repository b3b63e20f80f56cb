"""Rules on numeric columns, compiled to a polytope with a starting point for every row."""

from collections.abc import Callable, Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from imputax.models._constraints.polytope import Polytope
from imputax.samplers._constraints.hit_and_run import HitAndRunState
from imputax.samplers._constraints.interior import Interiors, clearly_empty, find_interiors
from imputax.samplers._core.chains import SamplingError
from imputax.samplers._normal_mixture.kernel import Walks

from ..._core.errors import RuleError, listing
from ..._core.series import numbers_like
from ..._rules.tree import Rule
from ..._table.encoding import Cells, Encoding
from ..base import Region
from .rounding import settle, tidy
from .space import Space
from .system import AT_MOST, System, linear_lines

# The exponential of a mixture's tail has no mean, so an amount that no rule bounds above is held
# under this many times the largest one observed.
CEILING = 10
DITHER_TRIES = 50


class LinearRegion(Region):
    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        self.lines = {rule: linear_lines(rule, table) for rule in rules}
        self.ruled: np.ndarray = np.asarray(np.vstack([*self.lines.values()])[:, :-3].any(0))
        self.whole = self.ruled & [column.whole for column in table.numeric]
        amounts = np.column_stack([column.amounts for column in table.numeric])
        self.amounts = np.where(self.ruled, amounts, table.values)
        self.gappy = np.flatnonzero(np.isnan(self.amounts).any(1))

    def stuck_rows(self) -> np.ndarray:
        return self.gappy[np.isnan(self._start[2]).any(1)]

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        amounts = np.where(blanks, np.nan, self.amounts[rows])
        return self._stuck(self._space(self.rules), amounts, roughly)

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        amounts = np.full((1, len(self.ruled)), np.nan) if row is None else self.amounts[[row]]
        return lambda rules: not self._stuck(self._space(rules, signs=row is not None), amounts)[0]

    def describe(self) -> str:
        names = np.array([column.name for column in self.table.numeric], object)
        derived = np.delete(names, self._expansion[0])
        scale = "log" if self._start[0].point_is_log.any() else "raw"
        text = f"{len(self.rules):,} rules, linear on the {scale} scale."
        return text + (
            f" The balances give {listing(derived, 20)} from the rest." if len(derived) else ""
        )

    def model_inputs(
        self, dither: Callable[[], np.ndarray]
    ) -> tuple[np.ndarray, Walks, np.ndarray]:
        """The values and the region that the kernel needs, and which columns those are."""
        (space, found, starts), (free, matrix, offset) = self._start, self._expansion
        if not len(free):
            raise RuleError("the rules fix every column, so there is nothing to model")
        normals, bounds = space.constraints.normals, space.constraints.bounds
        reduced, logged = normals @ matrix.T, space.logged[free]
        region = Polytope(
            jnp.asarray(reduced),
            # A face that the balances make constant must not fail by rounding error.
            jnp.asarray(
                np.where(
                    np.abs(reduced).max(1) > 1e-12 * np.abs(normals).max(1),
                    bounds - normals @ offset,
                    np.inf,
                )
            ),
            jnp.asarray(space.centre[free]),
            jnp.asarray(space.spread[free]),
            jnp.asarray(logged) if logged.any() else None,
        )
        points = space.point_of(self.amounts)
        points[self.gappy] = found.points
        # A row's balances may miss by their slack, so its faces are measured from its own point.
        own_bounds = bounds - (points - points[:, free] @ matrix) @ normals.T
        axes, dimensions, limiting = (self._for_all_rows(part) for part in found[1:])
        walk = (
            points[:, free],
            reduced,
            np.where(limiting, own_bounds, np.inf),
            axes[..., free],
            dimensions,
        )

        amounts = space.amounts_of(points)
        moving = self._for_all_rows(self._moving)
        amounts[self.gappy] = np.where(moving[self.gappy], amounts[self.gappy], starts)
        exact = space.values_of(amounts)[:, free]
        # Dither must stay inside the region, or a component could gain by sitting outside it.
        values, pending = exact.copy(), np.ones(len(exact), bool)
        for _ in range(DITHER_TRIES):
            trial = exact + dither()[:, free] * ~moving[:, free]
            accepted = pending & np.asarray(region.contains(jnp.asarray(trial)))
            values[accepted], pending = trial[accepted], pending & ~accepted
            if not pending.any():
                break
        walks = Walks(region, HitAndRunState._make(map(jnp.asarray, walk)))
        return np.where(moving[:, free], np.nan, values), walks, free

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        full = self.table.values.copy()
        full[self.gappy] = self._start[0].values_of(self._drawn_amounts(values))
        return codes, full

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        cells = self.table.decode(*self.completed(codes, values))
        return cells | self._ruled_cells(self._drawn_amounts(values), rng)

    def _drawn_amounts(self, values: np.ndarray) -> np.ndarray:
        (space, found, starts), (free, matrix, _) = self._start, self._expansion
        points = space.centre[free] + space.spread[free] * values[self.gappy]
        np.exp(points, out=points, where=space.logged[free])
        moves = np.where(self._moving[:, free], points - found.points[:, free], 0)
        full = found.points + moves @ matrix
        full[:, free] = np.where(self._moving[:, free], points, full[:, free])
        return np.where(self._moving, space.amounts_of(full), starts)

    def _ruled_cells(self, drawn: np.ndarray, rng: np.random.Generator) -> Cells:
        space, found, _ = self._start
        inside = np.where(self._moving, space.amounts_of(found.points), drawn)
        settled = settle(space.system, drawn, self._moving & self.ruled, self.whole, inside, rng)
        if (failed := np.isnan(settled).any(1)).any():
            rows = listing(self.table.data.index[self.gappy[failed]])
            raise SamplingError(f"the draws for rows {rows} could not be rounded within the rules")
        return {
            column.name: numbers_like(
                column.source,
                settled[np.searchsorted(self.gappy, column.gaps), place],
                column.whole,
            )
            for place, column in enumerate(self.table.numeric)
            if self.ruled[place] and len(column.gaps)
        }

    @cached_property
    def _start(self) -> tuple[Space, Interiors, np.ndarray]:
        """The gappy rows' interiors, and a valid completion of each."""
        for ceilings in (True, False):
            space = self._space(self.rules, ceilings=ceilings)
            found, starts = self._complete(space, self.amounts[self.gappy])
            if not np.isnan(starts).any():
                break
        return space, found, starts

    @cached_property
    def _expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._start[0].expansion()

    @cached_property
    def _moving(self) -> np.ndarray:
        return np.asarray(self._start[1].axes.any((1, 2)))

    def _for_all_rows(self, part: np.ndarray) -> np.ndarray:
        full = np.zeros((len(self.amounts), *part.shape[1:]), part.dtype)
        full[self.gappy] = part
        return full

    def _space(self, rules: Sequence[Rule], signs: bool = True, ceilings: bool = False) -> Space:
        """The rules, with the bounds that the columns' kinds imply."""
        lines, identity = [self.lines[rule] for rule in rules], np.eye(len(self.ruled))
        given = System.of(lines, len(identity)).constraints.normals
        capped = np.asarray((given[np.count_nonzero(given, 1) == 1] > 0).any(0))
        for place in np.flatnonzero(self.ruled):
            scale = self.table.numeric[place].scale
            if signs and (scale.log or scale.never_negative):
                lines.append(np.append(-identity[place], [0, 0, AT_MOST]))
            if ceilings and scale.log and not capped[place]:
                lines.append(np.append(identity[place], [CEILING * scale.high, 0, AT_MOST]))
        return Space(self.table, self.ruled, System.of(lines, len(identity)), logs=signs)

    def _complete(self, space: Space, amounts: np.ndarray) -> tuple[Interiors, np.ndarray]:
        gaps, points = np.isnan(amounts), space.point_of(amounts)
        found = find_interiors(space.constraints, points, *space.anchors(points))
        starts = np.where(gaps, space.amounts_of(found.points), amounts)
        some = ~np.isnan(found.points).any(1)
        inside = tidy(space.system, starts[some], (gaps & ~found.axes.any((1, 2)))[some])
        rng = np.random.default_rng(0)
        starts[some] = settle(
            space.system, inside, gaps[some] & self.ruled, self.whole, inside, rng, exact=True
        )
        starts[~some] = np.nan
        return found, starts

    def _stuck(self, space: Space, amounts: np.ndarray, roughly: bool = False) -> np.ndarray:
        points = space.point_of(amounts)
        stuck = clearly_empty(space.constraints, points, space.anchors(points)[1])
        if not roughly and not stuck.all():
            stuck[~stuck] = np.isnan(self._complete(space, amounts[~stuck])[1]).any(1)
        return stuck

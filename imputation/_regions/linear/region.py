"""Linear rules on numeric columns, compiled to a polytope with a starting point for every row.

The normal mixture is truncated to the polytope, and a hit-and-run sampler moves each row's missing
cells within it (Kim et al. 2014). The columns' inferred bounds are no part of the polytope: as
without rules, a draw beyond one is put on it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from imputax.models._constraints.polytope import Polytope
from imputax.samplers._constraints.hit_and_run import HitAndRunState
from imputax.samplers._constraints.interior import Interiors, clearly_empty, find_interiors
from imputax.samplers._core.chains import SamplingError
from imputax.samplers._normal_mixture.kernel import FeasibleStart

from ..._core.either_array import assigned, exp_where, namespace
from ..._core.errors import RuleError, counted, listing
from ..._core.series import numbers_like
from ..._rules.tree import Rule
from ..._table.columns import Numbers
from ..._table.encoding import Cells, Encoding
from ..._table.kinds import UNBOUNDED
from ..base import Region
from .coordinates import RowCoordinates
from .rounding import censor, settle, tidy
from .system import AT_MOST, System, linear_lines

# The exponential of a mixture's tail has no mean, so an amount that no rule bounds above is held
# under this many times the largest one observed.
CEILING = 10
DITHER_TRIES = 50


class LinearRegion(Region):
    """The polytope that linear inequalities and equalities (balances) allow.

    Attributes:
        lines: each rule's constraints, as `linear_lines` gives them.
        ruled: a mask of the numeric columns that some rule names.
        whole: those of them that hold integers.
        amounts: rows × numeric columns: ruled ones in their units, and the rest standardised.
        incomplete: the positions of the rows that have a gap.
    """

    def __init__(self, table: Encoding, rules: Sequence[Rule]) -> None:
        super().__init__(table, rules)
        self.lines = {rule: linear_lines(rule, table) for rule in rules}
        self.ruled: np.ndarray = np.asarray(np.vstack([*self.lines.values()])[:, :-3].any(0))
        self.whole = self.ruled & [column.whole for column in table.numeric]
        amounts = np.column_stack([column.amounts for column in table.numeric])
        self.amounts = np.where(self.ruled, amounts, table.values)
        self.incomplete = np.flatnonzero(np.isnan(self.amounts).any(1))

    def stuck_rows(self) -> np.ndarray:
        return self.incomplete[np.isnan(self._start[2]).any(1)]

    def stuck_without(self, rows: np.ndarray, blanks: np.ndarray, roughly: bool) -> np.ndarray:
        amounts = np.where(blanks, np.nan, self.amounts[rows])
        return self._stuck(self._space(self.rules), amounts, roughly)

    def completable(self, row: int | None) -> Callable[[Sequence[Rule]], bool]:
        amounts = np.full((1, len(self.ruled)), np.nan) if row is None else self.amounts[[row]]
        return lambda rules: not self._stuck(self._space(rules, signs=row is not None), amounts)[0]

    def forced_amounts(self) -> Iterator[tuple[Numbers, np.ndarray]]:
        is_stuck = np.isnan(self._bounded[1]).any(1)
        for index in np.flatnonzero(np.isfinite(self._ends).any(0)):
            column = self.table.numeric[index]
            yield column, np.r_[column.amounts, self._start[2][is_stuck, index]]

    def describe(self) -> str:
        names = np.array([column.name for column in self.table.numeric], object)
        derived = np.delete(names, self._expansion[0])
        scale = "log" if self._start[0].point_is_log.any() else "raw"
        text = f"{counted(len(self.rules), 'rule')}, linear on the {scale} scale."
        return text + (
            f" The balances give {listing(derived, 20)} from the rest." if len(derived) else ""
        )

    def model_inputs(
        self, dither: Callable[[], np.ndarray]
    ) -> tuple[np.ndarray, FeasibleStart, np.ndarray]:
        """Return the sampler's data, its polytope and hit-and-run starts, and the columns it draws.

        Columns that the equalities determine are left out. A gap that the rules fix at one value
        counts as observed. `dither` draws a jitter for every cell, which is added to the observed
        ones.
        """
        space, interiors, starts = self._start
        free, matrix, offset = self._expansion
        if not len(free):
            raise RuleError("the rules fix every column, so there is nothing to model")
        normals, bounds = space.constraints.normals, space.constraints.bounds
        reduced = normals @ matrix.T
        logged = space.logged[free]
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
        points[self.incomplete] = interiors.points
        # A row's balances may miss by their slack, so its faces are measured from its own point.
        row_bounds = bounds - (points - points[:, free] @ matrix) @ normals.T
        axes, dimensions, limiting = (self._for_all_rows(part) for part in interiors[1:])
        walk = (
            points[:, free],
            reduced,
            np.where(limiting, row_bounds, np.inf),
            axes[..., free],
            dimensions,
        )

        amounts = space.amounts_of(points)
        moving = self._for_all_rows(self._moving)
        amounts[self.incomplete] = np.where(
            moving[self.incomplete], amounts[self.incomplete], starts
        )
        exact = space.values_of(amounts)[:, free]
        # Dither must stay inside the region, or a component could gain by sitting outside it.
        values = exact.copy()
        pending = np.ones(len(exact), bool)
        for _ in range(DITHER_TRIES):
            trial = exact + dither()[:, free] * ~moving[:, free]
            accepted = pending & np.asarray(region.contains(jnp.asarray(trial)))
            values[accepted] = trial[accepted]
            pending &= ~accepted
            if not pending.any():
                break
        walks = FeasibleStart(region, HitAndRunState._make(map(jnp.asarray, walk)))
        return np.where(moving[:, free], np.nan, values), walks, free

    def for_editing(self) -> Region:
        from .edited import EditedLinearRegion  # a subclass

        edited = EditedLinearRegion.__new__(EditedLinearRegion)
        vars(edited).update(vars(self))  # with the starts that have been found
        return edited

    def completed(self, codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = self._start[0].values_of(self._drawn_amounts(values))
        return codes, assigned(self.table.values, self.incomplete, drawn)

    def cells(self, codes: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> Cells:
        cells = self.table.decode(*self.completed(codes, values), rng)
        return cells | self._ruled_cells(self._drawn_amounts(values), rng)

    def _drawn_amounts(self, values: np.ndarray) -> np.ndarray:
        """Return the incomplete rows' amounts in all columns, from the sampler's free values."""
        space, interiors, starts = self._start
        free, matrix, _ = self._expansion
        points = space.centre[free] + space.spread[free] * values[self.incomplete]
        xp, points = namespace(values), exp_where(space.logged[free], points)
        moves = xp.where(self._moving[:, free], points - interiors.points[:, free], 0)
        full = interiors.points + moves @ matrix
        full = assigned(
            full, np.s_[:, free], xp.where(self._moving[:, free], points, full[:, free])
        )
        return xp.where(self._moving, space.amounts_of(full), starts)

    def _ruled_cells(self, drawn: np.ndarray, rng: np.random.Generator) -> Cells:
        """Return the imputed cells of the ruled columns, rounded so that the rules hold exactly."""
        (system, inside), gaps = self._bounded, self._moving & self.ruled
        inside = np.where(self._moving, inside, drawn)
        drawn = censor(system, drawn, gaps, self._ends, inside)
        settled = settle(system, drawn, gaps, self.whole, inside, rng)
        if (failed := np.isnan(settled).any(1)).any():
            rows = listing(self.table.data.index[self.incomplete[failed]])
            raise SamplingError(f"the draws for rows {rows} could not be rounded within the rules")
        return {
            column.name: numbers_like(
                column.source,
                settled[np.searchsorted(self.incomplete, column.gaps), index],
                column.whole,
            )
            for index, column in enumerate(self.table.numeric)
            if self.ruled[index] and len(column.gaps)
        }

    @cached_property
    def _start(self) -> tuple[RowCoordinates, Interiors, np.ndarray]:
        """The coordinates, and each incomplete row's interior and one allowed completion.

        The ceilings on unbounded amounts are dropped if they would leave any row without a
        completion.
        """
        for ceilings in (True, False):
            space = self._space(self.rules, ceilings=ceilings)
            interiors, starts = self._complete(space, self.amounts[self.incomplete])
            if not np.isnan(starts).any():
                break
        return space, interiors, starts

    @cached_property
    def _ends(self) -> np.ndarray:
        """2 × columns: the inferred bounds of the ruled columns."""
        ends = np.transpose([column.firm_ends for column in self.table.numeric])
        return np.where(self.ruled, ends, np.array(UNBOUNDED)[:, None])

    @cached_property
    def _bounded(self) -> tuple[System, np.ndarray]:
        """The rules plus the inferred bounds, and a point within them for each incomplete row.

        The point is NaN if the row has none.
        """
        space, interiors, starts = self._start
        inside = space.amounts_of(interiors.points)
        if not np.isfinite(self._ends).any():
            return space.system, inside

        def is_beyond(rows: np.ndarray) -> np.ndarray:
            return ((rows < self._ends[0]) | (rows > self._ends[1])).any(1)

        bounded = self._space(self.rules, ends=True)
        if len(rows := np.flatnonzero(is_beyond(inside) | is_beyond(starts))):
            within, completions = self._complete(bounded, self.amounts[self.incomplete[rows]])
            fallback = np.where(is_beyond(starts[rows])[:, None], np.nan, starts[rows])
            is_found = ~np.isnan(completions).any(1, keepdims=True)
            inside[rows] = np.where(is_found, bounded.amounts_of(within.points), fallback)
        return bounded.system, inside

    @cached_property
    def _expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._start[0].expansion()

    @cached_property
    def _moving(self) -> np.ndarray:
        """Incomplete rows × columns: the gaps that the rules leave free to vary."""
        return np.asarray(self._start[1].axes.any((1, 2)))

    def _for_all_rows(self, part: np.ndarray) -> np.ndarray:
        """Expand an array of the incomplete rows to all rows, with zeros for the others."""
        full = np.zeros((len(self.amounts), *part.shape[1:]), part.dtype)
        full[self.incomplete] = part
        return full

    def _space(
        self, rules: Sequence[Rule], signs: bool = True, ceilings: bool = False, ends: bool = False
    ) -> RowCoordinates:
        """Return the coordinates for some rules, with the bounds that the columns' kinds imply.

        `signs` keeps positive columns non-negative, and `ceilings` bounds log-scale ones above.
        `ends` adds the bounds that were inferred from the columns' values.
        """
        lines = [self.lines[rule] for rule in rules]
        identity = np.eye(len(self.ruled))
        normals = System.of(lines, len(identity)).constraints.normals
        capped = np.asarray((normals[np.count_nonzero(normals, 1) == 1] > 0).any(0))
        for index in np.flatnonzero(self.ruled):
            scale = self.table.numeric[index].scale
            if signs and (scale.log or scale.never_negative):
                lines.append(np.append(-identity[index], [0, 0, AT_MOST]))
            if ceilings and scale.log and not capped[index]:
                lines.append(np.append(identity[index], [CEILING * scale.high, 0, AT_MOST]))
            for sign, end in zip((-1, 1), self._ends[:, index], strict=True):
                if ends and np.isfinite(end):
                    lines.append(np.append(sign * identity[index], [sign * end, 0, AT_MOST]))
        return RowCoordinates(self.table, self.ruled, System.of(lines, len(identity)), logs=signs)

    def _complete(self, space: RowCoordinates, amounts: np.ndarray) -> tuple[Interiors, np.ndarray]:
        """Return each row's interior, and a completion that passes or else NaN."""
        gaps, points = np.isnan(amounts), space.point_of(amounts)
        interiors = find_interiors(space.constraints, points, *space.anchors(points))
        starts = np.where(gaps, space.amounts_of(interiors.points), amounts)
        feasible = ~np.isnan(interiors.points).any(1)
        inside = tidy(
            space.system, starts[feasible], (gaps & ~interiors.axes.any((1, 2)))[feasible]
        )
        rng = np.random.default_rng(0)
        starts[feasible] = settle(
            space.system, inside, gaps[feasible] & self.ruled, self.whole, inside, rng, exact=True
        )
        starts[~feasible] = np.nan
        return interiors, starts

    def _stuck(
        self, space: RowCoordinates, amounts: np.ndarray, roughly: bool = False
    ) -> np.ndarray:
        """Return whether each row has no completion. If `roughly`, rounding is not considered."""
        points = space.point_of(amounts)
        stuck = clearly_empty(space.constraints, points, space.anchors(points)[1])
        if not roughly and not stuck.all():
            stuck[~stuck] = np.isnan(self._complete(space, amounts[~stuck])[1]).any(1)
        return stuck

"""An analysis's design for a table: its factors in the latent variables, and its terms."""

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg

from imputax.models._analysis.design import AnalysisDesign, Factor, Interpolants, Readings, Terms
from imputax.models._blocks.expressions import Expression, column, number

from ..._core.errors import DataError, listing
from ..._core.fitters import ridge_solve
from ..._formulas.parsed_formula import ParsedFactor
from ..._formulas.transforms import BASES
from ..._table.columns import Column, Numbers
from ..._table.tabulating import at_levels, looked_up, only_variable
from ..sequential_regression.kernel import LatentTable
from ..sequential_regression.specification import recorded
from .outcome import OutcomeScale, is_categorical, rarer_share
from .roles import Roles

POINTS = 2048  # at which a margin or a basis is tabulated
REACH = 6.0  # of a margin's table beyond its knots, in latent standard deviations
MOST_PRODUCTS, MOST_COLUMNS = 4000, 500
ROWS_A_LEVEL = 20


@dataclass(frozen=True, eq=False)
class DesignChoices:
    """What the fitted rows decide of a design. Stored parameters have a meaning only with it.

    Attributes:
        fixed: the terms that have fixed effects.
        random: those that have random effects, if the rows are in groups.
        baseline: the constant of the offset, which centres the linear predictor.
        edges: the starts of the pieces of a survival outcome's hazards.
    """

    fixed: Terms
    random: Terms | None
    baseline: float
    edges: np.ndarray | None = None


class DesignBuilder:
    """Builds the design for one layout of the latent variables.

    Args:
        roles: the analysis, in the fitted table.
        scale: its outcome's scale, or `None` if its terms are only added to other regressions.
        latent: the layout.
    """

    def __init__(self, roles: Roles, scale: OutcomeScale | None, latent: LatentTable) -> None:
        self._roles, self._scale, self._latent = roles, scale, latent
        names = [each.name for each in roles.covariates]
        self._nominal = [each.name for each in latent.nominal if each.name in names]
        self._ordered = [each.name for each in latent.ordered if each.name in names]
        self._terms = [term for term in roles.terms if not term or term[0].function != "offset"]
        # Regressions that only gain the terms have each covariate's own effect already.
        self._main = [] if scale else [(_main_effect(each),) for each in roles.covariates]
        if scale:
            self._terms += [(_main_effect(each),) for each in _with_room(roles.coarsened())]
        listed = (factor for term in (*self._terms, roles.slopes, *self._main) for factor in term)
        self._factors = {_key(factor): factor for factor in listed}

    def design(self, choices: DesignChoices) -> AnalysisDesign:
        roles = self._roles
        offsets = [
            term[0].parts[0] for term in roles.terms if term and term[0].function == "offset"
        ]
        offset = reduce(lambda *both: Expression("add", both), offsets, number(0))
        line = np.array([choices.baseline, self._offset_factor()])
        factors = tuple(map(self._factor, self._factors.values()))
        bases = tuple(map(self._basis, self._factors.values()))
        terms = choices.fixed, choices.random
        return AnalysisDesign._make(
            (self._readings(), factors, bases, *terms, self._in_readings(offset), line)
        )

    def choose(self) -> DesignChoices:
        """Find the terms that span the design in the fitted rows, their gaps filled roughly."""
        nothing = Terms._make((np.zeros((1, 1), np.int32), np.ones((1, 1))))
        design = self.design(DesignChoices(nothing, None, 0.0))
        indicators, values, is_complete = self._rough_rows()
        features, offset, is_defined = design.features(indicators, values)
        if (rows := is_complete & ~is_defined).any() or not is_defined.any():
            raise DataError(
                f"a term of the analysis {self._roles.analysis.formula!r} is not finite in rows "
                f"{listing(self._roles.table.data.index[rows if rows.any() else ~is_defined])}"
            )
        features, offset = features[:, is_defined], offset[is_defined]
        widths = [1 if basis is None else len(basis.heights) for basis in design.bases]
        ends = np.cumsum(
            [1, *(f.levels or width for f, width in zip(design.factors, widths, strict=True))]
        )
        spans = dict(
            zip(self._factors, itertools.starmap(range, itertools.pairwise(ends)), strict=True)
        )

        def products(terms: list) -> list[tuple[int, ...]]:
            by_term = (
                itertools.product(*(spans[_key(factor)] for factor in term)) for term in terms
            )
            return list(itertools.islice(itertools.chain(*by_term), MOST_PRODUCTS + 1))

        is_centred = self._scale is None or self._roles.analysis.family == "cox"
        given, fixed = (
            products([(), *self._main]) if is_centred else [],
            products([(), *self._terms]),
        )
        slopes = products([(), *((factor,) for factor in self._roles.slopes)])
        random = None
        if self._roles.analysis.groups is not None:  # the intercept first, and then centred slopes
            centred = self._rotated(features, [()], slopes)
            rotation = np.hstack([np.eye(len(centred.rotation), 1), centred.rotation])
            random = Terms._make((centred.features, rotation))
        return DesignChoices(self._rotated(features, given, fixed), random, self._baseline(offset))

    def linearised(self, design: AnalysisDesign) -> np.ndarray:
        """Return the slopes of the design's columns on the covariates' latent variables."""
        indicators, values, _ = self._rough_rows()
        linear, matrix = np.vstack([indicators, values]), design.matrix(indicators, values)
        used = [k for each in self._roles.covariates for k in self._latent.equations_of(each.name)]
        slopes = np.zeros((len(linear), len(matrix)))
        centred = linear[used] - linear[used].mean(1, keepdims=True)
        slopes[used] = ridge_solve(centred.T, centred @ matrix.T, penalty=1)
        return slopes

    def _rotated(self, features: Any, given: list[tuple], wanted: list[tuple]) -> Terms:
        """Return uncorrelated columns of unit variance that span what `wanted` adds to `given`."""
        listed = [*given, *wanted]
        order = max(1, *map(len, listed))
        indices = np.array([[*each, *[0] * (order - len(each))] for each in listed], np.int32).T
        if len(wanted) <= MOST_PRODUCTS:
            raw = Terms._make((indices, None)).products(features).T
            lengths = np.linalg.norm(raw, axis=0) + 1e-300
            base, rest = np.hsplit(raw / lengths, [len(given)])
            slopes = np.linalg.lstsq(base, rest, 1e-10)[0]
            triangle, pivots = linalg.qr(rest - base @ slopes, mode="r", pivoting=True)
            kept = pivots[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)]
        if len(wanted) > MOST_PRODUCTS or len(kept) > MOST_COLUMNS:
            raise DataError(
                f"the analysis {self._roles.analysis.formula!r} has over {MOST_COLUMNS} "
                "coefficients; merge levels, or name a column of ids as its groups"
            )
        inverse = np.linalg.inv(triangle[: len(kept), : len(kept)]) * len(raw) ** 0.5
        used = np.r_[: len(given), len(given) + kept].astype(int)
        rotation = np.vstack([-slopes[:, kept] @ inverse, inverse]) / lengths[used, None]
        return Terms._make((indices[:, used], rotation))

    def _offset_factor(self) -> float:
        """Return the change in the latent scale's linear predictor for a unit of the formula's."""
        family, scale = self._roles.analysis.family, self._scale
        if scale and family == "logistic":
            outcome, left = self._roles.outcomes[0], self._roles.left[0]
            values = at_levels(left, outcome)  # type: ignore[arg-type]
            is_labelled = values.dtype == object or is_categorical(left, self._roles)
            rarer = self._latent.levels_of(outcome.name)[1]
            return 1.0 if (rarer if is_labelled else values[rarer]) else -1.0
        return 1 / scale.spread if scale and family == "gaussian" else 1.0

    def _baseline(self, offset: np.ndarray) -> float:
        family = self._roles.analysis.family if self._scale else None
        if family == "poisson":
            outcome = self._roles.outcomes[0]
            mean = (
                np.nanmean(self._roles.table.pilots.get(outcome.name, recorded(outcome, False)))
                + 1e-3
            )
            return float(np.log(mean / np.exp(offset - offset.max()).mean()) - offset.max())
        share = rarer_share(self._roles) if family == "logistic" else 0.5
        return float(np.log(share / (1 - share)) - offset.mean())

    def _rough_rows(self) -> tuple[Any, Any, np.ndarray]:
        """Return the fitted rows' indicators and values with each gap given a random row's, and
        whether each row has all its covariates.
        """
        latent, rng = self._latent.of_fitted_rows(), np.random.default_rng(0)
        codes, values = latent.arrays()
        for cells, gaps in [
            *zip(codes.T, codes.T < 0, strict=True),
            *zip(values.T, np.isnan(values.T), strict=True),
        ]:
            cells[gaps] = (
                rng.choice(cells[~gaps], gaps.sum())
                if not gaps.all()
                else rng.normal(size=len(gaps))
            )
        is_complete = np.ones(len(codes), bool)
        for each in self._roles.covariates:
            is_complete[each.gaps] = False
        levels = latent.equations.levels
        owners = np.maximum(np.cumsum(levels == 1) - 1, 0)
        indicators = np.zeros((len(levels), len(codes)))
        indicators[levels > 0] = codes.T[owners[levels > 0]] == levels[levels > 0, None]
        padding = len(latent.equations.columns) - len(levels) - values.shape[1]
        return indicators, np.pad(values.T, ((0, padding), (0, 0))), is_complete

    def _readings(self) -> Readings:
        latent = self._latent
        places = [[each.name for each in latent.ordered].index(name) for name in self._ordered]
        margins = [latent.margins[place] for place in places]
        ends = np.reshape(
            [margin.latents[[0, -1]] + [-REACH, REACH] for margin in margins], (-1, 2)
        )
        points = np.linspace(ends[:, 0], ends[:, 1], POINTS, axis=1)
        amounts = np.reshape(
            [m.restore(each) for m, each in zip(margins, points, strict=True)], points.shape
        )
        grids = np.reshape([(margin.origin, margin.step) for margin in margins], (-1, 2)).T[
            ..., None
        ]
        codes = latent.code_weights(self._nominal).astype(np.float32)
        return Readings._make(
            (codes, np.array(places, np.int32), Interpolants.through(points, amounts), grids)
        )

    def _in_readings(self, expression: Expression) -> Expression:
        def reading(node: Expression) -> Expression | None:
            if variable := only_variable(node, self._roles.table):
                return looked_up(at_levels(node, variable), self._reading(variable))
            if node.operation != "column":
                return None
            amount = self._reading(self._roles.table.by_name[node.setting])
            if node.setting not in self._nominal:
                return amount
            return Expression("multiply", (column(self._nominal.index(node.setting)), amount))

        return expression.substituted(reading)

    def _reading(self, variable: Column) -> Expression:
        if variable.name in self._ordered:
            return column(len(self._nominal) + self._ordered.index(variable.name))
        return column(self._nominal.index(variable.name))

    def _factor(self, factor: ParsedFactor) -> Factor:
        part = factor.parts[0]
        if factor.function != "C":
            return Factor(self._in_readings(part))
        variable = (
            self._roles.table.by_name[part.setting]
            if factor.name == ""
            else only_variable(part, self._roles.table)
        )
        if variable is None:
            raise DataError(
                f"in the analysis, {factor.name!r} makes levels of an amount; declare its column "
                "'ordinal', or compare it with limits, as in I(age >= 65)"
            )
        values = np.arange(len(variable.labels)) if factor.name == "" else at_levels(part, variable)  # type: ignore[arg-type]
        distinct = list(dict.fromkeys(values.tolist()))
        codes = np.array([*map(distinct.index, values.tolist())])
        return Factor(looked_up(codes, self._reading(variable)), len(distinct))

    def _basis(self, factor: ParsedFactor) -> Interpolants | None:
        if factor.function not in BASES:
            return None
        formula = self._roles.formula
        least, most = formula.constants[factor.name]["range"]
        points = np.linspace(1.5 * least - 0.5 * most, 1.5 * most - 0.5 * least, POINTS)
        return Interpolants.through(points, np.nan_to_num(formula.basis(factor, points)))


def _with_room(coarsened: list[Column]) -> list[Column]:
    """Return those of the coarsened covariates whose own effects the rows can estimate.

    If the outcome's model lacked one, the covariates that go with it would take up its effect.
    """
    return [each for each in coarsened if len(each.labels) * ROWS_A_LEVEL <= len(each.source)]


def _main_effect(variable: Column) -> ParsedFactor:
    """Return a variable's own factor. It has no name, which marks it as none of the formula's."""
    function = "" if isinstance(variable, Numbers) else "C"
    return ParsedFactor(function, (column(variable.name),), "")


def _key(factor: ParsedFactor) -> tuple:
    return factor.name, factor.parts

"""An analysis's outcome on a latent scale: its margin, its family's constants, and the way back.

The analysis can be the outcome's model only if the outcome is a column of the family's kind. If it
is computed from several, as a total is, those keep their regressions and gain the analysis's terms.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from imputax.models._analysis.families import Cox, Family, Logistic, Normal, Poisson
from imputax.models._blocks.expressions import Expression

from ..._core.errors import DataError, listing
from ..._formulas.parsing import as_operand
from ..._table.columns import Categories, Numbers
from ..._table.encoding import Encoding
from ..._table.kinds import UNBOUNDED
from ..._table.tabulating import at_levels, only_variable
from ..._table.transforms.margins import Margin
from ..sequential_regression.kernel import LatentTable
from ..sequential_regression.margins import first_margin
from ..sequential_regression.specification import recorded
from .roles import Roles

KNOTS = 300
PIECES, EVENTS_A_PIECE = 16, 8  # of a baseline hazard
CLEARANCE = 1e-5  # between an entry and its time, in latent units; above single precision's error
LEAST_OUTSIDE = 1e-3  # the chance of passing a bound, from which a normal outcome is reshaped


@dataclass(frozen=True, eq=False)
class OutcomeScale:
    """How the outcome lies on its latent scale.

    Attributes:
        name: the column; for a survival outcome, the time.
        margin: the map between its amounts and its latent variable; `None` for a binary column.
        centre: with the next, the map from the latent variable to the scale of the linear model: a
            normal outcome's as the formula has it, or a count's square root.
        spread: negative if the two run opposite ways.
        bounds: a normal outcome's support on the latent scale.
    """

    name: Hashable
    margin: Margin | None = None
    centre: float = 0.0
    spread: float = 1.0
    bounds: tuple[float, float] = UNBOUNDED

    def bounds_within(self, support: tuple[float, float]) -> tuple[float, float]:
        """Return the bounds once a rule's range has narrowed the support."""
        assert self.margin
        is_narrowed = np.not_equal(support, self.margin.support)
        narrowed = self.margin.latent(np.where(is_narrowed, support, self.margin.amounts[0]))
        low, high = np.where(is_narrowed, narrowed, self.bounds)
        return low, high


def outcome_scale(roles: Roles) -> OutcomeScale | None:
    """Return the outcome's scale, or `None` if the analysis cannot be its column's model."""
    family, left, read = roles.analysis.family, roles.left[0], roles.variables(roles.left[:1])
    if len(read) != 1 or roles.variables(roles.left) != roles.outcomes:
        return None
    (column,), is_bare = read, left.operation == "column"
    subject = f"the outcome {column.name!r} of the analysis {roles.analysis.formula!r}"
    if isinstance(column, Categories):
        values = at_levels(left, column)
        is_labelled = values.dtype == object or is_categorical(left, roles)
        if is_labelled and (family != "logistic" or len(values) > 2):
            raise DataError(f"{subject} must be {'binary' if family == 'logistic' else 'numeric'}")
        if not is_labelled:
            _check_range(values, family, subject)
        is_binary = family == "logistic" and len(values) == 2
        return (
            OutcomeScale(column.name)
            if is_binary and (is_labelled or {*values} == {0, 1})
            else None
        )
    assert isinstance(column, Numbers)
    amounts = roles.table.pilots.get(column.name, recorded(column, False))
    observed = amounts[~np.isnan(amounts)]
    _check_range(left.evaluate({column.name: observed}), family, subject)
    margin = replace(first_margin(column, observed), censored=(False, False), tied=np.empty(0))
    if family == "cox":
        status = roles.variables(roles.left[1:])
        is_nominal = all(each.choice.kind == "nominal" or len(each.labels) == 2 for each in status)
        is_plain = not status or (only_variable(roles.left[1], roles.table) and is_nominal)
        return OutcomeScale(column.name, margin) if is_bare and is_plain else None
    if family == "poisson":
        return _count_scale(column.name, margin, observed) if is_bare and column.whole else None
    # A normal would put no imputed value on a spike at zero.
    loses_spike = column.labels and len(column.gaps) and roles.analysis.groups is None
    return None if family == "logistic" or loses_spike else _normal_scale(roles, margin, observed)


def is_categorical(left: Expression, roles: Roles) -> bool:
    """Return whether an outcome is a column of pandas' categories, whose second is the event."""
    return left.operation == "column" and roles.table.data[left.setting].dtype == "category"


def _check_range(values: np.ndarray, family: str | None, subject: str) -> None:
    least, most = {"logistic": (0, 1), "poisson": (0, np.inf), "cox": (0, np.inf)}.get(
        family or "", (-np.inf, np.inf)
    )
    if not np.isfinite(values).all():
        raise DataError(f"{subject} is not finite in every row that has it")
    if ((values < least) | (values > most)).any():
        raise DataError(
            f"{subject} must be {'from 0 to 1' if most == 1 else 'zero or more'} in this family"
        )


def _normal_scale(roles: Roles, margin: Margin, observed: np.ndarray) -> OutcomeScale | None:
    """Return the scale on which the left side is standardised; `None` unless that is monotone."""
    name, distinct = roles.outcomes[0].name, np.unique(observed)

    def left(amounts: np.ndarray) -> np.ndarray:
        return roles.left[0].evaluate({name: np.asarray(amounts, float)})

    values = left(observed)
    centre, spread = values.mean(), values.std() * np.sign(np.diff(left(distinct[[0, -1]]))[0])
    if len(distinct) < 2 or not spread:
        return None
    shares, (least, most) = np.linspace(0, 1, KNOTS), distinct[[0, -1]]
    inner = np.unique(np.r_[np.quantile(distinct, shares), least + (most - least) * shares])
    inner = inner[np.diff(inner, append=np.inf) > 1e-9 * (most - least)]

    def latents(amounts: np.ndarray) -> np.ndarray:
        return (left(amounts) - centre) / spread

    if not (np.diff(latents(inner)) > 0).all():
        return None
    below, above = (_tail(inner[[end, -1 - end]], margin.support[end], latents) for end in (0, -1))
    knots = np.r_[below[::-1], inner, above]
    bounds = np.where(knots[[0, -1]] == margin.support, latents(knots[[0, -1]]), UNBOUNDED)
    exact = replace(margin, amounts=knots, latents=latents(knots), half_width=1e-9 * (most - least))
    return OutcomeScale(name, exact, float(centre), float(spread), (bounds[0], bounds[1]))


def _tail(
    ends: np.ndarray, bound: float, latents: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return knots outwards from the first of the data's two ends, up to a bound or well beyond
    the data, for as far as their latent values are finite and keep their order.
    """
    steps, span = np.geomspace(1e-3, 1, 60), ends[0] - ends[1]
    points = ends[0] + 3 * span * steps
    if np.isfinite(bound):
        points = np.r_[points, bound + (ends[0] - bound) * np.r_[0, steps[:-1]]]
    points = np.sign(span) * np.unique(np.sign(span) * points)
    points = points[((points - ends[0]) * span > 0) & ((bound - points) * span >= 0)]
    rises = np.diff(latents(np.r_[ends[0], points])) * np.sign(span)
    return points[np.logical_and.accumulate(np.isfinite(rises) & (rises > 0))]


def _count_scale(name: Hashable, margin: Margin, observed: np.ndarray) -> OutcomeScale | None:
    roots, top = np.sqrt(observed + 0.5), 4 * observed.max() + 20
    if not roots.std():
        return None
    knots = np.unique(np.floor(np.linspace(0, np.sqrt(top), 4 * KNOTS) ** 2)) - 0.5
    latents = (np.sqrt(knots + 0.5) - roots.mean()) / roots.std()
    margin = replace(margin, amounts=knots, latents=latents, origin=0.0, step=1.0, half_width=0.5)
    return OutcomeScale(name, margin.with_ties(observed), float(roots.mean()), float(roots.std()))


def hazard_edges(roles: Roles, scale: OutcomeScale) -> np.ndarray:
    """Return where the pieces of the two baseline hazards start, on the time's latent scale.

    They lie midway between times, which treats ties much as Efron's method does.
    """
    assert scale.margin
    amounts = recorded(roles.table.by_name[scale.name], False)
    times = scale.margin.scores(roles.table.pilots.get(scale.name, amounts))
    status, events = _status(roles)
    codes = status.codes() if status else np.zeros(len(times), int)
    distinct = np.unique(times[~np.isnan(times)])
    first = distinct[0] - max(np.diff(distinct[:2]).sum() / 2, 0.05)
    midpoints, rows = np.r_[first, (distinct[1:] + distinct[:-1]) / 2], []
    for ended in (events[codes], ~events[codes]):
        seen = times[ended & (codes >= 0) & ~np.isnan(times)]
        count = int(np.clip(len(seen) // EVENTS_A_PIECE, 1, PIECES - 1))
        quantiles = (
            np.quantile(seen, np.arange(1, count) / count, method="lower")
            if count > 1
            else seen[:0]
        )
        rows.append(np.unique(np.r_[first, midpoints[np.searchsorted(distinct, quantiles)]]))
    # Follow-up often ends on one day, which has a piece to itself.
    rows[1] = np.unique(np.r_[rows[1], max(distinct[-1] - 0.01, first + 0.01)])
    return np.array([np.r_[row, 1e3 + np.arange(PIECES - len(row))] for row in rows])


def _status(roles: Roles) -> tuple[Categories | None, np.ndarray]:
    """Return a survival outcome's status, if it varies, and whether each level is the event."""
    status = only_variable(roles.left[1], roles.table)
    if status is None:
        return None, np.array([roles.left[1].evaluate({}) != 0])
    return status, at_levels(roles.left[1], status) != 0


def family_of(
    roles: Roles,
    scale: OutcomeScale,
    edges: np.ndarray | None,
    latent: LatentTable,
    table: Encoding,
) -> Family:
    """Return the outcome's family, for the latent variables as a sampler lays them out."""
    name = roles.analysis.family
    place = np.array(latent.equations_of(scale.name)[-1], np.int32)
    if name == "gaussian":
        return Normal._make((place,))
    if name == "poisson":
        return Poisson._make((place, np.array(scale.centre), np.array(scale.spread)))
    if name == "logistic":
        return Logistic._make((place, np.array(rarer_share(roles))))
    status, events = _status(roles)
    weights = np.zeros((2, 1 + len(latent.equations.levels)))
    weights[0, 0] = events[0]
    if status:
        codes, order = status.codes(), latent.levels_of(status.name)
        counts = np.bincount(codes[codes >= 0], minlength=len(events)) + 0.5
        shares = counts / np.where(events, counts[events].sum(), counts[~events].sum())
        # With no terms, the k-th utility is the first positive one with probability 2^−k.
        halvings = np.r_[len(order) - 1, 1 : len(order)]
        by_code = np.array([events[order], np.log(shares[order]) + halvings * np.log(2)])
        weights[:, 0] = by_code[:, 0]
        weights[:, 1 + latent.equations_of(status.name)] = by_code[:, 1:] - by_code[:, :1]
    return Cox._make((place, edges, *weights, _entries(roles, scale, table)))


def entry_times(roles: Roles, table: Encoding) -> np.ndarray | None:
    """Return each row's delayed entry, which must be known, and come before any known time."""
    if not roles.formula.entry:
        return None
    entry, time = map(roles.formula.fixed, roles.formula.outcome.parts[:2])
    columns = (table.by_name[name] for name in (*entry.columns, *time.columns))
    operands = {each.name: as_operand(each.source, each.gaps) for each in columns}
    entries = entry.evaluate(operands) * np.ones(len(table.data))
    for fault, rows in {
        "has gaps, which are never imputed,": np.isnan(entries),
        "is not before the time": entries >= time.evaluate(operands),
    }.items():
        if rows.any():
            raise DataError(
                f"the entry of the analysis {roles.analysis.formula!r} {fault} in rows "
                f"{listing(table.data.index[rows])}"
            )
    return entries


def _entries(roles: Roles, scale: OutcomeScale, table: Encoding) -> np.ndarray | None:
    """Return the latent value above which each row's time is recorded as later than its entry."""
    if (entries := entry_times(roles, table)) is None:
        return None
    margin, column = scale.margin, table.by_name[scale.name]
    assert margin
    if margin.step:
        steps = np.floor((entries - margin.origin) / margin.step + 1e-9)
        entries = margin.origin + (steps + 0.5) * margin.step
    earliest = margin.intervals(as_operand(column.source, column.gaps))[0]
    return np.fmin(margin.latent(entries) + CLEARANCE, earliest - CLEARANCE).astype(np.float32)


def rarer_share(roles: Roles) -> float:
    """Return the share of a binary outcome's rarer level, for which its utility is positive."""
    codes = roles.outcomes[0].codes()
    counts = np.bincount(codes[codes >= 0], minlength=2) + 0.5
    return float(counts.min() / counts.sum())


def within_bounds(
    draws: np.ndarray, means: np.ndarray, sd: float, bounds: tuple[float, float]
) -> np.ndarray:
    """Carry normal draws to the same quantiles of a bounded law that has their mean and variance.

    That is a gamma beyond one bound, and a beta between two. Clipping would flatten the regression.
    """
    low, high = bounds
    is_near = special.ndtr((low - means) / sd) + special.ndtr((means - high) / sd) > LEAST_OUTSIDE
    margin = 0.02 * min(sd, high - low)
    quantiles = special.ndtr((draws - means)[is_near] / sd).clip(1e-9, 1 - 1e-9)
    mean, draws = means[is_near].clip(low + margin, high - margin), draws.copy()
    if np.isfinite(high - low):
        share = (mean - low) / (high - low)
        size = np.maximum((mean - low) * (high - mean) / sd**2 - 1, 0.1)
        draws[is_near] = low + (high - low) * special.betaincinv(
            share * size, (1 - share) * size, quantiles
        )
    elif is_near.any():
        bound, sign = (low, 1) if np.isfinite(low) else (high, -1)
        room, quantiles = sign * (mean - bound), quantiles if sign > 0 else 1 - quantiles
        draws[is_near] = bound + sign * sd**2 / room * special.gammaincinv(
            (room / sd) ** 2, quantiles
        )
    return draws

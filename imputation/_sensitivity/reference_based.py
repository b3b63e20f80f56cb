"""The reference-based methods of Carpenter, Roger and Kenward (2013), as shifts of imputed cells.

Each method gives a patient other means by visit than their own arm's, and keeps the covariance. If
the means change by Δ, the normal of the gaps g given the other visits o only moves, by
Δ_g − Σ_go Σ_oo⁻¹ Δ_o. So adding that to a draw under missing at random gives a draw under the
method.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.names import as_names, check_present
from .._core.series import as_amounts, is_missing
from .._table.columns import Categories, Numbers, match_levels
from .._table.encoding import Encoding
from .trial import METHODS, Visits, read_arms, read_events
from .visit_means import VisitMeans, design_of, draw_for_amounts, draw_for_levels

CERTAIN = 100.0  # log-odds that take a cell to a level, if the rules allow it there


class Assumption(NamedTuple):
    """The arguments of `Imputations.reference_based`. The last of `groups` is the patient."""

    column: Hashable
    arm: Hashable
    reference: Any
    method: str
    events: Any
    covariates: Any
    groups: Sequence[Hashable]
    time: Hashable

    def in_table(self, table: Encoding) -> "Assumption":
        """Return the assumption with the table's own groups and time, where it names none."""
        groups, time = self.groups or table.groups, table.time if self.time is None else self.time
        if not groups or time is None:
            raise DataError(
                "the patients and their visits are not known; give groups and time to impute, or "
                "here if the tables were read from the long form"
            )
        return self._replace(groups=groups, time=time)


class ReferenceShift(NamedTuple):
    """An assumption as a shift.

    Attributes:
        shift: tables × rows for an amount, or one such array for each level.
        chosen: tables × rows, the cells to shift.
        note: the assumption in words.
    """

    shift: Any
    chosen: np.ndarray
    note: str


def reference_shift(
    assumption: Assumption,
    table: Encoding,
    data: pd.DataFrame,
    tables: Sequence[pd.DataFrame],
    rng: np.random.Generator,
) -> ReferenceShift:
    """Return the shift that takes `tables`, which complete `data`, to an assumption."""
    name, arm, reference, method, events, named, groups, time = assumption
    labels = _outcome_levels(table, name)
    visits = Visits.of(data, groups[-1], time, _known_order(table, data[time]))
    arms, references = read_arms([each[arm] for each in tables], visits, reference)
    is_gap = is_missing(data[name])[visits.rows]
    firsts, methods = read_events(events, visits, is_gap, method)
    is_moved = is_gap & (np.arange(is_gap.shape[1]) >= firsts[:, None])
    is_moved &= ((arms != references) & (methods != "mar"))[:, None]
    if any(is_missing(each[name]).any() for each in tables):
        raise DataError(
            f"{name!r} is left blank at some visits, so its arms' means are not defined"
        )

    covariates = _covariates(assumption, table, tables[0], visits)
    design, used = design_of(tables, visits, arms, covariates, named is not None)
    patients = np.column_stack([arms, references, pd.factorize(methods)[0], firsts, is_moved])
    chosen = np.zeros((len(tables), len(data)), bool)
    shift: Any
    if labels:
        codes = np.array([match_levels(labels, each[name]) for each in tables])
        drawn, latents, cuts = draw_for_levels(design, arms.max() + 1, codes[:, visits.rows], rng)
        moves, targets = _moves(drawn, patients, methods), codes.copy()
        targets[:, visits.rows] = np.searchsorted(cuts, latents + moves)
        chosen[:, visits.rows] = (targets != codes)[:, visits.rows] & (moves != 0)
        shift = {label: CERTAIN * (targets == code) for code, label in enumerate(labels)}
    else:
        amounts = np.array([as_amounts(each[name])[visits.rows] for each in tables])
        drawn, shift = (
            draw_for_amounts(design, arms.max() + 1, amounts, rng),
            np.zeros(chosen.shape),
        )
        shift[:, visits.rows], chosen[:, visits.rows] = _moves(drawn, patients, methods), is_moved
    return ReferenceShift(shift, chosen, _in_words(assumption, methods[is_moved.any(1)], used))


def _known_order(table: Encoding, time: pd.Series) -> Sequence:
    """Return a time's cells from the earliest, if the run read them as dates or ordered labels."""
    if dates := table.dates.get(time.name):
        distinct = time.dropna().drop_duplicates()
        return distinct.iloc[np.argsort(dates.days(distinct))].tolist()
    return table.by_name[time.name].choice.order or ()


def _outcome_levels(table: Encoding, name: Hashable) -> list:
    """Return an outcome's levels in order, or none for an amount."""
    column = table.by_name[name]
    if isinstance(column, Numbers) and name not in table.dates:
        return []
    is_ordered = column.choice.kind == "ordinal" or len(column.labels) == 2
    if isinstance(column, Categories) and is_ordered:
        return column.labels
    raise DataError(f"the outcome must be an amount, ordinal or binary, and {name!r} is not")


def _covariates(
    assumption: Assumption, table: Encoding, first: pd.DataFrame, visits: Visits
) -> dict[Hashable, bool]:
    """Return the patients' covariates, with whether each is nominal.

    By default they are the modelled columns that never vary within a patient.
    """
    if assumption.covariates is None:
        others = {assumption.column, assumption.arm, *assumption.groups, *table.dates}
        modelled = {part.name for variable in table.modelled for part in variable.parts} - others
        names: Sequence[Hashable] = [
            name for name in first if name in modelled and visits.are_constant(first[name]).all()
        ]
    else:
        check_present(names := as_names(assumption.covariates, "covariates"), first, "covariates")
        if varying := [name for name in names if not visits.are_constant(first[name]).all()]:
            raise DataError(
                f"a covariate has one value for each patient, unlike {listing(varying)}"
            )
    return {name: table.by_name[name].choice.kind == "nominal" for name in names}


def _moves(drawn: VisitMeans, patients: np.ndarray, methods: np.ndarray) -> np.ndarray:
    """Return tables × patients × visits: how far each cell moves.

    A row of `patients` holds the arm, its reference, the method's number, the first affected
    visit, and whether each visit moves. Patients with equal rows move alike.
    """
    patterns, examples, of_patient = np.unique(patients, True, True, axis=0)
    moves = np.zeros((len(drawn.arms), len(patterns), drawn.arms.shape[2]))
    for number, (arm, reference, _, first, *flags) in enumerate(patterns):
        if not (gaps := np.array(flags, bool)).any():
            continue
        towards = drawn.arms[:, reference] - drawn.arms[:, arm]
        changes = _mean_changes(towards, first, methods[examples[number]])
        with_others = drawn.covariance[:, :, ~gaps]
        slopes = with_others[:, gaps] @ np.linalg.pinv(with_others[:, ~gaps], 1e-9, hermitian=True)
        moves[:, number, gaps] = changes[:, gaps] - (slopes @ changes[:, ~gaps, None])[..., 0]
    return moves[:, of_patient.ravel()]


def _mean_changes(towards: np.ndarray, first: int, method: str) -> np.ndarray:
    """Return tables × visits: a method's means less the own arm's.

    `towards` is the reference's means less the own arm's, and `first` the first affected visit.
    """
    if method == "copy":
        return towards
    gained = towards[:, first - 1, None] if method == "increments" and first else 0
    return (towards - gained) * (np.arange(towards.shape[1]) >= first)


def _in_words(assumption: Assumption, methods: np.ndarray, covariates: list[Hashable]) -> str:
    counts, reference = pd.Series(methods).value_counts(), assumption.reference
    ways = ", ".join(f"{METHODS[method]} for {count:,}" for method, count in counts.items())
    pairs = dict(reference) if isinstance(reference, Mapping) else reference
    return (
        f"The imputed {assumption.column!r} is based on the reference {pairs!r} of "
        f"{assumption.arm!r}: {ways or 'a change for none'} of the patients"
        + f", adjusted for {', '.join(map(repr, covariates))}" * bool(covariates)
        + "."
    )

"""Kaplan–Meier estimates, pooled on the complementary log-log scale."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._formulas.formula import Formula
from ..._formulas.transforms import follow_up
from ..._survey.variances import DomainEstimates, SurveySample
from ..domains import Domain, group_rows, outcomes_within
from ..rubin import transformed_back
from ..synthetic import Nests
from .descriptives import Summaries, across_tables, pool_summaries
from .share_intervals import wilson_limits

MOST_TIMES = 200  # that are chosen by default


def survival_formula(outcome: str, columns: Sequence[Hashable]) -> Formula:
    """Return the formula that has this outcome, and no term."""
    if not isinstance(outcome, str) or not outcome.lstrip().startswith("Surv(") or "~" in outcome:
        raise DataError(
            f"the outcome must be like 'Surv(time, event)', not {outcome!r}; give any groups as by"
        )
    return Formula(f"{outcome} ~ 1", columns)


def survival_summaries(
    domain: Domain,
    formula: Formula,
    times: Any,
    by: Sequence[Hashable],
    sample: SurveySample | None,
) -> Summaries:
    """Return each table's estimates, for each group and time."""
    parts = []
    for whole, (rows, table) in zip(domain.whole, domain.parts(), strict=True):
        outcomes = outcomes_within(formula, whole, rows)
        parts.append((rows, np.array(follow_up(outcomes)), group_rows(table, by)))
    times = _chosen_times(times, [each[:, own] for _, each, rows in parts for own in rows.values()])
    each = []
    for rows, outcomes, groups in parts:
        if lacking := groups.keys() ^ parts[0][2].keys():
            raise DataError(f"some table has no row for {listing(lacking)}; merge those groups")
        curves = [_curve(outcomes[:, own], times, rows[own], sample) for own in groups.values()]
        labels = [(*group, time) for group in groups for time in times]
        index = pd.MultiIndex.from_tuples(labels, names=[*by, "time"])
        each.append(pd.concat(curves).set_axis(index if by else pd.Index(times, name="time")))
    return across_tables(each)


def _chosen_times(times: Any, groups: list[np.ndarray]) -> np.ndarray:
    """Check the times. By default they are those of the events, and each group's last."""
    if times is None:
        seen = np.unique(np.hstack([[*time[event > 0], time.max()] for _, time, event in groups]))
        return np.unique(np.quantile(seen, np.linspace(0, 1, MOST_TIMES), method="nearest"))
    chosen = np.ravel(times)
    if chosen.dtype.kind not in "iuf" or not len(chosen) or not np.isfinite(chosen).all():
        raise DataError(f"times must be finite numbers, not {times!r}")
    return np.unique(chosen)


def _curve(
    outcomes: np.ndarray, times: np.ndarray, rows: np.ndarray, sample: SurveySample | None
) -> pd.DataFrame:
    """Return one group's estimates, with Greenwood's variances or a design's.

    Its `count` is the effective number of rows whose fate at each time is known.
    """
    entry, time, event = outcomes
    weights = sample.weights[rows] if sample else np.ones(len(rows))
    days = np.unique(time[event > 0])
    entered, left, asked = (np.searchsorted(days, each, "right") for each in (entry, time, times))

    def hazards_under(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each day's hazard and its weight at risk, after a first day that has no event."""
        leaving, coming, deaths = (
            np.bincount(at, each, len(days) + 1)
            for at, each in ((left, weights), (entered, weights), (left, weights * event))
        )
        at_risk = np.cumsum((leaving - coming)[::-1])[::-1]
        at_risk = np.where(deaths != 0, at_risk, 1)
        return np.where(np.isclose(deaths, at_risk, 1e-10, 0), 1, deaths / at_risk), at_risk

    def under(weights: np.ndarray) -> np.ndarray:
        return np.cumprod(1 - hazards_under(weights)[0])[asked]

    estimates, (hazards, at_risk) = under(weights), hazards_under(weights)
    per_survivor = 1 / np.where(hazards < 1, at_risk * (1 - hazards), np.inf)
    greenwood = np.cumsum(hazards * per_survivor)
    variances, dof = estimates**2 * greenwood[asked], np.inf
    if sample:
        exposed = [greenwood[np.minimum(at[:, None], asked)] for at in (left, entered)]
        own = (event * per_survivor[left])[:, None] * (left[:, None] <= asked)
        influence = weights[:, None] * estimates * (exposed[0] - exposed[1] - own)
        variances = np.diag(sample.covariance(rows, DomainEstimates(estimates, influence, under)))
        dof = sample.dof_in(rows)
    is_known = (entry[:, None] < times) & ((time[:, None] >= times) | (event[:, None] > 0))
    counts = (weights @ is_known) ** 2 / np.maximum(weights**2 @ is_known, 1e-300)
    is_followed = (times <= time.max()) | (estimates == 0)
    parts = {"estimate": estimates, "variance": variances, "dof": dof}
    return pd.DataFrame(parts | {"count": np.maximum(counts, 1e-9), "is_followed": is_followed})


def pool_survival(summaries: Summaries, confidence: float, nests: Nests) -> pd.DataFrame:
    """Pool log(−log S). If some table has S = 0 or 1, that is infinite, so S pools as a share.

    A time beyond a group's follow-up has no estimate.
    """
    shares = summaries["estimate"]
    is_inside = ((shares > 0) & (shares < 1)).all().to_numpy()
    inside = shares.clip(1e-100, 1 - 1e-16)
    scaled = {
        "estimate": np.log(-np.log(inside)),
        "variance": summaries["variance"] / (inside * np.log(inside)) ** 2,
    }
    either = {
        k: v.where(np.broadcast_to(is_inside, v.shape), summaries[k]) for k, v in scaled.items()
    }
    pooled = pool_summaries(summaries | either, confidence, nests)
    restored = transformed_back(
        pooled, lambda x: np.exp(-np.exp(x)), lambda x: np.exp(x - np.exp(x))
    )
    pooled.loc[is_inside] = restored.to_numpy()[is_inside]
    is_share = ~is_inside & pooled["std_error"].notna().to_numpy()
    limits = np.transpose(wilson_limits(summaries, confidence, nests))
    pooled.loc[is_share, ["conf_low", "conf_high"]] = limits[is_share]
    pooled.loc[~summaries["is_followed"].any().to_numpy()] = np.nan
    return pooled.assign(statistic=np.nan, p_value=np.nan)

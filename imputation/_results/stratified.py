"""The result of imputing by strata: each one's own result, and their tables put together."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._core.errors import DataError, check_count, listing, warning_about
from .._core.frames import as_frame
from .._engine.chain_history import Draw
from .._engine.executor import Batch
from .._engine.fitted_model import Fit
from .._engine.progress import Progress
from .._engine.strata import for_each, in_stratum, split
from .._settings.base import Model
from .imputations import Imputations
from .predictive import Statistic, compare_tables
from .run_file import Stored


class Split(NamedTuple):
    """What the strata share."""

    by: tuple[Hashable, ...]
    seed: int
    kinds: dict[Hashable, str]
    choices: str  # the whole table's plan, in words


def stratum_seed(seed: int, number: int) -> int:
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def merged(data: pd.DataFrame, rows: Sequence[np.ndarray], parts: Sequence[Imputations]) -> Stored:
    """The strata's tables in the rows' own order."""
    data, gaps, draws = data.copy(), {}, [Draw({}, {}) for _ in range(len(parts[0]))]
    order = np.argsort(np.concatenate(rows))
    for place, name in enumerate(data.columns):
        pieces = [part._data[name] for part in parts]
        erased = sum(own.count() for own in pieces) < data[name].count()
        if erased or any(own.dtype != data[name].dtype for own in pieces):
            data.isetitem(place, pd.concat(pieces).array.take(order))
        having = [(own, part) for own, part in zip(rows, parts, strict=True) if name in part._gaps]
        if having:
            positions = np.concatenate([own[part._gaps[name]] for own, part in having])
            gaps[name], rising = np.sort(positions), np.argsort(positions)
            for number, draw in enumerate(draws):
                cells = (part._draws[number].cells[name] for _, part in having)
                joined = pd.concat([pd.Series(own, dtype=own.dtype) for own in cells])
                draw.cells[name] = joined.array.take(rising)
    each = zip(rows, (part.changes for part in parts), strict=True)
    changes = pd.concat([own.assign(position=at[own.position]) for at, own in each])
    return Stored(
        data, gaps, draws, None, changes.sort_values("position", kind="stable", ignore_index=True)
    )


class Stratified(Imputations):
    def __init__(self, data: pd.DataFrame, shared: Split, parts: Sequence[Imputations]) -> None:
        rows = split(data, shared.by)
        super().__init__(*merged(data, list(rows.values()), parts)[:5])
        self._shared, self._parts = shared, dict(zip(rows, parts, strict=True))

    def _sliced(self, index: slice) -> Imputations:
        return Stratified(self._data, self._shared, [part[index] for part in self._parts.values()])

    def _stored(self) -> Stored:
        strata = {
            "shared": self._shared._asdict(),
            "parts": [*map(Imputations._stored, self._parts.values())],
        }
        return Stored(self._data, {}, [], None, None, strata)

    def _fits(self) -> list[Fit]:
        """Those that mix worst come first."""
        fits = [part._fitted() for part in self._parts.values()]
        return sorted(
            fits,
            key=lambda fit: (
                -np.nan_to_num(fit.run.verdict.pooled_r_hat.max(), nan=np.inf) if fit.run else 0
            ),
        )

    def _fitted(self) -> NoReturn:
        raise ValueError(
            f"each stratum has a run of its own; ask result.strata[{next(iter(self._parts))!r}]"
        )

    @property
    def strata(self) -> dict[Hashable, Imputations]:
        return dict(self._parts)

    @property
    def kinds(self) -> dict[Hashable, str]:
        return dict(self._shared.kinds)

    @property
    def model(self) -> Model:
        return self._fits()[0].plan.model

    @property
    def seed(self) -> int:
        return self._shared.seed

    def diagnostics(self) -> pd.DataFrame:
        each = [part.diagnostics() for part in self._parts.values()]
        labels = pd.Index(list(self._parts), tupleize_cols=False).repeat([*map(len, each)])
        found = pd.concat([own for own in each if len(own)] or each)
        return found.set_axis(
            pd.MultiIndex.from_arrays([labels, found.index], names=["stratum", "quantity"])
        )

    def summary(self) -> str:
        each = (describe_stratum(label, part._fitted()) for label, part in self._parts.items())
        return "\n".join([self._shared.choices, *each, self._outcome()])

    def _outcome(self) -> str:
        failed = [label for label, part in self._parts.items() if not part.converged]
        verdict = (
            f"Not converged in {listing(failed, 20)}." if failed else "Converged in every stratum."
        )
        strata = f"{len(self._parts):,} strata by {listing(self._shared.by)}"
        run = f"m={len(self)}, seed={self.seed}, {strata}"
        return f"Model: {type(self.model).__name__}\nRun: {run}\n{verdict}"

    def impute(
        self,
        new_rows: pd.DataFrame,
        *,
        on_violation: str = "error",
        reliability: Mapping[Hashable, float] | None = None,
        seed: int | None = None,
    ) -> Imputations:
        data, parts = as_frame(new_rows), []
        rows = split(data, self._shared.by)
        if unknown := [label for label in rows if label not in self._parts]:
            raise DataError(f"no fitted row is in stratum {listing(unknown)}; impute those apart")
        for label, own in rows.items():
            settings: dict[str, Any] = {
                "reliability": reliability,
                "seed": self._seed_of(label, seed),
            }
            with in_stratum(label):
                parts.append(
                    self._parts[label].impute(data.iloc[own], on_violation=on_violation, **settings)
                )
        return Imputations(*merged(data, list(rows.values()), parts)[:5])

    def replicate(self, *, seed: int | None = None) -> Imputations:
        parts = [
            part.replicate(seed=self._seed_of(label, seed)) for label, part in self._parts.items()
        ]
        return Imputations(
            *merged(self._data, [*split(self._data, self._shared.by).values()], parts)[:5]
        )

    def _compared(self, statistic: Statistic | None, seed: int | None) -> list[pd.DataFrame]:
        if statistic is not None:
            return compare_tables(self, self.replicate(seed=seed), statistic, self._fits()[0].plan)
        each = [
            [
                own.add_prefix(f"{label}: ")
                for own in part._compared(None, self._seed_of(label, seed))
            ]
            for label, part in self._parts.items()
        ]
        return [pd.concat(side, axis=1) for side in zip(*each, strict=True)]

    def extend(self, m: int, *, progress: bool = True) -> Imputations:
        parts, m = list(self._parts.values()), check_count("m", m)
        with Batch(Progress(progress)) as batch:
            longer = for_each(list(self._parts), lambda at, own: parts[at]._extended(m, own), batch)
            result = Stratified(self._data, self._shared, longer)
            batch.progress.say(result._outcome())
        result._warn()
        return result

    def _warn(self) -> None:
        for label, part in self._parts.items():
            with warning_about(f"in stratum {label!r}, "):
                part._warn()

    def _seed_of(self, label: Hashable, seed: int | None) -> int | None:
        if seed is None:
            return None
        return stratum_seed(check_count("seed", seed, 0), list(self._parts).index(label))


def describe_stratum(label: Hashable, fit: Fit) -> str:
    rows = len(fit.plan.table.data)
    return f"Stratum {label!r}, {rows:,} rows. " + fit.outcome.replace("\n", "\n  ")

"""The model that holds an analysis: p(covariates) f(outcome | covariates) p(rest | both).

Users do not name it. `impute` wraps their model in it, which then describes the covariates.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
import pandas as pd

from imputax.samplers import Sampler
from imputax.samplers._analysis.outcome import Outcome
from imputax.samplers._core.padded_sizes import Sizes
from imputax.samplers._sequential_regression.analysis.analysis_rejections import rejection_steps
from imputax.samplers._wrappers.analysis import analyse

from ..._core.errors import DataError, listing
from ..._core.names import check_present
from ..._formulas.analysis import Analysis
from ..._regions.base import Region
from ..._regions.ranges import range_limits
from ..._regions.rejection_room import LEAST_ROOM
from ..._regions.ruled_columns import RuledColumns
from ..._rules.tree import Rule
from ..._table.encoding import Encoding
from ..._table.kinds import UNBOUNDED, Choice
from ..._table.transforms.margins import Margin
from ..base import Model
from ..classifications import shared_variables
from ..features import Feature
from ..multilevel.groups import Group
from ..sequential_regression.ruled_kernel import truncated
from ..sequential_regression.sequence import Stages
from ..sequential_regression.settings import SequentialRegression
from ..support import require, require_kinds
from .covariates import covariate_table, default_multilevel, translation
from .design import DesignBuilder, DesignChoices
from .kernel import clusters_of, with_bounded_outcome, with_fitted_clusters
from .outcome import OutcomeScale, entry_times, family_of, hazard_edges, outcome_scale
from .refusals import check_conditioning, check_rules
from .roles import Roles


@dataclass(frozen=True)
class AnalysisModel(Model):
    """The settings of the three factors.

    Attributes:
        analysis: the outcome's model, with its transforms fixed.
        regressions: the model of the other columns, and by default of the covariates too.
        covariates: any other model of the covariates.
        sums: the totals that rules give, each as a constant and its parts' weights.
        scale: once resolved, the outcome's latent scale, if the analysis is its column's model.
        choices: once resolved, what the fitted rows decide of the design.
        modelled: once resolved, the variables that `covariates` models or conditions on.
        entry: the columns of a delayed entry, which are never drawn.
    """

    analysis: Analysis
    regressions: SequentialRegression
    covariates: Model | None = None
    sums: dict = field(default_factory=dict)
    scale: OutcomeScale | None = field(default=None, repr=False)
    choices: DesignChoices | None = field(default=None, repr=False)
    modelled: tuple[Hashable, ...] = field(default=(), repr=False)
    entry: tuple[Hashable, ...] = field(default=(), repr=False)

    supports = SequentialRegression.supports

    @classmethod
    def around(
        cls,
        model: Model | None,
        analysis: Analysis,
        data: pd.DataFrame,
        rules: Sequence[Rule],
        derived: Collection[Hashable],
    ) -> Self:
        """Return the model for an analysis, with the user's or a default for the covariates."""
        analysis = analysis._fixed_by(data)
        if model is None and analysis.groups is not None:
            model = default_multilevel(analysis, data, rules, derived)
        entry = tuple(n for each in analysis._parsed(data.columns).entry for n in each.columns)
        model = model or SequentialRegression()
        if Feature.OUTCOME in model.supports:
            return cls(analysis, cast(SequentialRegression, model), entry=entry)
        require(model, Feature.ANALYSIS, way_out="leave out the analysis")
        return cls(analysis, SequentialRegression(), model, entry=entry)

    @property
    def first_sweeps(self) -> int:  # type: ignore[override]
        is_mixture = self.covariates and self.modelled and self.truncation
        return (Model if is_mixture else SequentialRegression).first_sweeps

    def _as_given(self) -> Model:
        return self.covariates or self.regressions

    @property
    def given(self) -> list[Hashable]:
        return [*(self.covariates.given if self.covariates else ()), *self.entry]

    def _given_design(self, kinds: Mapping[Hashable, Choice], data: pd.DataFrame) -> Self:
        if self.covariates or self.analysis.groups is not None:
            raise DataError(
                "with a design, an analysis can have no groups, and no model but the default"
            )
        return self

    @property
    def classifications(self) -> Sequence[Group]:
        groups, own = [*self._as_given().classifications], self.analysis.groups
        is_listed = own is None or any(own in group.columns for group in groups)
        return groups if is_listed else [*groups, Group([own])]

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        return self.regressions.region(table, rules)

    def _within(self, region: Region | None) -> Self:
        """Return these settings with the totals that the rules give."""
        sums = {}
        if isinstance(region, RuledColumns):
            parts = [each.name for each in region.table.numeric]
            for name, (constant, *weights) in zip(region.totals, region.sums.tolist(), strict=True):
                sums[name] = constant, {n: w for n, w in zip(parts, weights, strict=True) if w}
        model = replace(self, regressions=self.regressions._within(region), sums=sums)
        if region:
            check_rules(Roles(self.analysis, region.table, sums), region, self.covariates)
        return model

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        return self._within(region)._specified(table)

    def _specified(self, table: Encoding) -> Self:
        roles = Roles(self.analysis, table, self.sums)
        entry_times(roles, table)  # a faulty one is refused now
        # Only the regressions have effects for a design's clusters, and for units.
        scale, outcomes = outcome_scale(roles), [each.name for each in roles.outcomes]
        scale = None if table.design_groups or table.structure else scale
        if scale is None and outcomes and self.analysis.groups is not None:
            raise DataError(
                "an analysis with groups needs an outcome that is one numeric column with over two "
                f"values, or a monotone function of one, unlike that of {self.analysis.formula!r}"
            )
        first, model = [each.name for each in roles.covariates], self.covariates
        modelled: tuple[Hashable, ...] = ()
        if model:
            check_present(model.given, table.data, "fixed")
            check_conditioning(roles, model)
            first += [
                name for name in shared_variables(model, table) if name not in first + outcomes
            ]
            if set(first) - set(model.given):
                require_kinds(model, covariates := covariate_table(table, first))
                modelled, model = tuple(first), model.resolve(covariates, None)
        margins = {scale.name: scale.margin} if scale and scale.margin else {}
        stages = Stages(first, outcomes, margins, [*modelled, *(outcomes if scale else ())])
        regressions = self.regressions._specified(table, stages)
        choices = DesignBuilder(roles, scale, regressions._latent_table(table, None, None)).choose()
        if scale and self.analysis.family == "cox":
            choices = replace(choices, edges=hazard_edges(roles, scale))
        return replace(
            self,
            regressions=regressions,
            covariates=model,
            scale=scale,
            choices=choices,
            modelled=modelled,
        )

    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        assert self.choices
        roles, scale = Roles(self.analysis, table.origin, self.sums), self.scale
        latent = self.regressions._latent_table(table, region, sizes)
        builder = DesignBuilder(roles, scale, latent)
        design, outcomes = builder.design(self.choices), [each.name for each in roles.outcomes]
        # An outcome that is constant in its units comes before any covariate that is not.
        last = max(latent.places_of([each.name for each in roles.covariates]), default=-1)
        places = [place for place in latent.places_of(outcomes) if place > last]
        if not scale and design.fixed.rotation.size and places:
            latent.equations = latent.equations._with_added(design, places)
        replaced = [*self.modelled, *(outcomes if scale else ())]
        latent.equations = latent.equations._without(latent.places_of(replaced))
        latent.held = self.modelled

        members, fitted = clusters_of(self.analysis.groups, table)
        outcome, bounds, gaps = None, UNBOUNDED, np.empty(0, int)
        if scale:
            family = family_of(roles, scale, self.choices.edges, latent, table)
            outcome = Outcome._make(
                (design, family, builder.linearised(design), members, fitted < 0)
            )
        if scale and self.analysis.family == "gaussian":
            bounds = scale.bounds_within(latent.margin_of(scale.name).support)
            gaps = table.by_name[scale.name].gaps
        if scale and self.analysis.family in ("poisson", "cox"):
            latent.cap(scale.name)
        regressions = self.regressions._sampler_of(latent, region)
        if self.modelled and self.covariates:
            covariates = covariate_table(table, self.modelled, self._covariate_margins(table))
            ranges = range_limits(table.origin, region.rules if region else ())
            inner = self.covariates.sampler(covariates, None)
            sampler = analyse(regressions, outcome, inner, translation(covariates, latent, ranges))
        else:
            sampler = analyse(regressions, outcome)
        sampler = with_bounded_outcome(sampler, regressions.rows.slots[gaps], bounds)
        sampler = with_fitted_clusters(sampler, fitted)
        if not self._draws_fresh_rows:
            return sampler
        return truncated(sampler, rejection_steps, regressions.rows, region)

    @property
    def _draws_fresh_rows(self) -> bool:
        """Whether whole rows can be drawn forwards, as renormalising to rules needs."""
        return not (self.modelled or (self.scale and self.entry))

    def cautions(self, region: Region | None) -> list[str]:
        """Warn of rules that bind, if the model cannot be renormalised to them."""
        binds = isinstance(region, RuledColumns) and region.room > LEAST_ROOM
        if self._draws_fresh_rows or not binds:
            return []
        return [
            "the rules bind, and an analysis with delayed entry, or with another model of its "
            "covariates, is not renormalised to them. Imputations may lie too far from their "
            "limits; leaving out the analysis avoids that"
        ]

    def _covariate_margins(self, table: Encoding) -> dict[Hashable, Margin]:
        """Return the margins that make the covariates normal, if their model is no mixture.

        A cluster's value is repeated in its rows, which a margin would take for a heap.
        """
        assert self.covariates
        if self.covariates.truncation:
            return {}
        latent = self.regressions._latent_table(table.origin, None, None)
        kept = {*self.given, *shared_variables(self.covariates, table)}
        return {
            column.name: margin
            for column, margin in zip(latent.ordered, latent.margins, strict=True)
            if column.name in self.modelled and column.name not in kept and not column.labels
        }

    def memory(self, table: Encoding, region: Region | None) -> float:
        assert self.choices
        needed = self.regressions.memory(table, region)
        needed += 24.0 * len(table.data) * len(self.choices.fixed.rotation)
        if self.modelled and self.covariates:
            needed += self.covariates.memory(covariate_table(table, self.modelled), None)
        return needed

    def remarks(self, table: Encoding) -> list[str]:
        roles, analysis = Roles(self.analysis, table, self.sums), self.analysis
        outcomes = listing((each.name for each in roles.outcomes), 12)
        text = f"The imputations are for the {analysis.family} analysis {analysis.formula!r}"
        text += f", in groups by {analysis.groups!r}" * (analysis.groups is not None)
        where = " in clusters" * bool(table.design_groups or table.structure)
        if self.scale:
            remarks = [f"{text}, which is the model of {outcomes}."]
        else:
            remarks = [
                f"{text}. Its outcome has no model of that form{where}, "
                f"so the regressions of {outcomes or 'no column'} gain its terms instead."
            ]
        if any(factor.function == "strata" for term in roles.formula.terms for factor in term):
            remarks.append("In imputing, the baseline hazards of its strata are proportional.")
        if self.modelled and self.covariates:
            remarks.append(f"{type(self.covariates).__name__} models {listing(self.modelled, 12)}.")
            remarks += self.covariates.remarks(covariate_table(table, self.modelled))
        return remarks

    @property
    def truncation(self) -> dict[str, int]:
        return self.covariates.truncation if self.covariates else {}

    def with_truncation(self, levels: Mapping[str, int]) -> Self:
        assert self.covariates
        return replace(self, covariates=self.covariates.with_truncation(levels))

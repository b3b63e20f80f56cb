"""The interface between `impute` and a model: what the shared code asks of its settings."""

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd

from imputax.samplers import GibbsKernel
from imputax.samplers._blocks.categorical import LEVELS
from imputax.samplers._core.padded_sizes import Sizes

from .._core.editions import with_defaults
from .._core.errors import RuleError, check_count
from .._formulas.analysis import Analysis
from .._regions.base import Region
from .._rules.tree import Rule
from .._table.encoding import Cells, Encoding
from .._table.kinds import Choice
from .distribution_query import DistributionQuery
from .editing import Odds
from .multilevel.groups import Group


class Model(ABC):
    """The base of every model: a frozen dataclass of settings."""

    _numbers_only: ClassVar[bool] = False  # whether numbers with few distinct values stay numeric
    _sums_as_numbers: ClassVar[bool] = False  # the same, for the columns of a total alone
    _levels_only: ClassVar[bool] = False  # whether it takes no numeric column
    _takes_clusters: ClassVar[bool] = False  # whether a design's clusters get random effects
    _takes_limits: ClassVar[bool] = False  # whether it keeps what derived columns say of gaps
    _takes_intervals: ClassVar[bool] = False  # whether, short of that, it keeps gaps' intervals
    _edits: ClassVar[bool] = False  # whether it has an `_editing_kernel`
    _models_covariates: ClassVar[bool] = False  # whether its kernel has `_weighted` steps
    _is_public: ClassVar[bool] = True  # whether users may name it
    _takes_logs: ClassVar[bool] = True  # whether skewed amounts are modelled as their logarithms
    _first_sweeps: ClassVar[int] = 600  # the length at which a run is first judged
    # Whether strata must be given blank rows to share compiled code, or the kernel pads itself.
    _pads_with_blank_rows: ClassVar[bool] = True
    # The padded sizes that shape the parameters, and that new rows must therefore keep.
    _parameter_sizes: ClassVar[tuple[str, ...]] = (LEVELS,)
    # The defaults that runs and checkpoints of the first edition had, where today's differ.
    _first_defaults: ClassVar[dict[str, Any]] = {}

    def _in_edition(self, edition: int) -> Self:
        """Return these settings as they were understood under an edition of the defaults."""
        return with_defaults(self, self._first_defaults) if edition == 1 else self

    @classmethod
    def _stored_classes(cls) -> tuple[type, ...]:
        """Return the classes, such as priors, that a saved copy of these settings may hold."""
        return ()

    def _reserved_columns(self) -> dict[Hashable, str]:
        """Return the columns that are not data, such as cluster ids, each with what it holds."""
        return {}

    def _conditioning_columns(self) -> list[Hashable]:
        """Return the columns that the model conditions on, and does not impute."""
        return []

    def _named_columns(self, columns: Sequence[Hashable]) -> list[Hashable]:
        """Return the columns that the model needs, even if they seem ids or make the strata."""
        return self._conditioning_columns()

    def _groups(self) -> Sequence[Group]:
        """Return the classifications of the rows whose clusters have effects of their own."""
        return ()

    def _shared_columns(self, table: Encoding) -> list[Hashable]:
        """Return the variables whose values the model shares between rows, as within a cluster."""
        return []

    def _kinds(self, table: Encoding) -> dict[Hashable, Choice]:
        """Return the inferred kinds that the model overrules."""
        return {}

    def _given_design(self, kinds: Mapping[Hashable, Choice], data: pd.DataFrame) -> Self:
        """Return the settings that condition on a design's helper columns, which `kinds` holds."""
        return self

    def _as_given(self) -> "Model":
        """Return the settings as a user would name them."""
        return self

    def _planned_analysis(self) -> Analysis | None:
        """Return the analysis that the model holds, if any."""
        return None

    @abstractmethod
    def _resolved(self, table: Encoding) -> Self:
        """Check the settings against a table, and return them with every default chosen."""

    def _region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        """Compile the rules for the sampler, or raise a `RuleError` if it cannot enforce them."""
        raise RuleError(f"{type(self).__name__} cannot enforce {rules[0]!r}, or any rule")

    def _within(self, region: Region | None) -> Self:
        """Return these settings with whatever `_resolved` must know of the compiled rules."""
        return self

    @abstractmethod
    def _kernel(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> GibbsKernel:
        """Build the sampler for a table, with its arrays padded to at least `sizes`.

        The settings must have been resolved on `table.origin`.
        """

    def _takes_ghosts(self, region: Region | None) -> bool:
        """Return whether `_kernel` needs a blank copy of each row after the table's own."""
        return False

    def _editing_kernel(self, kernel: GibbsKernel, region: Region, odds: Odds) -> GibbsKernel:
        """Return the sampler that also draws which of the cells that have `odds` are wrong."""
        raise NotImplementedError

    def _needed_sizes(self, table: Encoding, region: Region | None, sizes: Sizes) -> Sizes:
        """Return the lengths that `_kernel` needs for this table, without building a kernel.

        Strata are padded to the largest of each. `sizes` has the lengths chosen so far, since one
        can depend on another: longer lists of gaps mean fewer lists. The settings are resolved.
        """
        return {}

    def _sizes_for_new_rows(self, table: Encoding) -> Sizes:
        """Return lengths that suit almost any table of so few new rows, wherever its gaps are.

        Batches of new rows then share one compilation.
        """
        return {}

    def _memory(self, table: Encoding, region: Region | None) -> float:
        """Estimate the bytes that a chain needs beyond the table. The settings must be resolved."""
        rows, size = table.values.shape
        slots = max(self._truncation_levels().values(), default=1)
        cells = 1 + sum(table.levels)
        return 8.0 * (rows * size**2 + slots * (cells * (3 + 4 * size) + 40 * size**2))

    def _remarks(self, table: Encoding) -> list[str]:
        """Return sentences for the run's summary about the choices that `_resolved` made."""
        return []

    def _postprocessor(self, table: Encoding) -> Callable[[Cells], Cells]:
        """Return a function to apply to each draw's imputed cells, as the last step."""
        return lambda cells: cells

    def _distribution(
        self, table: Encoding, draws: list, question: DistributionQuery
    ) -> pd.DataFrame:
        """Summarise a column's distribution over draws of the kernel's `_parameters`."""
        able = _models_that_define("_distribution", "or")
        raise TypeError(f"distribution needs a {able}, not a {type(self).__name__}")

    def _simpler(self) -> tuple[Self, str] | None:
        """Return the settings to try if the chains cannot agree, with the change in words."""
        return None

    def _truncation_levels(self) -> dict[str, int]:
        """Return the truncation levels set so far, by their labels in the kernel's `_monitor`."""
        return {}

    def _scaled_levels(self) -> dict[str, int]:
        """Return the truncation levels whose defaults follow the table, and that strata share."""
        return self._truncation_levels()

    def _with_truncation_levels(self, levels: Mapping[str, int]) -> Self:
        """Return these settings with some truncation levels, given by label, replaced."""
        raise NotImplementedError

    def _with_doubled_levels(self, names: Collection[str]) -> Self:
        """Return these settings with the named truncation levels doubled."""
        levels = self._truncation_levels()
        return self._with_truncation_levels({name: 2 * levels[name] for name in names})


@dataclass(frozen=True)
class SingleMixture(Model):
    """A model with one truncation level, whose label among the monitored quantities is `_slots`."""

    components: int | None = None

    _slots: ClassVar[str]

    def __post_init__(self) -> None:
        if self.components is not None:
            object.__setattr__(self, "components", check_count("components", self.components))

    def _truncation_levels(self) -> dict[str, int]:
        return {self._slots: self.components} if self.components else {}

    def _with_truncation_levels(self, levels: Mapping[str, int]) -> Self:
        return replace(self, components=levels[self._slots])


def named_models() -> dict[str, type[Model]]:
    """Return every model that users may name, by the name of its class."""
    package = importlib.import_module("imputax")
    for name in package.__all__:
        getattr(package, name)  # a model's class exists only once its export has been used
    return _concrete_subclasses()


def _concrete_subclasses(base: type[Model] = Model) -> dict[str, type[Model]]:
    models = {} if inspect.isabstract(base) or not base._is_public else {base.__name__: base}
    for subclass in base.__subclasses__():
        models |= _concrete_subclasses(subclass)
    return models


def _models_that_define(method: str, conjunction: str) -> str:
    """Name, for an error message, the models that have their own version of a method."""
    *others, last = sorted(name for name, model in named_models().items() if method in vars(model))
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def check_model(model: object) -> None:
    """Raise a `TypeError` unless this is a model's settings, or `None` for the default."""
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be settings such as imputax.MixedMixture(), not {model!r}")


def check_prior(prior: object, kind: type) -> None:
    """Raise a `TypeError` unless the prior is of the model's kind."""
    if not isinstance(prior, kind):
        raise TypeError(f"prior must be a {kind.__name__}, not {prior!r}")


def check_switches(settings: Model, *names: str) -> None:
    """Raise a `TypeError` unless these settings are true or false, which a text never is."""
    for name in names:
        if (value := getattr(settings, name)) not in (True, False):
            raise TypeError(f"{name} must be True or False, not {value!r}")


def in_steps(wanted: float, least: int, most: int, step: int = 10) -> int:
    """Return a default truncation level: the multiple of `step` nearest `wanted`, in bounds."""
    return min(max(step * round(wanted / step), least), most)

"""What `impute` needs from a model's settings."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import pandas as pd

from imputax.samplers import GibbsKernel
from imputax.samplers._core.padded_sizes import agreed

from .._core.errors import RuleError, check_count
from .._regions.base import Region
from .._rules.tree import Rule
from .._table.encoding import Cells, Encoding
from .distribution_query import DistributionQuery


class Model(ABC):
    """The base of every model: a frozen dataclass of settings."""

    _numbers_only: ClassVar[bool] = False  # whether numbers are to be taken as numbers, however few

    def _reserved_columns(self) -> dict[Hashable, str]:
        """The columns that the model reads for itself, each with what it holds."""
        return {}

    def _conditioning_columns(self) -> list[Hashable]:
        """The columns that the model takes as given."""
        return []

    @abstractmethod
    def _resolved(self, table: Encoding) -> Self:
        """These settings, checked against the table, with every open choice made."""

    def _region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        """The rules in the form that the sampler needs, or a `RuleError` if it has none."""
        raise RuleError(
            f"{type(self).__name__} cannot enforce {rules[0]!r}, or any rule. Rules work in "
            "MixedMixture, LatentClass and NormalMixture"
        )

    @abstractmethod
    def _kernel(self, table: Encoding, region: Region | None) -> GibbsKernel:
        """The sampler for this table, whose `origin` the settings were settled on."""

    def _memory(self, table: Encoding, region: Region | None) -> float:
        """The bytes that a running chain needs beyond the table. The settings must be settled."""
        rows, size = table.values.shape
        slots, cells = max(self._truncation_levels().values(), default=1), 1 + sum(table.levels)
        return 8.0 * (rows * size**2 + slots * (cells * (3 + 4 * size) + 40 * size**2))

    def _latent_dimension(self, table: Encoding) -> int:
        """The normal coordinates in which a row can have gaps."""
        return len(table.numeric)

    def _remarks(self, table: Encoding) -> list[str]:
        """What the summary is to say of the settled choices."""
        return []

    def _postprocessor(self, table: Encoding) -> Callable[[Cells], Cells]:
        """The last step for each draw's cells."""
        return lambda cells: cells

    def _distribution(
        self, table: Encoding, draws: list, question: DistributionQuery
    ) -> pd.DataFrame:
        """An answer from the draws of the kernel's `_parameters`."""
        raise TypeError(f"distribution needs a ConditionalMixture, not a {type(self).__name__}")

    def _truncation_levels(self) -> dict[str, int]:
        """The truncation levels, by their labels under the kernel's "occupied"."""
        return {}

    def _with_doubled_levels(self, names: Collection[str]) -> Self:
        """These settings with the named truncation levels doubled."""
        raise NotImplementedError


@dataclass(frozen=True)
class SingleMixture(Model):
    """A model with one truncation level, which the kernel monitors under the name `_slots`."""

    components: int | None = None

    _slots: ClassVar[str]

    def __post_init__(self) -> None:
        if self.components is not None:
            object.__setattr__(self, "components", check_count("components", self.components))

    def _truncation_levels(self) -> dict[str, int]:
        return {self._slots: self.components} if self.components else {}

    def _with_doubled_levels(self, names: Collection[str]) -> Self:
        return replace(self, components=2 * self._truncation_levels()[self._slots])


def named_models(base: type[Model] = Model) -> dict[str, type[Model]]:
    """Every model that can be run, by the name of its class."""
    found = {} if inspect.isabstract(base) else {base.__name__: base}
    for model in base.__subclasses__():
        found |= named_models(model)
    return found


def check_prior(prior: object, kind: type) -> None:
    if not isinstance(prior, kind):
        raise TypeError(f"prior must be a {kind.__name__}, not {prior!r}")


def in_steps(wanted: float, least: int, most: int, step: int = 10) -> int:
    """A default truncation level."""
    return agreed("slots", min(max(step * round(wanted / step), least), most))

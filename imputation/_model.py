"""What `impute` needs from a model's settings."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Self

from imputax._encoding import Encoding
from imputax.samplers import GibbsKernel


class Model(ABC):
    """The base of every model: a frozen dataclass of settings."""

    @abstractmethod
    def _settled(self, table: Encoding) -> Self:
        """These settings, checked against the table, with every open choice made."""

    @abstractmethod
    def _kernel(self, table: Encoding) -> GibbsKernel:
        """The sampler for this table. The settings must be settled."""

    def _bounds(self) -> dict[str, int]:
        """The truncation levels, by their labels under the kernel's "occupied"."""
        return {}

    def _doubled(self, names: Collection[str]) -> Self:
        """These settings with the named truncation levels doubled."""
        raise NotImplementedError


def in_steps(wanted: float, least: int, most: int, step: int = 10) -> int:
    """A default truncation level."""
    return min(max(step * round(wanted / step), least), most)

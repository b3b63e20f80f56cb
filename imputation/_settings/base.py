"""The interface between `impute` and a model: what the shared code asks of its settings."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import pandas as pd

from imputax.samplers import Sampler
from imputax.samplers._core.padded_sizes import Sizes

from .._core.errors import check_count
from .._regions.base import Region
from .._rules.tree import Rule
from .._table.encoding import Encoding
from .._table.kinds import Choice
from .features import Feature
from .multilevel.groups import Group


class Model(ABC):
    """The base of every model: a frozen dataclass of settings that can build a sampler.

    A model of your own needs only `supports` and `sampler`. `impute` then runs its chains, judges
    them and returns `Imputations`. The `table` that the methods are given holds the data as
    arrays: `codes` (rows × categorical columns, −1 for a gap) with their numbers of `levels`, and
    `values` (rows × numeric columns, standardised, NaN for a gap). `categorical` and `numeric`
    list those columns, each with its `name`.

    Attributes:
        supports: the features that the model has, by name. A job that needs another is refused.
        first_sweeps: the length of a run at which its chains are first judged.

    Examples:
        >>> import imputax as ix
        >>> isinstance(ix.MixedMixture(), ix.Model), "editing" in ix.MixedMixture.supports
        (True, True)
    """

    supports: ClassVar[Collection[str]] = frozenset({Feature.LEVELS, Feature.AMOUNTS})
    first_sweeps: ClassVar[int] = 600

    @property
    def given(self) -> list[Hashable]:
        """The complete columns on which the model conditions, and which it never draws.

        Returns:
            Their names.

        Examples:
            >>> import imputax as ix
            >>> ix.Multilevel("school", fixed=["sex"]).given
            ['sex']
        """
        return []

    @property
    def classifications(self) -> Sequence[Group]:
        """The groups whose clusters have effects of their own.

        The model reads their columns from `table.data` itself, so those are not encoded. A column
        that is constant within their clusters is neither shifted nor synthesized row by row.

        Returns:
            The groups.

        Examples:
            >>> import imputax as ix
            >>> ix.Multilevel("school").classifications
            (Group('school'),)
        """
        return ()

    @property
    def truncation(self) -> dict[str, int]:
        """A mixture's numbers of components. `impute` doubles a default one that the chains fill.

        Returns:
            The numbers that are set, by their labels among the sampler's "occupied" counts.

        Examples:
            >>> import imputax as ix
            >>> ix.LatentClass(40).truncation
            {'classes': 40}
        """
        return {}

    def with_truncation(self, levels: Mapping[str, int]) -> Self:
        """Replace some of the numbers that `truncation` lists.

        Args:
            levels: the new numbers, by label.

        Returns:
            The settings with those numbers.

        Examples:
            >>> import imputax as ix
            >>> ix.LatentClass(40).with_truncation({"classes": 80}).components
            80
        """
        return self

    def region(self, table: Encoding, rules: Sequence[Rule]) -> Region:
        """Compile the rules into the set of allowed rows. Only a model with "rules" is asked.

        Args:
            table: the encoded table.
            rules: the parsed rules.

        Returns:
            The allowed rows, in the form that the model's sampler needs.

        Examples:
            >>> import imputax as ix
            >>> "rules" in ix.Model.supports
            False
        """
        raise NotImplementedError

    def resolve(self, table: Encoding, region: Region | None) -> Self:
        """Check the settings against a table, and choose those that were left open.

        It is called once for a table. The methods below are asked only of its result.

        Args:
            table: the encoded table.
            region: its compiled rules, if it has any.

        Returns:
            The settings with every choice made, which a saved run stores.

        Examples:
            >>> import dataclasses, imputax as ix
            >>> @dataclasses.dataclass(frozen=True)
            ... class Factors(ix.Model):
            ...     count: int | None = None
            ...     def resolve(self, table, region):
            ...         return dataclasses.replace(self, count=self.count or len(table.numeric))
        """
        return self

    @abstractmethod
    def sampler(
        self, table: Encoding, region: Region | None, sizes: Sizes | None = None
    ) -> Sampler:
        """Build the sampler for a table.

        Args:
            table: the encoded table, or new rows in the same encoding.
            region: its compiled rules, if it has any.
            sizes: lengths to which arrays may be padded, so that tables share compiled code.

        Returns:
            The sampler.

        Examples:
            >>> import imputax as ix
            >>> "sampler" in ix.Model.__abstractmethods__
            True
        """

    def remarks(self, table: Encoding) -> list[str]:
        """Say what `resolve` chose.

        Args:
            table: the encoded table.

        Returns:
            Sentences for the run's summary.

        Examples:
            >>> import imputax as ix
            >>> class Factors(ix.Model):
            ...     def remarks(self, table):
            ...         return [f"Two factors stand for {len(table.numeric)} columns."]
        """
        return []

    def memory(self, table: Encoding, region: Region | None) -> float:
        """Estimate what a chain needs beyond the table, so that too large a job is refused at once.

        Args:
            table: the encoded table.
            region: its compiled rules, if it has any.

        Returns:
            A number of bytes, on the low side.

        Examples:
            >>> import imputax as ix
            >>> class Kriging(ix.Model):
            ...     def memory(self, table, region):
            ...         return 8.0 * len(table.values) ** 2
        """
        rows, size = table.values.shape
        slots = max(self.truncation.values(), default=1)
        cells = 1 + sum(table.levels)
        return 8.0 * (rows * size**2 + slots * (cells * (3 + 4 * size) + 40 * size**2))

    def _given_design(self, kinds: Mapping[Hashable, Choice], data: pd.DataFrame) -> Self:
        """Return the settings that condition on a design's helper columns, which `kinds` holds."""
        return self

    def _as_given(self) -> "Model":
        """Return the settings as a user would name them, without any analysis around them."""
        return self


@dataclass(frozen=True)
class SingleMixture(Model):
    """A model with one truncation level, whose label among the monitored quantities is `_slots`."""

    components: int | None = None

    _slots: ClassVar[str]

    def __post_init__(self) -> None:
        if self.components is not None:
            object.__setattr__(self, "components", check_count("components", self.components))

    @property
    def truncation(self) -> dict[str, int]:
        return {self._slots: self.components} if self.components else {}

    def with_truncation(self, levels: Mapping[str, int]) -> Self:
        return replace(self, components=levels[self._slots])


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

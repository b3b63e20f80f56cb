"""The choice of a model for a table whose user names none."""

from collections.abc import Callable, Collection, Hashable, Sequence

from .._core.series import holds_numbers
from .._regions.linear.system import is_linear
from .._rules.tree import Rule
from .._settings.base import Model
from .._settings.latent_class import LatentClass
from .._settings.mixed_mixture import MixedMixture
from .._settings.normal_mixture import NormalMixture
from .._table.columns import Categories
from .._table.encoding import Encoding


def default_model(
    table: Encoding,
    rules: Sequence[Rule],
    encode_as_numbers: Callable[[Collection[Hashable]], Encoding],
) -> tuple[Encoding, Model]:
    """Return the table as it is to be modelled, and the model that suits its columns and rules.

    That is `LatentClass` if every column is categorical, `NormalMixture` if every column is
    numeric and every rule linear, and otherwise `MixedMixture`.

    Args:
        table: the table, encoded by its declared and inferred kinds.
        rules: the rules that the model must enforce.
        encode_as_numbers: encodes the table again, with the named columns taken as numbers
            however few their values.
    """
    linear = all(map(is_linear, rules))
    if rules and linear and _is_numeric_but_for_counts(table):
        # Hit-and-run crosses thin regions best, so counts do not keep a table from NormalMixture.
        as_numbers = encode_as_numbers(table.data.columns)
        table = table if as_numbers.categorical else as_numbers
    if not table.numeric:
        return table, LatentClass()
    if linear and not table.categorical:
        return table, NormalMixture()
    return table, MixedMixture()


def _is_numeric_but_for_counts(table: Encoding) -> bool:
    """Return whether there are numeric columns, and the rest are numbers with few values.

    A semicontinuous column is neither, since its indicator of zero is truly categorical.
    """
    is_count = (
        isinstance(column, Categories) and holds_numbers(column.source)
        for column in table.categorical
    )
    return bool(table.numeric and table.categorical) and all(is_count)

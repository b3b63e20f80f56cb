"""Which of the package's models supports what, and the refusal of all that a model does not."""

from .._core.errors import DataError, listing
from .._table.encoding import Encoding
from .base import Model
from .conditional_mixture.settings import ConditionalMixture
from .features import ABILITIES, FEW_AMOUNTS, Feature
from .latent_class import LatentClass
from .mixed_mixture import MixedMixture
from .multilevel.settings import Multilevel
from .normal_mixture import NormalMixture
from .sequential_regression.settings import SequentialRegression

MODELS: tuple[type[Model], ...] = (
    SequentialRegression,
    LatentClass,
    NormalMixture,
    MixedMixture,
    ConditionalMixture,
    Multilevel,
)


def able_models(*features: Feature) -> list[type[Model]]:
    """Return the models that support all of some features."""
    return [model for model in MODELS if all(each in model.supports for each in features)]


def require(
    model: Model,
    feature: Feature,
    case: str = "",
    way_out: str = "",
    error: type[Exception] = DataError,
) -> None:
    """Refuse a job that needs a feature which its model lacks, and name the models that have it.

    Args:
        model: the job's model.
        feature: what the job needs.
        case: the column, rows or rule for which it is needed.
        way_out: what can be done other than naming another model.
        error: the class of the refusal.
    """
    if feature not in model.supports:
        named, (*others, last) = model._as_given(), (each.__name__ for each in able_models(feature))
        remedy = f"use {', '.join(others)} or {last}" if others else f"use {last}"
        subject = type(named).__name__
        if named is not model:
            subject, remedy = f"with an analysis, {subject}", "leave out the analysis"
        raise error(
            f"{subject} cannot {ABILITIES[feature]}{f', as {case} needs' * bool(case)}; "
            f"{remedy}{f', or {way_out}' * bool(way_out)}"
        )


def require_kinds(model: Model, table: Encoding) -> None:
    """Refuse a table with a kind of column that the model does not take."""
    if len(table.numeric) > FEW_AMOUNTS:
        require(model, Feature.WIDE, f"a table of {len(table.numeric):,}", "model fewer")
    for feature, columns, other in (
        (Feature.LEVELS, table.categorical, "continuous"),
        (Feature.AMOUNTS, table.numeric, "ordinal"),
    ):
        if columns:
            names = listing(column.name for column in columns)
            require(model, feature, names, f"declare such columns {other!r} or 'ignore'")

from . import models, samplers
from ._analysis.comparing.hypotheses import PooledTest, pool_chi_square
from ._analysis.rubin import imputations_needed, pool
from ._core.errors import (
    CheckpointError,
    ConvergenceWarning,
    DataError,
    ImputaxWarning,
    RuleError,
    ViolationError,
)
from ._expand import expand_panel
from ._formulas.analysis import Analysis
from ._fuse import fuse
from ._impute import impute
from ._io.reading import read_table
from ._prepare import Problem, prepare
from ._results.imputations import Imputations
from ._results.load import load
from ._results.release import Release
from ._rules.ruleset import Rules
from ._settings.base import Model
from ._settings.conditional_mixture.settings import ConditionalMixture
from ._settings.latent_class import LatentClass
from ._settings.mixed_mixture import MixedMixture
from ._settings.multilevel.groups import Group
from ._settings.multilevel.settings import Multilevel
from ._settings.normal_mixture import NormalMixture
from ._settings.sequential_regression.settings import SequentialRegression
from ._survey.design import Design
from .models import (
    ConditionalMixturePrior,
    LatentClassPrior,
    MixedMixturePrior,
    MultilevelPrior,
    NormalMixturePrior,
    SequentialRegressionPrior,
)
from .samplers._core.chains import SamplingError

__version__: str
__all__ = [
    "Analysis",
    "CheckpointError",
    "ConditionalMixture",
    "ConditionalMixturePrior",
    "ConvergenceWarning",
    "DataError",
    "Design",
    "Group",
    "Imputations",
    "ImputaxWarning",
    "LatentClass",
    "LatentClassPrior",
    "MixedMixture",
    "MixedMixturePrior",
    "Model",
    "Multilevel",
    "MultilevelPrior",
    "NormalMixture",
    "NormalMixturePrior",
    "PooledTest",
    "Problem",
    "Release",
    "RuleError",
    "Rules",
    "SamplingError",
    "SequentialRegression",
    "SequentialRegressionPrior",
    "ViolationError",
    "expand_panel",
    "fuse",
    "imputations_needed",
    "impute",
    "load",
    "models",
    "pool",
    "pool_chi_square",
    "prepare",
    "read_table",
    "samplers",
]

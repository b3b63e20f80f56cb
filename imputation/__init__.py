"""Bayesian multiple imputation on JAX.

The public names are those in `__all__` here, in `models`, `samplers` and `sklearn`.
"""

from importlib.metadata import version as _version

from imputax import models, samplers
from imputax._conditional_mixture import ConditionalMixture
from imputax._errors import (
    CheckpointError,
    ConvergenceWarning,
    DataError,
    ImputaxWarning,
    RuleError,
    ViolationError,
)
from imputax._fuse import fuse
from imputax._groups import Group
from imputax._hypotheses import PooledTest, pool_chi_square
from imputax._impute import impute
from imputax._latent_class import LatentClass
from imputax._loading import load
from imputax._mixed_mixture import MixedMixture
from imputax._multilevel import Multilevel
from imputax._normal_mixture import NormalMixture
from imputax._pool import imputations_needed, pool
from imputax._reading import read_table
from imputax._result import Imputations
from imputax._rules import Rules
from imputax.models import (
    ConditionalMixturePrior,
    LatentClassPrior,
    MixedMixturePrior,
    MultilevelPrior,
    NormalMixturePrior,
)
from imputax.samplers._chains import SamplingError

__version__ = _version("imputax")
__all__ = [
    "CheckpointError",
    "ConditionalMixture",
    "ConditionalMixturePrior",
    "ConvergenceWarning",
    "DataError",
    "Group",
    "Imputations",
    "ImputaxWarning",
    "LatentClass",
    "LatentClassPrior",
    "MixedMixture",
    "MixedMixturePrior",
    "Multilevel",
    "MultilevelPrior",
    "NormalMixture",
    "NormalMixturePrior",
    "PooledTest",
    "RuleError",
    "Rules",
    "SamplingError",
    "ViolationError",
    "fuse",
    "imputations_needed",
    "impute",
    "load",
    "models",
    "pool",
    "pool_chi_square",
    "read_table",
    "samplers",
]

"""What is assumed: each model as a NumPyro function, with its prior."""

from ._blocks.outcomes import Outcomes
from ._blocks.priors import Gamma
from ._conditional_mixture.model import ConditionalMixturePrior, conditional_mixture
from ._conditional_mixture.neighbourhoods import Fixed
from ._latent_class.model import LatentClassPrior, latent_class
from ._mixed_mixture.model import MixedMixturePrior, mixed_mixture
from ._multilevel.classifications import Classification
from ._multilevel.model import multilevel
from ._multilevel.prior import MultilevelPrior
from ._normal_mixture.model import NormalMixturePrior, normal_mixture
from ._sequential_regression.equations import Equations
from ._sequential_regression.model import SequentialRegressionPrior, sequential_regression

__all__ = [
    "Classification",
    "ConditionalMixturePrior",
    "Equations",
    "Fixed",
    "Gamma",
    "LatentClassPrior",
    "MixedMixturePrior",
    "MultilevelPrior",
    "NormalMixturePrior",
    "Outcomes",
    "SequentialRegressionPrior",
    "conditional_mixture",
    "latent_class",
    "mixed_mixture",
    "multilevel",
    "normal_mixture",
    "sequential_regression",
]

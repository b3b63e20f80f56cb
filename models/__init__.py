"""What is assumed: one NumPyro model and its priors for each paper."""

from imputax.models._conditional_mixture import ConditionalMixturePrior, conditional_mixture
from imputax.models._latent_class import LatentClassPrior, latent_class
from imputax.models._mixed_mixture import MixedMixturePrior, mixed_mixture
from imputax.models._multilevel import Classification, MultilevelPrior, multilevel
from imputax.models._neighbourhoods import Fixed
from imputax.models._normal_mixture import NormalMixturePrior, normal_mixture
from imputax.models._outcomes import Outcomes
from imputax.models._priors import Gamma

__all__ = [
    "Classification",
    "ConditionalMixturePrior",
    "Fixed",
    "Gamma",
    "LatentClassPrior",
    "MixedMixturePrior",
    "MultilevelPrior",
    "NormalMixturePrior",
    "Outcomes",
    "conditional_mixture",
    "latent_class",
    "mixed_mixture",
    "multilevel",
    "normal_mixture",
]

"""What is assumed: one NumPyro model and its priors for each paper."""

from imputax.models._latent_class import LatentClassPrior, latent_class
from imputax.models._mixed_mixture import MixedMixturePrior, mixed_mixture
from imputax.models._normal_mixture import NormalMixturePrior, normal_mixture
from imputax.models._priors import Gamma

__all__ = [
    "Gamma",
    "LatentClassPrior",
    "MixedMixturePrior",
    "NormalMixturePrior",
    "latent_class",
    "mixed_mixture",
    "normal_mixture",
]

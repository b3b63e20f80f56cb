"""How it is drawn: a jitted Gibbs kernel for each model, which `numpyro.infer.MCMC` can run."""

from imputax.samplers._kernel import GibbsKernel, GibbsState
from imputax.samplers._latent_class import LatentClassGibbs
from imputax.samplers._mixed_mixture import MixedMixtureGibbs

__all__ = ["GibbsKernel", "GibbsState", "LatentClassGibbs", "MixedMixtureGibbs"]

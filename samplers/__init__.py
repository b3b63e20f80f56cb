"""How it is drawn: a jitted Gibbs kernel for each model, which `numpyro.infer.MCMC` can run."""

from imputax.samplers._conditional_mixture import ConditionalMixtureGibbs
from imputax.samplers._hit_and_run import HitAndRunState, hit_and_run_init, hit_and_run_step
from imputax.samplers._kernel import GibbsKernel, GibbsState
from imputax.samplers._latent_class import LatentClassGibbs
from imputax.samplers._mixed_mixture import MixedMixtureGibbs
from imputax.samplers._multilevel import MultilevelGibbs
from imputax.samplers._normal_mixture import NormalMixtureGibbs

__all__ = [
    "ConditionalMixtureGibbs",
    "GibbsKernel",
    "GibbsState",
    "HitAndRunState",
    "LatentClassGibbs",
    "MixedMixtureGibbs",
    "MultilevelGibbs",
    "NormalMixtureGibbs",
    "hit_and_run_init",
    "hit_and_run_step",
]

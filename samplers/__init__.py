"""How it is drawn: each model's sampler, and a kernel over it that `numpyro.infer.MCMC` can run."""

from ._conditional_mixture.kernel import ConditionalMixtureGibbs
from ._constraints.hit_and_run import HitAndRunState, hit_and_run_init, hit_and_run_step
from ._core.kernel import GibbsKernel, GibbsState
from ._core.numpyro_sampler import numpyro_sampler
from ._core.sampler import Sampler
from ._latent_class.kernel import LatentClassGibbs
from ._mixed_mixture.kernel import MixedMixtureGibbs
from ._multilevel.kernel import MultilevelGibbs
from ._normal_mixture.kernel import NormalMixtureGibbs
from ._sequential_regression.sampler import SequentialRegressionGibbs

__all__ = [
    "ConditionalMixtureGibbs",
    "GibbsKernel",
    "GibbsState",
    "HitAndRunState",
    "LatentClassGibbs",
    "MixedMixtureGibbs",
    "MultilevelGibbs",
    "NormalMixtureGibbs",
    "Sampler",
    "SequentialRegressionGibbs",
    "hit_and_run_init",
    "hit_and_run_step",
    "numpyro_sampler",
]

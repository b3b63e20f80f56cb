"""The parameters that skip patterns add to a model."""

import numpyro
import numpyro.distributions as dist
from jax import Array


def sample_blank_rates(skips: int) -> Array:
    """Sample the nonresponse rate ρ ~ Uniform(0, 1) of each set of follow-up questions.

    ρ is the probability that follow-ups which apply to a row are blank, given that the filter
    question which decides whether they apply is blank too.
    """
    return numpyro.sample("blank_rates", dist.Uniform().expand((skips,)).to_event())

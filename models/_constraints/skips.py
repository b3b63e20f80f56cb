"""The parameters that skip patterns add to a model."""

import numpyro
import numpyro.distributions as dist


def sample_blank_rates(skips: int) -> None:
    """ρ: the chance that follow-ups which apply are blank, in a row whose filter is blank too."""
    numpyro.sample("blank_rates", dist.Uniform().expand((skips,)).to_event())

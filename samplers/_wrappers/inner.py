"""What a wrapper passes on to the sampler within it."""

from typing import Any

from .._core.sampler import Arrays, Sampler


def wrapped(inner: Sampler, **own: Any) -> Sampler:
    """Return a sampler whose state and data each hold another's as their field `inner`.

    `own` has the wrapper's `data`, `start`, `sweep`, `fill` and `cells`.
    """

    def adopt(state: Any, data: Any, parameters: Arrays) -> tuple[Any, Any]:
        inner_state, inner_data = inner.adopt(state.inner, data.inner, parameters)
        return state._replace(inner=inner_state), data._replace(inner=inner_data)

    return Sampler(
        prior=inner.prior,
        monitor=lambda state: inner.monitor(state.inner),
        failure=lambda state: inner.failure(state.inner),
        parameters=lambda state: inner.parameters(state.inner),
        adopt=adopt,
        keeps_many_draws=inner.keeps_many_draws,
        **own,
    )

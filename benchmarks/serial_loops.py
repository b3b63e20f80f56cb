"""The loop iterations that a sweep must run in turn, as lowered for CUDA. No GPU is needed."""

import re
from typing import Any, NamedTuple

import jax

from imputax.samplers._core.chains import double_precision
from imputax.samplers._core.generator import GENERATOR


class Loops(NamedTuple):
    """A loop whose length depends on the draws, as in rejection sampling, counts as one turn."""

    iterations: int = 0
    open_ended: int = 0


def count_loops(sampler: Any) -> Loops:
    with double_precision():
        key = jax.random.key(0, impl=GENERATOR)
        state = jax.eval_shape(sampler.start, key)
        traced = jax.jit(sampler.sweep).trace(key, state, sampler.data, sampler.prior)
        module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {each.name.value: each for each in module.body.operations if each.regions}
    return _within(functions["main"], functions)


def _within(operation: Any, functions: dict[str, Any]) -> Loops:
    name = operation.operation.name
    if name == "func.call":
        return _within(functions[operation.attributes["callee"].value], functions)
    inner = [
        _within(each, functions)
        for region in operation.regions
        for block in region.blocks
        for each in block.operations
    ]
    loops = Loops(*map(sum, zip(*inner, strict=True)))
    if name != "stablehlo.while":
        return loops
    turns = _turns(operation)
    count = 1 if turns is None else turns
    return Loops(count * max(loops.iterations, 1), count * loops.open_ended + (turns is None))


def _turns(loop: Any) -> int | None:
    """Return the length of a loop whose whole condition compares its counter with a constant."""
    steps = [*loop.regions[0].blocks[0].operations]
    if [each.operation.name.split(".")[1] for each in steps] != ["constant", "compare", "return"]:
        return None
    return int(re.findall(r"dense<(\d+)>", str(steps[0].attributes["value"]))[0])

"""How much of a lowered program must run in sequence. It needs no compiler for the platform."""

import functools

import jax
import numpy as np
from jaxlib.mlir import ir

GUESSED_TRIPS = 20  # Of a loop that ends when its data say so.


def lower(function, *arguments, platform):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))


def _trips(loop):
    """A scan's test compares its counter with a constant."""
    for each in loop.regions[0].blocks[0].operations:
        if each.operation.name == "stablehlo.constant":
            return int(np.array(ir.DenseElementsAttr(each.attributes["value"])).item())
    return GUESSED_TRIPS


def _is_settled(conditional):
    """Whether it only picks a platform's branch, which the compiler does for it."""
    chooser = conditional.operands[0].owner
    return len(conditional.regions) == 1 or getattr(chooser, "name", None) == "stablehlo.constant"


def in_sequence(lowered):
    """Operations and conditionals. A loop counts once for each trip, and a conditional as its longest branch."""
    module = lowered.compiler_ir()
    functions = {each.name.value: each for each in module.body.operations if each.operation.name == "func.func"}

    def of_region(region):
        return sum(map(of_operation, region.blocks[0].operations), np.zeros(2, int))

    @functools.cache
    def of_function(name):
        return of_region(functions[name].regions[0])

    def of_operation(each):
        match each.operation.name:
            case "func.call":
                return of_function(each.attributes["callee"].value)
            case "stablehlo.while":
                return _trips(each) * of_region(each.regions[1])
            case "stablehlo.case":
                return max(map(of_region, each.regions), key=lambda counts: counts[0]) + np.array(
                    [0, not _is_settled(each)]
                )
        return np.array([1, 0])

    return tuple(map(int, of_function("main")))

"""One function on the same inputs along every path, and where the results differ."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import hoopejax as hj

SWEEP_SIZES = (1, 3, 33, 100)


class Program(NamedTuple):
    """Generated work that is compiled together. A case is one of its `parts` with one of its `inputs`.

    Attributes:
        parts: A description of each named result.
        inputs: One row for each input.
        run: From one row to the named results.
        slopes: From one row to a gradient for each of those.
        sharded: From all rows to all results, within `hj.sharded`.
        expected, expected_slopes: What `run` and `slopes` must give, inputs first.
        bound, slope_bound: The largest right difference, by name and input.
        is_bare: Whether `run` holds nothing of hoopejax. Its `jit` and `vmap` would then test JAX alone, which gets
            some updates in place wrong.
    """

    parts: dict[str, str]
    inputs: np.ndarray
    run: Callable
    slopes: Callable
    sharded: Callable
    expected: dict[str, np.ndarray]
    expected_slopes: dict[str, np.ndarray]
    bound: dict[str, np.ndarray]
    slope_bound: dict[str, np.ndarray]
    is_bare: bool = False


def stack(rows):
    return jax.tree.map(lambda *each: np.stack(each), *rows)


def largest(rows):
    """The largest magnitude in each row, and NaN if it holds one."""
    return np.abs(rows).reshape(len(rows), -1).max(1, initial=0)


def _choose_paths(program: Program, random: np.random.Generator) -> Iterator[tuple[str, np.ndarray, Callable]]:
    """Each path's name, which inputs it takes, and the function from their rows to the results."""
    everything = np.arange(len(program.inputs))

    def some(size):
        return np.resize(random.permutation(everything), size)

    def in_turn(rows):
        return stack(list(map(jax.jit(program.run), rows)))

    def in_batches(function, size, rows):
        return jax.tree.map(lambda *x: np.concatenate(x), *map(function, np.split(rows, len(rows) // size)))

    def sweep(rows):
        # The self-check must raise no false alarm at 33, and cannot hide a fault at the other sizes.
        options = {"check": len(rows) == 33, "block": 3 if len(rows) == 3 else None, "progress": False}
        devices = jax.devices()[: 2 if len(rows) == 100 else 1]
        return hj.sweep(lambda row: program.run(row), {"row": rows}, devices=devices, **options)

    def sharded(rows):
        with hj.sharded():
            return program.sharded(rows)

    if not program.is_bare:
        yield "jit", everything, in_turn
        for name, function in (("vmap", program.run), ("vmap(grad)", program.slopes)):
            size = random.choice([2, 8, 33])  # Few settings are mapped by JAX, and more go into the lanes.
            chosen = some(size * -(-len(everything) // size))
            yield f"{name} of {size}", chosen, functools.partial(in_batches, jax.jit(jax.vmap(function)), size)
    for size in SWEEP_SIZES:
        yield f"sweep of {size}", some(size), sweep
    yield "sharded", everything, sharded


def differences(program: Program, random: np.random.Generator) -> Iterator[str]:
    """A line for each part and path that is wrong at any input."""
    for path, chosen, evaluate in _choose_paths(program, random):
        try:
            results = evaluate(program.inputs[chosen])
            results = {name: np.asarray(results[name]) for name in program.parts}
        except jax.errors.JaxRuntimeError as error:
            yield f"{path}: {error}, in one of {list(program.parts.values())}"
            continue
        is_slope = "grad" in path
        expected = program.expected_slopes if is_slope else program.expected
        bounds = program.slope_bound if is_slope else program.bound
        for name, description in program.parts.items():
            excess = largest(results[name] - expected[name][chosen]) / bounds[name][chosen]
            if not np.all(excess <= 1):
                worst = np.argmax(np.nan_to_num(excess, nan=np.inf))
                yield f"{path}, input {chosen[worst]}: {excess[worst]:.3g} times the bound, in {description}"

"""What our programs would ask of an NVIDIA T4, from XLA's own GPU compiler on a machine that has no GPU.

    python -m venv cuda && cuda/bin/pip install . jax==0.10.2
    cuda/bin/pip install --no-deps jax-cuda12-pjrt==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12==12.9.86
    cuda/bin/python benchmarks/gpu_programs.py [CASE ...]

Nothing runs, so there is no time to report. But each kernel takes microseconds to launch however little it does, so
the number of kernels in sequence sets a floor. A library's call counts as one. The exit status is 1 if a target
is missed.
"""

import contextlib
import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import hoopejax as hj
from hoopejax.experiments import _workloads as workloads

GIGABYTES = 12  # What JAX takes of a T4's 16.
GUESSED_TRIPS = 20  # Of a loop that ends when its data say so.
FREE = {"add-dependency", "after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
T4 = {
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 16 * 10**9,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 64 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@dataclasses.dataclass(frozen=True)
class Cost:
    """Kernels in sequence, and the decisions for which the host waits on the device."""

    kernels: float = 0
    decisions: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.kernels + other.kernels, self.decisions + other.decisions)

    def __mul__(self, times: float) -> "Cost":
        return Cost(self.kernels * times, self.decisions * times)


@functools.cache
def t4() -> Any:
    """A device to compile for. It can hold no array."""
    limits = " ".join(f"{name}: {value}" for name, value in T4.items())
    description = (
        'platform_name: "CUDA" device_description_str: "Tesla T4" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 7 minor: 5 }} {limits} }}"
    )
    try:
        return topologies.get_topology_desc("t4", "cuda", target_config=description, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"XLA's GPU compiler is not installed ({error}).\n\n{__doc__}")


def cost_of(hlo: str) -> Cost:
    """Of an optimised module. A loop counts once for each trip, and a conditional as its longest branch."""
    costs, name = {}, None
    for line in hlo.splitlines():  # A computation is printed before those that call it, and the entry last.
        if header := re.fullmatch(r"(?:ENTRY )?(%\S+) .*\{", line):
            name = header[1]
            costs[name] = Cost()
        elif name and (instruction := re.match(r" +(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(", line)):
            opcode = instruction[1]
            callees = [
                costs[callee] for callee in re.findall(r"%[\w.-]+", line[instruction.end() :]) if callee in costs
            ]
            if opcode == "while" and (trips := re.search(r'known_trip_count":\{"n":"(\d+)', line)):
                costs[name] += costs[re.search(r"body=(%[\w.-]+)", line)[1]] * int(trips[1])
            elif opcode == "while":
                costs[name] += sum(callees, Cost(decisions=1)) * GUESSED_TRIPS
            elif opcode == "conditional":
                costs[name] += max(callees, key=lambda branch: branch.kernels) + Cost(decisions=1)
            elif opcode == "call":
                costs[name] += sum(callees, Cost())
            elif opcode not in FREE and not opcode.endswith("-done"):
                costs[name] += Cost(kernels=1)
    return costs[name]


def measure(compiled: jax.stages.Compiled) -> tuple[Cost, float]:
    """The cost, and the gigabytes of arguments, results and temporary arrays."""
    memory = compiled.memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return cost_of(compiled.as_text()), total / 1e9


def compile_workload(workload: workloads.Workload) -> tuple[Cost, float]:
    """The default device stays the CPU, so this also checks that the shape follows the platform compiled for."""
    place = jax.sharding.SingleDeviceSharding(t4())
    shapes = jax.eval_shape(lambda *arguments: arguments, *workload.arguments)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), shapes)
    return measure(jax.jit(workload.function).lower(*shapes).compile())


def sweep_cycle() -> tuple[Cost, float]:
    """`hj.sweep` compiles its own program, so it is stopped once it has. A cycle is 1/100 of 100 more cycles."""

    class Compiled(Exception):
        pass

    def compile_and_stop(lowered: jax.stages.Lowered, *arguments: Any, **options: Any) -> Any:
        compiled = real_compile(lowered, *arguments, **options)
        if t4() not in jax.tree.leaves(compiled.output_shardings)[0].device_set:
            return compiled
        blocks = -(-961 // len(jax.tree.leaves(lowered.out_info)[0]))
        found.append((measure(compiled)[0] * blocks, measure(compiled)[1]))
        raise Compiled

    def describe(shape: tuple[int, ...], sharding: Any, read: Callable) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.asarray(read(())).dtype, sharding=sharding)

    found, real_compile = [], jax.stages.Lowered.compile
    for run in map(workloads.lorenz96_filter, (100, 200)):
        with (
            mock.patch.object(jax.stages.Lowered, "compile", compile_and_stop),
            mock.patch.object(jax, "make_array_from_callback", describe),
            contextlib.suppress(Compiled),
        ):
            hj.sweep(run, workloads.INFLATION_GRID, devices=[t4()], progress=False)
    return (found[1][0] + found[0][0] * -1) * 0.01, found[1][1]


speedy_problem = functools.cache(workloads.speedy_problem)


def ensemble_gradient() -> tuple[Cost, float]:
    forecast, (model, ensemble) = workloads.speedy_forecast(speedy_problem())

    def warming(parameters: Any, model: hj.Speedy, states: Any) -> jax.Array:
        return jnp.sum(forecast(model, hj.Ensemble(states, parameters))["t"] ** 2)

    return compile_workload(workloads.Workload(jax.grad(warming), (ensemble.parameters, model, ensemble.state)))


def variational_window() -> tuple[Cost, float]:
    """A whole 4D-Var analysis of one six-hour window: each iteration takes a gradient."""
    problem = speedy_problem()
    method = hj.FourDVar(hj.StaticCovariance(1.0, radius=700.0))
    background = hj.Ensemble(jax.tree.map(lambda leaf: leaf[:1], problem.ensemble.state))
    arguments = (problem.model, background, problem.observations)
    return compile_workload(workloads.Workload(lambda *arguments: method.analyse(*arguments), arguments))


# Each case's description, its measurement, and the most kernels that it may take.
CASES = {
    "cycle": (
        "One SPEEDY cycle, T30, 30 members",
        lambda: compile_workload(workloads.speedy_cycle(speedy_problem())),
        5000,
    ),
    "forecast": ("Its forecast", lambda: compile_workload(workloads.speedy_forecast(speedy_problem())), None),
    "analysis": ("Its analysis", lambda: compile_workload(workloads.speedy_analysis(speedy_problem())), None),
    "gradient": ("The gradient of its forecast", ensemble_gradient, None),
    "4dvar": ("4D-Var on six hours of SPEEDY", variational_window, None),
    "sweep": ("One cycle of 961 Lorenz96 settings", sweep_cycle, 100),
}


def main(names: list[str]) -> bool:
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()}. Choose from {', '.join(CASES)}.")
    t4()
    print(f"{'Compiled for a T4':<38}{'kernels':>9}{'target':>8}{'decisions':>11}{'GB':>7}")
    met = True
    for name in names or CASES:
        title, find, target = CASES[name]
        cost, gigabytes = find()
        print(f"{title:<38}{cost.kernels:>9,.0f}{target or '':>8}{cost.decisions:>11,.0f}{gigabytes:>7.2f}", flush=True)
        met &= gigabytes <= GIGABYTES and (target is None or cost.kernels <= target)
    return met


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)

"""Compilation without LLVM's optimisations: a third of the time, for tests that take few steps."""

import functools

import jax

_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # The older emitters compile sooner, but later versions have dropped them.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
    _OPTIONS["xla_cpu_parallel_codegen_split_count"] = 1

quick_jit = functools.partial(jax.jit, compiler_options=_OPTIONS)
QUICK_FLAGS = " ".join(f"--{name}={str(value).lower()}" for name, value in _OPTIONS.items())

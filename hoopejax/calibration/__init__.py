"""The offline step: long runs, a Gaussian-process surrogate of their climate, and MCMC on it.

GPJax and BlackJAX start JAX's backend when imported, so they are imported where they are used. That is inside
`jit`, so the first import is under `ensure_compile_time_eval`: their default arguments would otherwise hold our
tracers, and fail in the user's own calls.
"""

"""The offline step: long runs, a Gaussian-process surrogate of their climate, and MCMC on it.

GPJax and BlackJAX start JAX's backend when imported, so they are imported where they are used.
"""

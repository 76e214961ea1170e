"""The offline step: long runs, a Gaussian-process surrogate of their climate, and MCMC on it."""

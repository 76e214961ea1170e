"""A Gaussian process with a Matérn 5/2 kernel for each output of the runs (Eqs. 4a and 4b)."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from ._imports import first_import

_FITTING_STEPS = 150
# Bounds on the length scales, in units of the prior's box, and on the signal's and the noise's standard
# deviation, in units of the output's. They keep the Gram matrix within what float32 can factorise.
_LENGTH, _SIGNAL = (0.02, 5.0), (0.1, 3.0)
_SMALLEST_NOISE = {"float32": 1e-2, "float64": 1e-5}
_FIRST_NOISE = 0.1  # Started much lower, the fit explains the runs' scatter by a short length scale.
_FAR = 1e3


class Surrogate(eqx.Module):
    """The fitted processes. Inputs are in the unit box."""

    inputs: Float[Array, "runs parameters"]
    kernels: Any
    weights: Float[Array, "outputs runs"]
    whiteners: Float[Array, "outputs runs runs"]
    offset: Float[Array, " outputs"]
    scale: Float[Array, " outputs"]
    noise_variance: Float[Array, " outputs"]  # The runs' scatter about the mean.

    def __call__(self, unit: Float[Array, " parameters"]) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
        """The mean, and the variance R_gp.

        It multiplies by the inverse of GPJax's Cholesky factor. GPJax's own prediction solves with the factor,
        which is a call out to LAPACK at every step of every chain.
        """

        def one(kernel: Any, weights: Array, whitener: Array) -> tuple[Array, Array]:
            cross = kernel.cross_covariance(self.inputs, unit[None])[:, 0]
            return cross @ weights, kernel(unit, unit) - jnp.sum((whitener @ cross) ** 2)

        with jax.default_matmul_precision("highest"):
            mean, variance = eqx.filter_vmap(one)(self.kernels, self.weights, self.whiteners)
        return self.offset + self.scale * mean, self.scale**2 * jnp.maximum(variance, 0)


def fit_surrogate(
    inputs: Float[Array, "runs parameters"],
    outputs: Float[Array, "runs outputs"],
    valid: Bool[Array, " runs"],
) -> Surrogate:
    """Maximise each output's marginal likelihood over the `valid` runs.

    Shapes cannot depend on data under `jit`. So the other runs are moved far from the box and from one another,
    where they are independent of all else, and their share of the likelihood is left out.
    """
    with first_import():
        import gpjax

    dtype = inputs.dtype
    inputs = jnp.where(valid[:, None], inputs, _FAR * (1 + jnp.arange(len(inputs), dtype=dtype)[:, None]))
    outputs = jnp.where(valid[:, None], outputs, jnp.nan)
    offset, scale = jnp.nanmean(outputs, 0), jnp.nanstd(outputs, 0)
    targets = jnp.where(valid[:, None], (outputs - offset) / jnp.where(scale > 0, scale, 1), 0)
    bounds = [_LENGTH] * inputs.shape[1] + [_SIGNAL, (_SMALLEST_NOISE[dtype.name], 1.0)]
    low, high = jnp.log(jnp.array(bounds, dtype)).T

    identity, both_valid = jnp.eye(len(inputs), dtype=dtype), valid[:, None] & valid
    apart = (inputs[:, None] - inputs).reshape(-1, inputs.shape[1])

    def process(free: Array) -> tuple[Any, Array]:
        """The kernel, and the noise's standard deviation."""
        values = jnp.exp(low + (high - low) * jax.nn.sigmoid(free))
        return gpjax.kernels.Matern52(lengthscale=values[:-2], variance=values[-2] ** 2), values[-1]  # pyright: ignore

    def covariance(free: Array) -> Array:
        """The kernel of the runs' differences. Compiled, x/l - x/l may not be 0, which spoils the gradient."""
        kernel, noise = process(free)
        return kernel.cross_covariance(apart, jnp.zeros_like(apart[:1])).reshape(identity.shape) + noise**2 * identity

    def fit(target: Array) -> tuple[Any, Array, Array, Array]:
        optimiser = optax.adam(optax.cosine_decay_schedule(0.3, _FITTING_STEPS), b2=0.9)

        def step(_: Array, carry: tuple) -> tuple:
            """The likelihood's slope in K is (w wᵀ - K⁻¹) / 2, which spares the Cholesky factor's derivative."""
            free, state, _ = carry
            kernel, noise = process(free)
            prior = gpjax.gps.Prior(mean_function=gpjax.mean_functions.Zero(), kernel=kernel, jitter=0.0)
            model = prior * gpjax.likelihoods.Gaussian(obs_stddev=noise)
            factor = model.condition(gpjax.Dataset(inputs, target[:, None])).cholesky_factor
            whitener = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
            weights = (whitener @ target) @ whitener
            descent = jnp.where(both_valid, whitener.T @ whitener - jnp.outer(weights, weights), 0) / 2
            change, state = optimiser.update(jnp.nan_to_num(jax.vjp(covariance, free)[1](descent)[0]), state)
            return optax.apply_updates(free, change), state, (free, weights, whitener)

        start = jnp.zeros_like(low).at[-1].set(jax.scipy.special.logit(1 - math.log(_FIRST_NOISE) / low[-1]))
        first = start, optimiser.init(start), (start, target, identity)
        free, weights, whitener = jax.lax.fori_loop(0, _FITTING_STEPS + 1, step, first)[2]
        kernel, noise = process(free)
        return kernel, weights, whitener, noise**2

    with warnings.catch_warnings(), jax.default_matmul_precision("highest"):
        warnings.filterwarnings("ignore", ". is not of type float64")
        kernels, weights, whiteners, noise = eqx.filter_vmap(fit)(targets.T)
    return Surrogate(inputs, kernels, weights, whiteners, offset, scale, scale**2 * noise)

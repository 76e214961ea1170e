"""Bayesian inference on the unit box, with GPJax's Gaussian processes and BlackJAX's Markov chains."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays import normal


@contextlib.contextmanager
def first_import() -> Iterator[None]:
    """Import them within this block, or inside `jit` the arrays that they make as they load are tracers."""
    with jax.ensure_compile_time_eval(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # Of a progress bar that we do not use.
        yield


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


LogDensity = Callable[[Float[Array, " parameters"]], Float[Array, ""]]
Starts = Float[Array, "chains parameters"]
Chains = tuple[Float[Array, "chains samples parameters"], Float[Array, " chains"]]


def metropolis(log_density: LogDensity, starts: Starts, key: PRNGKeyArray, warmup: int, samples: int) -> Chains:
    """Metropolis-Hastings with a Gaussian step (Eq. B1).

    The warm-up shapes the step by Vihola's (2012) robust adaptive rule. It is fixed while samples are kept.
    All random numbers are one draw, since each draw takes as long to compile as the whole of a step.
    """
    with first_import():
        from blackjax.mcmc import proposal, random_walk

    (chains, size), length = starts.shape, warmup + samples
    wanted = 0.44 if size == 1 else 0.3
    ratio = proposal.compute_asymmetric_acceptance_ratio(random_walk.build_rmh_transition_energy(None))

    def density_in_box(unit: Array) -> Array:
        return jnp.where(jnp.all((unit >= 0) & (unit <= 1)), log_density(unit), -jnp.inf)

    def step(carry: tuple, inputs: tuple) -> tuple:
        (state, root), (index, noise, chance) = carry, inputs
        move = jnp.sum(root * noise, 1)

        def decide(_: PRNGKeyArray, log_ratio: Array, old: tuple, new: tuple) -> tuple:
            rate = jnp.exp(jnp.minimum(log_ratio, 0))
            return jax.tree.map(lambda *both: jnp.where(chance < rate, *both), new, old), (chance < rate, rate, None)

        transition = random_walk.rmh_proposal(density_in_box, lambda _, unit: unit + move, ratio, decide)
        state, accepted, rate = transition(key, state)
        gain = jnp.minimum(1, size * (index + 1.0) ** -0.6) * (rate - wanted)
        stretch = jnp.where(index < warmup, jnp.sqrt(1 + gain) - 1, 0) / jnp.maximum(jnp.sum(noise**2), 1e-12)
        return (state, root + stretch.astype(root.dtype) * jnp.outer(move, noise)), (state.position, accepted)

    def chain(start: Array, draws: Float[Array, "length size+1"]) -> tuple[Array, Array]:
        # The first step has no length and is always taken, which finds the density at the start.
        first = random_walk.RWState(start, jnp.array(-jnp.inf, start.dtype)), 0.1 * jnp.eye(size, dtype=start.dtype)  # pyright: ignore
        index = jnp.arange(length)
        inputs = (index, draws[:, 1:] * (index > 0)[:, None], jax.scipy.special.ndtr(draws[:, 0]) * (index > 0))
        positions, accepted = jax.lax.scan(step, first, inputs)[1]
        return positions[warmup:], accepted[warmup:].mean()

    return jax.vmap(chain)(starts, normal(key, (chains, length, size + 1), starts.dtype))


def nuts(log_density: LogDensity, starts: Starts, key: PRNGKeyArray, warmup: int, samples: int) -> Chains:
    """The No-U-Turn sampler, on the logit of the box."""
    with first_import():
        import blackjax

    def density_of_logit(free: Array) -> Array:
        unit = jax.nn.sigmoid(free).astype(starts.dtype)
        return log_density(unit) + jnp.sum(jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))

    def chain(start: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        warmup_key, sample_key = jax.random.split(key)
        adaptation: Any = blackjax.window_adaptation(blackjax.nuts, density_of_logit, is_mass_matrix_diagonal=False)
        # BlackJAX's step size and mass matrix have JAX's default type, and the position must have the same.
        free = jax.scipy.special.logit(jnp.clip(start.astype(float), 1e-3, 1 - 1e-3))
        (state, settings), _ = adaptation.run(warmup_key, free, warmup)
        sampler: Any = blackjax.nuts(density_of_logit, **settings)

        def step(state: Any, key: PRNGKeyArray) -> tuple:
            following, info = sampler.step(key, state)
            return following, (following.position, info.acceptance_rate)

        _, (positions, rates) = jax.lax.scan(step, state, jax.random.split(sample_key, samples))
        return jax.nn.sigmoid(positions).astype(start.dtype), rates.mean()

    with jax.default_matmul_precision("highest"):
        return jax.vmap(chain)(starts, jax.random.split(key, len(starts)))


def mixing(chains: Float[Array, "chains samples values"]) -> tuple[Float[Array, " values"], Float[Array, " values"]]:
    """R-hat and the effective sample size, from chains split in half so that a drift shows."""
    with first_import():
        from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    halves = chains[:, chains.shape[1] % 2 :].reshape(-1, chains.shape[1] // 2, chains.shape[2])
    return jnp.ravel(potential_scale_reduction(halves)), jnp.ravel(effective_sample_size(halves))

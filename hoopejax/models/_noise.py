"""Model error as random noise."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import Leaf, check_range, fit_setting, match_setting, name_leaves
from .._errors import InputError
from .._xla import computed_once
from ._clock import Moment, Stepwise
from ._leaves import replace_leaves
from ._model import Model, check_model


def field_noise(fields: PyTree, additive: PyTree, multiplicative: PyTree, keys: PRNGKeyArray) -> dict[str, Array]:
    """x (exp(m ε - m²/2) - 1) + a ε' for each field x that a setting covers, members first, by name."""
    leaves, settings = name_leaves(fields), {"additive": additive, "multiplicative": multiplicative}
    terms = [(kind, *item) for kind, given in settings.items() for item in match_setting(given, fields, kind).items()]
    ends = np.cumsum([math.prod(leaves[name].shape[1:]) for _, name, _ in terms])
    # Drawn in float32, so that a run has the same noise in any precision.
    draws = computed_once(jax.vmap(lambda key: jax.random.normal(key, (int(ends[-1]),), jnp.float32))(keys))
    noise = {}
    for (kind, name, std), draw in zip(terms, jnp.split(draws, ends[:-1], 1), strict=True):
        field = leaves[name]
        std = fit_setting(std, field.shape[1:], field.dtype, kind)
        scaled = std * draw.reshape(field.shape).astype(field.dtype)
        noise[name] = noise.get(name, 0) + (scaled if kind == "additive" else field * jnp.expm1(scaled - std**2 / 2))
    return noise


class Noisy(Stepwise):
    """A model with random errors. After each step a field x becomes x exp(m ε - m²/2) + a ε'.

    ε and ε' are standard normal, and independent between values, members and steps. They come from the `key` of
    the run. `assimilate` needs one; `simulate` and `forecast` add no noise without it.

    Args:
        model: The model to wrap.
        additive: a, in the field's units per step: one number, an array of a field's shape, or a dict with one of
            those for some of the fields. For a diffusion of σ per root of time, give σ √step_size.
        multiplicative: m, in the same forms. The factor is positive and has a mean of one.
        pass_key: Whether the step draws numbers of its own. It then gets `parameters["key"]`, a new key for each
            member and step. An `ExternalModel` gets integers, a seed for `numpy.random.default_rng`.
    """

    additive: PyTree[Leaf] | None
    multiplicative: PyTree[Leaf] | None
    pass_key: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        additive: PyTree[ArrayLike] = None,
        multiplicative: PyTree[ArrayLike] = None,
        pass_key: bool = False,
    ) -> None:
        self.model, self.pass_key = check_model(model), bool(pass_key)
        self.additive = check_range(additive, "additive", least=0)
        self.multiplicative = check_range(multiplicative, "multiplicative", least=0)

    @property
    def is_random(self) -> bool:
        return self.pass_key or bool(jax.tree.leaves((self.additive, self.multiplicative)))

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Moment) -> PyTree:
        if self.pass_key:
            if moment.clock.keys is None:
                raise InputError("The model's step draws random numbers (pass_key=True). Give the run a key.")
            keys, moment = moment.draw_keys()
            moment = moment.with_inputs({"key": keys})
        if moment.clock.keys is None or not jax.tree.leaves((self.additive, self.multiplicative)):
            return inner(states, parameters, moment)
        keys, moment = moment.draw_keys()
        states = inner(states, parameters, moment)
        fields = jax.vmap(self.model.fields)(states)
        noise = field_noise(fields, self.additive, self.multiplicative, keys)
        return jax.vmap(self.model.add_increments)(states, replace_leaves(jax.tree.map(jnp.zeros_like, fields), noise))

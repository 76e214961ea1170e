"""A climatology that learns: the closure's weights follow the filter's increments, with no gradient.

Let δ be the change of a parameter's mean that the observations made, K the share of its variance that they removed,
and φ the closure's basis there. If the weights w fall short by e, then δ is K φᵀe on average. So each cycle takes a
share β of the Newton step

    e = (G + Λ)⁻¹ (gain Σ φ δ / Σ K − Λ w),

where G is the running mean of Σ K φ φᵀ / Σ K, Λ is the ridge, and β is the cycle's share of the evidence Σ K. For a
logarithm, each sum is weighted by the square of the parameter, so that the fit is least squares in its own units.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, PyTree

from .._arrays import divide, einsum, matmul, safe_sqrt
from .._errors import InputError
from ..analysis._result import Analysis
from ..models._closure import Splines, StateDependent, rows_of
from ..models._model import Model, wrappers_of

ONLY_A_FILTER_LEARNS = "Only a filter learns a climatology. Give this method model.with_closure(result.final.closure)."
_FIRST_EVIDENCE = 0.1  # In windows. It keeps the first steps short.
_LARGEST_SHARE = 0.75  # A parameter answers to its closure with a delay, so whole steps would overshoot.
_LINE_RIDGE = 1e-4
_MOST_EASING = 500  # The factor by which the hat functions' ridge falls in the end.
_SETTLED, _STEADY = 0.5, 0.25  # The largest shortfall and step of a settled fit, in units of the model's `scale`.


class Fit(NamedTuple):
    """The closure so far, and what its fit remembers.

    Attributes:
        gram: G.
        evidence: Σ K, less what has been forgotten.
        age: The sum of β.
        shortfall: The running mean of e. It goes to zero as the fit settles.
        unrest: The running mean of the squared step. A fit that swings has no shortfall, but much of this.
    """

    closure: Splines
    gram: Float[Array, "outputs terms terms"]
    evidence: Float[Array, " outputs"]
    age: Float[Array, " outputs"]
    shortfall: Float[Array, "outputs terms"]
    unrest: Float[Array, " outputs"]

    def problems(self) -> list[str]:
        """In words, whether the fit has not settled."""
        gram, shortfall = np.asarray(self.gram, float), np.asarray(self.shortfall, float)
        size = np.sqrt(np.einsum("...i,...ij,...j->...", shortfall, gram, shortfall)).max()
        if size > _SETTLED:
            return [
                f"The learned climatology has not settled: the increments still ask for a change of {size:.2g} times "
                "the parameter's first spread. Run for longer. If that does not help, leave out any predictor that "
                "itself answers to the parameter."
            ]
        if (step := np.sqrt(np.max(self.unrest))) > _STEADY:
            return [
                f"The learned climatology has not settled: it swings by {step:.2g} times the parameter's first spread "
                "from one analysis to the next. Lower the gain of its Learning, or widen the window."
            ]
        return []


def learner_of(model: Model) -> StateDependent | None:
    """The wrapper whose closure the cycle fits, if there is one."""
    return next((x for x in wrappers_of(model) if isinstance(x, StateDependent) and x.learning is not None), None)


def with_fit(model: Model, fit: Fit | None) -> Model:
    """The model with the closure that has been learned so far."""
    if fit is None or (learner := learner_of(model)) is None:
        return model
    depth = next(i for i, wrapper in enumerate(wrappers_of(model)) if wrapper is learner)
    return eqx.tree_at(lambda model: wrappers_of(model)[depth].closure, model, fit.closure)  # pyright: ignore


def start_fit(model: Model, given: Fit | None, dtype: np.dtype) -> Fit | None:
    """The fit that a run starts from: none, the one of its checkpoint, or the model's closure with no evidence."""
    if (learner := learner_of(model)) is None or given is not None:
        return learner and given
    closure = jax.tree.map(lambda x: jnp.asarray(x, dtype), learner.closure)
    outputs, terms = closure.weights.shape
    # As if the inputs were independent, and spread over the knots.
    squares = np.where(closure.is_hat, 1 / closure.hats.shape[-1], 1)
    gram = jnp.broadcast_to(jnp.asarray(np.diag(squares), dtype), (outputs, terms, terms))
    none = jnp.zeros(outputs, dtype)
    return Fit(closure, gram, none, none, jnp.zeros((outputs, terms), dtype), none)


def next_fit(model: Model, fit: Fit, states: tuple[PyTree, PyTree], analysis: Analysis) -> Fit:
    """The fit after one more analysis. `states` are the members at the start and at the end of the forecast."""
    if analysis._effects is None:
        raise InputError(ONLY_A_FILTER_LEARNS)
    learner = learner_of(model)
    assert learner is not None
    inputs = sum(jax.vmap(learner.inputs)(each).mean(0) for each in states) / 2
    basis = jax.vmap(fit.closure.basis, -1, -1)(jnp.reshape(inputs, (len(fit.closure.linear[0]), -1)))
    sums, scales, row = [], jnp.broadcast_to(jnp.ravel(learner.scale), fit.evidence.shape).astype(basis.dtype), 0
    for mean, change, share in zip(*map(jax.tree.leaves, analysis._effects), strict=True):
        rows = rows_of(mean.shape, learner.grid)
        mean, change, share = (x.reshape(rows, -1) for x in (mean, change, share))
        # The change of θ that equals one unit of the closure's output.
        unit = scales[row : row + rows, None] * (_typical(mean) if learner.logarithm else 1)
        change = jnp.where(unit != 0, divide(change, jnp.where(unit != 0, unit, 1)), 0)
        terms = basis if mean.shape[1] == basis.shape[1] else basis.mean(1, keepdims=True)
        if learner.logarithm:
            logarithms = scales[row : row + rows, None] * matmul(fit.closure.weights[row : row + rows], terms)
            emphasis = jax.nn.softmax(2 * logarithms) * terms.shape[1]
            change, share = emphasis * change, emphasis * share
        sums.append((einsum("op,ip,jp->oij", share, terms, terms), einsum("op,ip->oi", change, terms), share.sum(1)))
        row += rows
    moved = _newton_step(learner, fit, basis, *map(jnp.concatenate, zip(*sums, strict=True)))
    sound = jnp.isfinite(moved.closure.weights.sum())
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, fit)


def _typical(mean: Float[Array, "rows points"]) -> Float[Array, "rows 1"]:
    """A field's mean size, with its sign. One value's own may be near zero."""
    return jnp.sign(mean.mean(1, keepdims=True)) * jnp.abs(mean).mean(1, keepdims=True)


def _newton_step(
    learner: StateDependent,
    fit: Fit,
    basis: Float[Array, "terms points"],
    gram: Float[Array, "outputs terms terms"],
    change: Float[Array, "outputs terms"],
    evidence: Float[Array, " outputs"],
) -> Fit:
    """The equation at the top, from this cycle's Σ K φ φᵀ, Σ φ δ and Σ K. It divides by none, which may be zero."""
    assert learner.learning is not None
    window, gain, ridge, limit = (jnp.asarray(x, basis.dtype) for x in jax.tree.leaves(learner.learning))
    remembered = jnp.minimum(fit.evidence + _FIRST_EVIDENCE * window, window)
    per_evidence = 1 / jnp.maximum(remembered + evidence, evidence / _LARGEST_SHARE)[:, None]
    share = evidence[:, None] * per_evidence
    gram = (1 - share[..., None]) * fit.gram + per_evidence[..., None] * gram
    eased = ridge / jnp.minimum(1 + fit.age, _MOST_EASING)
    ridges, weights = jnp.where(fit.closure.is_hat, eased[:, None], _LINE_RIDGE), fit.closure.weights
    root = jnp.linalg.cholesky(gram + jax.vmap(jnp.diag)(ridges))
    step = cho_solve((root, True), (gain * per_evidence * change - share * ridges * weights)[..., None])[..., 0]
    size = safe_sqrt(jnp.square(einsum("oi,ip->op", step, basis)).sum(1, keepdims=True) / math.prod(basis.shape[1:]))
    limited = step * jnp.where(size > limit, limit / jnp.where(size > limit, size, 1), 1)
    return Fit(
        fit.closure.with_weights(weights + limited),
        gram,
        jnp.minimum(fit.evidence + evidence, window),
        fit.age + share[:, 0],
        (1 - share) * fit.shortfall + step / jnp.maximum(gain, 1),
        fit.unrest + share[:, 0] * (einsum("oi,oij,oj->o", limited, gram, limited) - fit.unrest),
    )

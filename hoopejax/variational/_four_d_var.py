"""3D-Var and 4D-Var as a method of the cycle."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, ScalarLike

from .._arrays import Leaf, centre, copy_with, count, in_range, name_leaves, whole_number
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble, at_least_two
from ..analysis._filter import Filter
from ..analysis._inflation import Multiplicative
from ..analysis._method import Method, MethodState, StepInfo, check_method
from ..analysis._result import Analysis
from ..analysis._screening import check_errors, screen
from ..cycle._cycle import entry, join
from ..cycle._experiment import Experiment
from ..cycle._learning import ONLY_A_FILTER_LEARNS, learner_of
from ..cycle._problem import Problem, check_rows
from ..cycle._result import Result, Save, Series
from ..cycle._step import Assimilation
from ..models._model import Model, replace_leaves, state_is_fields
from ..observations._observations import Observations
from ..observations._stray import refuse_codes
from ._covariance import Covariance, a_covariance
from ._minimum import Convergence
from ._window import Control, Prior, Window, repeated, saved_fields

_OTHER_CHECKPOINT = (
    "The checkpoint is of a 4D-Var with another window or shift, or a covariance of another size. Start from its "
    "ensemble."
)


class VariationalAnalysis(eqx.Module):
    """The outcome of one window.

    Attributes:
        start: The analysis at the start of the window, as an ensemble of one. For 3D-Var it is `end`.
        end: The same at the last row: the background of a window that starts there.
        state, parameters: Their `mean` and `spread` are the analysis at each row, time first, as in a filter's result.
        convergence: How the minimisation went.
    """

    start: Ensemble
    end: Ensemble
    state: Series
    parameters: Series
    convergence: Convergence


class VariationalResult(Result):
    """A `Result` of 4D-Var.

    Attributes:
        convergence: The `details`, with one entry per window in place of one per row.
    """

    convergence: Convergence = eqx.field(kw_only=True)

    @property
    def end(self) -> Ensemble:
        """The analysis at the last row, as an ensemble of one member."""
        return self.final.ensemble

    def summary(self) -> dict[str, Array]:
        """Those of `Result.summary`, the share of windows "converged", and their mean "iterations"."""
        means = {name: getattr(self.convergence, name).mean(-1) for name in ("converged", "iterations")}
        return super().summary() | means


class LastWindow(NamedTuple):
    """What 4D-Var keeps between rows. Times are counted in cycles.

    Attributes:
        path: The analysis at the window's start and at each of its rows, time first.
        start, end: The time of its start, and that of its last row.
        convergence: How its minimisation went.
        spread: That of the analysis at each of its rows.
        prior: What its innovations are taken against. A window of one row does not need to keep it.
    """

    path: Ensemble
    start: Int[Array, ""]
    end: Int[Array, ""]
    convergence: Convergence
    spread: Ensemble
    prior: Prior | None


class Supplier(NamedTuple):
    """The state of the filter that supplies members, and the fields of its analyses back to a window's start."""

    state: MethodState
    recent: Ensemble


class FourDVar(Method):
    """Variational assimilation of the state and the parameters, by L-BFGS on the model's own gradient.

        J = ½ |v|² + ½ Σₖ |wₖ|² + ½ Σₖ |R^-½ (yₖ - h(xₖ))|² + ½ |C^-½ (θ - θ_c)|²,

    where (x₀, θ) is the background plus B^½ v, and xₖ = M(xₖ₋₁, θ) + Q^½ wₖ.

    Derivatives are those of the minimum, by the implicit function theorem. The spread is from the inverse of the
    Gauss-Newton Hessian there. It is exact for up to 256 values or control variables, and else from random draws.

    Args:
        background: B: a `StaticCovariance`, `MatrixCovariance`, `EnsembleCovariance` or `HybridCovariance`.
        window: The number of intervals between observations in one window. 0 is 3D-Var.
        shift: By how many intervals the window moves on. The default is its length. Where windows overlap,
            each takes only the rows that no earlier one has taken.
        model_error: Q, over one interval. It makes the constraint weak.
        climatology: N(θ_c, C). It adds the last term, Eq. 12's, and makes this HOOPE-4D-Var.
        iterations: The most that a window may take.
        tolerance: A window has converged when its gradient has shrunk by this factor.
        companion: The filter that runs alongside and supplies members, for a covariance that needs them. The default
            is the filter of the `Experiment` that is run.
        gross_error: Reject an observation whose innovation exceeds this many times √(error variance + forecast
            variance). The forecast's is B's, carried to the observation. A companion that has no limit gets this one.
        draws: The number of simulated errors that give the variances of a large problem.
        draw_iterations: The iterations of the analysis of each. With too few the spread is too wide, and with
            none it is the forecast's.
    """

    background: Covariance = eqx.field(converter=a_covariance("background"))
    _: dataclasses.KW_ONLY
    window: int = eqx.field(default=1, static=True, converter=whole_number("window", least=0))
    shift: int = eqx.field(default=None, static=True, converter=whole_number("shift", optional=True))
    model_error: Covariance | None = eqx.field(default=None, converter=a_covariance("model_error", optional=True))
    climatology: Climatology | None = None
    iterations: int = eqx.field(default=100, static=True, converter=whole_number("iterations"))
    tolerance: Leaf = eqx.field(default=1e-3, converter=in_range("tolerance", least=0))
    companion: Method | None = eqx.field(default=None, converter=lambda given: given and check_method(given))
    gross_error: Leaf | None = eqx.field(default=None, converter=in_range("gross_error", above=0))
    draws: int = eqx.field(default=16, static=True, converter=whole_number("draws"))
    draw_iterations: int = eqx.field(default=3, static=True, converter=whole_number("draw_iterations", least=0))

    def __post_init__(self) -> None:
        if self.shift is None:
            self.shift = max(count(self.window, "window", least=0), 1)

    def __check_init__(self) -> None:
        if self.shift > self.lookahead + 1:
            raise InputError(f"A shift of {self.shift} would skip observations. Give at most {self.lookahead + 1}.")
        if self.model_error is not None and self.window == 0:
            raise InputError("3D-Var has no model in its cost. Add model_error to the background instead.")
        if not isinstance(self.climatology, Climatology | None):
            raise InputError(f"climatology must be a Climatology(mean, std), not {type(self.climatology).__name__}.")

    def analyse(
        self,
        model: Model,
        ensemble: Ensemble,
        observations: Observations,
        *,
        start_time: ScalarLike = 0.0,
        spread: bool = True,
    ) -> VariationalAnalysis:
        """One window.

        Args:
            model: The model.
            ensemble: At `start_time`. Its mean is the background. A fixed covariance needs only one member.
            observations: `window` rows, or one for 3D-Var. The first is one interval after `start_time`.
            start_time: The model time of the ensemble.
            spread: False spares the work for the spread, which is then NaN.
        """
        if check_rows(observations) != self.lookahead + 1:
            raise InputError(
                f"This window takes {self.lookahead + 1} rows of observations, not {len(observations)}. "
                "Slice them, or cycle with `run`."
            )
        method, save = copy_with(self, companion=_GivenMembers()), Save(spread=bool(spread))
        assimilation = Assimilation(model, method, save=save, start_time=start_time)
        final, _ = assimilation.step(assimilation.start(ensemble), observations if self.lookahead else observations[0])
        return _whole_window(model, final.method_state[0])

    def run(self, experiment: Experiment, *, save: bool = True) -> VariationalResult:
        """`experiment.run(self)`, with the convergence of each window. With `save=False` no analysis is kept."""
        if not isinstance(experiment, Experiment):
            raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}.")
        result = experiment.run(self, save=Save(mean=bool(save), spread=bool(save)))
        first_rows = np.r_[0, self.lookahead + 1 : len(experiment.observations) : self.shift]
        return VariationalResult(**vars(result), convergence=entry(result.details, first_rows))

    @property
    def lookahead(self) -> int:
        return max(self.window - 1, 0)

    def beside(self, usual: Method) -> Self:
        if self.companion is not None or not _needs_members(self):
            return self
        return copy_with(self, companion=usual.companion if isinstance(usual, FourDVar) else usual)

    def prepare(self, state: MethodState, problem: Problem) -> tuple[Self, Observations]:
        if self.gross_error is None:
            refuse_codes(problem.observations, ", or give FourDVar a gross_error")
        dtype = jax.tree.leaves(problem.field_shapes(state.ensemble))[0].dtype
        check_errors(problem.observations, dtype, screened=self.gross_error is not None)
        if self.climatology is not None and not jax.tree.leaves(state.ensemble.parameters):
            raise InputError("A climatology holds parameters, but the ensemble has none.")
        if learner_of(problem.model) is not None:
            raise InputError(ONLY_A_FILTER_LEARNS)
        (window, supplier), companion = state.own, None
        length = self.lookahead + 2
        if window.path.size != length or (supplier and supplier.recent.size != length - self.shift):
            raise InputError(_OTHER_CHECKPOINT)
        if self.companion is not None and supplier is not None:
            companion = self.companion
            if isinstance(companion, Filter) and companion.gross_error is None:
                companion = copy_with(companion, gross_error=self.gross_error)
            companion, _ = companion.prepare(supplier.state, copy_with(problem, may_pad=False))
        climatology = problem.in_free_values(self.climatology)
        return copy_with(self, companion=companion, climatology=climatology), problem.observations

    def init(self, ensemble: Ensemble, problem: Problem) -> MethodState:
        fields, now = problem.fields(ensemble), jnp.asarray(problem.cycle, jnp.int32)
        mean, zero = _mean_member(problem, ensemble), jnp.zeros((), jax.tree.leaves(fields)[0].dtype)
        convergence = Convergence(zero, zero, zero, jnp.zeros((), jnp.int32), jnp.asarray(False))
        path, prior = repeated(mean, self.lookahead + 2), None
        blank = jax.tree.map(jnp.zeros_like, saved_fields(problem.model, path))
        if self.lookahead:
            members = jax.tree.map(at_least_two, fields)  # A checkpoint has only one, and brings its own window.
            directions = len(jax.eval_shape(lambda: Control(self, problem, members).directions().rows))
            prior = Prior(path, jax.tree.map(lambda x: x[:, None].repeat(directions, 1), blank.state))
        window = LastWindow(path, now, now, convergence, entry(blank, slice(1, None)), prior)
        if not _needs_members(self):
            return MethodState(mean, (window, None))
        if self.companion is None:
            raise InputError("This covariance needs members. Give FourDVar a companion, such as LETKF().")
        state = self.companion.init(ensemble, problem)
        recent = repeated(_inflated(fields, state.factors), self.lookahead + 2 - self.shift)
        return MethodState(mean, (window, Supplier(state, recent)))

    def step(self, state: MethodState, problem: Problem) -> tuple[MethodState, StepInfo]:
        """Minimise the next window if this row is not in the last one, and report the window's analysis here."""
        (last, supplier), members, length = state.own, None, self.lookahead + 1
        start = jnp.maximum(last.start, problem.cycle + self.shift - length)
        if self.companion is not None and supplier is not None:
            following, info = self.companion.step(supplier.state, problem)
            if self.window:
                members = entry(supplier.recent, start - problem.cycle - 1)
            else:
                members = _inflated(info.forecast.fields, supplier.state.factors)
            newest = _inflated(problem.fields(following.ensemble), following.factors)
            supplier = Supplier(following, join(entry(supplier.recent, slice(1, None)), repeated(newest, 1)))

        def next_window() -> LastWindow:
            background = state.ensemble if self.shift == length else entry(last.path, start - last.start)
            window = Window(self, problem, background, members, start - problem.cycle)
            if last.prior and jax.tree.map(jnp.shape, last.prior) != jax.tree.map(jnp.shape, window.prior):
                raise InputError(_OTHER_CHECKPOINT)
            path, spread, convergence = window.analyse()
            end = jnp.minimum(start + length, problem.cycle + problem.rows_left).astype(jnp.int32)
            return LastWindow(path, start, end, convergence, spread, window.prior)

        window = next_window() if length == 1 else jax.lax.cond(problem.cycle < last.end, lambda: last, next_window)
        assert window.prior is not None
        index = problem.cycle - window.start if self.lookahead else 0
        forecast, estimate = window.prior.forecast(problem, index), entry(window.path, index + 1)
        fields, never = problem.fields(estimate), jnp.asarray(False)
        increments = jax.tree.map(jnp.subtract, fields, forecast.fields)
        report = screen(problem.observations, forecast.predicted, self.gross_error, 0)[1]
        analysis = Analysis(fields, increments, Multiplicative(), *report, never, never)
        info = StepInfo(forecast, window.convergence, analysis, spread=entry(window.spread, index))
        return MethodState(estimate, (window if self.lookahead else window._replace(prior=None), supplier)), info


def _inflated(members: Ensemble, factors: Ensemble | None) -> Ensemble:
    """The members with their covariance times the factors of an adaptive inflation, if there are any."""
    if factors is None:
        return members
    factors = Ensemble(factors.state, factors.parameters)  # Without whatever else the inflation remembers.
    return jax.tree.map(lambda x, factor: x + (jnp.sqrt(factor) - 1) * centre(x)[1], members, factors)


class _GivenMembers(Method):
    """The companion of a single window, whose members are not analysed."""

    def prepare(self, state: MethodState, problem: Problem) -> tuple[Self, Observations]:
        return self, problem.observations

    def step(self, state: MethodState, problem: Problem) -> tuple[MethodState, StepInfo]:
        return state, StepInfo(problem.forecast(state.ensemble, noise=False))


def _needs_members(method: FourDVar) -> bool:
    return method.background.needs_ensemble or bool(method.model_error and method.model_error.needs_ensemble)


def _mean_member(problem: Problem, ensemble: Ensemble) -> Ensemble:
    """The first member, moved to the mean of the fields."""
    fields = problem.fields(ensemble)
    mean = jax.tree.map(lambda x: centre(x)[0][None], fields)
    first = Ensemble(jax.tree.map(lambda x: x[:1], ensemble.state), mean.parameters)
    if state_is_fields(problem.model):
        return Ensemble(replace_leaves(first.state, name_leaves(mean.state)), mean.parameters)
    offsets = jax.tree.map(lambda mean, x: mean - x[:1], mean.state, fields.state)
    return first if ensemble.size == 1 else problem.add(first, Ensemble(offsets))


@eqx.filter_jit
def _whole_window(model: Model, window: LastWindow) -> VariationalAnalysis:
    mean, spread = saved_fields(model, entry(window.path, slice(1, None))), window.spread
    state = Series(mean.state, spread.state, None, None)
    parameters = Series(mean.parameters, spread.parameters, None, None)
    return VariationalAnalysis(entry(window.path, 0), entry(window.path, -1), state, parameters, window.convergence)

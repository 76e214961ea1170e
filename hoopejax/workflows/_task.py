"""What all workflows share: their arguments, the device and precision, the experiment, its methods and the job."""

import contextlib
import dataclasses
import math
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

import hoopejax as hj

from .._arrays import centre, copy_with, to_floating
from .._errors import InputError, argument, log
from .._placement import check_device, on_device
from ..analysis._inflation import with_miyoshis_rule
from ..config._filter import FilterSettings
from ..config._kinds import validate
from ..config._methods import CUSTOM, METHOD_KEYWORDS, METHODS, names_like
from ..cycle._problem import forecast_cycle, prepare_members, steps_per_row
from ..experiments._recipe import keys, require_values_fit
from ..io._limits import within_memory
from ..io._output import strict_json
from ..io._progress import progress_bar
from ..models._closure import check_predictors
from ..models._model import steps_in
from ..storage._identity import method_fingerprint, program_numbers
from ..storage._job import ResultsJob
from ..storage._report import Outcome, ReportWriter, read_outcome
from ..sweeps._devices import start_cores
from ._recipes import OWN_KEYWORDS, find_recipe


class Keywords(types.SimpleNamespace):
    """The checked arguments of one call as attributes, each in the one form that its kind gives it."""

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these arguments that the workflow has, and that are neither None nor false."""
        values = {name: getattr(self, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None and value is not False}

    def recorded(self, *names: str) -> dict[str, Any]:
        """Those of these arguments that the workflow has, as files record them."""
        return {name: _as_text(getattr(self, name)) for name in names if hasattr(self, name)}


def _as_text(value: Any) -> Any:
    """Several numbers, no limit and a switch that is turned off, as text. Anything else stays as it is."""
    if isinstance(value, tuple):
        return ",".join(str(number).removesuffix(".0") for number in value)
    if value is False:
        return "off"
    return "none" if isinstance(value, float) and value == math.inf else value


@contextlib.contextmanager
def computing(keywords: Keywords) -> Iterator[None]:
    """A block with a workflow's `cores`, `device` and `float64`. JAX's device and precision are put back afterwards."""
    if keywords.given("cores"):
        start_cores(keywords.cores)
    with contextlib.ExitStack() as stack, on_device(keywords.device), within_memory():
        if keywords.given("float64"):
            # The setting of one thread would not reach those in which JAX calls an external model.
            stack.callback(jax.config.update, "jax_enable_x64", jax.enable_x64.get_global())
            jax.config.update("jax_enable_x64", True)
            if not jax.enable_x64.value:
                stack.enter_context(jax.enable_x64())
        yield


class Task:
    """One call of a workflow on an experiment.

    Attributes:
        cycles: Those that were asked for, or else the recipe's.
        filter_settings: Those of the keywords that are a filter's.
        job: It is there after `open`.
    """

    job: ResultsJob

    def __init__(self, keywords: Keywords) -> None:
        check_device()
        self.keywords, self.recipe = keywords, find_recipe(keywords.experiment, keywords.given(*OWN_KEYWORDS))
        self.cycles = keywords.cycles or self.recipe.cycles
        given = {name: getattr(keywords, name, None) for name in FilterSettings.model_fields}
        self.filter_settings = validate(FilterSettings, given)
        self._precision = jax.dtypes.canonicalize_dtype(float).name

    def refuse(self, *names: str, because: str = "") -> None:
        """Refuse any of these arguments that the user gave. `because` is a clause about the experiment."""
        for name in self.keywords.given(*names):
            raise InputError(f"{argument(name)} does not apply to {self.recipe.name}{because}. Leave it out.")

    def open(self, suffix: str, choices: dict[str, Any], **options: Any) -> ResultsJob:
        """Find the job's folder, whose usual name is the recipe's and a suffix. `options` go to the job.

        Args:
            choices: The arguments that bear on the result, besides the seed, the step and the filter's settings.
        """
        keywords, recipe = self.keywords, self.recipe
        choices = {"experiment": recipe.name, "float64": self._precision == "float64", **choices}
        choices |= keywords.recorded("seed", "step_size", *FilterSettings.model_fields, *METHOD_KEYWORDS)
        choices |= recipe.choices
        source = choices.get("climatology")
        if isinstance(source, Path) and source.suffix == ".nc":
            options["keep"] = (source,)
        options |= keywords.given("resume") | {"overwrite": keywords.overwrite}
        self.job = ResultsJob(keywords.out, recipe.name + suffix, choices, recipe.files, **options)
        return self.job

    def earlier_outcome(self) -> Outcome:
        """That of a job that is finished."""
        log.info("It is already finished.")
        return read_outcome(self.job.out)

    def build(self, cycles: int, members: int) -> hj.Experiment:
        """The experiment, with the arguments applied to its model and its usual filter."""
        recipe, settings, step_size = self.recipe, self.filter_settings, self.keywords.step_size
        require_values_fit(members * recipe.values, f"An ensemble of {members:,} members", "members")
        if recipe.synthetic and not recipe.large:  # A large truth goes to the disk.
            require_values_fit(cycles * recipe.values, f"A twin of {cycles:,} cycles", "cycles")
        key = keys(self.keywords.seed)[0]
        with progress_bar("Set-up"), recipe.device_for(1):  # A truth is one member.
            experiment = jax.block_until_ready(recipe.build(key, cycles=cycles, members=members))
        method, model = experiment.letkf, experiment.model
        if isinstance(method, hj.Filter):
            settings.check_pairs(has_parameters=experiment.ensemble.parameters is not None)
            method = settings.amend(method)
            if settings.taper is not None and method.localization is None:
                raise InputError(f"{argument('taper')} has no effect without localization. Add {argument('radius')}.")
        if step_size is not None:
            model = None if recipe.large else _with_step_size(model, step_size)
            if model is None:
                raise InputError(f"{argument('step_size')}: the model of {recipe.name} has a fixed step.")
            steps_in(model, experiment.observations.interval, "observations' interval")
        return dataclasses.replace(experiment, model=model, letkf=method)

    def begin(self, experiment: hj.Experiment) -> None:
        """Record the job. A user's model must continue with the same numbers, wherever its code has taken them from."""
        arrays = {**self.recipe.arrays, **method_fingerprint(experiment)}
        if self.recipe.arrays or "model.file" in self.recipe.files:
            model, row = experiment.model, experiment.observations[0]

            def cycle(ensemble: hj.Ensemble) -> Any:
                return forecast_cycle(model, prepare_members(model, ensemble), row, 0.0, steps_per_row(model, row))

            arrays |= program_numbers(jax.make_jaxpr(cycle)(experiment.ensemble), "model's constants")
        self.job.begin(arrays)

    def keep_inputs(self, experiment: hj.Experiment, name: str = "truth") -> hj.Experiment:
        """The experiment with the members, the truth and the observations that its job began with."""
        drawn: dict[str, Any] = {"ensemble": experiment.ensemble}
        has_stored_truth = self.recipe.large and self.job.kind == "run"
        if self.recipe.synthetic and not has_stored_truth:
            drawn |= {"truth": experiment.truth, "observed": experiment.observations.values}
        kept = self.job.keep(name, drawn)
        if "observed" in kept:
            kept["observations"] = eqx.tree_at(lambda x: x.values, experiment.observations, kept.pop("observed"))
        return dataclasses.replace(experiment, **kept)

    def report(self, experiment: hj.Experiment, **more: Any) -> ReportWriter:
        """The writer of the results, with the settings that every file records, and `more`."""
        settings = {
            "experiment": self.recipe.name,
            "seed": self.keywords.seed,
            "members": experiment.ensemble.size,
            "cycles": len(experiment.observations),
            "spin_up": experiment.spin_up,
            "step_size": experiment.model.step_size,
            "precision": self._precision,
            "filter": strict_json(experiment.letkf),
        }
        return ReportWriter(self.job.out, settings | more)

    def choose_methods(self, experiment: hj.Experiment, usual: list[str] | None = None) -> list[str]:
        """The chosen methods, or else the `usual` ones.

        The default of those is the recipe's, or the experiment's own method with each constraint. With that default,
        an experiment whose own method is no filter has only that one.
        """
        own = _own_names(experiment)
        allowed = [name for name, method in METHODS.items() if method.fits(experiment) and name not in (CUSTOM, *own)]
        allowed = own + allowed if usual or isinstance(experiment.letkf, hj.Filter) else own
        methods = list(dict.fromkeys(self.keywords.method or usual or self.recipe.methods or own))
        for method in methods:
            if method not in allowed:
                needs = {None: "", True: ", which has no parameters", False: ", which has parameters"}
                because = "" if METHODS[method].fits(experiment) else needs[METHODS[method].has_parameters]
                raise InputError(
                    f"{argument('method', method)} does not apply to {self.recipe.name}{because}. Choose from "
                    f"{', '.join(allowed)}."
                )
        return methods

    def choose_filters(self, experiment: hj.Experiment, work: str) -> list[str]:
        """`choose_methods` for `sweep` and `tune`. Their `work` is on a filter's settings."""
        methods = self.choose_methods(experiment)
        others = [method for method in methods if work in METHODS[method].refused_by]
        if others and not isinstance(experiment.letkf, hj.Filter):
            raise InputError(f"This workflow {work}s a filter's settings. For another method, call hoopejax.{work}.")
        if self.keywords.method and others:
            raise InputError(f"{argument('method', others[0])} has no filter's settings to {work}. Choose a filter.")
        return [method for method in methods if method not in others] or _own_names(experiment)

    def choose_learning(self) -> dict[str, Any] | None:
        """The keywords for `learn_climatology`, or None for no learning."""
        keywords, recipe, switch = self.keywords, self.recipe, argument("learn_climatology", True)
        methods = [METHODS[name] for name in keywords.method or recipe.methods]
        can_learn = not methods or any(method.can_learn for method in methods)
        if keywords.learn_climatology and not can_learn:
            raise InputError(f"{switch} needs a filter with a climatology. Give {argument('method', 'rtc')} or pso.")
        chosen = {"predictors": check_predictors(keywords.predictors), "logarithm": keywords.logarithm}
        chosen = {name: value for name, value in chosen.items() if value is not None}
        if keywords.learn_climatology or (recipe.learns and can_learn):
            return {**recipe.learning, **chosen}
        if chosen:
            raise InputError(f"{argument(next(iter(chosen)))} applies only together with {switch}.")
        return None

    def with_rule_of_job(self, letkf: hj.Filter) -> hj.Filter:
        """The filter with Miyoshi's rule for parameters, if the job was begun by a release that had no other."""
        if self.job.remember("drift_rule", True):
            return letkf
        return letkf.with_inflation(with_miyoshis_rule(letkf.inflation))

    def usual_filter(self, experiment: hj.Experiment) -> hj.Filter:
        """The filter from which the named methods are built: the experiment's own, if its method is one."""
        return experiment.letkf if isinstance(experiment.letkf, hj.Filter) else self.filter_settings.amend(hj.LETKF())

    def with_method(
        self,
        experiment: hj.Experiment,
        name: str,
        climatology: hj.Climatology | None,
        usual: hj.Filter | None = None,
        **options: Any,
    ) -> hj.Experiment:
        """The experiment with a named method. It gets a key if it has none and that method draws random numbers.

        Args:
            usual: The filter to build it from, in place of the experiment's.
            options: The method's own, in place of the arguments'.
        """
        if not isinstance(experiment.letkf, hj.Filter) and name in _own_names(experiment):
            own = dataclasses.replace(experiment.letkf, **options) if options else experiment.letkf
            return dataclasses.replace(experiment, letkf=own)
        usual, options = usual or self.usual_filter(experiment), self._given(*METHODS[name].keywords) | options
        if "held_variance" in options:
            experiment = _with_parameter_variance(experiment, options.pop("held_variance"))
        built, key = METHODS[name].build(usual, climatology, self.recipe.sections, **options), experiment.key
        if key is None and (name == "particle" or any(each.needs_key for each in _filters_in(built))):
            key = jax.random.fold_in(keys(self.keywords.seed)[1], 2**31 - 1)
        return dataclasses.replace(experiment, letkf=built, key=key)

    def at_setting(
        self,
        experiment: hj.Experiment,
        name: str,
        climatology: hj.Climatology | None,
        usual: hj.Filter,
        setting: Mapping[str, Any],
    ) -> hj.Experiment:
        """`with_method` at one cell of a sweep: fixed factors of inflation, and perhaps a radius and own options."""
        factors = (setting.get(axis, 1.0) for axis in ("state_inflation", "parameter_inflation"))
        usual = usual.with_inflation(hj.Multiplicative(*factors))
        if "radius" in setting and usual.localization is not None:
            usual = copy_with(usual, localization=dataclasses.replace(usual.localization, radius=setting["radius"]))
        options = {axis: setting[axis] for axis in METHODS[name].keywords if axis in setting}
        return self.with_method(experiment, name, climatology, usual, **options)

    def _given(self, *names: str) -> dict[str, Any]:
        """`Keywords.given`, where a lag of 0 is none."""
        return {name: value for name, value in self.keywords.given(*names).items() if name != "lag" or value}

    def refuse_idle_keywords(self, experiment: hj.Experiment, methods: list[str], *, smooths: bool = False) -> None:
        """Refuse an argument that none of the methods would use. `smooths` says that any filter uses the lag."""
        is_own = not isinstance(experiment.letkf, hj.Filter) and methods == _own_names(experiment)
        used = set() if is_own else {"gross_error", *(name for each in methods for name in METHODS[each].keywords)}
        if smooths and any(METHODS[method].is_filter or method == CUSTOM for method in methods):
            used.add("lag")
        if not is_own and _filters_in([self.with_method(experiment, method, None).letkf for method in methods]):
            used |= self.filter_settings.model_fields_set
        of_filters = [*self._given("lag"), *sorted(self.filter_settings.model_fields_set)]
        if is_own:
            of_filters += self.keywords.given("climatology", "learn_climatology", "window")
        titles = [METHODS[method].title for method in methods]
        chosen = f"the experiment's own {type(experiment.letkf).__name__}" if is_own else " or ".join(titles)
        for name in [*of_filters, *self._given(*METHOD_KEYWORDS)]:
            if name not in used:
                whose = METHOD_KEYWORDS.get(name, "the IEnKS" if name == "lag" and not smooths else "a filter")
                raise InputError(f"{argument(name)} is for {whose}, and does not apply to {chosen}. Leave it out.")


def _with_parameter_variance(experiment: hj.Experiment, factor: Any) -> hj.Experiment:
    """The experiment with the variance of its first parameters multiplied by a factor."""
    state, parameters = experiment.ensemble.state, to_floating(experiment.ensemble.parameters)
    parameters = jax.tree.map(lambda x: x + (factor**0.5 - 1) * centre(x)[1], parameters)
    return dataclasses.replace(experiment, ensemble=hj.Ensemble(state, parameters))


def _own_names(experiment: hj.Experiment) -> list[str]:
    return names_like(experiment.letkf, experiment.ensemble.parameters is not None)


def needs_climatology(experiment: hj.Experiment, methods: list[str]) -> bool:
    """Whether one of the methods is yet to be given a climatology."""
    finished = [] if isinstance(experiment.letkf, hj.Filter) else _own_names(experiment)
    is_wanted = any(METHODS[method].constraint for method in methods if method not in finished)
    return is_wanted and experiment.ensemble.parameters is not None


def _filters_in(method: object) -> list[hj.Filter]:
    parts = jax.tree.leaves(method, is_leaf=lambda part: isinstance(part, hj.Filter))
    return [part for part in parts if isinstance(part, hj.Filter)]


def _with_step_size(model: hj.Model, step_size: float) -> hj.Model | None:
    """The model with another step, or None if its function, its forcing or its noise is made for this one."""
    if "step_size" in {field.name for field in dataclasses.fields(model)}:
        return copy_with(model, step_size=step_size)
    is_stepless = isinstance(model, hj.Bounded | hj.BoundedState | hj.View | hj.Drifting)
    if is_stepless and (inner := _with_step_size(model.model, step_size)):
        return copy_with(model, model=inner)
    return None

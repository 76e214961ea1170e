"""The methods that `--method`, the keyword `method` and an experiment file can name.

This file imports JAX only when a method is built, because the command line lists the names in its help.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import hoopejax as hj

from .._errors import InputError, argument
from ._kinds import Section, choice, several

_FILTERS = ("EnKF", "EAKF", "IEnKS")
"""The public names of the filters beside the LETKF."""
WITHOUT_MODEL = ("LETKF", "EnKF", "EAKF")
"""Those whose analysis needs nothing but a forecast."""
_CONSTRAINTS = ("PSO", "RTC")


@dataclasses.dataclass(frozen=True)
class NamedMethod:
    """What a method's name stands for. Every method is built from the experiment's usual filter.

    Attributes:
        title: For tables and figures.
        kind: The public name of its class. The LETKF's names also stand for a filter with the user's own scheme.
        constraint: The public name of the class by which that filter holds the parameters to their climatology.
        has_parameters: Whether it is for experiments with parameters or for those without. None is for both.
        make: From the filter with that constraint, and the method's own options, to the method. The default is a
            filter of its `kind`.
        section: That of an experiment file which holds those options.
        keywords: Those of `run` that are its options too.
        refused_by: The workflows that have no meaning for it.
    """

    title: str
    kind: str = "LETKF"
    constraint: str | None = None
    has_parameters: bool | None = None
    make: Callable[..., "hj.Method"] | None = None
    section: str = ""
    keywords: tuple[str, ...] = ()
    refused_by: tuple[str, ...] = ()

    @property
    def is_filter(self) -> bool:
        """Whether it is a `Filter`. Only a filter is smoothed, or learns a climatology."""
        return self.kind in ("LETKF", *_FILTERS)

    @property
    def can_learn(self) -> bool:
        """Whether it can have a climatology that learns."""
        return self.is_filter and self.constraint is not None

    def fits(self, experiment: "hj.Experiment") -> bool:
        """Whether the experiment has parameters, or lacks them, as the method needs."""
        return self.has_parameters in (None, experiment.ensemble.parameters is not None)

    def build_constraint(self, climatology: "hj.Climatology | None") -> "hj.PSO | hj.RTC | None":
        """The filter's constraint, if the method has one and there is a climatology."""
        if self.constraint is None or climatology is None:
            return None
        return getattr(hj, self.constraint)(climatology)

    def build(
        self, usual: "hj.Filter", climatology: "hj.Climatology | None", sections: Mapping[str, Any], **options: Any
    ) -> Any:
        """The method. Its own `options` overrule those of its section."""
        section = dict(sections.get(self.section, {}))
        options = {key: value for key, value in section.items() if value is not None} | options
        letkf = dataclasses.replace(usual, constraint=self.build_constraint(climatology))
        return as_kind(letkf, self.kind, **options) if self.make is None else self.make(letkf, **options)


def kind_of(method: Any) -> str:
    """The `kind` of a method object."""
    ours = {parent.__name__ for parent in type(method).__mro__ if parent.__module__.startswith("hoopejax.")}
    kinds = ours.intersection((*_FILTERS, "ParticleFilter", "FourDVar"))
    return kinds.pop() if kinds else "LETKF" if "Filter" in ours else "Method"


def as_kind(letkf: "hj.Filter", kind: str, **options: Any) -> "hj.Filter":
    """A filter of this `kind` with the settings of another. One that is of this kind already keeps its class."""
    if kind_of(letkf) == kind:
        return dataclasses.replace(letkf, **options)
    return getattr(hj, kind)(**settings_of(letkf), **options)


def settings_of(letkf: "hj.Filter") -> dict[str, Any]:
    """The arguments that all filters share."""
    return {field.name: getattr(letkf, field.name) for field in dataclasses.fields(hj.Filter) if field.init}


def hold_spread(letkf: "hj.Filter") -> "hj.Filter":
    """The filter that gives the parameters back the spread that each analysis takes (Kotsuki and others 2018)."""
    if isinstance(letkf.relaxation, hj.RTPP):
        raise InputError(f"{CONSTANT_SPREAD} relaxes to the prior's spread, so it cannot have {argument('rtpp')}.")
    inflation = dataclasses.replace(letkf.inflation, parameters=1.0)
    if isinstance(inflation, hj.Adaptive):
        inflation = dataclasses.replace(inflation, parameter_rule="fixed", parameter_floor=None)
    relaxation = hj.RTPS(0.0 if letkf.relaxation is None else letkf.relaxation.state, 1.0)
    return dataclasses.replace(as_kind(letkf, "LETKF"), inflation=inflation, relaxation=relaxation)


def _particle_filter(letkf: "hj.Filter", **options: Any) -> "hj.Method":
    """Of the filter's settings it takes only the check for gross errors."""
    return hj.ParticleFilter(gross_error=letkf.gross_error, **options)


def _four_d_var(letkf: "hj.Filter", **options: Any) -> "hj.Method":
    """That of [variational], with the filter's climatology and gross_error. The members' B has its localization."""
    options |= {"climatology": letkf.climatology, "gross_error": letkf.gross_error}
    for key in options.keys() & {"background", "model_error"}:
        if isinstance(options[key], Section):
            options[key] = hj.StaticCovariance(**dict(options[key]))
    static, weight, taper = options.pop("background", None), options.pop("ensemble_weight", None), letkf.localization
    if static is None and weight is not None and weight < 1:
        raise InputError(
            f"{argument('ensemble_weight')} weighs the members against a static covariance, but this experiment has "
            "none. Give one as variational.background in an experiment file."
        )
    if static is not None and not weight:
        return hj.FourDVar(static, **options)
    radii = () if taper is None else (taper.radius, taper.vertical_radius)
    inflation = letkf.inflation if isinstance(letkf.inflation, hj.Multiplicative) else None
    members = hj.EnsembleCovariance(*radii, inflation=inflation)
    background = members if static is None else hj.HybridCovariance(static, members, weight)
    return hj.FourDVar(background, companion=letkf, **options)


def _with_each_constraint(kind: str, **traits: Any) -> dict[str, NamedMethod]:
    """A filter alone, as in "enkf", and with each of HOOPE's constraints, as in "enkf-rtc"."""
    named = {kind.lower(): NamedMethod(kind, kind, **traits)}
    for constraint in _CONSTRAINTS:
        title = f"{kind}-{constraint}"
        named[title.lower()] = NamedMethod(title, kind, constraint, has_parameters=True, **traits)
    return named


CONSTANT_SPREAD = "constant-spread"
CUSTOM = "custom"
"""The name under which results list an `Experiment`'s own method, if that has no other."""

_VARIATIONAL: dict[str, Any] = {
    "make": _four_d_var,
    "section": "variational",
    "keywords": ("iterations", "ensemble_weight"),
    "refused_by": ("sweep",),
}
METHODS = {
    "nohoope": NamedMethod("NOHOOPE", has_parameters=True),
    "pso": NamedMethod("HOOPE-PSO", constraint="PSO", has_parameters=True),
    "rtc": NamedMethod("HOOPE-RTC", constraint="RTC", has_parameters=True),
    "letkf": NamedMethod("LETKF", has_parameters=False),
    CONSTANT_SPREAD: NamedMethod("Constant spread", has_parameters=True, make=hold_spread, keywords=("held_variance",)),
    **_with_each_constraint("EnKF"),
    **_with_each_constraint("EAKF"),
    **_with_each_constraint("IEnKS", section="ienks", keywords=("lag", "iterations")),
    "particle": NamedMethod(
        "Particle filter",
        "ParticleFilter",
        make=_particle_filter,
        section="particle",
        keywords=("bandwidth",),
        refused_by=("tune",),
    ),
    "4dvar": NamedMethod("4D-Var", "FourDVar", "RTC", **_VARIATIONAL),
    "4dvar-nohoope": NamedMethod("4D-Var without HOOPE", "FourDVar", has_parameters=True, **_VARIATIONAL),
    CUSTOM: NamedMethod("Custom method", "Method", refused_by=("sweep", "tune")),
}
METHOD_KEYWORDS = {
    "iterations": "the IEnKS and 4D-Var",
    "ensemble_weight": "4D-Var",
    "bandwidth": "the particle filter",
    "held_variance": CONSTANT_SPREAD,
}
"""The keywords that only some methods take, and who those are."""


def names_like(method: Any, has_parameters: bool) -> list[str]:
    """The names of a method object's kind, with each constraint that an experiment can have."""
    kind = kind_of(method)
    fitting = {name: named for name, named in METHODS.items() if named.has_parameters in (None, has_parameters)}
    names = [name for name, named in fitting.items() if named.kind == kind]
    return names[: 1 + len(_CONSTRAINTS)] if isinstance(method, hj.Filter) else names[:1]


def name_of(method: Any, has_parameters: bool) -> str:
    """The name of a method object, which is `CUSTOM` if it has no other."""
    constraint = getattr(method, "constraint", None)
    held_by = next((name for name in _CONSTRAINTS if isinstance(constraint, getattr(hj, name))), None)
    names = names_like(method, has_parameters or held_by is not None)
    return next((name for name in names if METHODS[name].constraint == held_by), names[0])


def method_titles(experiment: "hj.Experiment") -> dict[str, str]:
    """What tables and figures call each method, when it is run on this experiment."""
    titles, own = {name: method.title for name, method in METHODS.items()}, experiment.letkf
    if isinstance(own, hj.LocalFilter):
        titles["letkf"] = type(own.scheme).__name__
    gets_climatology = isinstance(own, hj.Filter) and experiment.ensemble.parameters is not None
    if gets_climatology or getattr(own, "climatology", None) is not None:
        titles["4dvar"] = "HOOPE-4D-Var"
    return titles


METHOD_NAME = dataclasses.replace(choice(*(name for name in METHODS if name != CUSTOM)), metavar="NAME")
Methods = Annotated[Any, several(METHOD_NAME)]
"""A list of names in `METHODS`."""


def _without_model(value: Any) -> str:
    name = METHOD_NAME.read(value)
    if name == CONSTANT_SPREAD:
        raise InputError(f"For one analysis, {name} is {argument('rtps', (0, 1))} with no inflation of the parameters.")
    if METHODS[name].kind not in WITHOUT_MODEL:
        raise InputError(
            f"{name} runs the model or carries more than its members, so one analysis of files cannot use it. Describe "
            "the model in an experiment file for `hoopejax run`, or choose rtc, pso, nohoope, enkf or eakf."
        )
    return name


AnalysisMethod = Annotated[str, dataclasses.replace(METHOD_NAME, convert=_without_model)]
"""The name of a method that needs no model."""

"""The methods that `--method`, the keyword `method` and an experiment file can name.

This file imports JAX only when a method is built, because the command line lists the names in its help.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import hoopejax as hj

from .._errors import InputError
from ._kinds import choice, several

_KEEPS_ALL = 1e30  # The gross_error by which a file says that all its observations are sound.


@dataclasses.dataclass(frozen=True)
class NamedMethod:
    """What a method's name stands for. Every method is built from the experiment's usual filter.

    Attributes:
        title: For tables and figures.
        constraint: The public name of the class by which that filter holds the parameters to their climatology.
        has_parameters: Whether it is for experiments with parameters or for those without. None is for both.
        is_usual: Whether it is run if the user names no method.
        make: From the filter with that constraint, and an experiment file's sections by name, to the method.
        is_filter: Whether that gives a `Filter`. Only a filter is swept, tuned or smoothed, or learns a climatology.
    """

    title: str
    constraint: str | None = None
    has_parameters: bool | None = None
    is_usual: bool = False
    make: Callable[["hj.Filter", Mapping[str, Any]], "hj.Method"] = lambda letkf, _: letkf
    is_filter: bool = True

    def fits(self, experiment: "hj.Experiment") -> bool:
        """Whether the experiment has parameters, or lacks them, as the method needs."""
        return self.has_parameters in (None, experiment.ensemble.parameters is not None)

    def build_constraint(self, climatology: "hj.Climatology | None") -> "hj.PSO | hj.RTC | None":
        """The filter's constraint, if the method has one and there is a climatology."""
        if self.constraint is None or climatology is None:
            return None
        return getattr(hj, self.constraint)(climatology)

    def build(
        self, usual: "hj.Filter", climatology: "hj.Climatology | None", sections: Mapping[str, Any]
    ) -> "hj.Method":
        """The method."""
        return self.make(dataclasses.replace(usual, constraint=self.build_constraint(climatology)), sections)


def _four_d_var(letkf: "hj.Filter", sections: Mapping[str, Any]) -> "hj.Method":
    """That of [variational], with the filter's climatology. The members' covariance has its radii and fixed factors."""
    if letkf.gross_error is not None and letkf.gross_error.min() < _KEEPS_ALL:
        raise InputError(
            "4D-Var rejects no observation, but the filter has a gross_error. Remove any bad observations, and "
            "set gross_error to 'none'."
        )
    options = {key: value for key, value in sections.get("variational", ()) if value is not None}
    for key in options.keys() & {"background", "model_error"}:
        options[key] = hj.StaticCovariance(**dict(options[key]))
    static, weight, taper = options.pop("background", None), options.pop("ensemble_weight", 0), letkf.localization
    if static is not None and weight == 0:
        return hj.FourDVar(static, climatology=letkf.climatology, **options)
    radii = () if taper is None else (taper.radius, taper.vertical_radius)
    inflation = letkf.inflation if isinstance(letkf.inflation, hj.Multiplicative) else None
    members = hj.EnsembleCovariance(*radii, inflation=inflation)
    background = members if static is None else hj.HybridCovariance(static, members, weight)
    return hj.FourDVar(background, climatology=letkf.climatology, companion=letkf, **options)


CUSTOM = "custom"
"""The name under which results list an `Experiment`'s own method, if that has no other."""

METHODS = {
    "nohoope": NamedMethod("NOHOOPE", has_parameters=True, is_usual=True),
    "pso": NamedMethod("HOOPE-PSO", "PSO", has_parameters=True, is_usual=True),
    "rtc": NamedMethod("HOOPE-RTC", "RTC", has_parameters=True, is_usual=True),
    "letkf": NamedMethod("LETKF", has_parameters=False, is_usual=True),
    "4dvar": NamedMethod("4D-Var", "RTC", make=_four_d_var, is_filter=False),
    "4dvar-nohoope": NamedMethod("4D-Var without HOOPE", has_parameters=True, make=_four_d_var, is_filter=False),
    CUSTOM: NamedMethod("Custom method", is_filter=False),
}


def method_titles(experiment: "hj.Experiment") -> dict[str, str]:
    """What tables and figures call each method, when it is run on this experiment."""
    titles, own = {name: method.title for name, method in METHODS.items()}, experiment.letkf
    if isinstance(own, hj.LocalFilter):
        titles["letkf"] = type(own.scheme).__name__
    gets_climatology = isinstance(own, hj.Filter) and experiment.ensemble.parameters is not None
    if gets_climatology or getattr(own, "climatology", None) is not None:
        titles["4dvar"] = "HOOPE-4D-Var"
    return titles


METHOD_NAME = choice(*(name for name in METHODS if name != CUSTOM))
Methods = Annotated[Any, several(METHOD_NAME)]
"""A list of names in `METHODS`."""

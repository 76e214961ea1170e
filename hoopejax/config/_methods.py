"""The methods that `--method`, the keyword `method` and an experiment file can name.

This file imports JAX only when a method is built, because the command line lists the names in its help.
"""

import dataclasses

import hoopejax as hj


@dataclasses.dataclass(frozen=True)
class NamedMethod:
    """What a method's name stands for.

    Attributes:
        title: For tables and figures.
        constraint: The public name of the class by which the filter holds the parameters to their climatology.
        has_parameters: Whether it is for experiments with parameters or for those without. None is for both.
    """

    title: str
    constraint: str | None = None
    has_parameters: bool | None = None

    def build_constraint(self, climatology: "hj.Climatology | None") -> "hj.PSO | hj.RTC | None":
        """The filter's constraint, if the method has one and there is a climatology."""
        if self.constraint is None or climatology is None:
            return None
        return getattr(hj, self.constraint)(climatology)


METHODS = {
    "nohoope": NamedMethod("NOHOOPE", has_parameters=True),
    "pso": NamedMethod("HOOPE-PSO", "PSO", has_parameters=True),
    "rtc": NamedMethod("HOOPE-RTC", "RTC", has_parameters=True),
    "letkf": NamedMethod("LETKF", has_parameters=False),
}

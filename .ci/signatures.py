"""A Griffe extension that shows the signature of each Equinox module whose `__init__` is made from its fields."""

import inspect
from typing import Any

import griffe

import hoopejax


class Signatures(griffe.Extension):
    """Griffe reads only the source, where such a class has no `__init__`."""

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Add the `__init__` of a public class that has checked fields."""
        if cls.name not in hoopejax.__all__ or "__init__" in cls.members:
            return
        kind = getattr(hoopejax, cls.name)
        if not any("converter" in field.metadata for field in getattr(kind, "__dataclass_fields__", {}).values()):
            return
        parameters = [griffe.Parameter("self")]
        for each in list(inspect.signature(kind.__init__).parameters.values())[1:]:
            default = None if each.default is each.empty else repr(each.default)
            parameters.append(
                griffe.Parameter(each.name, kind=griffe.ParameterKind[each.kind.name.lower()], default=default)
            )
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))

"""The checked arguments of one call of a workflow."""

import math
import types
from typing import TYPE_CHECKING, Any

from ._validation import validate

if TYPE_CHECKING:
    from ._filter import FilterSettings


class Keywords(types.SimpleNamespace):
    """The arguments as attributes, each in the one form that its kind gives it."""

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these arguments that the workflow has, and that are neither None nor false."""
        values = {name: getattr(self, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None and value is not False}

    def recorded(self, *names: str) -> dict[str, Any]:
        """Those of these arguments that the workflow has, as files record them."""
        return {name: _as_text(getattr(self, name)) for name in names if hasattr(self, name)}

    def filter_settings(self) -> "FilterSettings":
        """Those that are a filter's."""
        from ._filter import FilterSettings

        return validate(FilterSettings, {name: getattr(self, name, None) for name in FilterSettings.model_fields})


def _as_text(value: Any) -> Any:
    """Several numbers, no limit and a switch that is turned off, as text. Anything else stays as it is."""
    if isinstance(value, tuple):
        return ",".join(str(number).removesuffix(".0") for number in value)
    if value is False:
        return "off"
    return "none" if isinstance(value, float) and value == math.inf else value

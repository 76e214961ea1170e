"""The variables of an ensemble's first member and of its grid file, as one collection."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, listing, suggestion
from ..._messages import argument
from .._cf_coordinates import coordinate_kind
from .._datasets import Attributes
from .._netcdf import attribute, is_numeric, listed_names, read_values, text_attribute
from ._description import Axis, Source, Term
from ._layout import find_axis

_SAME_DIMENSIONS = {"xh": "lonh", "yh": "lath", "xq": "lonq", "yq": "latq"}  # MOM6's diagnostics and its restarts.
_SAME_DIMENSIONS |= {restart: diagnostic for diagnostic, restart in _SAME_DIMENSIONS.items()}


class Entry(Attributes):
    """One member's part of a variable, without its dimensions of length 1, and in the units that the user gave it."""

    def __init__(self, variable: Any, source: Source, members: Mapping[str, Any] | None, units: str | None) -> None:
        """For a variable of the grid file, `members` has the dimensions of the members' files."""
        super().__init__({name: attribute(variable, name) for name in variable.ncattrs()})
        if units is not None:
            self.attributes["units"] = units
        self.variable, self.external, self.overruled = variable, members is not None, units is not None
        shapes = zip(variable.dimensions, variable.shape, strict=True)
        members = members or {}
        self._identified = {d for d, size in shapes if d in _SAME_DIMENSIONS or len(members.get(d, ())) == size}
        self.name, self.dtype, self.datatype = variable.name, variable.dtype, variable.datatype
        self.sizes = source.extent(variable)
        self.dimensions = tuple(self.sizes)
        self._index = tuple(slice(None) if d in self.sizes else source.fixed.get(d, 0) for d in variable.dimensions)

    @functools.cached_property
    def kind(self) -> str | None:
        """What its attributes say that it is, if it serves as a coordinate: see `coordinate_kind`."""
        return coordinate_kind(self)  # pyright: ignore[reportArgumentType]

    def __getitem__(self, _: Any) -> np.ndarray:
        return np.asarray(self.variable[self._index or ...])

    def text(self, name: str) -> str:
        """An attribute as text, or ""."""
        return text_attribute(self, name)

    def values(self) -> Float[np.ndarray, "..."]:
        """The values, with NaN where they are missing."""
        return read_values(self)  # pyright: ignore[reportArgumentType]

    def along(self, sizes: Mapping[str, int]) -> tuple[str, ...] | None:
        """Which of a field's dimensions this variable's are, or None if it has others.

        A grid file may call them otherwise. Those that the members lack are matched by their sizes, the last first.
        """
        names = {d: _SAME_DIMENSIONS.get(d, d) if self.external and d not in sizes else d for d in self.sizes}
        found = {d: name for d, name in names.items() if sizes.get(name) == self.sizes[d]}
        for dimension in reversed(self.dimensions) if self.external else ():
            free = [d for d, size in sizes.items() if size == self.sizes[dimension] and d not in found.values()]
            if dimension not in found and dimension not in self._identified and free:
                found[dimension] = free[-1]
        return tuple(found[d] for d in self.dimensions) if len(found) == len(self.sizes) else None

    def term(self, sizes: Mapping[str, int], scale: float = 1.0, *, exponential: bool = False) -> Term | None:
        """The variable as one that is read along a field's dimensions, or None if it has others."""
        if (along := self.along(sizes)) is None:
            return None
        renamed = tuple((own, other) for own, other in zip(self.dimensions, along, strict=True) if own != other)
        return Term(self.name, self.external, renamed, scale, exponential)


class Catalog:
    """The numeric variables by name. Those of the members hide those of the grid file.

    Attributes:
        path: The first member's file.
        file: Its content.
        variables: The entries.
        described: The entries, and the variables that serve only to carry attributes, such as a projection.
        dimensions, sizes: The members' dimensions as netCDF4 gives them, and their lengths.
        notes: Messages for the user.
    """

    def __init__(self, source: Source, file: Any, grid: tuple[Source, Any] | None, units: Mapping[str, str]) -> None:
        self.path, self.file, self.dimensions = source.path, file, file.dimensions
        self.sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        self.notes: list[str] = []
        self.variables: dict[str, Entry] = {}
        self.described: dict[str, Entry] = {}
        self._axes: dict[str, tuple[str | None, Axis]] = {}
        self._paths = " or ".join(str(s.path) for s in (source, *(grid or ())[:1]))
        for origin, content in [(source, file), *([grid] if grid else [])]:
            for name, variable in content.variables.items():
                entry = Entry(variable, origin, None if origin is source else self.dimensions, units.get(name))
                self.described.setdefault(name, entry)
                if is_numeric(variable) and variable.size:
                    self.variables.setdefault(name, entry)
        for name, text in units.items():
            self.require(name, argument("units", f"{name}={text}"))

    @property
    def model(self) -> str:
        """The model whose own conventions the file follows: "WRF", or ""."""
        return "WRF" if {"west_east", "south_north"} & set(self.dimensions) else ""

    def axis(self, dimension: str) -> tuple[str | None, Axis]:
        """A dimension's role, if the file shows it, and its coordinates."""
        if dimension not in self._axes:
            self._axes[dimension] = find_axis(self.path, self, dimension)
        return self._axes[dimension]

    def require(self, name: str, typed: str) -> Entry:
        """A variable that must exist, since the user named it in the argument `typed`."""
        if name not in self.variables:
            raise InputError(
                f"{typed}: there is no variable {name!r} in {self._paths}, only {listing(self.variables)}."
                f"{suggestion(name, self.variables)} If another file has it, add {argument('grid_file', 'FILE')}."
            )
        return self.variables[name]

    def listed(self, entry: Entry) -> list[Entry]:
        """The variables that an entry names as its coordinates."""
        return [self.variables[name] for name in listed_names(entry, "coordinates") if name in self.variables]

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes:
            self.notes.append(text)

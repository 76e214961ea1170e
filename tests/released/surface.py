"""The public names, signatures and flags of the hoopejax that is imported, as JSON.

At a release: python tests/released/surface.py > tests/released/surface_COMMIT.json
"""

import dataclasses
import enum
import importlib
import inspect
import json
import re

import typer

import hoopejax
from hoopejax.cli._app import app

SPACES = ["", ".experiments", ".io", ".plots", ".models.speedy", ".workflows"]


def spell(default):
    if default is inspect.Parameter.empty:
        return "required"
    default = default.value if isinstance(default, enum.Enum) else default
    return repr(default) if isinstance(default, bool | int | float | str | tuple | None) else "optional"


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name.lower()} {spell(each.default)}" for each in parameters]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hoopejax")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names = {name for name in names if not name.startswith("_") or name in ("__call__", "__len__", "__getitem__")}
    return {name: getattr(kind, name, None) for name in sorted(names)}


def python_surface():
    found = {}
    for space in SPACES:
        if space in (".models.speedy", "") or hasattr(hoopejax, space[1:]):
            module = importlib.import_module(f"hoopejax{space}")
            found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            found |= {f"{name}.{member}": value for member, value in members(kind).items()}
            found[name] = kind.__init__
    return {
        name: arguments(value) if callable(value) and not inspect.ismodule(value) else None
        for name, value in found.items()
    }


def command_surface(command, name="hoopejax"):
    found = {}
    for each in command.params:
        shown = "" if each.metavar else (each.get_help_record(typer.Context(command)) or [""])[0].split(" ")[-1]
        choices = sorted(re.findall(r"[\w-]+", shown.replace("list[", ""))) if "|" in shown else []
        default = "required" if each.required else spell(each.default)
        form = {"default": default, "repeats": bool(each.multiple), "choices": choices}
        found |= {f"{name} {flag}": form for flag in (*each.opts, *each.secondary_opts)}
    for word, inner in getattr(command, "commands", {}).items():
        found |= command_surface(inner, f"{name} {word}")
    return found


def surface():
    return {"python": python_surface(), "commands": command_surface(typer.main.get_command(app))}


if __name__ == "__main__":
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in surface().items()
    )
    print("{" + ",\n".join(parts) + "}")

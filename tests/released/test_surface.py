"""A program written against a release keeps working: its names, arguments and flags are all still there."""

import json
from pathlib import Path

import pytest
import typer

from hoopejax.cli._app import app
from tests.released.surface import surface


@pytest.fixture(scope="module", params=sorted(Path(__file__).parent.glob("surface_*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def broken_calls(old, new):
    """What stops a call that fitted the old arguments from meaning the same with the new."""
    old, new = ([entry.split(" ", 2) for entry in entries] for entries in (old, new))
    now = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    for index, (name, kind, default) in enumerate(old):
        if name.startswith("_"):  # A private field of a class.
            continue
        if name not in now:
            yield f"{name} is gone"
        elif kind.startswith("positional") and now[name][:2] != (index, kind):
            yield f"{name} has moved"
        elif default not in ("required", now[name][2]):
            yield f"the default of {name} was {default}"
    known = {name for name, *_ in old}
    for name, kind, default in new:
        if name not in known and default == "required" and not kind.startswith("var"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["a positional_or_keyword 0", "b keyword_only 1", "c keyword_only None"], []),
        (["a keyword_only required", "b keyword_only 2"], ["a has moved", "the default of b was 1"]),
        (["a positional_or_keyword required", "c keyword_only required"], ["b is gone", "c is new and required"]),
    ],
)
def test_a_break_is_noticed(new, broken):
    assert list(broken_calls(["a positional_or_keyword required", "b keyword_only 1"], new)) == broken


def test_names_and_signatures(released):
    now = surface()["python"]
    assert [name for name in released["python"] if name not in now] == []
    # Only the library makes a VariationalResult, which has become a Result.
    called = {name: old for name, old in released["python"].items() if old and name != "hoopejax.VariationalResult"}
    faults = {name: list(broken_calls(old, now[name] or [])) for name, old in called.items()}
    dropped = {"hoopejax.experiments.speedy_hoope": ["for_learning is gone"]}  # CHANGELOG.md has the upgrade step.
    found = {name: found for name, found in faults.items() if found}
    assert found == {name: dropped[name] for name in dropped if name in called}


def test_no_flag_has_its_own_name_as_its_metavar():
    """Some versions of Typer, such as 0.27, then spell the flag as the metavar: `--TIME`."""
    commands = [typer.main.get_command(app)]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        options = [each for each in command.params if each.param_type_name == "option"]
        assert [each.name for each in options if (each.metavar or "").lower() == each.name] == []


def test_flags(released):
    now = surface()["commands"]
    assert [flag for flag in released["commands"] if flag not in now] == []
    for flag, old in released["commands"].items():
        assert old["default"] in ("required", now[flag]["default"]), flag
        assert old["repeats"] <= now[flag]["repeats"], flag
        assert not now[flag]["choices"] or set(old["choices"]) <= set(now[flag]["choices"]), flag
    commands = {flag.rsplit(" ", 1)[0] for flag in released["commands"]}
    added = {flag: form for flag, form in now.items() if flag not in released["commands"]}
    assert [flag for flag in added if added[flag]["default"] == "required" and flag.rsplit(" ", 1)[0] in commands] == []

"""The choice of a folder for results."""

import itertools
import os
from pathlib import Path

from .._errors import InputError
from .._messages import argument

_RESULT_SUFFIXES = {".nc", ".png", ".json"}


def output_folder(out: Path | None, name: str, *, overwrite: bool, keep: tuple[Path, ...] = ()) -> Path:
    """Where a workflow may write, checked before its work starts. The folder is made by the first write.

    Args:
        out: The user's choice. None picks the first free one of results/NAME, results/NAME-2, ...
        name: That NAME.
        overwrite: Whether results in the folder may be replaced.
        keep: Files that this workflow reads and does not write, which may stay in the folder.
    """
    if out is None:
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        out = next(path for path in (Path("results", n) for n in names) if overwrite or not path.exists())
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{argument('out', out)}: {existing} is not a folder that can be written to.")
    kept = {path.resolve() for path in keep}
    held = sorted(p.name for p in out.glob("*") if p.suffix in _RESULT_SUFFIXES and p.resolve() not in kept)
    held += [path.parent.name for path in out.glob("unfinished-*/settings.json")]
    if held and not overwrite:
        raise InputError(
            f"{argument('out', out)} already holds {held[0]}. Name another folder, or add "
            f"{argument('overwrite', True)}."
        )
    return out

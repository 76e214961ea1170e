"""What the commands share: the output folder, messages, and JAX's precision and devices."""

import itertools
import os
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from ..io._progress import progress_bar as progress_bar

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the results. Default: a new one under results/."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that are already there.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="Seed of every random draw.")]

_RESULT_SUFFIXES = {".nc", ".png", ".json"}


def say(message: str) -> None:
    """Print plain text, never markup, to standard error."""
    typer.echo(message, err=True)


def output_folder(out: Path | None, name: str, *, overwrite: bool, keep: tuple[Path, ...] = ()) -> Path:
    """Where a command may write, checked before its work starts. The folder is made by the first write.

    Args:
        out: The user's choice. None picks the first free one of results/NAME, results/NAME-2, ...
        name: That NAME.
        overwrite: Whether results in the folder may be replaced.
        keep: Files that this command reads and does not write, which may stay in the folder.
    """
    if out is None:
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        out = next(path for path in (Path("results", n) for n in names) if overwrite or not path.exists())
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"--out {out}: {existing} is not a folder that can be written to.")
    kept = {path.resolve() for path in keep}
    held = sorted(p.name for p in out.glob("*") if p.suffix in _RESULT_SUFFIXES and p.resolve() not in kept)
    if held and not overwrite:
        raise InputError(f"--out {out} already holds {held[0]}. Name another folder, or add --overwrite.")
    return out


def use_precision(*, float64: bool) -> None:
    """Switch JAX to double precision if asked. Otherwise it follows the user's own setting."""
    if float64:
        import jax

        jax.config.update("jax_enable_x64", True)


def use_cores(cores: int | None, *, all_by_default: bool) -> None:
    """Give JAX its CPU devices, unless the user has done so in JAX's own way."""
    from ..cycle._devices import use_all_cores

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if cores is not None or (all_by_default and not chosen):
        use_all_cores(cores)

"""The list of commands, and the one place that turns bad input into exit status 2."""

import logging
import os
import sys
from typing import Any

import platformdirs
import typer

from .._errors import InputError
from .._messages import log, spell_arguments
from . import _simulate_lorenz
from ._analyze import analyze
from ._run import calibrate, run
from ._simulate_speedy import simulate_speedy
from ._sweep import sweep
from ._terminal import say
from ._tune import tune

app = typer.Typer(
    help="Differentiable data assimilation in JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(analyze)
app.command()(run)
app.command()(calibrate)
app.command()(sweep)
app.command()(tune)
simulate = typer.Typer(help="Run a model freely, with no observations.", no_args_is_help=True)
app.add_typer(simulate, name="simulate")
simulate.command()(_simulate_lorenz.lorenz96)
simulate.command()(_simulate_lorenz.two_scale_lorenz96)
simulate.command()(_simulate_lorenz.lorenz63)
simulate.command("speedy")(simulate_speedy)


def _as_flag(name: str, value: Any) -> str:
    flag = "--" + name.replace("_", "-")
    return flag if value is None or value is True else f"{flag} {value}"


def main() -> None:
    """Run the command line."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(platformdirs.user_cache_path("hoopejax") / "xla"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Our LAPACK calls are small. Threads only spin in them, at great cost when the cores are busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with spell_arguments(_as_flag):
            app(prog_name="hoopejax")
    except (InputError, OSError) as error:
        say(f"Error: {error}")
        sys.exit(2)
    except RuntimeError as error:  # JAX turns what a called-back model raises into text within its own error.
        if len(parts := str(error).rsplit(f"{InputError.__name__}: ", 1)) == 1:
            raise
        say(f"Error: {parts[1].strip()}")
        sys.exit(2)

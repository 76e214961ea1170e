"""The list of commands, and the one place that turns bad input into exit status 2."""

import atexit
import gc
import os
import sys
from pathlib import Path

import typer

from .._errors import InputError, spell_arguments
from .._placement import start_command
from ..storage._cache import repairing_compilation_cache, trim_compilation_cache, user_cache
from ._commands import analyze, benchmark, calibrate, compare, run, simulate_commands, sweep, tune
from ._flags import as_flag
from ._terminal import messages_to_terminal, say, spell_out_on_any_console

app = typer.Typer(
    help="Differentiable data assimilation in JAX.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (analyze, run, calibrate, sweep, compare, tune, benchmark):
    app.command()(command)
app.add_typer(simulate_commands(), name="simulate")


@app.callback()
def _before_each_command(context: typer.Context) -> None:
    context.with_resource(messages_to_terminal())
    context.with_resource(spell_arguments(as_flag))


def main() -> None:
    """Run the command line."""
    spell_out_on_any_console()
    start_command()
    if os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache := user_cache("xla"))) == str(cache):
        trim_compilation_cache(cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Our LAPACK calls are small. Threads only spin in them, at great cost when the cores are busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # HDF5 opens no file where the file system has no locks. Ours are written whole, under names of their own.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    # Imports and traces leave a million lasting objects. Searching them for cycles, then and at exit, takes seconds.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    try:
        with repairing_compilation_cache(Path(os.environ["JAX_COMPILATION_CACHE_DIR"])):
            app(prog_name="hoopejax")
    except (InputError, OSError) as error:
        say(f"Error: {error}")
        sys.exit(2)
    except RuntimeError as error:  # JAX turns what a called-back model raises into text within its own error.
        if len(parts := str(error).rsplit(f"{InputError.__name__}: ", 1)) == 1:
            raise
        say(f"Error: {parts[1].strip()}")
        sys.exit(2)

import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# LAPACK's threads only spin on our small matrices, and starve the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise the first worker, or the first process that a test starts, takes 75% of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Most of the tests' time is compilation, and a sixth of that goes into the Python traceback of each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax

# Imports and traces leave a million lasting objects, which each full collection would search.
gc.set_threshold(20_000, 10, 100)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# CI runs these four times, so the methods other than the LETKF, which take long to compile, are left out.
CORE = (
    *(f"analysis/test_{name}.py" for name in ("hoope", "letkf", "localization", "places", "real_errors", "reference")),
    *(f"analysis/test_{name}.py" for name in ("rotation", "transform")),
    *(f"cycle/test_{name}.py" for name in ("assimilate", "gradients", "places", "step")),
    *("xla/*", "differential/*", "sweeps/*", "models/test_lorenz.py"),
)
LIBRARIES = ("io/*", "test_plots.py", "test_weather_map.py", "test_surface.py", "test_from_python.py")
# Their arrays are tiny, so their time is all compilation. test_analyze_example keeps the usual compiler.
MOSTLY_COMPILATION = ("model_files/*", "test_analyze.py", "test_analyze_[!e]*.py", "test_experiment_files.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(map(item.path.match, CORE)):
            item.add_marker(pytest.mark.core)
        if any(map(item.path.match, LIBRARIES)):
            item.add_marker(pytest.mark.libraries)


@pytest.fixture(scope="session")
def reference():
    """A function from a name such as "letkf/ring_expected.nc" to that reference file."""
    folder = os.environ.get("HOOPEJAX_REFERENCE_DATA")
    if not folder:
        pytest.skip("HOOPEJAX_REFERENCE_DATA is not set")

    def find(name):
        path = Path(folder, name)
        assert path.exists(), f"HOOPEJAX_REFERENCE_DATA is set, but {path} is missing"
        return path

    return find


@pytest.fixture(scope="session", autouse=True)
def started_jax():
    """A command that is called before JAX has started would choose the devices for all later tests."""
    jax.devices()


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled kernel holds memory maps. Linux allows a process 65,530, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def on_cpu():
    """For a test of the CPU's own programs, such as their pieces or bytes, even beside an accelerator."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module")
def quick_compile():
    """For tests whose time is all compilation: XLA's own passes run as usual, but LLVM's do not."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module", autouse=True)
def quick_compile_where_it_pays(request):
    """It reaches the processes that the tests start too, so that they share programs and give the same bits."""
    with pytest.MonkeyPatch.context() as patch:
        if any(map(request.path.match, MOSTLY_COMPILATION)):
            request.getfixturevalue("quick_compile")
            patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield


@pytest.fixture
def command(tmp_path):
    """Run `hoopejax` in a process of its own, in an empty folder."""

    def run(*arguments, env=None):
        return subprocess.run(
            [sys.executable, "-m", "hoopejax", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
        )

    return run
